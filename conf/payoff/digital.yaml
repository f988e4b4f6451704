name: digital
_target_: ito_noise.app.config.contracts.digital
strike: 100.0
