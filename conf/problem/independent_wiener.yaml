name: independent_wiener
_target_: ito_noise.integrands.IndependentWiener
