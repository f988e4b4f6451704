# @package _global_
defaults:
  - override /problem: linear_sde
  - override /task: weak

title: "Figure 5 again, with enough paths to resolve it"
n: [1, 2, 4, 8, 16, 32, 64]
rtol: 0.4
budget: 6.0e+10
panels:
  - title: "(a) p = 1 on X, x on W; δ₁ = δ₂"
    noise_x: absolute
    noise_w: relative
  - title: "(b) p = xt² on X, 1 on W; δ₁ alone"
    noise_x: relative_t2
    noise_w: {name: absolute, delta: 0}
  - title: "(c) p = xt² on X, 1 on W; δ₂ alone"
    noise_x: {name: relative_t2, delta: 0}
    noise_w: absolute
  - title: "(d) p = x on X, 1 on W; δ₁ = δ₂"
    noise_x: relative
    noise_w: absolute
claims:
  - says: The weak order is at least the strong one.
    measure: order
    curves: [[0, 0]]
    between: [0.5, null]
  - says: Noise leaves a floor in the weak error too.
    measure: last error
    curves: [[0, 3], [3, 3]]
    over: [0, 0]
    between: [10, null]
