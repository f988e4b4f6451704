# Each number format is an option of this form.
name: ${.format}
_target_: ito_noise.noise.Rounding
format: float16
mode: ${rounding}
saturate: true
