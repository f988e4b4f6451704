# @package _global_
defaults:
  - override /problem: poisson_exp

title: "Figure 4: strong error for X₄ = N exp(W)"
panels:
  - title: "(a) p = xt² on X, 1 on W; δ₁ = δ₂"
    noise_x: relative_t2
    noise_w: absolute
  - title: "(b) p = xt² on X, xt² on W; δ₁ alone"
    noise_x: relative_t2
    noise_w: {name: relative_t2, delta: 0}
  - title: "(c) p = 1 on X, x on W; δ₁ = δ₂"
    noise_x: absolute
    noise_w: relative
  - title: "(d) p = xt² on X, xt² on W; δ₂ alone"
    noise_x: {name: relative_t2, delta: 0}
    noise_w: relative_t2
claims:
  - says: With exact information the order is ½.
    measure: order
    curves: [[0, 0]]
    between: [0.45, 0.55]
  - says: Theorem 1(i). The floor is proportional to the noise level.
    measure: floor
    curves: [[0, 3]]
    over: [0, 2]
    between: [9, 11.5]
  - says: Theorem 1(i). The floor is proportional to the noise level.
    measure: floor
    curves: [[1, 3]]
    over: [1, 2]
    between: [9, 11.5]
  - says: Theorem 1(i). The floor is proportional to the noise level.
    measure: floor
    curves: [[2, 3]]
    over: [2, 2]
    between: [9, 11.5]
