name: bond
_target_: ito_noise.app.config.contracts.bond
T: ${T}
