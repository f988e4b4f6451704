"""Answers for T = ∞: stationary means from independent chains, and paths that run until a wall stops them."""
