# @package _global_
defaults:
  - strong_x4
  - _self_

title: "Figure 4 again, with enough paths for its heavy tails"
n: [4, 8, 16, 32, 64, 128, 256, 512, 1024]
rtol: 0.05
