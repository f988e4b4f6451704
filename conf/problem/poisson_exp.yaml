name: poisson_exp
_target_: ito_noise.integrands.PoissonExp
rate: 5.0
