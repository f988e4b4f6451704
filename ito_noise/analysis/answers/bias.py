"""Bounds the bias that is left after the finest level of a multilevel estimate.

Let P_n be the mean of the payoff on n steps. Each level measures a *change* D_n = P_n − P_{n/2}, which the literature
calls a level difference or correction. The bias of the finest level is the sum of all changes to come, D_2n + D_4n + …
If the changes fall like n^(−α), that sum is geometric:

    bias = D_n / (2^α − 1).                                                                                       (1)

The steps declare a weak order p. For a smooth problem the bias is then c n^(−p) plus terms of higher order, and
Richardson extrapolation removes the first term: it takes P_n + D_n / (2^p − 1). From one level to the next this
extrapolated value changes by the *residual*

    R_n = (2^p D_n − D_{n/2}) / (2^p − 1),    which is 2 D_n − D_{n/2} for p = 1.

If the residuals fall like n^(−β), the same geometric sum gives

    bias after extrapolation = R_n / (2^β − 1).                                                                   (2)

We do not take the declared order on trust. `observed_order` measures α from the ratios of the changes, and `bounds`
offers the rules that suit what it finds:

    α is above p    `_between_orders`         the bias lies between (1) with α = p and (1) with α = p + 1
    otherwise       `_with_extrapolation`     (2), with β = p + ½ if α is p, and β = α if it is not
                    `_without_extrapolation`  (1)
                    `_from_coarser_levels`    (1), with D_n predicted; only if the last two changes are noise

Each rule holds if the changes go on as they have, which no sample can prove. The search takes the rule on offer that
gives the narrowest interval, and that choice is part of what the studies of coverage measure. One change or residual
can be small by chance, so each rule also looks at those before it, scaled down by their expected fall.

The changes are Monte Carlo estimates. So a rule also gives the variance of its bound, which widens the interval, and
the part of the bound that stands clear of the noise. More paths shrink the former, and only a finer level the latter.

M. Giles, Multilevel Monte Carlo path simulation (2008), has (1) and (2) for p = 1 as tests of convergence, and
Multilevel Monte Carlo methods (2015) has (1) with a measured α. D. Talay and L. Tubaro, Expansion of the global error
for numerical schemes solving stochastic differential equations (1990), prove the expansion of the bias. The margins
for noise, and the orders that are assumed where none is observed, are our own; docs/benchmarks.md has their coverage.

The last axis of each array runs over the payoff's values.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# In standard errors
_CLEAR = 5  # the ratio of two changes that are so far from zero is known to about 30%
SIGNIFICANT = 3  # the search looks many times, so two would be passed by chance
_NOISE = 2  # a change that is nearer to zero than this cannot be told from noise

# Weak orders
_WELL_MEASURED = 0.3  # an order with a smaller margin of error is taken to be p, if that lies within the margin
_SAME_ORDER = 0.1  # an observed order that is so near to p confirms it
_SLOWEST = 0.25  # no bound rests on a lower order
_UNSETTLED = 0.7  # times p: assumed for a smooth problem, whose levels may not have settled to p
_ROUGH = 0.35  # times p: assumed for a rough problem, where ½ is usual and is approached from below
_ROUGH_SPAN = 3  # levels over which the order of a rough problem is measured; further back it has not settled

_LEAST_RATIO = 1e-3  # stands in for a ratio of changes that is negative, and so has no logarithm


@dataclass(frozen=True)
class Theory:
    """What is known of the bias before any level is sampled."""

    declared_order: float = 1
    rough: bool = False  # the problem lacks the smoothness that the declared order needs

    @property
    def order(self) -> float:
        """The order p. Steps of a higher order than 1 gain nothing on a rough problem."""
        return min(self.declared_order, 1) if self.rough else self.declared_order

    @property
    def fall(self) -> float:
        """The factor 2^p by which a change of order p falls from one level to the next."""
        return 2**self.order

    @property
    def richardson_weight(self) -> float:
        """The sum of the changes to come, as a multiple of the last one, if their order is p."""
        return 1 / (self.fall - 1)

    @property
    def overshoot(self) -> float:
        """How much extrapolation adds too much, as a multiple of the last change, if the true order is p + 1."""
        return self.fall / ((self.fall - 1) * (2 * self.fall - 1))

    @property
    def unsettled_order(self) -> float:
        return _UNSETTLED * self.order

    @property
    def default_order(self) -> float:
        """The order that is assumed until one is observed."""
        return _ROUGH * self.order if self.rough else self.unsettled_order

    def assumed_order(self, observed: np.ndarray) -> np.ndarray:
        """Gives the order α that a bound rests on."""
        return np.nan_to_num(observed, nan=self.default_order).clip(_SLOWEST)


class Changes(NamedTuple):
    """The estimates of D_n, or of R_n, from the coarsest level to the finest. Each array is (levels, values)."""

    means: np.ndarray
    variances: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of the means."""
        return np.sqrt(self.variances)

    @property
    def least_sizes(self) -> np.ndarray:
        """The lower confidence bounds on the absolute values of the means."""
        return np.maximum(abs(self.means) - SIGNIFICANT * self.errors, 0)

    def residuals(self, theory: Theory) -> "Changes":
        """Gives R_n for each level but the first. Levels are independent, so their variances add."""
        coarse_weight = theory.richardson_weight  # of D_{n/2}
        fine_weight = theory.fall * coarse_weight  # of D_n
        means = fine_weight * self.means[1:] - coarse_weight * self.means[:-1]
        variances = fine_weight**2 * self.variances[1:] + coarse_weight**2 * self.variances[:-1]
        return Changes(means, variances)


class BiasBound(NamedTuple):
    """A way to end the sum of the levels, and a bound on the bias that it leaves."""

    extrapolation: float  # the estimate gets the last change once more, with this weight
    bound: np.ndarray
    significant: np.ndarray  # the part of the bound that stands clear of the noise, which more paths will not remove
    variances: tuple[np.ndarray | float, ...]  # what the last few levels add to the bound's variance, the finest last
    order: np.ndarray  # the observed order, or NaN


def no_bias(values: int) -> BiasBound:
    """Gives the bound for an answer on a given mesh, or on exact steps."""
    return BiasBound(0, np.zeros(values), np.zeros(values), (), np.full(values, np.nan))


def bounds(changes: Changes, theory: Theory) -> list[BiasBound]:
    """Gives the bounds that suit these changes, of which there must be four levels or more."""
    order = observed_order(changes, theory)
    if (order > theory.order + _SAME_ORDER).all():
        return [_between_orders(changes, order, theory)]
    found = [_with_extrapolation(changes, order, theory), _without_extrapolation(changes, order, theory)]
    last_two_are_noise = (abs(changes.means[-2:]) < _NOISE * changes.errors[-2:]).all()
    if last_two_are_noise:
        found.append(_from_coarser_levels(changes, order, theory))
    return found


def _between_orders(changes: Changes, order: np.ndarray, theory: Theory) -> BiasBound:
    """Bounds a bias whose terms of the orders p and p + 1 have one sign.

    By (1), the changes to come add up to between D_n / (2^(p+1) − 1) and D_n / (2^p − 1). The estimate takes the
    middle of that range, and the bound is half its width. For p = 1 these are ⅔ D_n and ⅓ D_n.
    """
    fall = 2 * theory.fall  # of a term of the order p + 1
    middle = (1 / (fall - 1) + theory.richardson_weight) / 2
    half_width = theory.overshoot / 2

    # The residuals hold the term of the order p + 1 alone, so (2) applies to them with β = p + 1.
    residuals = changes.residuals(theory).least_sizes
    residual = np.max([residuals[-1], residuals[-2] / fall, residuals[-3] / fall**2], 0)
    significant = np.maximum(half_width * changes.least_sizes[-1], residual / (fall - 1))

    bound = np.maximum(half_width * abs(changes.means[-1]), significant)
    return BiasBound(middle, bound, significant, (half_width**2 * changes.variances[-1],), order)


def _with_extrapolation(changes: Changes, order: np.ndarray, theory: Theory) -> BiasBound:
    """Bounds the bias that Richardson extrapolation leaves, by (2)."""
    residuals, weight = changes.residuals(theory), theory.richardson_weight
    confirmed = abs(order - theory.order) < _SAME_ORDER
    assumed = theory.assumed_order(order)

    # The factor is 1 / (2^β − 1). Once a term of the order p is gone, what is left has at least the order p + ½.
    least_factor = math.ceil(100 / (2 ** (theory.order + 0.5) - 1)) / 100  # 0.55 for p = 1
    factor = np.where(confirmed, least_factor, np.maximum(1 / (2**assumed - 1), least_factor))
    bound = factor * abs(residuals.means[-1])

    # The earlier residuals count too. Where nothing speaks against the theory, they fall with the order p + 1.
    as_in_theory = confirmed if theory.rough else confirmed | np.isnan(order)
    fall = 2 ** np.where(as_in_theory, theory.order + 1, assumed.clip(max=theory.order + 1))
    third_last, second_last, last = residuals.least_sizes[-3:]
    third_last = np.where(confirmed, 0, third_last)
    significant = factor * np.max([last, second_last / fall, third_last / fall**2], 0)

    # An order that was below p a level ago may only be passing p on its way to p + 1, and extrapolation then
    # overshoots. The residual before the last has the sign of the changes in that case. The shortfall is that residual
    # in the units of a change: it tells by how much the changes fell less than the order p predicts.
    last_change = abs(changes.means[-1])
    shortfall = residuals.means[-2] * np.sign(changes.means[-1]) / weight
    least_shortfall = np.where(shortfall > 0, second_last / weight, 0)
    bound = np.maximum(bound, theory.overshoot * np.minimum(last_change, shortfall))
    significant = np.maximum(significant, theory.overshoot * np.minimum(changes.least_sizes[-1], least_shortfall))

    if theory.rough:  # (1), less what extrapolation adds, is the same bias; and changes are less noisy than residuals
        least_change = np.maximum(changes.least_sizes[-1], changes.least_sizes[-2] / fall)
        significant = np.maximum(significant, (factor - weight) * least_change)

    variances = (
        (theory.overshoot / 2) ** 2 * np.minimum(changes.variances[-3], last_change**2),  # its noise may hide that case
        (factor * weight) ** 2 * changes.variances[-2],
        (factor * weight * theory.fall) ** 2 * changes.variances[-1],
    )
    return BiasBound(weight, np.maximum(bound, significant), significant, variances, order)


def _without_extrapolation(changes: Changes, order: np.ndarray, theory: Theory) -> BiasBound:
    """Bounds the bias of the finest level by (1). It wins if the last change is noise, which extrapolation adds."""
    factor = np.maximum(1 / (2 ** theory.assumed_order(order) - 1), theory.richardson_weight)

    def bias(sizes: np.ndarray) -> np.ndarray:
        return factor * np.maximum(sizes[-1], sizes[-2] / theory.fall)

    variances = (factor / theory.fall) ** 2 * changes.variances[-2], factor**2 * changes.variances[-1]
    return BiasBound(0, bias(abs(changes.means)), bias(changes.least_sizes), variances, order)


def _from_coarser_levels(changes: Changes, order: np.ndarray, theory: Theory) -> BiasBound:
    """Bounds the bias by (1), with the last change predicted from the two before it, which cost far less to sample."""
    fall = 2 ** theory.assumed_order(order).clip(max=theory.unsettled_order)
    factor = 1 / (fall - 1)
    sizes = abs(changes.means)
    bound = factor * np.maximum(sizes[-2] / fall, sizes[-3] / fall**2)
    significant = factor * changes.least_sizes[-3] / fall**2
    variances = (factor / fall**2) ** 2 * changes.variances[-3], (factor / fall) ** 2 * changes.variances[-2], 0.0
    return BiasBound(0, bound, significant, variances, order)


def observed_order(changes: Changes, theory: Theory) -> np.ndarray:
    """Measures α on the finest two levels whose changes stand clear of zero. It is NaN where no two do.

    If those levels are coarse, finer ones may raise α by being small. A clear last change may lower it.
    """
    finest = len(changes.means) - 1
    order = order_since = np.full(changes.means.shape[1], np.nan)
    for level in range(1, finest + 1):
        found = _rough_order(changes, level, theory) if theory.rough else _smooth_order(changes, level, theory)
        is_measured = ~np.isnan(found)
        order = np.where(is_measured, found, order)
        since = _least_order_since(changes, level, theory) if level < finest - 1 else np.nan
        order_since = np.where(is_measured, since, order_since)
    order = np.fmax(order, order_since)

    highest = _highest_order(changes)
    return np.where(highest < np.nan_to_num(order, nan=theory.default_order), highest, order)


def _order_between(changes: Changes, coarse: int, fine: int) -> tuple[np.ndarray, np.ndarray]:
    """Gives the order from one level to another, and its margin of error by the delta method.

    The order is NaN unless both changes stand clear of zero.
    """
    means, errors = changes.means[[coarse, fine]], changes.errors[[coarse, fine]]
    with np.errstate(all="ignore"):
        log_ratio = np.log2(np.maximum(means[0] / means[1], _LEAST_RATIO))
        margin = _NOISE * np.hypot(*errors / means) / math.log(2)
    are_clear = (abs(means) > _CLEAR * errors).all(0)
    doublings = fine - coarse
    return np.where(are_clear, log_ratio / doublings, np.nan), margin / doublings


def _smooth_order(changes: Changes, level: int, theory: Theory) -> np.ndarray:
    """Gives the order on that level, moved within its margin of error toward what theory expects."""
    order, margin = _order_between(changes, level - 1, level)
    toward_declared = order + np.clip(theory.order - order, -margin, margin)
    up_to_unsettled = order + np.clip(theory.unsettled_order - order, 0, margin)  # noise alone shows no low order
    return np.where(margin < _WELL_MEASURED, toward_declared, up_to_unsettled)


def _rough_order(changes: Changes, level: int, theory: Theory) -> np.ndarray:
    """Gives the least order that several levels up to that one allow, since few paths carry a rough change."""
    overall, overall_margin = _order_between(changes, max(level - _ROUGH_SPAN, 0), level)
    latest, latest_margin = _order_between(changes, level - 1, level)
    return np.minimum(overall - overall_margin, np.fmin(theory.order, latest + latest_margin))


def _least_order_since(changes: Changes, level: int, theory: Theory) -> np.ndarray:
    """Gives the order since that level which the finest two changes show by being small, though they are noise.

    Without it, a low order that was measured on coarse meshes would count for ever.
    """
    sizes, margins = abs(changes.means), _NOISE * changes.errors
    least_then = (sizes - margins)[level - 1 : level + 1]
    most_now = (sizes + margins)[-2:]
    doublings = len(sizes) - 1 - level
    with np.errstate(all="ignore"):
        order = np.log2((least_then / most_now).min(0)) / doublings
    return np.minimum(order, theory.unsettled_order)


def _highest_order(changes: Changes) -> np.ndarray:
    """Gives the highest order that a clear last change allows, even if the one before it is lost in noise.

    Where the bias turns round, the changes pass through zero and grow again, and no earlier order says anything.
    """
    last, errors = changes.means[-1], changes.errors
    aligned = np.sign(last) * changes.means  # positive where a change has the sign of the last
    has_turned = (aligned[-3:] < -SIGNIFICANT * errors[-3:]).any(0)
    most_before = aligned[-2] + SIGNIFICANT * errors[-2]
    least_last = abs(last) - SIGNIFICANT * errors[-1]
    with np.errstate(all="ignore"):
        fall = np.where(has_turned, 0, most_before / least_last)
        order = np.log2(np.maximum(fall, _LEAST_RATIO))
    return np.where(abs(last) > _CLEAR * errors[-1], order, np.inf)
