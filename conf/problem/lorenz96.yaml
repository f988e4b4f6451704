name: lorenz96
_target_: ito_noise.sde.lorenz96
size: 40
forcing: 8.0
sigma: 0.5
method: euler
