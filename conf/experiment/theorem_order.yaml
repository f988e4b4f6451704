# @package _global_
defaults:
  - override /problem: weierstrass

title: "The general method: Hölder exponents, meshes and moments"
n: [16, 32, 64, 128, 256, 512, 1024]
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
  - {title: "(d) X = W in the norm of L¹", problem: wiener, r: 1}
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
    curves: [[4, 0], [5, 0], [6, 0], [7, 0], [8, 0]]
    between: [0.45, 0.55]
