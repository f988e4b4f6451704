name: ${.format}
_target_: ito_noise.noise.Rounding
format: float4_e2m1fn
mode: ${rounding}
saturate: true
