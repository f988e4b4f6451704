"""The multilevel estimator: the payoff on a base level, plus the changes on the levels above it.

    E P_n = E P_base + E (P_2base − P_base) + … + E (P_n − P_{n/2})

Each term has paths of its own, so the variances add. M. Giles, Multilevel Monte Carlo path simulation (2008).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ito_noise._base.checks import Caution
from ito_noise.analysis.answers.bias import SIGNIFICANT
from ito_noise.analysis.answers.levels import CHANGE, PAYOFF, STUDENT, Level, Weight
from ito_noise.analysis.answers.means import LevelEstimate, Mean
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.analysis.samples import precision
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

_MISSED_PATHS = 3  # the rule of three: a sample that should hold so many unusual paths has none once in twenty times
_SKEW_PENALTY = 0.25  # Student's interval misses more often, by the square of the skewness, if the groups have one

# The bias of a difference quotient
_QUOTIENT_SHARE = 0.4  # of the tolerance may go to it
_HARMLESS = 0.1  # of the tolerance; the interval would still hold a true bias of five times so much
_SETTLED = 0.02  # of the quotient; beyond it two widths may not tell its bias


def variances(levels: Sequence[Level], weights: Sequence[Weight]) -> list[np.ndarray]:
    """Gives the variance of each level's part of an estimate, with room for a few unusual paths that it did not meet.

    A digital's change is zero on nearly all paths. And Sobol points are so even that all groups may count the same
    number of paths beyond a level, although that number is not exact.
    """
    largest_change = _largest_change(levels)
    return [_variance(level, weight, largest_change) for level, weight in zip(levels, weights, strict=True)]


def _largest_change(levels: Sequence[Level]) -> np.ndarray:
    """Gives the square of an unusual change, on the level where that is largest."""
    return np.max([level.moments.changes.unusual_squares for level in levels], 0)


def _variance(level: Level, weight: Weight, largest_change: np.ndarray) -> np.ndarray:
    observed = level.variance(weight) * (1 + _SKEW_PENALTY * level.skewness(weight) ** 2)
    return observed + _missed_variance(level, weight, largest_change)


def _missed_variance(level: Level, weight: Weight, largest_change: np.ndarray | float = 0.0) -> np.ndarray:
    """Gives the variance that a few more unusual paths would add to a level's mean."""
    of_payoff, of_change = level.moments.values.unusual_squares, level.moments.changes.unusual_squares
    of_change = np.where(of_change == 0, largest_change, of_change)  # a path may yet change as on other levels
    squares = weight.payoff**2 * of_payoff + weight.change**2 * of_change
    return _MISSED_PATHS * squares / level.count**2


def rounding(level: Level) -> np.ndarray:
    """Bounds what the working precision does to the values: some last bits of the payoff, and of the state under it."""
    moments, eps = level.moments, torch.finfo(level.paths.dtype).eps
    size = np.hypot(moments.values.means, moments.values.spreads)
    by_slope = eps * abs(moments.slopes.means)
    # The slope misses a payoff that varies on the scale of the state's spread, if that is far below the state's size.
    variation = size if level.evaluator.has_no_variance else moments.values.spreads
    by_spread = precision.coarseness(moments.state, level.paths.dtype) * variation
    by_stiffness = (level.traits.rounding_growth - 1) * np.maximum(by_slope, by_spread) / 2  # each error is half a bit
    return precision.LAST_BITS * (eps * size + np.maximum(by_slope, by_spread)) + by_stiffness


@dataclass(frozen=True)
class Estimator:
    """A weighted sum of the levels' means. The levels below the base have no weight."""

    levels: Sequence[Level]
    weights: Sequence[Weight]

    @classmethod
    def cheapest(cls, levels: Sequence[Level], extrapolation: float) -> "Estimator":
        """Chooses the base level that promises the least work. The last change gets the extra weight `extrapolation`.

        With the best allocation of paths, the work grows like (Σ √(variance × cost))², summed over the levels.
        """
        largest_change = _largest_change(levels)

        @functools.cache
        def root_of_work(place: int, weight: Weight) -> float:
            if not any(weight):
                return 0.0
            return math.sqrt(_variance(levels[place], weight, largest_change).max() * levels[place].spent)

        def total(weights: list[Weight]) -> float:
            return sum(root_of_work(place, weight) for place, weight in enumerate(weights))

        def based_on(base: int) -> list[Weight]:
            weights = [Weight()] * base + [PAYOFF] + [CHANGE] * (len(levels) - base - 1)
            weights[-1] = weights[-1]._replace(change=weights[-1].change + extrapolation)
            return weights

        finest_first = [based_on(base) for base in reversed(range(len(levels)))]
        return cls(levels, min(finest_first, key=total))

    @property
    def _terms(self) -> list[tuple[Level, Weight]]:
        return list(zip(self.levels, self.weights, strict=True))

    @property
    def base(self) -> Level:
        return next(level for level, weight in self._terms if weight.payoff)

    @property
    def extrapolation(self) -> float:
        """The extra weight of the last change. Without it, the weights of the finest level add up to 1."""
        finest = self.weights[-1]
        return finest.payoff + finest.change - 1

    @property
    def value(self) -> np.ndarray:
        return np.sum([level.mean(weight) for level, weight in self._terms], 0)

    def excess_bias(self, target: np.ndarray) -> np.ndarray:
        """Tells for each value by what factor the bias of a difference quotient is too large; 0 unless that is sure."""
        size, variance = self.base.quotient_bias
        significant = size - SIGNIFICANT * np.sqrt(variance) - rounding(self.base)
        settled = np.maximum(_SETTLED * (abs(self.value) + size), _HARMLESS * target)
        allowed = np.minimum(_QUOTIENT_SHARE * target, settled) + 1e-300
        return np.where(significant > allowed, size / allowed, 0)

    def level_estimates(self) -> list[LevelEstimate]:
        """Gives the estimate on each level's mesh, by taking the changes away from that on the finest."""
        value = self.value - self.extrapolation * self.levels[-1].mean(CHANGE)
        found, variance = [], np.zeros_like(value)
        for level in reversed(self.levels):
            found.append(LevelEstimate(level.mesh.n, level.count, value, STUDENT * np.sqrt(variance)))
            value = value - level.mean(CHANGE)
            variance = variance + level.variance(CHANGE)
        return found[::-1]

    def in_words(self) -> str:
        sampler = "Sobol points" if self.base.paths.sobol else "random paths"
        used = len([weight for weight in self.weights if any(weight)])
        return (
            f"multilevel Monte Carlo, {sampler} on {used} levels from n = {self.base.mesh.n}" if used > 1 else sampler
        )

    def answer(
        self, half_width: np.ndarray, cautions: list[Caution], method: str, cost: int, wanted: np.ndarray | None = None
    ) -> Mean:
        """Gives the value with an interval of that half-width, and adds the warnings of the base level's sample."""
        base, evaluator = self.base, self.base.evaluator
        evaluator.settings = evaluator.settings.having(base.paths, 0, base.count)
        values = base.moments.values
        if not base.finite and not values.not_finite.any():  # it happened after the moments were gathered
            values = replace(values, not_finite=values.not_finite + 1)
        broken = min(base.broken, base.count)
        overflows = sum(level.overflows for level in self.levels)
        means = [Estimate(x, x - h, x + h) for x, h in zip(self.value.tolist(), half_width.tolist(), strict=True)]
        means, own = evaluator.with_cautions(means, values, base.moments.state, base.mesh, broken, overflows, wanted)

        total = sum(level.differentiable_mean(weight) for level, weight in self._terms)
        assert isinstance(total, torch.Tensor)
        return Mean(
            estimate=evaluator.as_estimate(means, total.to(base.paths.device) if total.requires_grad else 0.0),
            means=means,
            cautions=own + cautions,
            backend=base.sampler.backend,
            n=self.levels[-1].mesh.n,
            paths=sum(level.count for level in self.levels),
            method=method,
            cost=cost,
            level_estimates=self.level_estimates() if len(self.levels) > 1 else (),
        )


def in_groups(quantity: Quantity, mesh: Mesh) -> Mean:
    """Estimates the quantity on a given mesh and number of paths, which is rounded up to whole groups."""
    evaluator, paths = quantity.evaluator, quantity.evaluator.settings.paths
    level = Level(quantity, mesh, None, paths, paths.count * mesh.n)
    level.add(math.ceil(paths.count / UNIT) * UNIT)
    if level.refusal:
        raise level.refusal
    variance = np.maximum(level.variance(PAYOFF), _missed_variance(level, PAYOFF))  # all groups may count the same
    half_width = STUDENT * np.sqrt(variance) + level.quotient_bias.size
    with_rounding = half_width + rounding(level) if evaluator.has_no_variance else half_width
    cautions = evaluator.rounding_cautions(level.moments.state)
    single = Estimator([level], [PAYOFF])
    found = single.answer(with_rounding, cautions, single.in_words(), level.count * level.steps)
    return found._replace(excess_bias=single.excess_bias(half_width))
