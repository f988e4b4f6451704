integrand: null
'n':
- 4
- 16
paths: 256
T: 1.0
grading: 1.0
times: null
seed: 0
refine: 8
r: 2.0
delta: 0.1
decay: 0.0
rounding: nearest
noise_sum: null
kahan: false
dtype: float32
device: auto
backend: auto
tolerance: null
formats: null
stored:
- x
- w
budget: 20000000000.0
title: null
label: null
panels: null
claims: null
problem:
  name: put
  _target_: ito_noise.integrands.Put
  strike: 9.0
  sigma: 1.0
  s0: 1.0
noise_x:
  name: gaussian
  _target_: ito_noise.noise.Gaussian
  delta: 0.1
  decay: 0.0
  plus:
  - name: alternating
    _target_: ito_noise.noise.Alternating
    delta: 0.1
    decay: 0.0
    alpha: 0.0
    plus: null
noise_w:
  name: float16
  _target_: ito_noise.noise.Rounding
  format: float16
  mode: nearest
  saturate: true
  increments: true
payoff:
  name: put
  _target_: ito_noise.payoffs.Put
  strike: 2.0
task: strong
