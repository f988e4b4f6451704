name: ornstein_uhlenbeck
_target_: ito_noise.sde.ornstein_uhlenbeck
y0: 1.0
kappa: 1.0
theta: 0.0
sigma: 0.5
method: euler
