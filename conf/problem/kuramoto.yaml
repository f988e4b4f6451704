name: kuramoto
_target_: ito_noise.sde.kuramoto
size: 1000
coupling: 2.0
spread: 1.0
sigma: 0.5
method: euler
