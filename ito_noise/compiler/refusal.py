"""The compiler's way of saying no."""


class Untraceable(Exception):
    """Why a function cannot be fused."""
