"""Bounds the bias that is left after the finest level, from the mean changes D of levels that double their steps.

Each array has the payoff's values last. docs/tolerance.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

_CLEAR = 5  # standard errors; the ratio of two such changes is known to about 30%
_CERTAIN = 3  # standard errors; we look many times, so two would be passed by chance
_SHARP = 0.3  # an order that is known so well is taken to be 1, if it may be
_NEAR_ONE = 0.1
_UNKNOWN_ORDER = 0.7
_SLOWEST, _FASTEST = 0.25, 2.0  # the orders that a bound may rest on
_AFTER_ORDER_ONE = 0.55  # 1 / (2^1.5 − 1): once the term in 1/n is gone, the rest falls at least like n^(−3/2)


class Changes(NamedTuple):
    """Each is (levels, values)."""

    means: np.ndarray
    variances: np.ndarray

    def rests(self) -> "Changes":
        """2 D_n − D_{n/2}: what a bias in 1/n does not explain."""
        return Changes(2 * self.means[1:] - self.means[:-1], 4 * self.variances[1:] + self.variances[:-1])

    def certain(self) -> np.ndarray:
        """How large each is at least."""
        return np.maximum(abs(self.means) - _CERTAIN * np.sqrt(self.variances), 0)


class Bias(NamedTuple):
    extrapolation: float  # the share of the last change that is added once more
    bound: np.ndarray  # on the bias that is then left
    certain: np.ndarray  # the part of the bound which more paths will not remove
    variances: tuple[np.ndarray | float, np.ndarray]  # what the last two levels add to the bound's variance
    order: np.ndarray


def weak_order(changes: Changes) -> np.ndarray:
    """On the finest two levels whose changes stand clear of zero; NaN if none do."""
    means, errors = changes.means, np.sqrt(changes.variances)
    clear, order = abs(means) > _CLEAR * errors, np.full(means.shape[1], np.nan)
    for i in range(1, len(means)):
        with np.errstate(all="ignore"):
            found = np.log2(np.maximum(means[i - 1] / means[i], 1e-3))
            doubt = 2 * np.hypot(errors[i - 1] / means[i - 1], errors[i] / means[i]) / math.log(2)
            found = np.where(doubt < _SHARP, found + np.clip(1 - found, -doubt, doubt), found)
        order = np.where(clear[i - 1] & clear[i], found, order)
    return order


def _between_one_and_two(changes: Changes, order: np.ndarray) -> Bias:
    """Terms in 1/n and 1/n² of one sign: the changes to come add up to between a third and all of the last."""
    rests = changes.rests().certain()
    certain = np.max([changes.certain()[-1], rests[-1], rests[-2] / 4, rests[-3] / 16], 0) / 3
    bound = np.maximum(abs(changes.means[-1]) / 3, certain)
    return Bias(2 / 3, bound, certain, (0, changes.variances[-1] / 9), order)


def _of_any_order(changes: Changes, order: np.ndarray) -> Bias:
    """If the changes fall like n^(−order), the bias that is left is the last rest over 2^order − 1."""
    rests, regular = changes.rests(), abs(order - 1) < _NEAR_ONE
    assumed = np.nan_to_num(order, nan=_UNKNOWN_ORDER).clip(_SLOWEST)
    factor = np.where(regular, _AFTER_ORDER_ONE, np.maximum(1 / (2**assumed - 1), _AFTER_ORDER_ONE))
    # One rest may be small by chance, so those before it count too, as fast as they can be expected to fall.
    falls = np.where(regular | np.isnan(order), 2**_FASTEST, 2 ** assumed.clip(max=_FASTEST))
    *_, third, second, last = rests.certain()
    certain = factor * np.max([last, second / falls, np.where(regular, 0, third / falls**2)], 0)
    variances = factor**2 * changes.variances[-2], 4 * factor**2 * changes.variances[-1]
    return Bias(1, np.maximum(factor * abs(rests.means[-1]), certain), certain, variances, order)


def bounded(changes: Changes) -> Bias:
    order = weak_order(changes)
    steep = ((order > 1 + _NEAR_ONE) & (order < _FASTEST)).all()
    return (_between_one_and_two if steep else _of_any_order)(changes, order)
