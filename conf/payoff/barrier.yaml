name: barrier
_target_: ito_noise.app.config.contracts.barrier
strike: 100.0
barrier: 85.0
dates: null # a count of even dates, or a list; null is the continuous path
T: ${T}
