name: double_well
_target_: ito_noise.sde.double_well
y0: 3.0
tilt: 0.0
sigma: 1.0
method: euler
