# @package _global_
defaults:
  - override /problem: linear_sde

title: "Figure 5: weak error for the SDE with the put at K = 2, on the paper's 2048 paths"
task: weak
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
  - says: The weak error is within the strong one, 0.09 at the largest n, as the put has the Lipschitz constant 1.
    measure: last error
    curves: [[0, 0]]
    between: [null, 0.09]
  - says: Absolute noise on W cancels.
    measure: last error
    curves: [[2, 3]]
    over: [2, 0]
    between: [0.999, 1.001]
