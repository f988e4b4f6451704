name: barrier
_target_: ito_noise.app.config.contracts.barrier
strike: 100.0
barrier: 85.0
