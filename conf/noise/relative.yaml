name: relative
_target_: ito_noise.noise.Relative
delta: ${delta}
decay: ${decay}
plus: null
