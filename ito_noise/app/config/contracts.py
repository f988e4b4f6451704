"""The payoffs that the command line knows by name. Each reads the first component of any form of state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import parameter
from ito_noise._base.types import Function, Scalar
from ito_noise.payoffs import Average, Minimum, OfPath, Option


@dataclass(frozen=True)
class _OfComponents(Option):
    """As for any option, a state comes to it as a tuple. The function gets the strike first."""

    function: Function = print

    def __call__(self, *seen: Tensor) -> object:
        return self.function(self._beside(seen[0]), *seen)


def digital(strike: Scalar) -> Function:
    return _OfComponents(strike, lambda k, y, *others: y > k)


def asian(strike: Scalar) -> OfPath:
    return OfPath(_OfComponents(strike, lambda k, *seen: torch.relu(seen[-1] - k)), Average())


def barrier(strike: Scalar, barrier: Scalar) -> OfPath:
    """A call that is lost if the path ever falls to the barrier."""
    parameter("barrier", barrier)
    return OfPath(_OfComponents(strike, lambda k, y, *seen: torch.relu(y - k) * (seen[-1] > barrier)), Minimum())


def lookback() -> OfPath:
    return OfPath(_OfComponents(0, lambda k, y, *seen: y - seen[-1]), Minimum())


def bond(T: float) -> OfPath:
    """exp(−∫ y dt)."""
    return OfPath(lambda *seen: torch.exp(-T * seen[-1]), Average())
