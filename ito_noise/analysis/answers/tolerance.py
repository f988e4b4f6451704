"""The search for an expectation to a tolerance: which level gets more paths, and when a finer one is added.

docs/tolerance.md has the method. The constants of strategy were tuned on `scripts/benchmark answers`. They change
the time to an answer, and not what its interval means.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise._base.checks import MAX_PATHS, Caution
from ito_noise.analysis.answers import bias, estimator, grids, resolution
from ito_noise.analysis.answers.estimator import Estimator
from ito_noise.analysis.answers.levels import CHANGE, PAYOFF, STUDENT, Level
from ito_noise.analysis.answers.means import Mean, Valuation
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.analysis.rare import jumps, pilot
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import intervals, precision, sampling
from ito_noise.backends import costs
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

_FIRST_PATHS = 2**11
_FINEST_ACCURACY = 1e-5  # of a standard deviation; features that matter less are the rounding of float32
_LEVELS = 4  # the fewest that show an order
_LARGEST_N = 2**20  # a batch of paths on a finer mesh would not fit in memory
_FOR_BLOW_UPS = 1 / 16  # of the budget; what still blows up when that is spent is taken to do so in truth
_ALWAYS_TRIED = 32  # steps, as on the finest of the first levels
_TO_BREAK = 32  # a level that tries a finer mesh gets enough paths for about so many to break down as before
_FEWEST_RESOLVED = 2**9  # paths on each level, for a resolving mesh to be worth beginning on
_UNSEEN_SHARE = 0.5  # of the tolerance, for jumps that no path has met
_PILOT_STEPS, _PILOT_RUNS = 512, 16  # a finer mesh would not change the proposal; and about how often it is walked
_LONGEST_SEARCH = 2**21  # paths, for an event that none has reached so far
_JUMPS_SEEN = 200  # of each source, however little the sample varies without them
_LONGEST_WAIT = 2**25  # paths, for those
_FAR = 24  # times finer than the finest level is the mesh that checks it; not a power of two
_FAR_PATHS = 2**9
_RESOLVED = 0.5  # of the time in which a stiff drift acts: a step that sees it
_SURPRISING = 4.5  # standard errors, since few paths and heavy tails make the check's own variance uncertain

# Strategy
_ROUNDING_SHARE = 0.2  # of the tolerance
_LONG = 2**28  # path-steps: several times what the pilot for a change of measure takes
_FIRST_SHARE = 1 / 8  # of the budget that is left, at most, for a new level
_BIAS_SHARE = 0.4  # of the tolerance; beyond it a finer level is cheaper than the paths that would make room
_STARVED = 1 / 128  # of all the work: such a level can be given four times its paths at next to no cost
_LOW_ORDER, _KNOWN = 0.9, 0.05  # two changes that are known to this share of themselves tell their order to ±0.2
_FOR_THE_ORDER = 1 / 12  # of all the work, for each coarser level
_WORTHWHILE = 1 / 8  # of the best level's gain for its cost
_LARGE = 2**25  # path-steps, beyond which a level grows by quarters and is not doubled lightly
_NEAR, _FAR_OFF = 1.4, 4  # times the tolerance; doubling the paths gains at least √2, and quadrupling at most 4


class _Reading(NamedTuple):
    """Where the search stands. The arrays have an entry for each of the payoff's values."""

    estimator: Estimator
    half: np.ndarray  # the interval's half-width
    certain: np.ndarray  # the bias that more paths will not remove
    variances: list[np.ndarray]  # what each level adds to the variance of the estimate and of the bias's bound
    order: float


class Goal(NamedTuple):
    """Half-widths, of which either suffices."""

    tolerance: float
    rtol: float
    budget: float

    def of(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(self.tolerance, self.rtol * abs(np.nan_to_num(value)))


class Search:
    """With a mesh, the expectation on that mesh. Without one, the limit as the steps go to zero."""

    def __init__(self, quantity: Quantity, mesh: Mesh | None, T: float, goal: Goal, derivative: bool = False) -> None:
        self.quantity, self.limit, self.T, self.derivative = quantity, not mesh, T, derivative
        self.goal, self.budget = goal, goal.budget
        self.spent = self.cost = 0
        self.levels: list[Level] = []
        self.stiff, self.unchecked = grids.Pull(), False
        self.unresolved: resolution.Need | None = None
        self.proposal: Proposal | None = None
        self._times: list[float] = []  # that belong in every mesh
        self._smooth_step = 0.0  # on longer steps the bias may fall slowly
        self._wasted = 0.0  # the work on levels that blew up
        if self.limit:
            self._times = sum(quantity.each(lambda valued: grids.features(valued.scheme, T)), [])
        self._begin(mesh or grids.coarsest(self._times, T, self.stiff))

    @property
    def valued(self) -> Valuation:
        return self.quantity.valued

    @property
    def failed(self) -> bool:
        """True if paths broke down on every mesh that was tried."""
        return self.levels[-1].failed

    @property
    def lacks_precision(self) -> bool:
        """True if float32 cannot resolve the state, or if float64 costs less than paths to make room for rounding."""
        if self.failed:
            return False
        last = self.levels[-1]
        wanted = self.goal.of(last.mean(PAYOFF))
        too_coarse = (self.rounding > _ROUNDING_SHARE * wanted) & (wanted > 0)
        return bool(too_coarse.any()) or not precision.suits_float32(last.shape.state, self.T)

    def resolve(self) -> None:
        """Begins again on finer meshes if the first ones do not resolve the problem, and if the budget allows it."""
        if not self.limit or self.failed:
            return
        first, last = self.levels[0], self.levels[-1]
        wanted, spreads = self.goal.of(last.mean(PAYOFF)), last.shape.values.spreads
        accuracy = float(np.min(np.divide(wanted, spreads, out=np.zeros_like(wanted), where=spreads > 0)))
        find = partial(resolution.needs, self.valued.scheme, accuracy=max(accuracy, _FINEST_ACCURACY))
        self.stiff, need, self._smooth_step = sampling.shared(lambda: find(last.ends), self.valued.settings)
        finest = self.T / need.step * 2 ** (_LEVELS - 1)
        work = 2 * last.work(_FEWEST_RESOLVED) * finest / last.mesh.n
        if need.step < first.mesh.longest_step and (finest > _LARGEST_N or work > (self.budget - self.spent) / 2):
            self.unresolved, need = need, resolution.Need()
        if any(self.stiff) or need.step < first.mesh.longest_step:
            step = min(need.step, first.mesh.longest_step if self._wasted else math.inf)
            self._begin(grids.coarsest(self._times, self.T, self.stiff, 2 * step))

    def _starved_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Tells which values importance sampling may help, and their variance for each path where that is known."""
        last = self.levels[-1]
        values, variance = last.shape.values, last.variance(PAYOFF)
        few = values.constant | [intervals.carriers(values, j) is not None for j in range(last.shape.count)]
        work = last.spent * STUDENT**2 * variance
        slow = work > _LONG * self.goal.of(last.mean(PAYOFF)) ** 2
        return last.thin & (few | slow), np.where(few | self.derivative, np.nan, variance * last.count)

    def try_importance_sampling(self, valued: Valuation, under: Callable[[Proposal], Quantity], given: bool) -> None:
        """Begins again under a proposal for that payoff, if few paths carry the estimate and a pilot finds one.

        If the mesh was `given`, it is not refined.
        """
        if self.failed:
            return
        rare, variances = self._starved_values()
        if self.derivative:  # it has several values for each of the payoff's
            count = valued.payoff.values
            rare, variances = np.asarray(rare.reshape(-1, count).any(0)), variances[:count]
        first, last = self.levels[0], self.levels[-1]
        # The pilot moves only the nodes, so a single exact step would leave the extremes of its bridge out of reach.
        refines = self.limit or (not given and valued.scheme.draws_extremes)
        parts = _power_of_two(max(pilot.KNOTS // first.mesh.n, 1)) if refines else 1
        coarsest = first.mesh.refined(parts)
        mesh = coarsest.refined(2) if self.limit and coarsest.n < _PILOT_STEPS else coarsest
        cost = mesh.n * last.cost / last.steps
        if not rare.any() or _PILOT_RUNS * pilot.PATHS * cost > (self.budget - self.spent) / 2:
            return
        with progress.unseen():
            search = partial(pilot.search, valued, coarsest, mesh, rare, variances)
            self.proposal, paths = sampling.shared(search, valued.settings)
        self.spent, self.cost = self.spent + round(paths * cost), self.cost + paths * mesh.n
        if self.proposal:
            self.quantity = under(self.proposal)
            self._begin(replace(coarsest, n=coarsest.n // 2) if self.limit else coarsest)

    def _begin(self, mesh: Mesh) -> None:
        """Opens the first levels above that mesh; or the one level on it, if the limit is not wanted."""
        self.levels = []
        if self.limit:
            self._open(mesh)
        else:
            self.levels.append(self._level(mesh, None, mesh.n))
        self._drop_what_blew_up()

    def _level(self, mesh: Mesh, coarser: Mesh | None, name: int, count: int = _FIRST_PATHS) -> Level:
        """Levels of different names have independent paths."""
        level = Level(self.quantity, mesh, coarser, self.valued.settings.paths.apart(name), costs.OPEN_ENDED)
        affordable = int((self.budget - self.spent) * _FIRST_SHARE / level.cost)
        self._add(level, min(count, max(_power_of_two(affordable), UNIT)))
        return level

    def _open(self, coarser: Mesh, count: int = _FIRST_PATHS) -> None:
        self.levels.append(self._level(coarser.refined(2), coarser, 2 * coarser.n, count))

    def _add(self, level: Level, count: int) -> None:
        level.add(count)
        self.spent, self.cost = self.spent + round(level.work(count)), self.cost + count * level.steps

    @property
    def rounding(self) -> np.ndarray:
        return estimator.rounding(self.levels[-1])

    def _read(self) -> _Reading:
        if not self.limit:
            alone = Estimator(self.levels, [PAYOFF])
            variances = estimator.variances(self.levels, alone.weights)
            variances[0] = variances[0] + alone.base.doubt[1]
            half = STUDENT * np.sqrt(variances[0]) + self.rounding + alone.base.doubt[0]
            return _Reading(alone, half, np.zeros_like(half), variances, math.nan)
        means = [level.mean(CHANGE) for level in self.levels]
        of_changes = estimator.variances(self.levels, [CHANGE] * len(means))
        rough = self.levels[-1].mesh.longest_step > self._smooth_step
        ways = bias.bounds(bias.Changes(np.array(means), np.array(of_changes)), rough)
        return min(map(self._with, ways), key=lambda reading: reading.half.max())

    def _with(self, left: bias.Bias) -> _Reading:
        best = Estimator.cheapest(self.levels, left.extrapolation)
        variances = estimator.variances(self.levels, best.weights)
        variances[-2:] = variances[-2] + left.variances[0], variances[-1] + left.variances[1]
        variances[self.levels.index(best.base)] += best.base.doubt[1]
        half = left.bound + STUDENT * np.sqrt(np.sum(variances, 0)) + self.rounding + best.base.doubt[0]
        return _Reading(best, half, left.certain, variances, float(left.order[np.argmax(left.bound)]))

    def _surprise(self, reading: _Reading) -> np.ndarray:
        """How far a much finer mesh certainly lies from what the levels foretell. They may all have stepped over a
        narrow feature, or be in tune with a wave, or agree because their steps are too long to see a stiff drift."""
        last, linear = self.levels[-1], getattr(self.valued.scheme.problem, "is_linear", False)
        longest = float(last.mesh.steps(0, last.mesh.n, torch.device("cpu")).max())
        finer = max(_FAR, 0 if linear else math.ceil(self.stiff.end * longest / _RESOLVED))
        self.unchecked = finer > _FAR and finer * last.cost * UNIT > self.budget - self.spent
        finer = _FAR if self.unchecked else finer
        with torch.no_grad():
            far = self._level(last.mesh.refined(finer), last.mesh, last.mesh.n * finer + 1, _FAR_PATHS)
        if far.failed:
            self.levels.append(far)  # as the finest level it is dropped, with all before it, or it is reported
            return np.zeros(())
        gap = abs(far.mean(CHANGE) - last.mean(CHANGE) * (1 - 1 / finer))
        doubt = _SURPRISING * np.sqrt(far.variance(CHANGE) + last.variance(CHANGE))
        return np.nan_to_num(gap - doubt - reading.half).clip(0)

    def _deepen(self) -> bool:
        """Adds a finer level, if it can."""
        last = self.levels[-1]
        if not self.limit or last.mesh.n >= _LARGEST_N or self.spent + 2 * last.work(_FIRST_PATHS) > self.budget:
            return False
        self._open(last.mesh)
        return True

    def _widen(self, candidates: Sequence[Level], doublings: int) -> bool:
        """Adds paths to the first level that can afford them: so many doublings of its last power of two, where Sobol
        points are at their best, and at least a small step."""
        for level in candidates:
            power = _power_of_two(level.count)
            least = power // 4 if power * level.cost >= _LARGE and power >= 4 * UNIT else 2 * power - level.count
            doublings = min(doublings, 1) if level.spent >= _LARGE else doublings
            for count in (max((power << doublings) - level.count, least), least):
                if self.spent + level.work(count) <= self.budget and level.count + count <= MAX_PATHS:
                    self._add(level, count)
                    return True
        return False

    def _drop_what_blew_up(self) -> bool:
        """Replaces the levels on which paths broke down by finer ones. False if no finer ones are left to try."""
        while True:
            failed = [i for i, level in enumerate(self.levels) if level.failed]
            last = self.levels[-1]
            if failed and not last.failed:
                self._wasted += sum(level.spent for level in self.levels[: failed[-1] + 1])
                del self.levels[: failed[-1] + 1]
            elif failed:
                share = last.broken / last.count if last.broken else 1
                count = min(max(_power_of_two(int(_TO_BREAK / share)), 2 * UNIT), _FIRST_PATHS)
                self._wasted += sum(level.work(level.count) for level in self.levels)
                self.levels = [last]
                too_fine = last.mesh.n << _LEVELS > _LARGEST_N or self._wasted > _FOR_BLOW_UPS * self.budget
                if not self.limit or (too_fine and last.mesh.n >= _ALWAYS_TRIED):
                    if last.refusal:
                        raise last.refusal
                    return False
                self._open(last.mesh, count)
                del self.levels[0]
            elif self.limit and len(self.levels) < _LEVELS:
                self._open(last.mesh)
            else:
                return True

    def _sharpen(self, order: float, goal: np.ndarray) -> bool:
        """In a long search, an order that only seems low costs far more than the paths that would tell."""
        if not self.limit or self.spent < _LARGE / 4 or order > _LOW_ORDER:
            return False

        def tells(level: Level) -> bool:
            size = abs(level.mean(CHANGE))
            return bool(((size > goal) & (level.variance(CHANGE) > (_KNOWN * size) ** 2)).any())

        return self._widen([x for x in self.levels[-3:-1] if x.spent < _FOR_THE_ORDER * self.spent and tells(x)], 1)

    def _narrow(self, reading: _Reading, goal: np.ndarray) -> bool:
        """Does what narrows the interval most for its cost. False if nothing that would help can be done."""
        worst = int(np.argmax(excess := reading.half / (goal + 1e-300)))
        if self._sharpen(reading.order, goal):
            return True
        if (reading.certain > _BIAS_SHARE * goal).any():
            if self._deepen():
                return True
            if reading.certain[worst] > reading.half[worst] / 2:
                return False
        # An order that is not known makes the bound costly, and coarse levels show it cheaply.
        starved = [level for level in self.levels if level.spent < _STARVED * self.spent]
        if math.isnan(reading.order) and self._widen(starved, doublings=2):
            return True
        gains = [variance[worst] / level.spent for variance, level in zip(reading.variances, self.levels, strict=True)]
        ranked = [self.levels[i] for i in np.argsort(gains)[::-1] if gains[i] > _WORTHWHILE * max(gains)]
        doublings = 2 if excess[worst] > _FAR_OFF else 1 if excess[worst] > _NEAR else 0
        return self._widen(ranked, doublings) or (not any(gains) and self._deepen())

    @cached_property
    def _unseen_jumps(self) -> jumps.Unseen | None:
        if self.valued.scheme.problem.rarest_jump == math.inf:
            return None
        last = self.levels[-1]
        return sampling.shared(lambda: jumps.unseen(self.valued, last.outputs, self.proposal), self.valued.settings)

    def _unseen(self, value: np.ndarray, paths: int) -> np.ndarray:
        """Gives what jumps that none of so many paths has met may add to each value."""
        if (unseen := self._unseen_jumps) is None:
            return np.zeros_like(value)
        if not self.derivative:
            return unseen.bound(paths)
        # A derivative is taken to lack the same share as the payoff's mean.
        return abs(value) * np.max(unseen.bound(paths) / np.where(unseen.scale > 0, unseen.scale, np.inf))

    def _waits(self, base: Level, value: np.ndarray, goal: np.ndarray) -> bool:
        """Adds paths to the base level if its sample may have missed something rare. False if it adds none."""
        if base.thin.any() and base.count < _LONGEST_SEARCH and self._widen([base], doublings=2):
            return True
        if base.count >= _LONGEST_WAIT:
            return False
        few_jumps = base.count * self.valued.scheme.problem.rarest_jump < _JUMPS_SEEN
        within_reach = min(_LONGEST_WAIT, base.count + (self.budget - self.spent) / base.cost)
        now, at_best = (self._unseen(value, int(paths)) for paths in (base.count, within_reach))
        worth_waiting = ((now > _UNSEEN_SHARE * goal) & (at_best < _UNSEEN_SHARE * goal)).any()
        return bool(few_jumps or worth_waiting) and self._widen([base], doublings=2 if few_jumps else 1)

    def run(self) -> Mean:
        surprise = np.zeros(())
        while self._drop_what_blew_up():
            reading = self._read()
            base, value = reading.estimator.base, reading.estimator.value
            wanted = self.goal.of(value)
            goal = np.maximum(wanted, 2 * self.rounding)
            progress.status(f"± {reading.half.max():.2g} of {wanted.max():.2g}, n up to {self.levels[-1].mesh.n}")
            if self._waits(base, value, goal):
                continue
            if (too_wide := reading.estimator.too_wide(goal)).any():
                return self._finished(reading, surprise)._replace(too_wide=too_wide)
            unseen = self._unseen(value, base.count)
            room = np.sqrt((goal**2 - unseen**2).clip(0))
            goal = np.where(room > _UNSEEN_SHARE * goal, room, goal)  # a bound that leaves less room is warned of
            if (reading.half <= goal).all():
                surprise = self._surprise(reading) if self.limit else surprise
                going_on = self.failed or (surprise.any() and self._deepen())
            else:
                going_on = self._narrow(reading, goal)
            if not going_on:
                return self._finished(reading, surprise)
        alone = Estimator(self.levels, [PAYOFF])
        return alone.finished(np.full_like(alone.value, np.nan), [], alone.in_words(), self.cost)

    def _shortfall(self, reading: _Reading, surprise: np.ndarray) -> list[Caution]:
        """Why the interval is wider than was asked, if it is."""
        wanted, remedy = (
            self.goal.of(value := reading.estimator.value),
            "Raise budget or " + ("rtol" if self.goal.rtol else "tolerance"),
        )
        wide = (half := reading.half + surprise) > wanted
        if need := self.unresolved:
            text = (
                f"The steps do not resolve the problem: {need.cause}, which takes over {self.T / need.step:.2g} steps"
            )
            return [
                Caution("budget", f"{text} a path. The interval may be far from the truth. Raise budget, or shorten T.")
            ]
        if self.goal.rtol and (zero := (abs(value) <= half) & (wide | (wanted == 0))).any():
            text = f"The value cannot be told from zero, to ± {half[zero].max():.2g}, so rtol cannot be met."
            return [Caution("budget", f"{text} If it may be zero, give a tolerance too.")]
        if surprise.any() or (wide & (reading.certain > _BIAS_SHARE * wanted)).any():
            seen = "" if math.isnan(reading.order) else f", where the weak order is about {reading.order:.2f}"
            text = f"The bias could not be bounded within the tolerance by n = {self.levels[-1].mesh.n:,}{seen}."
            return [Caution("budget", f"{text} The interval holds an estimate of it. {remedy}.")]
        if (2 * self.rounding > wanted).any():
            text = f"Rounding may move the value by {self.rounding.max():.2g}, and the interval allows for that."
            return [Caution("precision", f"{text} {precision.remedy(self.levels[-1].paths.dtype)}")]
        if self.unchecked:
            text = "The drift is stiff, and the budget allows no check on steps that are short enough to follow it."
            return [Caution("budget", f"{text} The interval may miss what happens on that scale. Raise budget.")]
        if wide.any():
            text = (
                f"The budget ran out with the interval at ± {half.max():.2g}, short of {wanted[np.argmax(half)]:.3g}."
            )
            return [Caution("budget", f"{text} {remedy}.")]
        return []

    def _finished(self, reading: _Reading, surprise: np.ndarray) -> Mean:
        best, cautions = reading.estimator, self._shortfall(reading, surprise)
        half, wanted = reading.half + surprise, self.goal.of(best.value)
        unseen = self._unseen(best.value, best.base.count)
        if ((np.hypot(half, unseen) > wanted) & (unseen > _UNSEEN_SHARE * wanted)).any():
            text = (
                f"Rare jumps that none of the {best.base.count:,} paths met may add up to {unseen.max():.2g}, and the "
                "interval allows for that. Importance sampling does not make jumps more likely. Raise the tolerance."
            )
            cautions.append(Caution("rare event", text))
        if self.proposal and not self.proposal.complete:
            text = "The rare event can happen in more ways than importance sampling could follow, so the value may lack"
            cautions.append(Caution("rare event", f"{text} some of them. Split the event into parts, and add them up."))
        method = best.in_words() + ", extrapolated" * best.extrapolates
        if self.proposal:
            routes = len(self.proposal.mixture[-1].means)
            method += f", under a change of measure with {routes} shift{'s' * (routes > 1)}"
        return best.finished(np.hypot(half, unseen), cautions, method, self.cost, wanted)


def _power_of_two(count: int) -> int:
    """The largest that is no larger."""
    return 1 << count.bit_length() >> 1
