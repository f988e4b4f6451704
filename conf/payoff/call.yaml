name: call
_target_: ito_noise.payoffs.Call
strike: 2.0
