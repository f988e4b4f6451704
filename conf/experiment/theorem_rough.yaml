# @package _global_
defaults:
  - override /problem: wiener

title: "Rough noise on W makes the error grow"
n: [4, 16, 64, 256, 1024, 4096, 16384, 65536, 262144]
delta: [0.03, 0.1, 0.3]
panels:  # the bounds are worst cases, which only a noise on X in step with that on W attains
  - title: "(a) Theorem 1(ii): C¹"
    noise_x: {name: oscillating, delta: 0.1}
    noise_w: {name: oscillating, beta: 1}
  - title: "(b) Theorem 1(iii): α = 1, β = ½"
    noise_x: {name: oscillating, delta: 0.1}
    noise_w: {name: oscillating, beta: 0.5}
  - title: "(c) Theorem 1(iii): α = ½, β = 1"
    noise_x: {name: alternating, delta: 0.1}
    noise_w: {name: alternating, alpha: 0.5}
  - title: "(d) Theorem 1(iii): α = ¼, β = 1"
    noise_x: {name: alternating, delta: 0.1}
    noise_w: {name: alternating, alpha: 0.25}
claims:
  - says: Theorem 1(ii). The error grows like √n.
    measure: growth
    curves: [[0, 2]]
    between: [0.45, 0.55]
  - says: Theorem 1(iii). The error grows like n^(1 − min(α, β/2)) = n^½.
    measure: growth
    curves: [[2, 2]]
    between: [0.45, 0.55]
  - says: Theorem 1(iii). The error grows like n^(1 − min(α, β/2)) = n^¾.
    measure: growth
    curves: [[1, 2], [3, 2]]
    between: [0.7, 0.8]
