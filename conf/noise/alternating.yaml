name: alternating
_target_: ito_noise.noise.Alternating
delta: ${delta}
decay: ${decay}
alpha: 0.0
plus: null
on_w: {alpha: 0.5}
