name: wiener
_target_: ito_noise.integrands.Wiener
