name: lookback
_target_: ito_noise.app.config.contracts.lookback
