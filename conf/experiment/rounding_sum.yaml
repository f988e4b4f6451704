# @package _global_
defaults:
  - override /problem: wiener

title: "The running sum in a short format, for X = W"
n: [4, 16, 64, 256, 1024, 4096, 16384, 65536]
paths: 16384
delta: 0
panels:
  - {title: &a "(a) float16", label: exact sum}
  - {title: *a, label: plain, noise_sum: float16}
  - {title: *a, label: "plain, stochastic", noise_sum: float16, rounding: stochastic}
  - {title: *a, label: Kahan, noise_sum: float16, kahan: true}
  - {title: &b "(b) bfloat16", label: exact sum}
  - {title: *b, label: plain, noise_sum: bfloat16}
  - {title: *b, label: "plain, stochastic", noise_sum: bfloat16, rounding: stochastic}
  - {title: *b, label: Kahan, noise_sum: bfloat16, kahan: true}
claims:
  - says: Giles and Sheridan-Methven. Rounding in the sum grows like √n.
    measure: growth
    curves: [[1, 0], [2, 0], [5, 0], [6, 0]]
    between: [0.45, 0.55]
  - says: Kahan summation keeps the error near that of the exact sum.
    measure: last error
    curves: [[3, 0], [7, 0]]
    over: [0, 0]
    between: [null, 1.5]
