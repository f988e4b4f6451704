# @package _global_
defaults:
  - override /task: weak
  - override /payoff: mean_square

# Below 2 this format is a uniform grid with the spacing 1/8, on which rounding only adds variance.
title: "Langevin dynamics with the state in 6 bits"
T: .inf
n: [8, 16, 64, 256, 1024]
paths: 8192
budget: 1.0e+11
delta: 0
panels:
  - {title: &a "(a) dx = −x dt + dW in float6_e2m3fn: E x² = 0.5", label: no rounding,
     problem: &linear {name: ornstein_uhlenbeck, sigma: 1.0}}
  - {title: *a, problem: *linear, label: to nearest, noise_sum: float6_e2m3fn}
  - {title: *a, problem: *linear, label: stochastic, noise_sum: float6_e2m3fn, rounding: stochastic}
  - {title: *a, problem: *linear, label: variance-corrected, noise_sum: float6_e2m3fn, rounding: variance_corrected}
  - {title: &b "(b) the double well in float6_e2m3fn: E x² = 0.893", label: no rounding,
     problem: &well {name: double_well, y0: 1.0}}
  - {title: *b, problem: *well, label: to nearest, noise_sum: float6_e2m3fn}
  - {title: *b, problem: *well, label: stochastic, noise_sum: float6_e2m3fn, rounding: stochastic}
  - {title: *b, problem: *well, label: variance-corrected, noise_sum: float6_e2m3fn, rounding: variance_corrected}
claims:
  - says: Without rounding, the stationary bias of Euler's method has order 1.
    measure: order
    curves: [[0, 0], [4, 0]]
    between: [0.8, 1.2]
  - says: Rounding to nearest and stochastic rounding heat the chain at short steps.
    measure: last error
    curves: [[1, 0], [2, 0], [5, 0], [6, 0]]
    between: [0.05, null]
  - says: Variance-corrected rounding removes it.
    measure: last error
    curves: [[3, 0], [7, 0]]
    between: [null, 0.015]
