name: drift
_target_: ito_noise.noise.Drift
delta: ${delta}
decay: ${decay}
plus: null
