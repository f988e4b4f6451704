name: put
_target_: ito_noise.integrands.Put
strike: 9.0
sigma: 1.0
s0: 1.0
