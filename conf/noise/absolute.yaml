name: absolute
_target_: ito_noise.noise.Absolute
delta: ${delta}
decay: ${decay}
plus: null
