"""The payoffs that the command line knows by name. All but `mean_square` read the state's first component."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import parameter, whole
from ito_noise._base.types import Function, Returned, Scalar
from ito_noise.payoffs import At, Average, Minimum, OfPath, Option

_MOST_DATES = 10**5


@dataclass(frozen=True)
class _OfComponents(Option):
    """As for any option, a state comes to it as a tuple. The function gets the strike first."""

    function: Function = torch.sub

    def __call__(self, *seen: Tensor) -> Returned:
        return self.function(self._beside(seen[0]), *seen)


def digital(strike: Scalar) -> Function:
    return _OfComponents(strike, lambda k, y, *others: y > k)


def _on(dates: int | Sequence[float], t0: float, T: float) -> At:
    """A count stands for so many even dates, of which the last is T."""
    if isinstance(dates, Sequence) and not isinstance(dates, str):
        return At(list(dates))
    count = whole("payoff.dates", dates, 1, _MOST_DATES)
    return At([t0 + (T - t0) * (i + 1) / count for i in range(count)])


def asian(strike: Scalar, dates: int | Sequence[float] | None = None, T: float = 1.0, t0: float = 0.0) -> OfPath:
    if dates is not None:
        return OfPath(_OfComponents(strike, lambda k, *seen: torch.relu(seen[-1].mean(-1) - k)), _on(dates, t0, T))
    return OfPath(_OfComponents(strike, lambda k, *seen: torch.relu(seen[-1] - k)), Average())


def barrier(
    strike: Scalar, barrier: Scalar, dates: int | Sequence[float] | None = None, T: float = 1.0, t0: float = 0.0
) -> OfPath:
    """A call that is lost if the path ever falls to the barrier, or lies there on one of the dates."""
    parameter("barrier", barrier)

    def paid(k: Scalar, y: Tensor, *seen: Tensor) -> Tensor:
        return torch.relu(y - k) * ((seen[-1] if dates is None else seen[-1].amin(-1)) > barrier)

    return OfPath(_OfComponents(strike, paid), Minimum() if dates is None else _on(dates, t0, T))


def lookback() -> OfPath:
    return OfPath(_OfComponents(0, lambda k, y, *seen: y - seen[-1]), Minimum())


def bond(T: float) -> OfPath:
    """exp(−∫ y dt)."""
    return OfPath(lambda *seen: torch.exp(-T * seen[-1]), Average())


def _mean_square(*parts: Tensor) -> Tensor:
    return torch.cat([part.unsqueeze(-1).flatten(1) for part in parts], -1).square().mean(-1)


def mean_square() -> Function:
    """The mean of the squares of all components."""
    return _mean_square
