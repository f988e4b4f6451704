"""What the noises of `ito_noise.noise` are made of: how they add up, where they act, and number formats."""
