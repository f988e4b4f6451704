# @package _global_
defaults:
  - override /problem: wiener

title: "Real rounding beside relative noise at the unit roundoff, for X = W"
n: [16, 64, 256, 1024, 2048, 4096, 8192, 32768, 131072]
panels:
  - {title: &a "(a) float16", label: "X and W rounded", noise_x: float16, noise_w: float16}
  - {title: *a, label: "relative noise, δ = 2^−11", delta: 0.00048828125}
  - {title: *a, label: "X and dW rounded", noise_x: float16, noise_w: {name: float16, increments: true}}
  - {title: &b "(b) bfloat16", label: "X and W rounded", noise_x: bfloat16, noise_w: bfloat16}
  - {title: *b, label: "relative noise, δ = 2^−8", delta: 0.00390625}
  - {title: *b, label: "X and dW rounded", noise_x: bfloat16, noise_w: {name: bfloat16, increments: true}}
  - {title: &c "(c) float8_e4m3fn", label: "X and W rounded", noise_x: float8_e4m3fn, noise_w: float8_e4m3fn}
  - {title: *c, label: "relative noise, δ = 2^−4", delta: 0.0625}
  - {title: *c, label: "X and dW rounded", noise_x: float8_e4m3fn, noise_w: {name: float8_e4m3fn, increments: true}}
  - {title: &d "(d) float8_e5m2", label: "X and W rounded", noise_x: float8_e5m2, noise_w: float8_e5m2}
  - {title: *d, label: "relative noise, δ = 2^−3", delta: 0.125}
  - {title: *d, label: "X and dW rounded", noise_x: float8_e5m2, noise_w: {name: float8_e5m2, increments: true}}
claims:
  - says: Until a step of W nears the format's spacing, rounding and the model agree.
    measure: error
    at: 32768
    curves: [[0, 0]]
    over: [1, 0]
    between: [0.8, 1.25]
  - says: Until a step of W nears the format's spacing, rounding and the model agree.
    measure: error
    at: 1024
    curves: [[3, 0]]
    over: [4, 0]
    between: [0.8, 1.25]
  - says: Until a step of W nears the format's spacing, rounding and the model agree.
    measure: error
    at: 16
    curves: [[6, 0]]
    over: [7, 0]
    between: [0.8, 1.25]
  - says: Beyond that the model keeps its floor, and real rounding leaves it.
    measure: last error
    curves: [[3, 0]]
    over: [4, 0]
    between: [3, null]
  - says: Beyond that the model keeps its floor, and real rounding leaves it.
    measure: last error
    curves: [[6, 0]]
    over: [7, 0]
    between: [3, null]
  - says: Rounding the increments in place of the path keeps the error falling.
    measure: last error
    curves: [[5, 0]]
    between: [null, 0.003]
