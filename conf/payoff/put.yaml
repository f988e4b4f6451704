name: put
_target_: ito_noise.payoffs.Put
strike: 2.0
