"""Statistics of the path. Each joins a term from every step to what it has so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ito_noise import payoffs
from ito_noise._base.checks import InputError
from ito_noise._base.types import Scalar
from ito_noise.model.checks import fields
from ito_noise.model.checks.fields import Field
from ito_noise.model.path.bridge import Stretch
from ito_noise.model.scheme import Problem, Statistic
from ito_noise.model.steps import Steps, Track
from ito_noise.paths.mesh import SAME_DATE


class _Sum:
    start, adds = 0.0, True

    @property
    def dates(self) -> Tensor | None:
        return None

    def joined(self, kept: Tensor, term: Tensor) -> Tensor:
        return kept + term


@dataclass(frozen=True)
class Average(_Sum):
    function: Field | None
    T: float
    component = None

    def _of(self, t: Tensor, y: Tensor) -> Tensor:
        return y[..., 0] if self.function is None else self.function.over(t, y)

    def term(self, stretch: Stretch) -> Tensor:
        both = self._of(stretch.t, stretch.before) + self._of(stretch.end, stretch.after)
        return both * (stretch.dt * (0.5 / self.T))


@dataclass(frozen=True)
class Extreme:
    component: int
    sign: int
    function, adds, dates = None, False, None

    @property
    def start(self) -> float:
        return -self.sign * math.inf

    def term(self, stretch: Stretch) -> Tensor:
        bridge = stretch.bridges[self.component]
        return bridge.highest if self.sign > 0 else bridge.lowest

    def joined(self, kept: Tensor, term: Tensor) -> Tensor:
        return (torch.maximum if self.sign > 0 else torch.minimum)(kept, term)


@dataclass(frozen=True, eq=False)
class Survival(_Sum):
    """The logarithm of the chance that the bridges stay between two barriers, of which one may be None."""

    component: int
    low: Scalar | None
    high: Scalar | None
    function = None

    def term(self, stretch: Stretch) -> Tensor:
        return stretch.bridges[self.component].log_survival(self.low, self.high)


@dataclass(frozen=True)
class Kick(_Sum):
    """A field of `Bridge`, of the last step or summed over all."""

    component: int
    adds: bool
    part: Literal["kick", "kick_variance", "variance"] = "kick"
    function = None

    def term(self, stretch: Stretch) -> Tensor:
        return getattr(stretch.bridges[self.component], self.part)

    def joined(self, kept: Tensor, term: Tensor) -> Tensor:
        return kept + term if self.adds else term + torch.zeros_like(kept)


@dataclass(frozen=True)
class Lifetime(_Sum):
    """For how long the state stays finite and within a limit."""

    limit: float
    component = function = None

    def term(self, stretch: Stretch) -> Tensor:
        return (stretch.after.abs().sum(-1) < self.limit) * stretch.dt


@dataclass(frozen=True, eq=False)
class Dated(_Sum):
    """One component at each of the dates."""

    of: int
    times: Tensor
    component = function = None
    adds = False

    @property
    def dates(self) -> Tensor:
        return self.times

    def term(self, stretch: Stretch) -> Tensor:
        return stretch.after[..., self.of]


def watched(statistics: Sequence[Statistic]) -> list[int]:
    """The components whose bridges they need."""
    return sorted({each.component for each in statistics if each.component is not None})


def tied(statistics: Sequence[Statistic], component: int, steps: Steps) -> bool:
    return steps.long and all(Extreme(component, sign) in statistics for sign in (-1, 1))


def tracked(statistic: Statistic, steps: Steps, stretch: Stretch) -> Track:
    """Along steps that have been taken."""
    term = statistic.term(stretch)
    if isinstance(statistic, Dated):
        return steps.at(stretch.before[..., statistic.of], term, statistic.times)
    if statistic.adds:
        return steps.total(term)
    return steps.recur([statistic.start], lambda sites, kept, now: [statistic.joined(kept[0], now[0])], [term])[0]


def checked(given: payoffs.PathStatistic, problem: Problem, T: float) -> Statistic:
    if isinstance(given, payoffs.Average):
        if (of := given.of) is None:
            return Average(None, T)
        sample = fields.sample_states(problem.sample[-1], T, 3)
        return Average(fields.checked(of, "function of Average", problem.state, sample, None), T)
    if given.component >= problem.state.size:
        raise InputError(
            f"{type(given).__name__} asks for component {given.component}, a component that the state lacks: it has "
            f"{problem.state.size}, from 0."
        )
    if isinstance(given, payoffs.At):
        times = torch.tensor(given.times, dtype=torch.float64, device="cpu")
        if (last := float(times.max())) > T * (1 + SAME_DATE):
            raise InputError(f"At has the time {last:g}, beyond T = {T:g}. Give T= too, or leave that time out.")
        return Dated(given.component, times)
    return Extreme(given.component, 1 if isinstance(given, payoffs.Maximum) else -1)
