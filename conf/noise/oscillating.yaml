name: oscillating
_target_: ito_noise.noise.Oscillating
delta: ${delta}
decay: ${decay}
beta: 0.0
plus: null
on_w: {beta: 1.0}
