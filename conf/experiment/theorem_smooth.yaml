# @package _global_
defaults:
  - override /problem: wiener

title: "Smooth noise leaves a floor, which no number of steps removes"
n: [4, 16, 64, 256, 1024, 4096, 16384]
delta: [1.0e-2, 3.0e-2, 1.0e-1]
panels:
  - {title: "(a) Proposition 1: X = 2, p = t on W", problem: constant, noise_x: exact, noise_w: drift, dtype: float64}
  - {title: "(b) Lower bound: X = W, p = 1 on X", noise_x: absolute, noise_w: exact}
claims:
  - says: Proposition 1. The error is L T δ₂ for every n.
    measure: least error
    curves: [[0, 0], [0, 1], [0, 2]]
    over: delta
    between: [1.999999, 2.000001]
  - says: Proposition 1. The error is L T δ₂ for every n.
    measure: largest error
    curves: [[0, 0], [0, 1], [0, 2]]
    over: delta
    between: [1.999999, 2.000001]
  - says: Lemma 1. No n takes the error below δ₁ √T, give or take the Monte Carlo error.
    measure: least error
    curves: [[1, 0], [1, 1], [1, 2]]
    over: delta
    between: [0.95, null]
