name: allen_cahn
_target_: ito_noise.sde.allen_cahn
size: 128
length: 3.141592653589793
sigma: 0.4472135954999579
method: auto  # Euler's step would need thousands of steps to be stable
