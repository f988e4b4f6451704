# @package _global_
defaults:
  - override /problem: weierstrass

title: "The general method: Hölder exponents, meshes and moments"
n: [16, 32, 64, 128, 256, 512, 1024, 2048]
delta: 0
panels:
  - {title: "(a) Weierstrass functions", label: "ρ = 0.25", problem: {name: weierstrass, rho: 0.25}}
  - {title: "(a) Weierstrass functions", label: "ρ = 0.5", problem: {name: weierstrass, rho: 0.5}}
  - {title: "(a) Weierstrass functions", label: "ρ = 0.75", problem: {name: weierstrass, rho: 0.75}}
  - {title: "(a) Weierstrass functions", label: "ρ = 1", problem: {name: weierstrass, rho: 1}}
  - {title: "(b) X = W on the mesh (i/n)^g", label: "g = 1", problem: wiener, grading: 1}
  - {title: "(b) X = W on the mesh (i/n)^g", label: "g = 2", problem: wiener, grading: 2}
  - {title: "(b) X = W on the mesh (i/n)^g", label: "g = 4", problem: wiener, grading: 4}
  - {title: "(c) X = W in the norm of L⁴", problem: wiener, r: 4}
  - title: "(d) X₄ under δ₁ = δ₂ = 1/√n, each point to 5%"
    problem: poisson_exp
    n: [16, 32, 64, 128, 256, 512]
    noise_x: absolute
    delta: [0, 1]
    decay: 0.5
    rtol: 0.05
claims:
  - says: Theorem 2. The order is the Hölder exponent.
    measure: order
    curves: [[0, 0]]
    between: [0.20, 0.30]
  - says: Theorem 2. The order is the Hölder exponent.
    measure: order
    curves: [[1, 0]]
    between: [0.45, 0.55]
  - says: Theorem 2. The order is the Hölder exponent.
    measure: order
    curves: [[2, 0]]
    between: [0.70, 0.80]
  - says: Theorem 2. The order is the Hölder exponent.
    measure: order
    curves: [[3, 0]]
    between: [0.95, 1.05]
  - says: The order is the same on graded meshes and for other moments.
    measure: order
    curves: [[4, 0], [5, 0], [6, 0], [7, 0]]
    between: [0.45, 0.55]
  - says: With enough paths X₄ has the order ½ too, also under noise that falls like 1/√n.
    measure: order
    curves: [[8, 0], [8, 1]]
    between: [0.45, 0.55]
