# @package _global_
problem:
  name: diffusion_sampler
  _target_: ito_noise.sde.diffusion_sampler
  size: 2
  separation: 1.0
  spread: 0.5
  method: euler
T: 0.001  # time runs backward from 1
