name: oscillating
_target_: ito_noise.noise.Oscillating
delta: ${delta}
decay: ${decay}
beta: 1.0
increments: false  # true: on each increment, and not on the path
plus: null
