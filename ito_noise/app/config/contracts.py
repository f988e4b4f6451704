"""The payoffs that the command line knows by name. Each reads the first component of any form of state."""

import torch
from torch import Tensor

from ito_noise._base.checks import parameter
from ito_noise._base.types import Function, Scalar
from ito_noise.payoffs import Average, Minimum, OfPath


def _first(y: Tensor) -> Tensor:
    return y if y.ndim == 1 else y[..., 0]


def digital(strike: Scalar) -> Function:
    parameter("strike", strike)
    return lambda y, *others: _first(y) > strike


def asian(strike: Scalar) -> OfPath:
    parameter("strike", strike)
    return OfPath(lambda *seen: torch.relu(seen[-1] - strike), Average())


def barrier(strike: Scalar, barrier: Scalar) -> OfPath:
    """A call that is lost if the path ever falls to the barrier."""
    parameter("strike", strike)
    parameter("barrier", barrier)
    return OfPath(lambda *seen: torch.relu(_first(seen[0]) - strike) * (seen[-1] > barrier), Minimum())


def lookback() -> OfPath:
    return OfPath(lambda *seen: _first(seen[0]) - seen[-1], Minimum())


def bond(T: float) -> OfPath:
    """exp(−∫ y dt)."""
    return OfPath(lambda *seen: torch.exp(-T * seen[-1]), Average())
