name: ${.format}
_target_: ito_noise.noise.Rounding
format: tf32
mode: ${rounding}
saturate: true
