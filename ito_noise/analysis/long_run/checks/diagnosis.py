"""Tests whether chains have settled, and words the warning if they have not."""

from typing import Literal, NamedTuple

import numpy as np

from ito_noise._base.checks import Caution
from ito_noise.analysis.long_run.chains import BLOCKS, BURN_IN, Summary
from ito_noise.analysis.samples.intervals import CONTRADICTION
from ito_noise.analysis.samples.moments import Moments

# A chain must be worth so many independent draws. A block is then two autocorrelation times long, in which a
# disturbance that decays exponentially shrinks by e⁴. The bound on the burn-in's error counts on a factor of 8 alone.
_DRAWS_IN_A_CHAIN = 2 * (BLOCKS - BURN_IN)
_DECAY_IN_A_BLOCK = 8
_DRAWS_OF_THE_STATE = _DRAWS_IN_A_CHAIN / 4  # The state only has to show that it mixes.
_KURTOSIS_OF_A_LEAK = 9  # three times that of a normal law. It only chooses between two warnings.
_LINGERING = 0.1  # The two halves of a chain that has mixed are correlated by less than this.

Cause = Literal["grows", "oscillates", "creeps", "leaks", "differs", "other well"]


class Signs(NamedTuple):
    """For each observable, whether it shows each sign of chains that have not settled."""

    drifts: np.ndarray  # The second half of the chains differs from the first.
    lingers: np.ndarray  # A chain stays for long near where it was.
    oscillates: np.ndarray  # The mean at one time differs from the mean over time.

    @property
    def any(self) -> np.ndarray:
        return self.drifts | self.lingers | self.oscillates

    def cause(self, which: slice = slice(None)) -> Cause | None:
        causes: tuple[Cause, ...] = ("leaks", "differs", "oscillates")
        return next((cause for cause, sign in zip(causes, self, strict=True) if sign[which].any()), None)


def _stands_out(moments: Moments, least_spread: np.ndarray | float, rounding: np.ndarray) -> np.ndarray:
    error = np.maximum(moments.spreads, least_spread) / np.sqrt(moments.count)
    return abs(moments.means) > CONTRADICTION * error + rounding


def signs(summary: Summary, values: int, negligible: np.ndarray, alike: bool) -> Signs:
    """Tests the observables, of which the first are the payoff's values.

    Changes up to `negligible` do not count. Unless the chains are `alike`, each may have a mean of its own.
    """
    draws = np.where(np.arange(len(negligible)) < values, _DRAWS_IN_A_CHAIN, _DRAWS_OF_THE_STATE)
    between, within = summary.means.spreads**2, summary.trends.spreads**2 / 4  # equal if the halves are independent
    if alike:
        is_slow = draws * between > summary.deviations**2
        allowed = _LINGERING + CONTRADICTION / np.sqrt(summary.means.count)
        lingers = is_slow | (between - within > allowed * (between + within))
    else:
        lingers = draws * within > summary.variances.means
    at_instants = _stands_out(summary.instants, np.tile(summary.deviations, 2), np.tile(negligible, 2))
    moves = summary.deviations > negligible
    drifts = _stands_out(summary.trends, 0.0, negligible)
    # A leak shows as a few chains whose halves differ greatly, long before it shifts the mean of all.
    trends = summary.trends
    drifts |= lingers & (trends.count * trends.fourths > _KURTOSIS_OF_A_LEAK * trends.squares**2)
    return Signs(drifts & moves, lingers & moves, at_instants.reshape(2, -1).any(0) & moves)


def burn_in_error(summary: Summary) -> np.ndarray:
    """Bounds what is left of the start in the mean, from what was left in the last block of the burn-in."""
    lags = summary.lags
    in_that_block = abs(lags.means) + 2 * lags.spreads / np.sqrt(lags.count)
    return in_that_block / (_DECAY_IN_A_BLOCK - 1) / (BLOCKS - BURN_IN)


COLLAPSED = Caution(
    "no limit",
    "The state, or a component of it, came to rest at one value on all chains. The mean may still have another "
    "limit or none: ever fewer paths may carry it, as in geometric Brownian motion, or the steps may have lost a "
    "quantity that the equation conserves. Compare with a finite T.",
)
FROZEN = Caution(
    "precision",
    "The state, or a component of it, stays at one value on all chains, since its steps are too small for the number "
    "format. Use fewer steps, more bits, or the mode 'stochastic' or 'variance_corrected'.",
)


_FAR_OFF = "The limit may lie far outside the interval"
_LONGER = "Raise budget for longer chains"
_WARNINGS: dict[Cause, Caution] = {
    "grows": Caution(
        "no limit",
        "There seems to be no limit: the state was still growing or spreading {by_then}. Give a finite T. If it "
        "settles later, raise budget.",
    ),
    "oscillates": Caution(
        "no limit",
        "There seems to be no limit: the mean still oscillated {by_then}, and the value is its mean over time. Give a "
        "finite T, with Average for such a mean.",
    ),
    "creeps": Caution(
        "slow leak",
        "The state was still moving slowly {by_then}, in a direction that the payoff or the drift depends on. "
        f"{_FAR_OFF}, or not exist. {_LONGER}.",
    ),
    "leaks": Caution(
        "slow leak",
        "The chains leak slowly from the region in which they began, and had not settled {by_then}. "
        f"{_FAR_OFF}. {_LONGER}.",
    ),
    "differs": Caution(
        "not mixed",
        "The chains have not mixed: {by_then} they still stayed apart, as they do in separate wells. "
        f"{_FAR_OFF}. {_LONGER}.",
    ),
    "other well": Caution(
        "not mixed",
        "The chains have not mixed: there is another well, with another mean, which none had reached {by_then}. The "
        f"value is that of the well around y0. {_LONGER}, or start in each well.",
    ),
}


def caution(cause: Cause, time: float) -> Caution:
    """Gives the warning for chains that have run for this time."""
    kind, text = _WARNINGS[cause]
    return Caution(kind, text.format(by_then=f"by t = {time:.3g}"))
