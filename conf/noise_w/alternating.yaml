name: alternating
_target_: ito_noise.noise.Alternating
delta: ${delta}
decay: ${decay}
alpha: 0.5
increments: false  # true: on each increment, and not on the path
plus: null
