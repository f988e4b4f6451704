"""Bounds the bias that is left after the finest level, from the mean changes D of levels that double their steps.

Each array has the payoff's values last. docs/tolerance.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

_CLEAR = 5  # standard errors; the ratio of two such changes is known to about 30%
_CERTAIN = 3  # standard errors; we look many times, so two would be passed by chance
_WITHIN_NOISE = 2  # standard errors
_SHARP = 0.3  # an order that is known so well is taken to be 1, if it may be
_NEAR_ONE = 0.1
_OCTAVES = 3  # over which a rough order is measured; further back it has not settled
_UNKNOWN_ORDER = 0.7  # where theory says 1, and the levels may not have settled to it
_ROUGH_ORDER = 0.35  # where it does not: ½ is usual, and is approached from below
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
    variances: tuple[np.ndarray | float, ...]  # what the last few levels add to the bound's variance
    order: np.ndarray


def _ratio(changes: Changes, coarse: int, fine: int) -> tuple[np.ndarray, np.ndarray]:
    """The order between two levels and its doubt; NaN unless both changes stand clear of zero."""
    means, errors = changes.means[[coarse, fine]], np.sqrt(changes.variances[[coarse, fine]])
    with np.errstate(all="ignore"):
        found, doubt = np.log2(np.maximum(means[0] / means[1], 1e-3)), 2 * np.hypot(*errors / means) / math.log(2)
    return np.where((abs(means) > _CLEAR * errors).all(0), found / (fine - coarse), np.nan), doubt / (fine - coarse)


def weak_order(changes: Changes, rough: bool = False) -> np.ndarray:
    """On the finest two levels whose changes stand clear of zero; NaN if none do.

    Few paths carry a rough problem's change, so there it is the least that several levels together allow.
    """
    order = since = np.full(changes.means.shape[1], np.nan)
    for i in range(1, len(changes.means)):
        found, doubt = _ratio(changes, max(i - _OCTAVES, 0) if rough else i - 1, i)
        if rough:
            found = np.minimum(found - doubt, np.fmin(1, sum(_ratio(changes, i - 1, i))))
        else:
            sharp = found + np.clip(1 - found, -doubt, doubt)
            blurred = found + np.clip(_UNKNOWN_ORDER - found, 0, doubt)  # noise alone shows no order below that
            found = np.where(doubt < _SHARP, sharp, blurred)
        order = np.where(np.isnan(found), order, found)
        is_stale = i + 2 < len(changes.means)
        since = np.where(np.isnan(found), since, _least_order(changes, i) if is_stale else np.nan)
    order, most = np.fmax(order, since), _most_order(changes)
    return np.where(most < np.nan_to_num(order, nan=_ROUGH_ORDER if rough else _UNKNOWN_ORDER), most, order)


def _most_order(changes: Changes) -> np.ndarray:
    """Gives the highest order that a clear last change allows, even if the one before it is lost in noise.

    Where the bias turns round, the changes pass through zero and grow again, and no earlier order says anything.
    """
    before, last = changes.means[-2:]
    errors = np.sqrt(changes.variances[-2:])
    turned = (np.sign(last) * changes.means[-3:] < -_CERTAIN * np.sqrt(changes.variances[-3:])).any(0)
    with np.errstate(all="ignore"):
        fall = (np.sign(last) * before + _CERTAIN * errors[0]) / (abs(last) - _CERTAIN * errors[1])
        fall = np.where(turned, 0, fall)
        return np.where(abs(last) > _CLEAR * errors[1], np.log2(np.maximum(fall, 1e-3)), np.inf)


def _least_order(changes: Changes, coarse: int) -> np.ndarray:
    """Gives the order since that level that the finest changes show by being small, though they are lost in noise.

    Without it, a low order that was measured on coarse meshes would count for ever.
    """
    sizes, errors = abs(changes.means), 2 * np.sqrt(changes.variances)
    with np.errstate(all="ignore"):
        falls = (sizes - errors)[coarse - 1 : coarse + 1] / (sizes + errors)[-2:]
        return np.minimum(np.log2(falls.min(0)) / (len(sizes) - 1 - coarse), _UNKNOWN_ORDER)


def _assumed(order: np.ndarray, rough: bool) -> np.ndarray:
    """Gives the order that a bound rests on, also where none has been measured."""
    return np.nan_to_num(order, nan=_ROUGH_ORDER if rough else _UNKNOWN_ORDER).clip(_SLOWEST)


def _between_one_and_two(changes: Changes, order: np.ndarray) -> Bias:
    """Terms in 1/n and 1/n² of one sign: the changes to come add up to between a third and all of the last."""
    rests = changes.rests().certain()
    certain = np.max([changes.certain()[-1], rests[-1], rests[-2] / 4, rests[-3] / 16], 0) / 3
    bound = np.maximum(abs(changes.means[-1]) / 3, certain)
    return Bias(2 / 3, bound, certain, (0, changes.variances[-1] / 9), order)


def _of_any_order(changes: Changes, order: np.ndarray, rough: bool) -> Bias:
    """If the changes fall like n^(−order), the bias that is left is the last rest over 2^order − 1."""
    rests, regular = changes.rests(), abs(order - 1) < _NEAR_ONE
    assumed = _assumed(order, rough)
    factor = np.where(regular, _AFTER_ORDER_ONE, np.maximum(1 / (2**assumed - 1), _AFTER_ORDER_ONE))
    # One rest may be small by chance, so those before it count too, as fast as they can be expected to fall.
    falls = np.where(regular | (np.isnan(order) & (not rough)), 2**_FASTEST, 2 ** assumed.clip(max=_FASTEST))
    *_, third, second, last = rests.certain()
    certain = factor * np.max([last, second / falls, np.where(regular, 0, third / falls**2)], 0)
    # An order that was below 1 a level ago may only be passing 1, on its way to 2. Extrapolation then adds up to ⅔ of
    # the last change too much. The rest before the last tells how far below 1 the order was.
    size, was_below = abs(changes.means[-1]), rests.means[-2] * np.sign(changes.means[-1])
    certain = np.maximum(certain, 2 / 3 * np.minimum(changes.certain()[-1], second * (was_below > 0)))
    seen = np.maximum(factor * abs(rests.means[-1]), 2 / 3 * np.minimum(size, was_below))
    if rough:  # the changes themselves tell it too, and are known better than the rests
        certain = np.maximum(certain, (factor - 1) * np.maximum(changes.certain()[-1], changes.certain()[-2] / falls))
    earlier = np.minimum(changes.variances[-3], size**2) / 9  # so that a level with few paths cannot hide that rest
    variances = earlier, factor**2 * changes.variances[-2], 4 * factor**2 * changes.variances[-1]
    return Bias(1, np.maximum(seen, certain), certain, variances, order)


def _left_as_it_is(changes: Changes, order: np.ndarray, rough: bool) -> Bias:
    """Without extrapolation the bias is the last change over 2^order − 1. That is the better way where the change is
    lost in its noise, which extrapolation would only double."""
    factor = np.maximum(1 / (2 ** _assumed(order, rough) - 1), 1)
    # One change may be small by chance, or where the bias turns round, so half of the one before it counts too.
    certain, seen = (factor * np.maximum(x[-1], x[-2] / 2) for x in (changes.certain(), abs(changes.means)))
    return Bias(0, seen, certain, (factor**2 * changes.variances[-2] / 4, factor**2 * changes.variances[-1]), order)


def _from_coarser_levels(changes: Changes, order: np.ndarray, rough: bool) -> Bias:
    """Foretells the last change from the two before it, by the same order. Where all changes are mostly noise, those
    two cost far less to know well."""
    falls = 2 ** _assumed(order, rough).clip(max=_UNKNOWN_ORDER)
    factor = 1 / (falls - 1)
    sizes, certain = abs(changes.means), factor * changes.certain()[-3] / falls**2
    seen = factor * np.maximum(sizes[-2] / falls, sizes[-3] / falls**2)
    variances = (factor / falls**2) ** 2 * changes.variances[-3], (factor / falls) ** 2 * changes.variances[-2], 0.0
    return Bias(0, seen, certain, variances, order)


def bounds(changes: Changes, rough: bool = False) -> list[Bias]:
    """Each of them holds."""
    if ((order := weak_order(changes, rough)) > 1 + _NEAR_ONE).all():
        return [_between_one_and_two(changes, order)]
    found = [_of_any_order(changes, order, rough), _left_as_it_is(changes, order, rough)]
    if (changes.means[-2:] ** 2 < _WITHIN_NOISE**2 * changes.variances[-2:]).all():
        found.append(_from_coarser_levels(changes, order, rough))
    return found
