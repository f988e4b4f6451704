name: relative_t2
_target_: ito_noise.noise.RelativeT2
delta: ${delta}
decay: ${decay}
increments: false  # true: on each increment, and not on the path
plus: null
