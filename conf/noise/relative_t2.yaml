name: relative_t2
_target_: ito_noise.noise.RelativeT2
delta: ${delta}
decay: ${decay}
plus: null
