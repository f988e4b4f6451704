name: gbm
_target_: ito_noise.sde.gbm
s0: 100.0
r: 0.05
sigma: 0.2
method: euler
