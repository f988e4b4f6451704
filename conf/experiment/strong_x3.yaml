# @package _global_
defaults:
  - override /problem: put

title: "Figure 3: strong error for X₃, the put"
panels:
  - title: "(a) p = 1 on X, x on W; δ₁ alone"
    noise_x: absolute
    noise_w: {name: relative, delta: 0}
  - title: "(b) p = 1 on X, x on W; δ₂ alone"
    noise_x: {name: absolute, delta: 0}
    noise_w: relative
  - title: "(c) p = 1 on X, x on W; δ₁ = δ₂"
    noise_x: absolute
    noise_w: relative
  - title: "(d) p = 1 on X, x on W; δ₁ = 0.01"
    noise_x: {name: absolute, delta: 0.01}
    noise_w: relative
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
