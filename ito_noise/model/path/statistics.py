"""A statistic of the path takes a term from every step, and accumulates it with its value so far."""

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
from ito_noise.model.path.bridge import LOG_ZERO, NEVER, Barrier, PathSegment, barriers_of, more_extreme
from ito_noise.model.scheme import Problem, Side, Statistic
from ito_noise.model.steps import Sites, Steps, Track
from ito_noise.paths.mesh import SAME_DATE


class _Statistic:
    """By default a statistic is one number without dates, reads no extreme of a bridge, and ignores a jump."""

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def dates(self) -> Tensor | None:
        return None

    @property
    def sides(self) -> Sequence[Side]:
        return ()

    def after_jump(self, so_far: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        return so_far


class _Sum(_Statistic):
    """This is a statistic that is the sum of its terms."""

    start = 0.0
    adds = True

    def accumulate(self, so_far: Tensor, term: Tensor) -> Tensor:
        return so_far + term


@dataclass(frozen=True)
class Average(_Sum):
    """This is the time average of a function of the path, or of component 0, by the trapezoidal rule."""

    function: Field | None
    T: float
    since: float = 0.0
    component = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape if self.function else ()

    def _value(self, t: Tensor, y: Tensor) -> Tensor:
        if self.function is None:
            return y[..., 0]
        return self.function.over(t, y).flatten(2) if self.shape else self.function.over(t, y)

    def term(self, segment: PathSegment) -> Tensor:
        first, last = self._value(segment.t, segment.before), self._value(segment.end, segment.after)
        dt, end = (x[..., None] if self.shape else x for x in (segment.dt, segment.end))
        if not self.since:
            return (first + last) * (dt * (0.5 / self.T))
        # In the step that holds `since`, the trapezoid begins on the straight line between the two values.
        counted = torch.minimum(end - self.since, dt)
        area = (last + (first - last) * (0.5 * counted / dt)) * (counted / (self.T - self.since))
        return torch.where(counted > SAME_DATE * self.since, area, 0.0)


@dataclass(frozen=True)
class Extreme(_Statistic):
    """This is the maximum of a component's continuous path if the sign is 1, and its minimum if it is −1."""

    component: int
    sign: int
    function = None
    adds = False

    @property
    def start(self) -> float:
        return -self.sign * math.inf

    def term(self, segment: PathSegment) -> Tensor:
        return segment.bridges[self.component].extreme(self.sign)

    def accumulate(self, so_far: Tensor, term: Tensor) -> Tensor:
        return more_extreme(self.sign, so_far, term)

    @property
    def sides(self) -> Sequence[Side]:
        return [(self.component, self.sign, None)]

    def after_jump(self, so_far: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        return self.accumulate(so_far, after[self.component])


@dataclass(frozen=True, eq=False)
class Passage(_Statistic):
    """This is the first time at which a component reaches any of the barriers, or infinity if it never does."""

    component: int
    barriers: Sequence[Barrier]
    function = None
    adds = False
    start = math.inf

    @property
    def sides(self) -> Sequence[Side]:
        return self.barriers

    def term(self, segment: PathSegment) -> Tensor:
        bridge = segment.bridges[self.component]
        share = torch.full_like(bridge.a, NEVER)
        for barrier in self.barriers:
            share = torch.minimum(share, bridge.passage(barrier))
        time = torch.minimum(share * segment.dt + segment.t, segment.end)
        return torch.where(share < NEVER, time, math.inf)

    def accumulate(self, so_far: Tensor, term: Tensor) -> Tensor:
        return torch.where(so_far < math.inf, so_far, term)

    def after_jump(self, so_far: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        for barrier in self.barriers:
            reached = barrier.reached_by(after[self.component])
            so_far = self.accumulate(so_far, torch.where(reached, t, math.inf))
        return so_far


@dataclass(frozen=True, eq=False)
class Survival(_Sum):
    """This is the logarithm of the probability that the bridges stay between two barriers. One may be None."""

    component: int
    low: Scalar | None
    high: Scalar | None
    function = None

    def term(self, segment: PathSegment) -> Tensor:
        return segment.bridges[self.component].log_survival(self.low, self.high)

    def after_jump(self, so_far: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        for sign, value in ((-1, self.low), (1, self.high)):
            if value is not None:
                reached = Barrier(self.component, sign, value).reached_by(after[self.component])
                so_far = torch.where(reached, LOG_ZERO, so_far)
        return so_far


@dataclass(frozen=True)
class NormalPart(_Sum):
    """This is the normal part of a component's step, or its variance: summed if `adds`, else of the last step."""

    component: int
    adds: bool
    part: Literal["normal_part", "normal_variance"] = "normal_part"
    function = None

    def term(self, segment: PathSegment) -> Tensor:
        return getattr(segment.bridges[self.component], self.part)

    def accumulate(self, so_far: Tensor, term: Tensor) -> Tensor:
        return so_far + term if self.adds else term + torch.zeros_like(so_far)


@dataclass(frozen=True)
class Lifetime(_Sum):
    """This is the time for which the state stays finite and within a limit."""

    limit: float
    component = None
    function = None

    def term(self, segment: PathSegment) -> Tensor:
        within_limit = segment.after.abs().sum(-1) < self.limit
        return torch.where(within_limit, segment.dt, 0.0)


@dataclass(frozen=True, eq=False)
class Dated(_Sum):
    """This is the value of one component at each of the dates."""

    state_index: int  # the component that is read; `component` would ask for its bridge
    times: Tensor
    component = None
    function = None
    adds = False

    @property
    def dates(self) -> Tensor:
        return self.times

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.times),)

    def term(self, segment: PathSegment) -> Tensor:
        return segment.after[..., self.state_index]


def bridged_components(statistics: Sequence[Statistic]) -> list[int]:
    """Returns the components whose bridges these statistics need."""
    return sorted({each.component for each in statistics if each.component is not None})


def sides_of(statistics: Sequence[Statistic]) -> list[Side]:
    return [side for each in statistics for side in each.sides]


def needs_joint_extremes(sides: Sequence[Side], component: int, steps: Steps) -> bool:
    """True if both extremes of the component are read, and a step is so long that it may hold both."""
    signs = {sign for k, sign, _ in sides if k == component}
    return steps.long and len(signs) == 2


def track_statistic(statistic: Statistic, steps: Steps, segment: PathSegment) -> Track:
    """Accumulates a statistic along steps that have already been taken."""
    term = statistic.term(segment)
    if isinstance(statistic, Dated):
        return steps.at(segment.before[..., statistic.state_index], term, statistic.times)
    if statistic.adds:
        return steps.total(term)

    def advance(sites: Sites, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        return [statistic.accumulate(state[0], inputs[0])]

    return steps.recur([statistic.start], advance, [term])[0]


def _average(given: payoffs.Average, problem: Problem, T: float) -> Average:
    since, clock = 0.0, problem.state.clock
    if given.since is not None:
        since = (given.since - clock.start) * clock.sign
        if not 0 <= since < T * (1 - SAME_DATE):
            raise InputError(
                f"since must lie from t0 = {clock.start:g} to before T = {clock.shown_number(T):g}, so that there is a "
                f"time to average over; got {given.since:g}. Give a later T= or an earlier since=."
            )
    if given.of is None:
        return Average(None, T, since)
    sample = fields.sample_states(problem.sample[-1], T, 3)
    function = fields.check_field(given.of, "function of Average", problem.state, sample, None, matrix=True)
    return Average(function, T, since)


def build_statistic(given: payoffs.PathStatistic, problem: Problem, T: float) -> Statistic:
    """Checks one of the user's statistics against the problem."""
    if isinstance(given, payoffs.Average):
        return _average(given, problem, T)
    if given.component >= problem.state.size:
        raise InputError(
            f"{type(given).__name__} asks for component {given.component}, a component that the state lacks: it has "
            f"{problem.state.size}, from 0."
        )
    if isinstance(given, payoffs.FirstPassage):
        return Passage(given.component, [*barriers_of(given)])
    if isinstance(given, payoffs.At):
        elapsed = problem.state.clock.elapsed_times("The times of At", given.times)
        times = torch.as_tensor(elapsed, dtype=torch.float64, device="cpu")
        if times.min() < 0:
            raise InputError(f"A time of At must be at least t0 = 0; got {float(times.min()):g}.")
        last = float(times.max())
        if last > T * (1 + SAME_DATE):
            raise InputError(f"At has the time {last:g}, beyond T = {T:g}. Give T= too, or leave that time out.")
        return Dated(given.component, times)
    return Extreme(given.component, 1 if isinstance(given, payoffs.Maximum) else -1)
