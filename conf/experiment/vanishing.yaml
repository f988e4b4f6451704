# @package _global_
defaults:
  - override /noise_x: absolute

title: "Figure 6: δ₁ = δ₂ = 1/√n, with p = 1 on X, x on W"
delta: [0, 1]
decay: 0.5
panels:
  - {title: "(a) X₁ = W", problem: wiener}
  - {title: "(b) X₂ = W₂", problem: independent_wiener}
  - {title: "(c) X₃, the put", problem: put}
  - {title: "(d) X₄ = N exp(W)", problem: poisson_exp}
claims:
  - says: Noise that falls like 1/√n keeps the order ½.
    measure: order
    curves: [[0, 1], [1, 1], [2, 1], [3, 1]]
    between: [0.45, 0.55]
