name: asian
_target_: ito_noise.app.config.contracts.asian
strike: 100.0
dates: null # a count of even dates, or a list; null is the continuous path
T: ${T}
