# @package _global_
problem:
  name: cir
  _target_: ito_noise.sde.cir
  r0: 0.03
  kappa: 0.5
  theta: 0.05
  xi: 0.15
  method: euler
T: 5.0
