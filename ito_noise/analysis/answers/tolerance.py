"""The search for an expectation to a tolerance: which level gets more paths, and when a finer level is added.

The half-width of the interval is the sum of

    the bound on the bias of the steps (bias.py),
    Student's quantile times the standard error of the estimate and of that bound (estimator.py),
    an allowance for rounding, and the bias of a difference quotient if the quantity is one.

The answer adds two more. The *discrepancy* is by how much a test on a finer mesh has contradicted the levels. What rare
jumps and tails may add although no path has met them (rare/unseen.py) is added in quadrature.

Each round of `Search.run` assesses the levels, and then does the first of these that applies:

    1. If the sample may have missed something rare, the base level gets more paths.
    2. If the interval is too wide, a finer level is added where the bias is to blame. Otherwise more paths go to the
       level on which they remove the most variance for their cost.
    3. If it is narrow enough, a much finer mesh tests what the levels predict. The search ends unless that test fails.

This is multilevel quasi-Monte Carlo with the greedy allocation of M. Giles and B. Waterhouse, Multilevel quasi-Monte
Carlo path simulation (2009). The search knows the problem only by its `Traits`.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise._base.checks import Caution
from ito_noise.analysis.answers import bias, estimator
from ito_noise.analysis.answers.estimator import Estimator
from ito_noise.analysis.answers.hierarchy import LARGE_WORK, Hierarchy
from ito_noise.analysis.answers.levels import CHANGE, PAYOFF, STUDENT, Level
from ito_noise.analysis.answers.means import FEW_EVENTS, Mean
from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.rare import unseen
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import intervals, precision, sampling
from ito_noise.model.traits.record import Resolution
from ito_noise.paths.sobol import UNIT

# Rare events
_MOST_PATHS_FOR_A_HIT = 2**21  # are spent on an event that too few paths have reached
_LEAST_JUMPS = 200  # must be sampled from each source, however little the sample varies without them
_MOST_PATHS_FOR_RARE = 2**25  # are spent on meeting rare jumps and tails
_UNSEEN_SHARE = 0.5  # of the tolerance may go to rare jumps and tails that no path has met
_TAIL_IN_DERIVATIVE = 32  # a tail at z standard deviations has about z² times the share in a derivative as in the mean

# The test on a much finer mesh
_TEST_REFINEMENT = 24  # it is no power of two, so that a wave in tune with the levels is not in tune with it
_FOR_AN_EXPONENTIAL = 6  # Its steps are costly, and its levels are already graded to the fastest mode.
_HARMLESS_SHARE = 1 / 100  # of the tolerance; where paths do not vary, rounding alone fails that test by less
_TEST_SHARE = 4  # it has so many times fewer paths than a new level
_STIFF_STEP = 0.5  # a step sees a stiff drift if it takes at most this share of the time in which the drift acts

# Strategy. These change the time to an answer, and not what its interval means.
_BIAS_SHARE = 0.4  # of the tolerance; beyond it a finer level is cheaper than the paths that would make room
_NEGLIGIBLE_WORK = 1 / 128  # of all the work: such a level can get four times its paths at next to no cost
_LOW_ORDER = 0.9  # times the declared order: an observed order below it is worth measuring well
_WELL_KNOWN = 0.05  # two changes with this relative standard error tell their order to ±0.2
_WORK_FOR_THE_ORDER = 1 / 12  # of all the work, for each coarser level
_WORTHWHILE = 1 / 8  # of the best level's gain for its cost
_DOUBLE_ABOVE = 1.4  # times the tolerance, since doubling the paths gains at least √2
_QUADRUPLE_ABOVE = 4  # times the tolerance, since quadrupling them gains at most 4


class _Assessment(NamedTuple):
    """Where the search stands. Each array has an entry for each of the payoff's values."""

    estimator: Estimator
    half_width: np.ndarray
    significant_bias: np.ndarray  # the bias that more paths will not remove
    variances: list[np.ndarray]  # what each level adds to the variance of the estimate and of the bound on its bias
    order: float  # the observed weak order of the value with the largest bias, or NaN


class Search:
    """A search adds paths and levels to a hierarchy until the interval is narrow enough, or the budget is spent."""

    def __init__(
        self, hierarchy: Hierarchy, goal: Goal, resolution: Resolution, proposal: Proposal | None, derivative: bool
    ) -> None:
        self.hierarchy, self.goal, self.resolution, self.proposal = hierarchy, goal, resolution, proposal
        self.derivative = derivative
        self.discrepancy = np.zeros(
            ()
        )  # by how much the last test on a much finer mesh failed; the interval includes it
        self.is_contradicted = False  # it failed by an amount that matters
        self.stiffness_untested = False  # the budget did not allow that test on steps that follow a stiff drift

    def run(self) -> Mean:
        hierarchy = self.hierarchy
        while hierarchy.replace_failed_levels():
            now = self._assess()
            base, value = now.estimator.base, now.estimator.value
            wanted = self.goal.half_width(value)
            progress.status(f"± {now.half_width.max():.2g} of {wanted.max():.2g}, n up to {hierarchy.finest.mesh.n}")
            target = np.maximum(wanted, 2 * self._rounding)

            if self._add_paths_for_rare_events(base, value, target):
                continue
            excess_bias = now.estimator.excess_bias(target)
            if excess_bias.any():  # only a narrower difference quotient will help, which is the caller's business
                return self._answer(now)._replace(excess_bias=excess_bias)

            target = self._less_unseen(target, value, base.count)
            if (now.half_width <= target).all():
                goes_on = self._refine_if_contradicted(now, target)
            else:
                goes_on = self._narrow(now, target)
            if not goes_on:
                return self._answer(now)

        broken = Estimator(hierarchy.levels, [PAYOFF])
        return broken.answer(np.full_like(broken.value, np.nan), [], broken.in_words(), hierarchy.cost)

    # The interval

    @property
    def _rounding(self) -> np.ndarray:
        return estimator.rounding(self.hierarchy.finest)

    @property
    def _theory(self) -> bias.Theory:
        rough = self.hierarchy.finest.mesh.longest_step > self.resolution.smooth_step
        return bias.Theory(self.hierarchy.traits.weak_order, rough)

    def _assess(self) -> _Assessment:
        """Finds the estimator with the narrowest interval that the levels allow."""
        levels = self.hierarchy.levels
        if not self.hierarchy.is_multilevel:
            single = Estimator(levels, [PAYOFF])
            return self._assess_with(single, bias.no_bias(len(single.value)))
        means = np.array([level.mean(CHANGE) for level in levels])
        variances = np.array(estimator.variances(levels, [CHANGE] * len(levels)))
        bounds = bias.bounds(bias.Changes(means, variances), self._theory)
        choices = [self._assess_with(Estimator.cheapest(levels, each.extrapolation), each) for each in bounds]
        return min(choices, key=lambda choice: choice.half_width.max())

    def _assess_with(self, chosen: Estimator, remaining: bias.BiasBound) -> _Assessment:
        levels, quotient_bias = chosen.levels, chosen.base.quotient_bias
        variances = estimator.variances(levels, chosen.weights)
        for place, variance in enumerate(remaining.variances, start=len(levels) - len(remaining.variances)):
            variances[place] += variance
        variances[levels.index(chosen.base)] += quotient_bias.variance
        sampling_error = STUDENT * np.sqrt(np.sum(variances, 0))
        half_width = remaining.bound + sampling_error + self._rounding + quotient_bias.size
        order = float(remaining.order[np.argmax(remaining.bound)])
        return _Assessment(chosen, half_width, remaining.significant, variances, order)

    # 1. Rare events

    @cached_property
    def _rare_ways(self) -> unseen.Unseen:
        evaluator, finest = self.hierarchy.evaluator, self.hierarchy.finest
        return sampling.shared(lambda: unseen.examine(evaluator, finest.outputs, self.proposal), evaluator.settings)

    def _unseen(self, value: np.ndarray, paths: int) -> np.ndarray:
        """Gives what rare jumps and tails that none of so many paths has met may add to each value."""
        bound, scale = self._rare_ways.bound(paths), self._rare_ways.scale
        if not self.derivative:
            return bound
        share = np.max(bound / np.where(scale > 0, scale, np.inf))  # of the payoff's mean
        if self.proposal:  # the whole value is then such a tail
            return abs(value) * share
        return _TAIL_IN_DERIVATIVE * np.hypot(value, self.goal.tolerance) * share

    def _less_unseen(self, target: np.ndarray, value: np.ndarray, paths: int) -> np.ndarray:
        """Leaves room in the target for what is unseen. If that would take too much, the answer warns instead."""
        room = np.sqrt((target**2 - self._unseen(value, paths) ** 2).clip(0))
        return np.where(room > _UNSEEN_SHARE * target, room, target)

    def _add_paths_for_rare_events(self, base: Level, value: np.ndarray, target: np.ndarray) -> bool:
        """Adds paths to the base level if its sample may have missed something rare. False if it adds none."""
        hierarchy = self.hierarchy
        needs_hits = base.undersampled.any() and base.count < _MOST_PATHS_FOR_A_HIT
        if needs_hits and hierarchy.add_paths([base], doublings=2):
            return True
        if base.count >= _MOST_PATHS_FOR_RARE:
            return False

        affordable = min(_MOST_PATHS_FOR_RARE, base.count + max(hierarchy.left, 0) / base.cost)
        now, at_best = self._unseen(value, base.count), self._unseen(value, int(affordable))
        allowed = _UNSEEN_SHARE * target
        # A way that is known to exist is worth meeting in any case, and an unknown route only if that settles it.
        helps = at_best < (allowed if self.proposal else now / 2)
        if base.count * hierarchy.traits.rarest_jump < _LEAST_JUMPS:
            return hierarchy.add_paths([base], doublings=2)
        if base.count * hierarchy.traits.rarest_row < FEW_EVENTS or ((now > allowed) & helps).any():
            return hierarchy.add_paths([base], doublings=1)
        return False

    # 2. Narrowing the interval

    def _narrow(self, now: _Assessment, target: np.ndarray) -> bool:
        """Does what narrows the interval most for its cost. False if nothing that would help can be done."""
        hierarchy, levels = self.hierarchy, self.hierarchy.levels
        excess = now.half_width / (target + 1e-300)
        worst = int(np.argmax(excess))
        if self._add_paths_for_the_order(now.order, target):
            return True

        if (now.significant_bias > _BIAS_SHARE * target).any():
            if hierarchy.add_level():
                return True
            if now.significant_bias[worst] > now.half_width[worst] / 2:
                return False

        if math.isnan(now.order):  # an unknown order makes the bound wide, and coarse levels show it cheaply
            cheap = [level for level in levels if level.spent < _NEGLIGIBLE_WORK * hierarchy.spent]
            if hierarchy.add_paths(cheap, doublings=2):
                return True

        gains = [variance[worst] / level.spent for variance, level in zip(now.variances, levels, strict=True)]
        if not any(gains):
            return hierarchy.add_level()
        best_first = [levels[i] for i in np.argsort(gains)[::-1] if gains[i] > _WORTHWHILE * max(gains)]
        return hierarchy.add_paths(best_first, _doublings(excess[worst]))

    def _add_paths_for_the_order(self, order: float, target: np.ndarray) -> bool:
        """Measures a low order better. In a long search, one that only seems low costs far more than these paths."""
        hierarchy = self.hierarchy
        is_long = hierarchy.is_multilevel and hierarchy.spent >= LARGE_WORK / 4
        if not is_long or order > _LOW_ORDER * self._theory.order:
            return False

        def is_informative(level: Level) -> bool:
            size = abs(level.mean(CHANGE))
            is_noisy = level.variance(CHANGE) > (_WELL_KNOWN * size) ** 2
            return bool(((size > target) & is_noisy).any())

        cheap = [level for level in hierarchy.levels[-3:-1] if level.spent < _WORK_FOR_THE_ORDER * hierarchy.spent]
        return hierarchy.add_paths([level for level in cheap if is_informative(level)], doublings=1)

    # 3. The test on a much finer mesh

    def _refine_if_contradicted(self, now: _Assessment, target: np.ndarray) -> bool:
        """Tests the levels on a much finer mesh, and adds a level if they fail. False if it adds none.

        The levels may all have stepped over a narrow feature, be in tune with a wave, or be too coarse to see a stiff
        drift. They then agree with each other, but not with that mesh.
        """
        hierarchy, finest = self.hierarchy, self.hierarchy.finest
        if not hierarchy.is_multilevel:
            return False
        refinement = self._test_refinement()
        with torch.no_grad():
            mesh = finest.mesh.refined(refinement)
            test = hierarchy.new_level(
                mesh, finest.mesh, finest.mesh.n * refinement + 1, hierarchy.first_paths // _TEST_SHARE
            )
            if self._diffusion_is_steep:
                self._sharpen(test, target)
        if test.failed:
            hierarchy.levels.append(test)  # as the finest level it is replaced, with all before it, or it is reported
            self.discrepancy, self.is_contradicted = np.zeros(()), False
            return True

        theory = self._theory
        predicted = finest.mean(CHANGE) * theory.richardson_weight * (1 - 1 / refinement**theory.order)
        gap = abs(test.mean(CHANGE) - predicted)
        noise = intervals.CONTRADICTION * np.sqrt(test.variance(CHANGE) + finest.variance(CHANGE))
        self.discrepancy = (gap - noise - now.half_width).clip(0)
        if self._diffusion_is_steep:  # the test then measures the bias, which is held to its share as a bound would be
            left = abs(test.mean(CHANGE) - now.estimator.extrapolation * finest.mean(CHANGE))
            least_left = left - bias.SIGNIFICANT * np.sqrt(test.variance(CHANGE))
            self.discrepancy = np.maximum(self.discrepancy, least_left - _BIAS_SHARE * target)
        self.is_contradicted = bool((self.discrepancy > _HARMLESS_SHARE * target).any())
        return self.is_contradicted and hierarchy.add_level()

    @property
    def _diffusion_is_steep(self) -> bool:
        """True if the noise of a step on the first level changes the diffusion by more than its own size.

        The bias may then rest over several levels before it falls, and the changes look as if it were gone.
        """
        return 0 < self.resolution.smooth_step < self.hierarchy.levels[0].mesh.longest_step

    def _sharpen(self, test: Level, target: np.ndarray) -> None:
        """Gives the test enough paths to see a gap of half the tolerance, unless that is large work."""
        hierarchy = self.hierarchy
        while not test.failed and 2 * test.spent <= LARGE_WORK:
            is_sharp = (intervals.CONTRADICTION * np.sqrt(test.variance(CHANGE)) <= target / 2).all()
            if is_sharp or not hierarchy.add_paths([test], doublings=1):
                return

    def _test_refinement(self) -> int:
        """Chooses how many times finer the test's mesh is, and notes if that is too coarse for a stiff drift."""
        hierarchy, finest = self.hierarchy, self.hierarchy.finest
        if hierarchy.traits.needs_torch:
            return _FOR_AN_EXPONENTIAL
        rate = 0 if hierarchy.traits.solves_linear_drift else self.resolution.stiffness.end
        needed = math.ceil(rate * finest.mesh.longest_step / _STIFF_STEP)
        self.stiffness_untested = needed > _TEST_REFINEMENT and needed * finest.cost * UNIT > hierarchy.left
        if self.stiffness_untested or needed <= _TEST_REFINEMENT:
            return _TEST_REFINEMENT
        is_power_of_two = needed.bit_count() == 1
        return needed + 1 if is_power_of_two else needed

    # The answer

    def _answer(self, now: _Assessment) -> Mean:
        chosen, cautions = now.estimator, self._shortfall(now)
        wanted = self.goal.half_width(chosen.value)
        missed = self._unseen(chosen.value, chosen.base.count)
        half_width = np.hypot(now.half_width + self.discrepancy, missed)
        if ((half_width > wanted) & (missed > _UNSEEN_SHARE * wanted)).any():
            what = "jumps or states" if self.hierarchy.traits.has_jumps else "states"
            text = (
                f"Rare {what} that none of the {chosen.base.count:,} paths met may add about "
                f"{missed.max():.2g}, and the interval allows for that. Raise budget or the tolerance."
            )
            cautions.append(Caution("rare event", text))
        if self.proposal and not self.proposal.complete:
            text = "The rare event can happen in more ways than importance sampling could follow, so the value may lack"
            cautions.append(Caution("rare event", f"{text} some of them. Split the event into parts, and add them up."))

        method = chosen.in_words()
        if chosen.extrapolation:
            method += ", extrapolated"
        if self.proposal:
            routes = len(self.proposal.mixture[-1].means)
            method += (
                f", importance sampling by a change of measure with {routes} {'shifts' if routes > 1 else 'shift'}"
            )
        sampling_error = STUDENT * np.sqrt(np.sum(now.variances, 0))
        return chosen.answer(half_width, cautions, method, self.hierarchy.cost, wanted)._replace(
            bias=half_width - sampling_error
        )

    def _shortfall(self, now: _Assessment) -> list[Caution]:
        """Tells why the interval is wider than was asked, or cannot be trusted, if that is so."""
        value, finest = now.estimator.value, self.hierarchy.finest
        half_width, wanted = now.half_width + self.discrepancy, self.goal.half_width(value)
        too_wide = half_width > wanted
        remedy = "Raise budget or " + ("rtol" if self.goal.rtol else "tolerance")

        unresolved = self.resolution.resolving
        if unresolved.cause:
            text = (
                f"The steps do not resolve the problem, so the interval may be far from the truth: {unresolved.cause}. "
                f"That takes over {finest.mesh.T / unresolved.step:.2g} steps on each path. Raise budget, or shorten T."
            )
            return [Caution("budget", text)]

        too_biased = too_wide & (now.significant_bias > _BIAS_SHARE * wanted) & (wanted > 0)
        if self.is_contradicted or too_biased.any():
            seen = f", where the weak order is about {now.order:.2f}" if now.order > 0 else ""
            text = f"The bias could not be bounded within the tolerance by n = {finest.mesh.n:,}{seen}."
            return [Caution("budget", f"{text} The interval holds an estimate of it. {remedy}.")]

        may_be_zero = (abs(value) <= half_width) & (too_wide | (wanted == 0))
        if self.goal.rtol and may_be_zero.any():
            widest = half_width[may_be_zero].max()
            text = f"The value cannot be told from zero, to ± {widest:.2g}, so rtol cannot be met."
            return [Caution("budget", f"{text} If it may be zero, give a tolerance too.")]

        if (2 * self._rounding > wanted).any():
            text = f"Rounding may move the value by {self._rounding.max():.2g}, and the interval allows for that."
            return [Caution("precision", f"{text} {precision.remedy(finest.paths.dtype)}")]

        if self.stiffness_untested:
            text = "The drift is stiff, and the budget allows no check on steps that are short enough to follow it."
            return [Caution("budget", f"{text} The interval may miss what happens on that scale. Raise budget.")]

        if too_wide.any():
            worst = np.argmax(half_width / wanted)
            text = f"The budget ran out with the interval at ± {half_width[worst]:.2g}, short of {wanted[worst]:.3g}."
            return [Caution("budget", f"{text} {remedy}.")]
        return []


def _doublings(excess: float) -> int:
    """Tells how often to double a level's paths, if the interval is so many times too wide."""
    if excess > _QUADRUPLE_ABOVE:
        return 2
    return 1 if excess > _DOUBLE_ABOVE else 0
