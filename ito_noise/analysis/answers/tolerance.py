"""The search for an expectation to a tolerance: which level gets more paths, and when a finer one is added.

It is multilevel Monte Carlo (M. Giles, Multilevel Monte Carlo path simulation, 2008), and docs/tolerance.md has the
method. The constants of strategy change the time to an answer, and not what its interval means.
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
from ito_noise.analysis.answers.means import Mean
from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.rare import unseen
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import precision, sampling
from ito_noise.model.traits.record import Resolution
from ito_noise.paths.sobol import UNIT

_LONGEST_SEARCH = 2**21  # paths, for an event that none has reached so far
_JUMPS_SEEN = 200  # of each source, however little the sample varies without them
_LONGEST_WAIT = 2**25  # paths, for those
_UNSEEN_SHARE = 0.5  # of the tolerance, for rare jumps and tails that no path has met
# A tail at z standard deviations has about z² times the share in a derivative that it has in the mean.
_STEEPER = 32
_FAR = 24  # times finer than the finest level is the mesh that checks it; not a power of two
_FAR_PATHS = 2**9
_RESOLVED = 0.5  # of the time in which a stiff drift acts: a step that sees it
_SURPRISING = 4.5  # standard errors, since few paths and heavy tails make the check's own variance uncertain

# Strategy
_BIAS_SHARE = 0.4  # of the tolerance; beyond it a finer level is cheaper than the paths that would make room
_STARVED = 1 / 128  # of all the work: such a level can be given four times its paths at next to no cost
_LOW_ORDER, _KNOWN = 0.9, 0.05  # two changes that are known to this share of themselves tell their order to ±0.2
_FOR_THE_ORDER = 1 / 12  # of all the work, for each coarser level
_WORTHWHILE = 1 / 8  # of the best level's gain for its cost
_NEAR, _FAR_OFF = 1.4, 4  # times the tolerance; doubling the paths gains at least √2, and quadrupling at most 4


class _Reading(NamedTuple):
    """Where the search stands. The arrays have an entry for each of the payoff's values."""

    estimator: Estimator
    half: np.ndarray  # the interval's half-width
    certain: np.ndarray  # the bias that more paths will not remove
    variances: list[np.ndarray]  # what each level adds to the variance of the estimate and of the bias's bound
    order: float


class Search:
    """It adds paths and levels to a hierarchy until the interval is narrow enough, or the budget is spent."""

    def __init__(
        self, hierarchy: Hierarchy, goal: Goal, resolution: Resolution, proposal: Proposal | None, derivative: bool
    ) -> None:
        self.hierarchy, self.goal, self.resolution, self.proposal = hierarchy, goal, resolution, proposal
        self.derivative = derivative
        self.unchecked = False  # a stiff drift, on steps that are short enough to follow it

    @property
    def rounding(self) -> np.ndarray:
        return estimator.rounding(self.hierarchy.finest)

    @property
    def _theory(self) -> bias.Theory:
        rough = self.hierarchy.finest.mesh.longest_step > self.resolution.smooth_step
        return bias.Theory(self.hierarchy.traits.weak_order, rough)

    def _read(self) -> _Reading:
        levels = self.hierarchy.levels
        if not self.hierarchy.is_multilevel:
            alone = Estimator(levels, [PAYOFF])
            variances = estimator.variances(levels, alone.weights)
            variances[0] = variances[0] + alone.base.quotient_bias[1]
            half = STUDENT * np.sqrt(variances[0]) + self.rounding + alone.base.quotient_bias[0]
            return _Reading(alone, half, np.zeros_like(half), variances, math.nan)
        means = [level.mean(CHANGE) for level in levels]
        of_changes = estimator.variances(levels, [CHANGE] * len(means))
        ways = bias.bounds(bias.Changes(np.array(means), np.array(of_changes)), self._theory)
        return min(map(self._with, ways), key=lambda reading: reading.half.max())

    def _with(self, left: bias.BiasBound) -> _Reading:
        levels = self.hierarchy.levels
        best = Estimator.cheapest(levels, left.extrapolation)
        variances = estimator.variances(levels, best.weights)
        for place, variance in enumerate(left.variances, -len(left.variances)):
            variances[place] = variances[place] + variance
        variances[levels.index(best.base)] += best.base.quotient_bias[1]
        half = left.bound + STUDENT * np.sqrt(np.sum(variances, 0)) + self.rounding + best.base.quotient_bias[0]
        return _Reading(best, half, left.significant, variances, float(left.order[np.argmax(left.bound)]))

    def _surprise(self, reading: _Reading) -> np.ndarray:
        """How far a much finer mesh certainly lies from what the levels foretell. They may all have stepped over a
        narrow feature, or be in tune with a wave, or agree because their steps are too long to see a stiff drift."""
        hierarchy, last = self.hierarchy, self.hierarchy.finest
        linear = hierarchy.traits.solves_linear_drift
        finer = max(
            _FAR, 0 if linear else math.ceil(self.resolution.stiffness.end * last.mesh.longest_step / _RESOLVED)
        )
        self.unchecked = finer > _FAR and finer * last.cost * UNIT > hierarchy.left
        finer = _FAR if self.unchecked else finer
        with torch.no_grad():
            far = hierarchy.sampled(last.mesh.refined(finer), last.mesh, last.mesh.n * finer + 1, _FAR_PATHS)
        if far.failed:
            hierarchy.levels.append(far)  # as the finest level it is replaced, with all before it, or it is reported
            return np.zeros(())
        theory = self._theory
        predicted = last.mean(CHANGE) * theory.richardson_weight * (1 - 1 / finer**theory.order)
        gap = abs(far.mean(CHANGE) - predicted)
        doubt = _SURPRISING * np.sqrt(far.variance(CHANGE) + last.variance(CHANGE))
        return (gap - doubt - reading.half).clip(0)

    def _sharpen(self, order: float, goal: np.ndarray) -> bool:
        """In a long search, an order that only seems low costs far more than the paths that would tell."""
        hierarchy = self.hierarchy
        if not hierarchy.is_multilevel or hierarchy.spent < LARGE_WORK / 4 or order > _LOW_ORDER * self._theory.order:
            return False

        def tells(level: Level) -> bool:
            size = abs(level.mean(CHANGE))
            return bool(((size > goal) & (level.variance(CHANGE) > (_KNOWN * size) ** 2)).any())

        cheap = [level for level in hierarchy.levels[-3:-1] if level.spent < _FOR_THE_ORDER * hierarchy.spent]
        return hierarchy.add_paths([level for level in cheap if tells(level)], doublings=1)

    def _narrow(self, reading: _Reading, goal: np.ndarray) -> bool:
        """Does what narrows the interval most for its cost. False if nothing that would help can be done."""
        hierarchy, levels = self.hierarchy, self.hierarchy.levels
        worst = int(np.argmax(excess := reading.half / (goal + 1e-300)))
        if self._sharpen(reading.order, goal):
            return True
        if (reading.certain > _BIAS_SHARE * goal).any():
            if hierarchy.add_level():
                return True
            if reading.certain[worst] > reading.half[worst] / 2:
                return False
        # An order that is not known makes the bound costly, and coarse levels show it cheaply.
        starved = [level for level in levels if level.spent < _STARVED * hierarchy.spent]
        if math.isnan(reading.order) and hierarchy.add_paths(starved, doublings=2):
            return True
        gains = [variance[worst] / level.spent for variance, level in zip(reading.variances, levels, strict=True)]
        ranked = [levels[i] for i in np.argsort(gains)[::-1] if gains[i] > _WORTHWHILE * max(gains)]
        doublings = 2 if excess[worst] > _FAR_OFF else 1 if excess[worst] > _NEAR else 0
        return hierarchy.add_paths(ranked, doublings) or (not any(gains) and hierarchy.add_level())

    @cached_property
    def _rare(self) -> unseen.Unseen:
        evaluator, last = self.hierarchy.evaluator, self.hierarchy.finest
        return sampling.shared(lambda: unseen.examined(evaluator, last.outputs, self.proposal), evaluator.settings)

    def _unseen(self, value: np.ndarray, paths: int) -> np.ndarray:
        """Gives what rare jumps and tails that none of so many paths has met may add to each value."""
        bound, scale = self._rare.bound(paths), self._rare.scale
        if not self.derivative:
            return bound
        if self.proposal:  # the whole value is then such a tail
            return abs(value) * np.max(bound / np.where(scale > 0, scale, np.inf))
        return _STEEPER * np.hypot(value, self.goal.tolerance) * np.max(bound / np.where(scale > 0, scale, np.inf))

    def _waits(self, base: Level, value: np.ndarray, goal: np.ndarray) -> bool:
        """Adds paths to the base level if its sample may have missed something rare. False if it adds none."""
        hierarchy = self.hierarchy
        if base.undersampled.any() and base.count < _LONGEST_SEARCH and hierarchy.add_paths([base], doublings=2):
            return True
        if base.count >= _LONGEST_WAIT:
            return False
        few_jumps = base.count * hierarchy.traits.rarest_jump < _JUMPS_SEEN
        within_reach = min(_LONGEST_WAIT, base.count + max(hierarchy.left, 0) / base.cost)
        now, at_best = (self._unseen(value, int(paths)) for paths in (base.count, within_reach))
        # A way that is known to exist is worth meeting in any case, and an unknown route only if that settles it.
        helps = at_best < (_UNSEEN_SHARE * goal if self.proposal else now / 2)
        worth_waiting = ((now > _UNSEEN_SHARE * goal) & helps).any()
        return bool(few_jumps or worth_waiting) and hierarchy.add_paths([base], doublings=2 if few_jumps else 1)

    def run(self) -> Mean:
        hierarchy, surprise = self.hierarchy, np.zeros(())
        while hierarchy.replace_failed_levels():
            reading = self._read()
            base, value = reading.estimator.base, reading.estimator.value
            wanted = self.goal.half_width(value)
            goal = np.maximum(wanted, 2 * self.rounding)
            progress.status(f"± {reading.half.max():.2g} of {wanted.max():.2g}, n up to {hierarchy.finest.mesh.n}")
            if self._waits(base, value, goal):
                continue
            if (excess_bias := reading.estimator.excess_bias(goal)).any():
                return self._finished(reading, surprise)._replace(excess_bias=excess_bias)
            room = np.sqrt((goal**2 - self._unseen(value, base.count) ** 2).clip(0))
            goal = np.where(room > _UNSEEN_SHARE * goal, room, goal)  # if less is left, there is a warning
            if (reading.half <= goal).all():
                surprise = self._surprise(reading) if hierarchy.is_multilevel else surprise
                going_on = hierarchy.finest.failed or (surprise.any() and hierarchy.add_level())
            else:
                going_on = self._narrow(reading, goal)
            if not going_on:
                return self._finished(reading, surprise)
        alone = Estimator(hierarchy.levels, [PAYOFF])
        return alone.finished(np.full_like(alone.value, np.nan), [], alone.in_words(), hierarchy.cost)

    def _shortfall(self, reading: _Reading, surprise: np.ndarray) -> list[Caution]:
        """Tells why the interval is wider than was asked, or cannot be trusted, if that is so."""
        value, half, finest = reading.estimator.value, reading.half + surprise, self.hierarchy.finest
        wanted, remedy = self.goal.half_width(value), "Raise budget or " + ("rtol" if self.goal.rtol else "tolerance")
        wide, need = half > wanted, self.resolution.resolving
        if need.cause:
            text = (
                f"The steps do not resolve the problem, so the interval may be far from the truth: {need.cause}. "
                f"That takes over {finest.mesh.T / need.step:.2g} steps on each path. Raise budget, or shorten T."
            )
            return [Caution("budget", text)]
        if surprise.any() or (wide & (reading.certain > _BIAS_SHARE * wanted) & (wanted > 0)).any():
            seen = "" if math.isnan(reading.order) else f", where the weak order is about {reading.order:.2f}"
            text = f"The bias could not be bounded within the tolerance by n = {finest.mesh.n:,}{seen}."
            return [Caution("budget", f"{text} The interval holds an estimate of it. {remedy}.")]
        if self.goal.rtol and (zero := (abs(value) <= half) & (wide | (wanted == 0))).any():
            text = f"The value cannot be told from zero, to ± {half[zero].max():.2g}, so rtol cannot be met."
            return [Caution("budget", f"{text} If it may be zero, give a tolerance too.")]
        if (2 * self.rounding > wanted).any():
            text = f"Rounding may move the value by {self.rounding.max():.2g}, and the interval allows for that."
            return [Caution("precision", f"{text} {precision.remedy(finest.paths.dtype)}")]
        if self.unchecked:
            text = "The drift is stiff, and the budget allows no check on steps that are short enough to follow it."
            return [Caution("budget", f"{text} The interval may miss what happens on that scale. Raise budget.")]
        if wide.any():
            worst = np.argmax(half / wanted)
            text = f"The budget ran out with the interval at ± {half[worst]:.2g}, short of {wanted[worst]:.3g}."
            return [Caution("budget", f"{text} {remedy}.")]
        return []

    def _finished(self, reading: _Reading, surprise: np.ndarray) -> Mean:
        best, cautions = reading.estimator, self._shortfall(reading, surprise)
        wanted, missed = self.goal.half_width(best.value), self._unseen(best.value, best.base.count)
        half = np.hypot(reading.half + surprise, missed)
        if ((half > wanted) & (missed > _UNSEEN_SHARE * wanted)).any():
            has_jumps = self.hierarchy.traits.has_jumps
            text = (
                f"Rare {'jumps or ' * has_jumps}states that none of the {best.base.count:,} paths met may add about "
                f"{missed.max():.2g}, and the interval allows for that. Raise budget or the tolerance."
            )
            cautions.append(Caution("rare event", text))
        if self.proposal and not self.proposal.complete:
            text = "The rare event can happen in more ways than importance sampling could follow, so the value may lack"
            cautions.append(Caution("rare event", f"{text} some of them. Split the event into parts, and add them up."))
        method = best.in_words() + ", extrapolated" * best.extrapolates
        if self.proposal:
            routes = len(self.proposal.mixture[-1].means)
            method += f", under a change of measure with {routes} shift{'s' * (routes > 1)}"
        return best.finished(half, cautions, method, self.hierarchy.cost, wanted)
