"""An estimate as a weighted sum of levels: the payoff on a base level, plus the changes above it."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ito_noise._base.checks import Caution
from ito_noise.analysis.answers.levels import CHANGE, PAYOFF, STUDENT, Level, Weight
from ito_noise.analysis.answers.means import LevelEstimate, Mean
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.analysis.samples import precision
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

_UNSEEN = 3  # paths with an unusual value, which a sample misses once in twenty times
_FOR_SKEW = 0.25  # Student's interval misses more often, by the square of the skewness, if the groups have one
_CERTAIN = 3  # standard errors
_DOUBT_SHARE = 0.4  # of the tolerance, for the bias of a difference quotient
_HARMLESS = 0.1  # of the tolerance; the interval would still hold a true bias of five times so much
_SETTLED = 0.02  # of the quotient; beyond it two widths may not tell its bias


def variances(levels: Sequence[Level], weights: Sequence[Weight]) -> list[np.ndarray]:
    """Gives the variance of each level's part of an estimate, with room for a few unusual paths that it did not meet.

    A digital's change is zero on nearly all paths. And Sobol points are so even that all groups may count the same
    number of paths beyond a level, although that number is not exact.
    """
    largest = _largest_change(levels)
    return [_variance(level, weight, largest) for level, weight in zip(levels, weights, strict=True)]


def _largest_change(levels: Sequence[Level]) -> np.ndarray:
    return np.max([level.moments.changes.unusual_squares for level in levels], 0)


def _variance(level: Level, weight: Weight, largest_change: np.ndarray) -> np.ndarray:
    """Gives that variance for one level. If no path of its own has changed, one may change as those of others do."""
    change = level.moments.changes.unusual_squares
    unusual = weight.payoff**2 * level.moments.values.unusual_squares
    unusual = unusual + weight.change**2 * np.where(change == 0, largest_change, change)
    seen = level.variance(weight) * (1 + _FOR_SKEW * level.skewness(weight) ** 2)
    return seen + _UNSEEN * unusual / level.count**2


def rounding(level: Level) -> np.ndarray:
    """What the working precision may do to the values: some last bits of the payoff, and of the state under it."""
    values, eps = level.moments.values, torch.finfo(level.paths.dtype).eps
    size = np.hypot(values.means, values.spreads)
    # The slope misses a payoff that varies on the scale of the state's spread, if that is far below the state's size.
    variation = size if level.evaluator.has_no_variance else values.spreads
    coarseness = precision.coarseness(level.moments.state, level.paths.dtype)
    return precision.LAST_BITS * (
        eps * size + np.maximum(eps * abs(level.moments.slopes.means), coarseness * variation)
    )


@dataclass(frozen=True)
class Estimator:
    levels: Sequence[Level]
    weights: Sequence[Weight]

    @classmethod
    def cheapest(cls, levels: Sequence[Level], extrapolation: float) -> "Estimator":
        """With that share of the last change added once more, and on the base that promises the least work."""
        largest_change = _largest_change(levels)

        @functools.cache
        def effort(place: int, weight: Weight) -> float:
            """Gives √(variance × cost). The work grows with the square of their sum over the levels (Giles, 2008)."""
            level = levels[place]
            return math.sqrt(_variance(level, weight, largest_change).max() * level.spent) if any(weight) else 0.0

        def based_on(base: int) -> list[Weight]:
            weights = [Weight(float(i == base), float(i > base)) for i in range(len(levels))]
            weights[-1] = weights[-1]._replace(change=weights[-1].change + extrapolation)
            return weights

        choices = map(based_on, reversed(range(len(levels))))
        return cls(levels, min(choices, key=lambda weights: sum(itertools.starmap(effort, enumerate(weights)))))

    @property
    def base(self) -> Level:
        return next(level for level, weight in zip(self.levels, self.weights, strict=True) if weight.payoff)

    @property
    def extrapolates(self) -> bool:
        return sum(self.weights[-1]) > 1

    @property
    def value(self) -> np.ndarray:
        return np.sum([level.mean(weight) for level, weight in zip(self.levels, self.weights, strict=True)], 0)

    def excess_bias(self, goal: np.ndarray) -> np.ndarray:
        """For each value, by what factor the bias of a difference quotient is certainly too large; 0 if it is not."""
        size, variance = self.base.quotient_bias
        certain = size - _CERTAIN * np.sqrt(variance) - rounding(self.base)
        settled = np.maximum(_SETTLED * (abs(self.value) + size), _HARMLESS * goal)
        allowed = np.minimum(_DOUBT_SHARE * goal, settled) + 1e-300
        return np.where(certain > allowed, size / allowed, 0)

    def level_estimates(self) -> list[LevelEstimate]:
        value = self.value - (sum(self.weights[-1]) - 1) * self.levels[-1].mean(CHANGE)
        found, variance = [], np.zeros_like(value)
        for level in reversed(self.levels):
            found.append(LevelEstimate(level.mesh.n, level.count, value, STUDENT * np.sqrt(variance)))
            value, variance = value - level.mean(CHANGE), variance + level.variance(CHANGE)
        return found[::-1]

    def in_words(self) -> str:
        sampler, used = "Sobol points" if self.base.paths.sobol else "random paths", sum(map(any, self.weights))
        return f"{sampler} on {used} levels from n = {self.base.mesh.n}" if used > 1 else sampler

    def finished(
        self, half: np.ndarray, cautions: list[Caution], method: str, cost: int, wanted: np.ndarray | None = None
    ) -> Mean:
        """The answer, with an interval of that half-width and with what the base level's sample has to say."""
        base, evaluator = self.base, self.base.evaluator
        evaluator.settings = evaluator.settings.having(base.paths, 0, base.count)
        values, overflows = base.moments.values, sum(level.overflows for level in self.levels)
        if not base.finite and not values.not_finite.any():  # it happened after the shape was studied
            values = replace(values, not_finite=values.not_finite + 1)
        means = [Estimate(x, x - h, x + h) for x, h in zip(self.value.tolist(), half.tolist(), strict=True)]
        broken = min(base.broken, base.count)
        means, judged = evaluator.with_cautions(means, values, base.moments.state, base.mesh, broken, overflows, wanted)
        total = sum(level.differentiable_mean(weight) for level, weight in zip(self.levels, self.weights, strict=True))
        assert isinstance(total, torch.Tensor)
        estimate = evaluator.as_estimate(means, total.to(base.paths.device) if total.requires_grad else 0.0)
        paths = sum(level.count for level in self.levels)
        return Mean(
            estimate,
            means,
            judged + cautions,
            base.sampler.backend,
            self.levels[-1].mesh.n,
            paths,
            method,
            cost,
            level_estimates=self.level_estimates() if len(self.levels) > 1 else (),
        )


def in_groups(quantity: Quantity, mesh: Mesh) -> Mean:
    """For a given mesh and number of paths, which is rounded up to whole groups."""
    paths = quantity.evaluator.settings.paths
    level = Level(quantity, mesh, None, paths, paths.count * mesh.n)
    level.add(-(-paths.count // UNIT) * UNIT)
    if level.refusal:
        raise level.refusal
    unseen = _UNSEEN * level.moments.values.unusual_squares / level.count**2  # in case all groups count the same
    alone, half = (
        Estimator([level], [PAYOFF]),
        STUDENT * np.sqrt(np.maximum(level.variance(PAYOFF), unseen)) + level.quotient_bias[0],
    )
    cautions = level.evaluator.rounding_cautions(level.moments.state)
    widened = half + rounding(level) * quantity.evaluator.has_no_variance
    found = alone.finished(widened, cautions, alone.in_words(), level.count * level.steps)
    return found._replace(excess_bias=alone.excess_bias(half))
