name: ${.format}
_target_: ito_noise.noise.Rounding
format: float32
mode: ${rounding}
saturate: true
