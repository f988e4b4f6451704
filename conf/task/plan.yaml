# @package _global_
defaults:
  - override /payoff: none  # name one to plan for its expectation

task: plan
delta: 0  # measurement noise, on top of the rounding
