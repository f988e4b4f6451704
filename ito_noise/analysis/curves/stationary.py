"""The stationary bias against the number of steps in a unit of time, under each of several noises.

Each point is the mean of chains of its own, less the limit that `LongRun` finds without noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ito_noise._base.checks import Caution, InputError
from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.curves import reading
from ito_noise.analysis.curves.reading import ErrorCurve, Measured
from ito_noise.analysis.long_run.process import Process
from ito_noise.analysis.long_run.request import Found, LongRun
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.analysis.samples.moments import Moments

_OF_THE_BIAS = 1 / 20  # The limit is known to this share of each bias, or to half of that point's own half-width.
_MOST_NARROWING = 3  # of an interval in one round, since the bias that it aims at is not yet known well


def half_width(found: Found) -> float:
    return (found.mean.means[0].high - found.mean.means[0].low) / 2


def is_sound(found: Found) -> bool:
    """True if a larger sample would only make its interval narrower."""
    return all(each.kind in ("heavy tails", "overflow", "time dependence") for each in found.mean.cautions)


class Biases:
    """Runs a process and the limit that it is measured against, and keeps the account of the budget."""

    def __init__(self, truth: Process, budget: float, may_widen: bool) -> None:
        if truth.payoff.row:
            raise InputError(f"The payoff has {truth.payoff.values} values, and an error curve is for one. Choose one.")
        self.truth, self.left, self.may_widen = truth, budget, may_widen
        self._limit: Found | None = None

    def run(self, process: Process, n: int | None, tolerance: float, share: float, paths: int = 0) -> Found:
        """Spends at most that share of what is left of the budget."""
        goal = Goal(tolerance, 0, max(share * self.left, 1))
        found = LongRun(process, n, goal, self.may_widen, paths).run()
        self.left -= found.spent
        return found

    def limit(self, tolerance: float = math.inf) -> Found:
        known = self._limit
        if known is None or (half_width(known) > tolerance and is_sound(known)):
            found = self.run(self.truth, None, tolerance, 1 / 2)
            self._limit = found if known is None or half_width(found) < half_width(known) else known
        assert self._limit is not None
        return self._limit

    def bias(self, found: Found) -> Estimate:
        """Gives its size. The limit's interval holds a bound on a bias, so the two half-widths are added."""
        mean, limit = found.mean.means[0], self.limit().mean.means[0]
        low, high = mean.low - limit.high, mean.high - limit.low
        return Estimate(abs(mean.value - limit.value), max(low, -high, 0.0), max(high, -low))

    def limit_cautions(self) -> list[Caution]:
        cautions = [each for each in self.limit().mean.cautions if each.kind != "budget"]
        return [each._replace(text=f"In the limit that the bias is measured against: {each.text}") for each in cautions]


def _less(found: Found, other: Found, with_its_variance: bool) -> Moments:
    """Gives the moments of the chains' means less another mean."""
    own, count = replace(found.values, products=np.diag(found.values.squares)), found.values.count
    if not (math.isfinite(half_width(found)) and math.isfinite(half_width(other))):
        return replace(own, not_finite=np.maximum(own.not_finite, count))
    shifted = replace(own, mean=own.mean - other.mean.means[0].value / own.scale)
    variance = other.values.spreads**2 / other.values.count * (with_its_variance and other is not found)
    return replace(shifted, products=own.products + variance * count * (count - 1) / own.scale**2)


class Curve(NamedTuple):
    curve: ErrorCurve
    cautions: list[Caution]
    backend: str


def _curve(biases: Biases, n: Sequence[int], points: Sequence[Found], exact: Sequence[Found]) -> Curve:
    limit, noises = biases.limit(), points[0].process.noises
    measured = Measured(
        n,
        of_errors=[(_less(each, limit, False), 0) for each in points],
        of_noises=[(_less(each, plain, True), 0) for each, plain in zip(points, exact, strict=True)],
        resolution=0.0,
        vanishing=noises.vanishing,
        steady=noises.steady,
        margins=[(half_width(limit), half_width(limit))] * len(n),
    )
    cautions = biases.limit_cautions()
    for steps, each in zip(n, points, strict=True):
        cautions += [x._replace(text=f"At n = {steps:,}: {x.text}") for x in each.mean.cautions if x.kind != "budget"]
    curve = reading.read(measured)
    notes = [*curve.notes, f"n counts the steps in a unit of time. The limit is {limit.mean.means[0]}."]
    notes += [each.text for each in cautions]
    return Curve(replace(curve, reference_error=half_width(limit), notes=notes), cautions, points[-1].mean.backend)


def measure(
    biases: Biases, exact: Process, processes: Sequence[Process], n: Sequence[int], paths: int, rtol: float | None
) -> list[Curve]:
    """Gives a curve for each of the processes, which are `exact` under their noises."""
    distinct = [exact, *(each for each in processes if not each.noises.exact)]
    points = {(i, k): biases.run(each, k, math.inf, 1 / 2, paths) for i, each in enumerate(distinct) for k in n}
    while True:
        sound = {key: each for key, each in points.items() if is_sound(each) and half_width(each) > 0}
        of_the_bias = _OF_THE_BIAS if rtol is None else rtol / 3
        needs = [max(half_width(each) / 2, of_the_bias * biases.bias(each).value) for each in sound.values()]
        biases.limit(min(needs, default=math.inf))
        wanted = {key: (rtol or math.inf) * biases.bias(each).value / 2 for key, each in sound.items()}
        wide = [key for key, each in sound.items() if half_width(each) > wanted[key]]
        # The limit costs several times what a point does, and must be narrowed with them.
        wide = [key for key in wide if 8 * len(wide) * _MOST_NARROWING**2 * points[key].spent < biases.left]
        if not wide:
            break
        for i, k in wide:
            tolerance = max(0.9 * wanted[i, k], half_width(points[i, k]) / _MOST_NARROWING)
            points[i, k] = biases.run(distinct[i], k, tolerance, 1 / (4 * len(wide)))
    rows = [0 if each.noises.exact else [x is each for x in distinct].index(True) for each in processes]
    return [_curve(biases, n, [points[i, k] for k in n], [points[0, k] for k in n]) for i in rows]
