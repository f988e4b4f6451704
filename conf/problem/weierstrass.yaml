name: weierstrass
_target_: ito_noise.integrands.Weierstrass
rho: 0.25
