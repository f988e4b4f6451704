name: gaussian
_target_: ito_noise.noise.Gaussian
delta: ${delta}
decay: ${decay}
plus: null
