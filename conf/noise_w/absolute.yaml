name: absolute
_target_: ito_noise.noise.Absolute
delta: ${delta}
decay: ${decay}
increments: false  # true: on each increment, and not on the path
plus: null
