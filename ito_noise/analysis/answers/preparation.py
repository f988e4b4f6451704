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
_LONG = 2**28  # path-steps: several times what the pilot for importance sampling takes
_PILOT_STEPS = 512  # a finer mesh would not change the proposal
_PILOT_RUNS = 16  # about so often the pilot runs its paths


class Goal(NamedTuple):
    """Half-widths, of which either suffices."""

    tolerance: float
    rtol: float
    budget: float

    def half_width(self, value: np.ndarray) -> np.ndarray:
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

    Returns what the problem resolution. Its `resolving` step is only set if the budget did not allow it.
    """
    first, last = hierarchy.levels[0], hierarchy.finest
    if not hierarchy.is_multilevel or last.failed:
        return Resolution()
    wanted, spreads, T = goal.half_width(last.mean(PAYOFF)), last.moments.values.spreads, last.mesh.T
    accuracy = float(np.min(np.divide(wanted, spreads, out=np.zeros_like(wanted), where=spreads > 0)))
    accuracy = max(accuracy, _FINEST_ACCURACY)
    resolution = sampling.shared(lambda: hierarchy.traits.resolution(last.ends, accuracy), hierarchy.evaluator.settings)
    finest_n = T / resolution.resolving.step * 2 ** (FEWEST_LEVELS - 1)
    work = 2 * last.work(_FEWEST_PATHS) * finest_n / last.mesh.n
    too_coarse = resolution.resolving.step < first.mesh.longest_step
    refines = too_coarse and finest_n <= LARGEST_N and work <= hierarchy.left / 2
    if refines or any(resolution.stiffness):
        stable_step = first.mesh.longest_step if hierarchy.wasted else math.inf
        hierarchy.begin(
            grids.coarsest(times, T, resolution.stiffness, 2 * (resolution.resolving.step if refines else stable_step))
        )
    return resolution if too_coarse and not refines else resolution._replace(resolving=StepLimit())


def _rare_values(level: Level, goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """Tells which values importance sampling may help, and their variance for each path where that is known."""
    values, variance = level.moments.values, level.variance(PAYOFF)
    few = values.constant | [intervals.carriers(values, j) is not None for j in range(level.moments.count)]
    slow = level.spent * STUDENT**2 * variance > _LONG * goal.half_width(level.mean(PAYOFF)) ** 2
    return level.undersampled & (few | slow), np.where(few, np.nan, variance * level.count)


def try_importance_sampling(
    hierarchy: Hierarchy, goal: Goal, evaluator: Evaluator, under: Callable[[Proposal], Quantity], may_refine: bool
) -> Proposal | None:
    """Begins again under a proposal for that payoff, if few paths carry the estimate and a pilot finds one."""
    first, last = hierarchy.levels[0], hierarchy.finest
    if last.failed:
        return None
    rare, variances = _rare_values(last, goal)
    if not isinstance(hierarchy.quantity, Single):  # a derivative, which has several values for each of the payoff's
        rare = np.asarray(rare.reshape(-1, evaluator.payoff.values).any(0))
        variances = np.full(len(rare), np.nan)
    # The pilot moves only the nodes, so a single exact step would leave the extremes of its bridge out of reach.
    refines = hierarchy.is_multilevel or (may_refine and evaluator.traits.draws_extremes)
    coarsest = first.mesh.refined(power_of_two(max(pilot.KNOTS // first.mesh.n, 1)) if refines else 1)
    mesh = coarsest.refined(2) if hierarchy.is_multilevel and coarsest.n < _PILOT_STEPS else coarsest
    cost = mesh.n * last.cost / last.steps
    if not rare.any() or _PILOT_RUNS * pilot.PATHS * cost > hierarchy.left / 2:
        return None
    with progress.unseen():
        search = partial(pilot.search, evaluator, coarsest, mesh, rare, variances, goal.half_width)
        proposal, paths = sampling.shared(search, evaluator.settings)
    hierarchy.spent += round(paths * cost)
    hierarchy.cost += paths * mesh.n
    if proposal:
        hierarchy.quantity = under(proposal)
        hierarchy.begin(replace(coarsest, n=coarsest.n // 2) if hierarchy.is_multilevel else coarsest)
    return proposal
