# @package _global_
defaults:
  - override /problem: wiener

title: "Independent Gaussian noise at each node, for X = W"
n: [4, 16, 64, 256, 1024, 4096, 16384, 65536]
delta: [1.0e-2, 3.0e-2, 1.0e-1]
panels:
  - {title: "(a) on X", noise_x: gaussian, noise_w: exact}
  - {title: "(b) on W", noise_x: exact, noise_w: gaussian}
  - {title: "(c) on both", noise_x: gaussian, noise_w: gaussian}
claims:
  - says: On X it leaves the floor δ₁ √T.
    measure: floor
    curves: [[0, 2]]
    over: delta
    between: [0.95, 1.05]
  - says: On W it leaves the floor δ₂ √(2T).
    measure: floor
    curves: [[1, 2]]
    over: delta
    between: [1.34, 1.49]
  - says: On both the error grows like √n.
    measure: growth
    curves: [[2, 2]]
    between: [0.45, 0.55]
