# @package _global_
defaults:
  - override /payoff: none  # the end state itself

task: sensitivity
n: null  # 256, or what the tolerance needs
paths: 262144
delta: 0
