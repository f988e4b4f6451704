"""Statistics of the path. Each joins a term from every step to what it has so far."""

import functools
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
from ito_noise.model.path.bridge import LOST, NEVER, Barrier, PathSegment, barriers_of, outer
from ito_noise.model.scheme import Problem, Side, Statistic
from ito_noise.model.steps import Steps, Track
from ito_noise.paths.mesh import SAME_DATE


class _Statistic:
    """What most of them have in common."""

    @property
    def dates(self) -> Tensor | None:
        return None

    @property
    def sides(self) -> Sequence[Side]:
        return ()

    def after_jump(self, kept: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        return kept


class _Sum(_Statistic):
    start, adds = 0.0, True

    def accumulate(self, kept: Tensor, term: Tensor) -> Tensor:
        return kept + term


@dataclass(frozen=True)
class Average(_Sum):
    function: Field | None
    T: float
    component = None

    def _of(self, t: Tensor, y: Tensor) -> Tensor:
        return y[..., 0] if self.function is None else self.function.over(t, y)

    def term(self, segment: PathSegment) -> Tensor:
        both = self._of(segment.t, segment.before) + self._of(segment.end, segment.after)
        return both * (segment.dt * (0.5 / self.T))


@dataclass(frozen=True)
class Extreme(_Statistic):
    component: int
    sign: int
    function, adds = None, False

    @property
    def start(self) -> float:
        return -self.sign * math.inf

    def term(self, segment: PathSegment) -> Tensor:
        return segment.bridges[self.component].extreme(self.sign)

    def accumulate(self, kept: Tensor, term: Tensor) -> Tensor:
        return outer(self.sign, kept, term)

    @property
    def sides(self) -> Sequence[Side]:
        return [(self.component, self.sign, None)]

    def after_jump(self, kept: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        return self.accumulate(kept, after[self.component])


@dataclass(frozen=True, eq=False)
class Passage(_Statistic):
    """The first time at which any of the levels is reached."""

    component: int
    levels: Sequence[Barrier]
    function, adds, start = None, False, math.inf

    @property
    def sides(self) -> Sequence[Side]:
        return self.levels

    def term(self, segment: PathSegment) -> Tensor:
        bridge = segment.bridges[self.component]
        share = functools.reduce(torch.minimum, map(bridge.passage, self.levels), torch.full_like(bridge.a, NEVER))
        return torch.where(share < NEVER, torch.minimum(share * segment.dt + segment.t, segment.end), math.inf)

    def accumulate(self, kept: Tensor, term: Tensor) -> Tensor:
        return torch.where(kept < math.inf, kept, term)

    def after_jump(self, kept: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        for level in self.levels:
            kept = self.accumulate(kept, torch.where(level.reached_by(after[self.component]), t, math.inf))
        return kept


@dataclass(frozen=True, eq=False)
class Survival(_Sum):
    """The logarithm of the chance that the bridges stay between two barriers, of which one may be None."""

    component: int
    low: Scalar | None
    high: Scalar | None
    function = None

    def term(self, segment: PathSegment) -> Tensor:
        return segment.bridges[self.component].log_survival(self.low, self.high)

    def after_jump(self, kept: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        for sign, x in ((-1, self.low), (1, self.high)):
            if x is not None:
                kept = torch.where(Barrier(self.component, sign, x).reached_by(after[self.component]), LOST, kept)
        return kept


@dataclass(frozen=True)
class NormalPart(_Sum):
    """A field of `Bridge`, of the last step or summed over all."""

    component: int
    adds: bool
    part: Literal["normal_part", "normal_variance"] = "normal_part"
    function = None

    def term(self, segment: PathSegment) -> Tensor:
        return getattr(segment.bridges[self.component], self.part)

    def accumulate(self, kept: Tensor, term: Tensor) -> Tensor:
        return kept + term if self.adds else term + torch.zeros_like(kept)


@dataclass(frozen=True)
class Lifetime(_Sum):
    """For how long the state stays finite and within a limit."""

    limit: float
    component = function = None

    def term(self, segment: PathSegment) -> Tensor:
        return (segment.after.abs().sum(-1) < self.limit) * segment.dt


@dataclass(frozen=True, eq=False)
class Dated(_Sum):
    """One component at each of the dates."""

    state_index: int
    times: Tensor
    component = function = None
    adds = False

    @property
    def dates(self) -> Tensor:
        return self.times

    def term(self, segment: PathSegment) -> Tensor:
        return segment.after[..., self.state_index]


def bridged_components(statistics: Sequence[Statistic]) -> list[int]:
    """The components whose bridges they need."""
    return sorted({each.component for each in statistics if each.component is not None})


def sides_of(statistics: Sequence[Statistic]) -> list[Side]:
    return [side for each in statistics for side in each.sides]


def needs_joint_extremes(sides: Sequence[Side], component: int, steps: Steps) -> bool:
    return steps.long and len({sign for k, sign, _ in sides if k == component}) == 2


def track_statistic(statistic: Statistic, steps: Steps, segment: PathSegment) -> Track:
    """Along steps that have been taken."""
    term = statistic.term(segment)
    if isinstance(statistic, Dated):
        return steps.at(segment.before[..., statistic.state_index], term, statistic.times)
    if statistic.adds:
        return steps.total(term)
    return steps.recur([statistic.start], lambda sites, kept, now: [statistic.accumulate(kept[0], now[0])], [term])[0]


def build_statistic(given: payoffs.PathStatistic, problem: Problem, T: float) -> Statistic:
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
    if isinstance(given, payoffs.FirstPassage):
        return Passage(given.component, [*barriers_of(given)])
    if isinstance(given, payoffs.At):
        times = torch.tensor(given.times, dtype=torch.float64, device="cpu")
        if (last := float(times.max())) > T * (1 + SAME_DATE):
            raise InputError(f"At has the time {last:g}, beyond T = {T:g}. Give T= too, or leave that time out.")
        return Dated(given.component, times)
    return Extreme(given.component, 1 if isinstance(given, payoffs.Maximum) else -1)
