name: ${.format}
_target_: ito_noise.noise.Rounding
format: bfloat16
mode: ${rounding}
saturate: true
