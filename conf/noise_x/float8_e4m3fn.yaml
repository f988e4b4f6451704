name: ${.format}
_target_: ito_noise.noise.Rounding
format: float8_e4m3fn
mode: ${rounding}
saturate: true
