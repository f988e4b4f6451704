name: mean_square
_target_: ito_noise.app.config.contracts.mean_square
