name: linear_sde
_target_: ito_noise.integrands.LinearSDE
mu: 3.0
