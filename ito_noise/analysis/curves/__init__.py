"""Error against the number of steps: measuring it, reading it, and planning from it."""

from ito_noise.analysis.curves.reading import ErrorCurve  # pickles know it by this address

__all__ = ["ErrorCurve"]
