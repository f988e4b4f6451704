# @package _global_
title: "An SDE's state in a short format"
n: [4, 16, 64, 256, 1024, 4096]
refine: 16
dtype: float64
delta: 0
panels:
  - {title: &a "(a) geometric Brownian motion", problem: gbm, label: float32, noise_sum: float32}
  - {title: *a, problem: gbm, label: float16, noise_sum: float16}
  - {title: *a, problem: gbm, label: bfloat16, noise_sum: bfloat16}
  - {title: *a, problem: gbm, label: "float32, stochastic", noise_sum: float32, rounding: stochastic}
  - {title: *a, problem: gbm, label: "float16, stochastic", noise_sum: float16, rounding: stochastic}
  - {title: *a, problem: gbm, label: "bfloat16, stochastic", noise_sum: bfloat16, rounding: stochastic}
  - {title: &b "(b) Heston", problem: heston, label: float32, noise_sum: float32}
  - {title: *b, problem: heston, label: float16, noise_sum: float16}
  - {title: *b, problem: heston, label: bfloat16, noise_sum: bfloat16}
  - {title: *b, problem: heston, label: "float32, stochastic", noise_sum: float32, rounding: stochastic}
  - {title: *b, problem: heston, label: "float16, stochastic", noise_sum: float16, rounding: stochastic}
  - {title: *b, problem: heston, label: "bfloat16, stochastic", noise_sum: bfloat16, rounding: stochastic}
claims:
  - says: In float32 Euler's method keeps its order ½.
    measure: order
    curves: [[0, 0], [3, 0], [6, 0], [9, 0]]
    between: [0.4, 0.6]
  - says: In 16 bits the error turns upwards, and grows like √n.
    measure: growth
    curves: [[1, 0], [2, 0], [4, 0], [5, 0], [7, 0], [8, 0], [10, 0], [11, 0]]
    between: [0.4, 0.7]
