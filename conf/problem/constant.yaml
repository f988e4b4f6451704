name: constant
_target_: ito_noise.integrands.Constant
level: 2.0
