"""Payoffs: what `expectation` and `weak_error` take the mean of.

A payoff is a function of the end state: of the integral, or of an SDE's components as its drift takes them. It
returns one value for each path, or a last axis of k values. `OfPath` lets it see more of the path.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import Default, InputError, levels, parameter, real, whole
from ito_noise._base.types import Function, Scalar, Times

__all__ = ["At", "Average", "Call", "FirstPassage", "Maximum", "Minimum", "OfPath", "Put"]


FIRST = Default(0)


@dataclass(frozen=True)
class Option:
    strike: Scalar = 2.0

    def __post_init__(self) -> None:
        if isinstance(self.strike, list | tuple):
            row = torch.tensor([_number(each) for each in self.strike], dtype=torch.float64, device="cpu")
            object.__setattr__(self, "strike", row)
        if isinstance(self.strike, Tensor | np.ndarray) and 0 in self.strike.shape:
            raise InputError(f"{type(self).__name__} has an empty row of strikes. Give at least one strike.")
        parameter("strike", self.strike)

    def _beside(self, y: Tensor) -> Scalar:
        """A row of strikes is kept in float64, and takes the precision and the device of what it meets."""
        row = isinstance(self.strike, Tensor) and self.strike.ndim and y.is_floating_point()
        return (
            cast(Tensor, self.strike).to(y.device, torch.promote_types(y.dtype, torch.float32)) if row else self.strike
        )


def _number(strike: float) -> float:
    parameter("strike", strike)
    return float(strike)


@dataclass(frozen=True)
class Put(Option):
    """f(y) = max(strike − y, 0). Of a state with several components it reads the first.

    strike: a number, or a tensor that may carry a gradient. A row of k strikes gives `expectation` k values.

    >>> Put(strike=2.0)(torch.tensor([0.5, 3.0]))
    tensor([1.5000, 0.0000])
    """

    def __call__(self, y: Tensor, *others: Tensor) -> Tensor:
        return torch.relu(self._beside(y) - y)


@dataclass(frozen=True)
class Call(Option):
    """f(y) = max(y − strike, 0). Of a state with several components it reads the first.

    strike: a number, or a tensor that may carry a gradient. A row of k strikes gives `expectation` k values.

    >>> Call(strike=2.0)(torch.tensor([0.5, 3.0]))
    tensor([0., 1.])
    """

    def __call__(self, y: Tensor, *others: Tensor) -> Tensor:
        return torch.relu(y - self._beside(y))


@dataclass(frozen=True)
class Average:
    """The mean of of(t, state) over the time from t0 to T, by the trapezoid rule.

    of: a function of the time and the state, as the drift takes them. By default it is the first component. It may
        return several values, as a tuple or on a last axis, and the payoff then gets their means on a last axis.
    since: the time before it is left out of the mean, such as a burn-in.

    >>> late_moments = OfPath(lambda y, means: means, Average(lambda t, y: (y, y * y), since=0.5))
    """

    of: Function | None = None
    since: float | None = None

    def __post_init__(self) -> None:
        if self.since is not None:
            object.__setattr__(self, "since", real("since", self.since))
        if self.of is not None and not callable(self.of):
            raise InputError(f"Average takes a function of (t, y), such as lambda t, y: y.log(); got {self.of!r}.")


@dataclass(frozen=True)
class Extreme:
    component: int = FIRST

    def __post_init__(self) -> None:
        _check_component(self)


def _check_component(statistic: "Extreme | At | FirstPassage") -> None:
    if statistic.component is not FIRST:
        object.__setattr__(statistic, "component", whole("component", statistic.component, 0, 2**31))


@dataclass(frozen=True)
class Minimum(Extreme):
    """The least value of that component of the state over the continuous path.

    Between two nodes it is drawn from the Brownian bridge that joins them. The least of the nodes alone would be too
    high by about n^(−1/2).
    """


@dataclass(frozen=True)
class Maximum(Extreme):
    """The largest value of that component of the state over the continuous path, drawn as for `Minimum`."""


@dataclass(frozen=True)
class At:
    """One component of the state at the given times, on a last axis.

    times: any from t0 to T, in any order. One that is not a node is added to the mesh.
    component: its place in the state, from 0.

    >>> quarterly = OfPath(lambda y, seen: torch.relu(seen.mean(-1) - 100), At([0.25, 0.5, 0.75, 1.0]))
    """

    times: Times
    component: int = FIRST

    def __post_init__(self) -> None:
        given = self.times
        if not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1 or isinstance(given, str):
            raise InputError(f"At takes a list of times, such as At([0.5, 1.0]); got {given!r}.")
        if not (times := tuple(real("A time of At", each) for each in given)):
            raise InputError("At has no times. Give at least one.")
        object.__setattr__(self, "times", times)
        _check_component(self)


@dataclass(frozen=True)
class FirstPassage:
    """The first time at which the continuous path is at or beyond a level, and inf if it never is.

    If time runs backward, never is −inf.

    low, high: the levels, of which one may be None.
    component: its place in the state, from 0.

    >>> paid_at_the_hit = OfPath(lambda y, when: torch.exp(-0.1 * when), FirstPassage(low=90))
    """

    low: Scalar | None = None
    high: Scalar | None = None
    component: int = FIRST

    def __post_init__(self) -> None:
        levels("FirstPassage", self.low, self.high)
        _check_component(self)


PathStatistic = Average | Extreme | At | FirstPassage


@dataclass(frozen=True, init=False)
class OfPath:
    """A payoff that depends on the path.

    function: it is called with the end state, and then with the value of each of the statistics.
    statistics: any of `Average`, `Minimum`, `Maximum`, `At` and `FirstPassage`. They are computed as the path
        goes, which is never stored.

    >>> asian = OfPath(lambda y, mean: torch.relu(mean - 100), Average())
    >>> knock_out = OfPath(lambda y, low: torch.relu(y - 100) * (low > 85), Minimum())
    """

    function: Function
    statistics: tuple[PathStatistic, ...]

    def __init__(self, function: Function, *statistics: PathStatistic) -> None:
        if not callable(function) or not all(isinstance(each, PathStatistic) for each in statistics):
            raise InputError(
                "OfPath takes a function and then statistics, such as OfPath(lambda y, low: y - low, Minimum()); "
                f"got {(function, *statistics)!r}."
            )
        object.__setattr__(self, "function", function)
        object.__setattr__(self, "statistics", statistics)
