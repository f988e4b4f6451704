name: ${.format}
_target_: ito_noise.noise.Rounding
format: float6_e3m2fn
mode: ${rounding}
saturate: true
