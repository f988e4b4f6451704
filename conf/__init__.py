"""Hydra configs, shipped in the wheel as ``ito_noise.conf``."""
