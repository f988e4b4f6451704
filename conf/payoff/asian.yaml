name: asian
_target_: ito_noise.app.config.contracts.asian
strike: 100.0
