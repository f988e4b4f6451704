"""Adds paths and halves the step until the interval for the limit is as narrow as the goal asks.

Paths with different steps part ways in the long run, so the levels are independent and not coupled. Let m(h) be the
mean with the step h. If the bias is of order 1 or higher, the limit lies between m(h) and Richardson's extrapolation
m(h) + (m(h) − m(4h)) / 3. The interval spans the confidence intervals of both, and m(2h) checks that the means move
in one direction.
The extrapolation is shorter for a method of order 2, and longer where the levels show a lower order.

If five levels show order 1, the same is done to that extrapolation, whose own bias is then of order 2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.long_run.levels import NORMAL_QUANTILE, Level
from ito_noise.analysis.samples import intervals

FEWEST_LEVELS = 3
# Each level's share of the finest one's paths, by the number of levels in use. They about minimise the work.
_SHARES = {1: (1,), 3: (1 / 2, 1 / 8, 1), 5: (1 / 4, 1 / 16, 3 / 4, 1 / 16, 1)}
_MOST_GROWTH = 8  # of a sample in one round, since that round may show that the step is too long
_MARGIN = 1.1  # on the paths that seem to be needed, so that one more round is seldom needed for a few
_WIDEST_GAP = 0.8  # of the half-width. With a wider gap between the two estimates, halving the step is cheaper.
_OUT_OF_LINE = 3  # standard errors
_CLEAR_GAP = 4  # standard errors. The order then matters, and the middle level gets the paths to test it.
_TOO_SLOWLY = 1.5  # standard errors. A false alarm only costs a further level.
_RESOLVED = 8  # standard errors, from which on two differences give their ratio to a fifth
_SLOWEST_DECAY = 2**0.25  # of the bias in a halving
_DECAY_OF_ORDER_2 = 2**1.5  # It tends to 4, but the longest steps may fall short of that.
_NEAR_ORDER_1 = 0.3  # A decay so near 2 is no order ½, which has 1.41, and no order 2.
_NOT_SHRINKING = 0.75
_LAST_BITS = 16  # of a mean, which the rounding of many steps may take
_ROUNDING = 2.0**-20
_MOST_FAILURES = 6  # levels in a row
_MOST_STEPS = 2**28


class Span(NamedTuple):
    """An interval for each value, and the parts that it is made of."""

    low: np.ndarray
    high: np.ndarray
    gap: np.ndarray  # between the two estimates, with any bias that the levels share
    gap_error: np.ndarray
    levels: int  # how many of the finest ones it rests on
    is_in_line: bool = True

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def half(self) -> np.ndarray:
        return (self.high - self.low) / 2


def _measured_decay(levels: list[Level]) -> np.ndarray:
    """Gives the factor by which a halving shrinks the bias, on the finest levels that can tell. NaN if none can."""
    decay = np.full_like(levels[0].means, np.nan)
    for coarse, middle, fine in zip(levels, levels[1:], levels[2:], strict=False):
        first, second = coarse.means - middle.means, middle.means - fine.means
        can_tell = abs(second) > _RESOLVED * np.hypot(middle.errors, np.maximum(fine.errors, coarse.errors))
        decay = np.where(can_tell, first / np.where(can_tell, second, 1), decay)
    return decay


def _weights(levels: list[Level]) -> tuple[np.ndarray, np.ndarray]:
    """Gives the weights of the last levels, (levels, values), in two estimates between which the limit lies."""
    measured, promised = _measured_decay(levels), min(2 ** levels[0].process.order, _DECAY_OF_ORDER_2)
    seen = measured[np.isfinite(measured)]
    # Fast modes may feed noise to slow ones. The bias then falls with order 1 only until the step resolves them.
    may_level_off = levels[0].process.equation.needs_torch
    if len(levels) >= 5 and promised <= 2 and not may_level_off and len(seen) and (abs(seen - 2) < _NEAR_ORDER_1).all():
        near, coarser = np.array([[0, 0, -1, 0, 4], [-1, 0, 4, 0, 0]])[..., None] / 3
        decay = np.full_like(measured, _DECAY_OF_ORDER_2)
    else:
        near, coarser = np.array([[0, 0, 1], [1, 0, 0]])[..., None]
        decay = np.where(np.isfinite(measured), measured.clip(_SLOWEST_DECAY, max(promised, 2)), promised)
    return near + 0 * decay, near + (near - coarser) / (decay**2 - 1)


def _interval(levels: list[Level], weights: np.ndarray) -> np.ndarray:
    """Gives the two ends of the interval for a weighted sum of the levels' means."""
    terms = list(zip(weights, levels, strict=True))
    value = sum(weight * level.means for weight, level in terms)
    squares = sum((weight * np.where(weight < 0, x.margins[::-1], x.margins)) ** 2 for weight, x in terms)
    left_over = sum(abs(weight) * level.burn_in_error for weight, level in terms)
    rounding = _LAST_BITS * torch.finfo(levels[0].paths.dtype).eps * abs(value)
    return value + np.array([[-1], [1]]) * (np.sqrt(squares) + left_over + rounding)


def _is_in_line(coarse: Level, middle: Level, fine: Level) -> bool:
    outside = abs(middle.means - middle.means.clip(*np.sort([fine.means, coarse.means], 0)))
    errors = np.hypot(middle.errors, np.maximum(coarse.errors, fine.errors))
    allowed = intervals.for_many(_OUT_OF_LINE, len(outside)) * errors + middle.burn_in_error
    return bool((outside <= allowed + _ROUNDING * abs(fine.means)).all())


def _falls_too_slowly(levels: list[Level], weight: np.ndarray) -> bool:
    """True if the middle level shows a lower order than an extrapolation with this weight counts on.

    That happens where the longest step is near the limit of stability, and its bias has stopped growing.
    """
    coarse, middle, fine = levels
    whole, share = coarse.means - fine.means, 1 / (np.sqrt(1 + 1 / weight) + 1)
    excess = np.sign(whole) * (middle.means - fine.means - share * whole)
    errors = np.linalg.norm([middle.errors, (1 - share) * fine.errors, share * coarse.errors], axis=0)
    is_clear = abs(whole) > _CLEAR_GAP * np.hypot(coarse.errors, fine.errors)
    return bool((is_clear & (excess > intervals.for_many(_TOO_SLOWLY, len(whole)) * errors)).any())


def span_of(levels: list[Level]) -> Span:
    """Gives the interval for the limit from three levels or more, or for the mean of a single one."""
    if len(levels) < FEWEST_LEVELS:
        (low, high), nothing = _interval(levels[-1:], np.ones((1, 1))), np.zeros_like(levels[-1].means)
        return Span(low, high, nothing, nothing, 1)
    near, far = _weights(levels)
    used = levels[-len(near) :]
    (low, high), (far_low, far_high) = _interval(used, near), _interval(used, far)
    gap = ((far - near) * [level.means for level in used]).sum(0)
    gap_error = np.linalg.norm((far - near) * [level.errors for level in used], axis=0)
    hidden = levels[-1].hidden_bias
    ends = np.minimum(low, far_low) - hidden, np.maximum(high, far_high) + hidden
    is_in_line = _is_in_line(*levels[-3:]) and not (len(used) == 3 and _falls_too_slowly(used, -far[0]))
    return Span(*ends, abs(gap) + 2 * hidden, gap_error, len(used), is_in_line)


def diverges(levels: list[Level]) -> bool:
    """True if four halvings have moved a mean about as far as the four before them did. Order ¼ would halve that."""
    if len(levels) < 9:
        return False
    first, middle, last = levels[-9::4]
    earlier, later = middle.means - first.means, last.means - middle.means
    is_resolved = abs(later) > intervals.CONTRADICTION * np.hypot(middle.errors, last.errors) + middle.hidden_bias
    return bool((is_resolved & (earlier * later > 0) & (abs(later) > _NOT_SHRINKING * abs(earlier))).any())


class Search:
    """`make` gives the level with so many halvings. With `refines` the limit is wanted, and otherwise level 0."""

    def __init__(self, make: Callable[[int], Level], refines: bool, fewest: int, budget: float) -> None:
        self.make, self.refines, self.fewest, self.budget = make, refines, fewest, budget
        self.made: list[Level] = []
        self.is_complete = True  # False if the budget ended the search

    @property
    def levels(self) -> list[Level]:
        """The levels that are finer than any that failed, or the last one if it failed itself."""
        failures = [i for i, level in enumerate(self.made) if level.failed]
        return self.made[failures[-1] + 1 :] or self.made[-1:] if failures else self.made

    @property
    def spent(self) -> float:
        return sum(level.spent for level in self.made)

    def begin(self, count: int) -> None:
        self.made.append(self.make(0))
        self.made[0].add(count)

    def _refine(self) -> bool:
        level = self.make(len(self.made))
        is_needed = len(self.made) < FEWEST_LEVELS  # for any bound on the bias
        if not is_needed and (self.spent + level.cost(self.fewest) > self.budget or level.mesh.n > _MOST_STEPS):
            return False
        level.add(self.fewest)
        self.made.append(level)
        return True

    def _grow(self, span: Span, factor: float) -> bool:
        """Gives the finest level so many times its paths and the others their share, as far as the budget allows."""
        levels, shares, count = self.levels[-span.levels :], _SHARES[span.levels], self.levels[-1].count
        if span.levels == 3 and (span.gap > _CLEAR_GAP / 2 * span.gap_error).any():
            shares = (shares[0], shares[0], 1)
        while factor > 1:
            more = [max(math.ceil(x * count * factor) - each.count, 0) for x, each in zip(shares, levels, strict=True)]
            more = [-(-each // self.fewest) * self.fewest for each in more]
            cost = sum(level.cost(each) for level, each in zip(levels, more, strict=True) if each)
            if self.spent + cost <= self.budget:
                for level, each in zip(levels, more, strict=True):
                    if each:
                        level.add(each)
                return True
            factor /= 1.5
        return False

    def advance(self, goal: Goal) -> bool:
        """Takes one more round if one is needed and the budget allows it, and tells whether it did."""
        levels = self.levels
        if levels[-1].failed:
            failures = len(self.made) - max((i + 1 for i, x in enumerate(self.made) if not x.failed), default=0)
            may_be_the_step = self.refines and not levels[-1].sums.unstopped and failures < _MOST_FAILURES
            return may_be_the_step and self._refine()
        if self.refines and len(levels) < FEWEST_LEVELS:
            self.is_complete = self._refine()
            return self.is_complete
        if diverges(levels):
            return False
        span, values = span_of(levels), levels[-1].sums.values
        wanted = goal.half_width(np.maximum(abs(span.middle) - span.half, abs(span.middle) / 2))
        has_heavy_tails = any(intervals.few_paths_dominate(values, j) for j in range(len(wanted)))
        is_wide = span.half > wanted
        if span.is_in_line and not is_wide.any():
            return (
                has_heavy_tails and levels[-1].count < _MOST_GROWTH**2 * self.fewest and self._grow(span, _MOST_GROWTH)
            )
        is_biased = is_wide & (span.gap - span.gap_error > _WIDEST_GAP * wanted)
        is_stuck = is_wide & (levels[-1].errors * NORMAL_QUANTILE < wanted / _MOST_GROWTH**2)  # paths would not help
        if self.refines and (is_biased.any() or not span.is_in_line):
            self.is_complete = self._refine()
        else:
            room = np.maximum(wanted - span.gap / 2, wanted / 2)
            shrink = np.max(np.where(is_wide, span.half - span.gap / 2, 0) / np.maximum(room, 1e-300))
            factor = min(_MARGIN * min(float(shrink), _MOST_GROWTH) ** 2, _MOST_GROWTH)
            self.is_complete = not is_stuck.any() and self._grow(span, max(factor, _MARGIN))
        return self.is_complete
