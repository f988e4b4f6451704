"""These helpers keep a formula and its derivative finite where the plain form would divide by zero."""

import torch
from torch import Tensor


def exprel(z: Tensor) -> Tensor:
    """Returns the relative exponential φ(z) = (eᶻ − 1) / z, which is 1 at z = 0."""
    # Near zero the derivative of the quotient would lose its digits, so Taylor's series is used there.
    small = z.abs() < torch.finfo(z.dtype).eps ** 0.25
    nonzero = torch.where(small, 1.0, z)
    series = 1 + z * (1 / 2 + z * (1 / 6 + z / 24))
    return torch.where(small, series, nonzero.expm1() / nonzero)


def underflow_guard(like: Tensor) -> float:
    """Returns a positive number that is negligible in this tensor's dtype.

    Added under a square root or to a divisor, it keeps the value and the derivative finite at zero.
    """
    return 1e-36 if like.dtype == torch.float32 else 1e-200
