name: relative
_target_: ito_noise.noise.Relative
delta: ${delta}
decay: ${decay}
increments: false  # true: on each increment, and not on the path
plus: null
