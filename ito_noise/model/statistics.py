"""Statistics of the path, each as a further recurrence."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise import payoffs
from ito_noise._base.checks import InputError
from ito_noise.model.checks import fields
from ito_noise.model.checks.fields import Field
from ito_noise.model.scheme import Problem, Statistic
from ito_noise.model.steps import Steps, Track
from ito_noise.paths.philox import Purpose


@dataclass(frozen=True)
class Average:
    function: Field | None
    component = None

    def track(self, steps: Steps, before: Tensor, after: Tensor, variance: Tensor | None) -> Track:
        site = steps.site(Purpose.EXTREMES)
        if self.function is None:
            both = before[..., 0] + after[..., 0]
        else:
            both = self.function.over(site.t, before) + self.function.over(steps.ends(), after)
        return steps.total(both * (steps.lengths() * (0.5 / site.T)))


@dataclass(frozen=True)
class Extreme:
    """A Brownian bridge from a to b whose variance is v has the extremes (a + b ± √((b − a)² − 2 v log U)) / 2."""

    component: int
    sign: int
    function = None

    def track(self, steps: Steps, before: Tensor, after: Tensor, variance: Tensor | None) -> Track:
        assert variance is not None
        a, b = before[..., self.component], after[..., self.component]
        uniform = steps.site(Purpose.EXTREMES).draws(2 * self.component + (self.sign > 0), False)
        reach = ((b - a).square() - 2 * variance * uniform.log() + 1e-30).sqrt()  # at 0 it would have no derivative
        extreme = 0.5 * (a + b + reach if self.sign > 0 else a + b - reach)
        pick = torch.maximum if self.sign > 0 else torch.minimum
        return steps.recur([-self.sign * math.inf], lambda sites, far, now: [pick(far[0], now[0])], [extreme])[0]


@dataclass(frozen=True)
class Lifetime:
    """For how long the state stays finite and within a limit."""

    limit: float
    component = function = None

    def track(self, steps: Steps, before: Tensor, after: Tensor, variance: Tensor | None) -> Track:
        return steps.total((after.abs().sum(-1) < self.limit) * steps.lengths())


def checked(given: payoffs.Average | payoffs.Extreme, problem: Problem, T: float) -> Statistic:
    if isinstance(given, payoffs.Average):
        if (of := given.of) is None:
            return Average(None)
        sample = fields.sample_states(problem.sample[-1], T, 3)
        return Average(fields.checked(of, "function of Average", problem.state, sample, None))
    if given.component >= problem.state.size:
        raise InputError(f"{given} asks for a component that the state lacks: it has {problem.state.size}, from 0.")
    return Extreme(given.component, 1 if isinstance(given, payoffs.Maximum) else -1)
