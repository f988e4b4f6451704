"""Examines the first levels of a search, and begins again if they need finer meshes or importance sampling."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ito_noise._base import progress
from ito_noise.analysis.answers import estimator, grids
from ito_noise.analysis.answers.hierarchy import FEWEST_LEVELS, LARGEST_N, Hierarchy, power_of_two
from ito_noise.analysis.answers.levels import PAYOFF, STUDENT, Level
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.answers.quantities import Quantity, Single
from ito_noise.analysis.rare import pilot
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import intervals, precision, sampling
from ito_noise.model.traits.record import Resolution, StepLimit

_ROUNDING_SHARE = 0.2  # of the tolerance; beyond it float64 costs less than the paths that would make room
_FINEST_ACCURACY = 1e-5  # of a standard deviation; features that matter less may be the rounding of float32
_FEWEST_PATHS = 2**9  # on each level, for a resolving mesh to be worth beginning on
_LONG_SEARCH = 2**28  # path-steps: several times what the pilot for importance sampling takes
_PILOT_STEPS = 512  # a finer mesh would not change the proposal
_PILOT_RUNS = 16  # about so often the pilot runs its paths


class Goal(NamedTuple):
    """An absolute and a relative half-width, of which either suffices, and the work that may be spent on them."""

    tolerance: float
    rtol: float
    budget: float

    def half_width(self, value: np.ndarray) -> np.ndarray:
        """Gives the half-width that is wanted for these values."""
        return np.maximum(self.tolerance, self.rtol * abs(np.nan_to_num(value)))


def lacks_precision(level: Level, goal: Goal) -> bool:
    """True if float32 cannot resolve the state, or if its rounding takes much of the tolerance."""
    if level.failed:
        return False
    wanted = goal.half_width(level.mean(PAYOFF))
    too_coarse = (estimator.rounding(level) > _ROUNDING_SHARE * wanted) & (wanted > 0)
    return bool(too_coarse.any()) or not precision.suits_float32(level.moments.state, level.mesh.T)


def resolve(hierarchy: Hierarchy, times: list[float], goal: Goal) -> Resolution:
    """Begins again on meshes that resolve the problem, and that have these times.

    Returns what the problem asks of its meshes. Its `resolving` step is only set if the budget did not allow it.
    """
    coarsest, finest = hierarchy.levels[0], hierarchy.finest
    if not hierarchy.is_multilevel or finest.failed:
        return Resolution()
    accuracy, T = _accuracy(finest, goal), finest.mesh.T
    asked = sampling.shared(lambda: hierarchy.traits.resolution(finest.ends, accuracy), hierarchy.evaluator.settings)

    too_coarse = asked.resolving.step < coarsest.mesh.longest_step
    finest_n = T / asked.resolving.step * 2 ** (FEWEST_LEVELS - 1)
    work = 2 * finest.work(_FEWEST_PATHS) * finest_n / finest.mesh.n
    affordable = finest_n <= LARGEST_N and work <= hierarchy.left / 2

    # The first level halves the steps of the mesh that a hierarchy begins above, so those may be twice as long.
    if too_coarse and affordable:
        hierarchy.begin(grids.coarsest(times, T, asked.stiffness, 2 * asked.resolving.step))
    elif asked.stiffness.start or asked.stiffness.end:
        stable_step = coarsest.mesh.longest_step if hierarchy.wasted else math.inf
        hierarchy.begin(grids.coarsest(times, T, asked.stiffness, 2 * stable_step))
    return asked if too_coarse and not affordable else asked._replace(resolving=StepLimit())


def _accuracy(level: Level, goal: Goal) -> float:
    """Gives the tolerance as a share of the payoff's standard deviation, for the value where that is least."""
    wanted, spreads = goal.half_width(level.mean(PAYOFF)), level.moments.values.spreads
    shares = np.divide(wanted, spreads, out=np.zeros_like(wanted), where=spreads > 0)
    return max(float(shares.min()), _FINEST_ACCURACY)


def _rare_values(level: Level, goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """Tells which values importance sampling may help, and their variance for each path where that is known."""
    values, variance = level.moments.values, level.variance(PAYOFF)
    few_hits = values.constant | [intervals.few_paths_dominate(values, j) for j in range(level.moments.count)]
    wanted = goal.half_width(level.mean(PAYOFF))
    takes_long = level.spent * STUDENT**2 * variance > _LONG_SEARCH * wanted**2
    return level.undersampled & (few_hits | takes_long), np.where(few_hits, np.nan, variance * level.count)


def try_importance_sampling(
    hierarchy: Hierarchy, goal: Goal, evaluator: Evaluator, under: Callable[[Proposal], Quantity], may_refine: bool
) -> Proposal | None:
    """Begins again with importance sampling, if the effective sample size is small and a pilot finds a proposal.

    The pilot works on the payoff of `evaluator`, and `under` makes the hierarchy's quantity for a proposal.
    """
    finest = hierarchy.finest
    if finest.failed:
        return None
    rare, variances = _rare_values(finest, goal)
    if not isinstance(hierarchy.quantity, Single):  # a derivative, which has several values for each of the payoff's
        rare = np.asarray(rare.reshape(-1, evaluator.payoff.values).any(0))
        variances = np.full(len(rare), np.nan)
    if not rare.any():
        return None

    # The pilot moves only the nodes, so a single exact step would leave the extremes of its bridge out of reach.
    coarsest = hierarchy.levels[0].mesh
    if hierarchy.is_multilevel or (may_refine and evaluator.traits.draws_extremes):
        coarsest = coarsest.refined(power_of_two(max(pilot.KNOTS // coarsest.n, 1)))
    mesh = coarsest.refined(2) if hierarchy.is_multilevel and coarsest.n < _PILOT_STEPS else coarsest
    path_cost = mesh.n * finest.cost / finest.steps
    if _PILOT_RUNS * pilot.PATHS * path_cost > hierarchy.left / 2:
        return None

    with progress.unseen():
        search = partial(pilot.search, evaluator, coarsest, mesh, rare, variances, goal.half_width)
        proposal, paths = sampling.shared(search, evaluator.settings)
    hierarchy.spent += round(paths * path_cost)
    hierarchy.cost += paths * mesh.n
    if proposal:
        hierarchy.quantity = under(proposal)
        hierarchy.begin(replace(coarsest, n=coarsest.n // 2) if hierarchy.is_multilevel else coarsest)
    return proposal
