name: underdamped_langevin
_target_: ito_noise.sde.underdamped_langevin
x0: 1.0
v0: 0.0
friction: 1.0
sigma: 0.8
method: euler
