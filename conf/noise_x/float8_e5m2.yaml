name: ${.format}
_target_: ito_noise.noise.Rounding
format: float8_e5m2
mode: ${rounding}
saturate: true
