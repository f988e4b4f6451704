name: ${.format}
_target_: ito_noise.noise.Rounding
format: tf32
mode: ${rounding}
saturate: true
increments: false  # true: on each increment, and not on the path
