"""The search for an expectation to a tolerance: which level gets more paths, and when a finer one is added.

docs/tolerance.md has the method. The constants of strategy were tuned on `scripts/benchmark answers`. They change
the time to an answer, and not what its interval means.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise._base.checks import MAX_PATHS, Caution
from ito_noise.analysis.answers import bias, estimator, grids
from ito_noise.analysis.answers.estimator import Estimator
from ito_noise.analysis.answers.levels import CHANGE, PAYOFF, STUDENT, Level
from ito_noise.analysis.answers.means import Mean
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.analysis.samples import intervals, sampling
from ito_noise.backends import costs
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

_FIRST_PATHS = 2**11
_LEVELS = 4  # the fewest that show an order
_LARGEST_N = 2**18
_LAST_TO_BLOW_UP = 2**12  # steps; what still blows up on so many is taken to do so in truth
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

    def __init__(self, quantity: Quantity, mesh: Mesh | None, T: float, goal: Goal) -> None:
        self.quantity, self.valued, self.limit = quantity, quantity.valued, not mesh
        self.goal, self.budget = goal, goal.budget
        self.spent = self.cost = 0
        self.levels: list[Level] = []
        self.rough, self.stiff, self.unchecked = self.limit and grids.is_rough(self.valued.scheme), grids.Pull(), False
        if mesh:
            self.levels.append(self._level(mesh, None, mesh.n))
            return
        times = [time for each in quantity.each(lambda valued: grids.features(valued.scheme, T)) for time in each]
        self._begin(grids.coarsest(times, T, self.stiff))
        if (last := self.levels[-1]).finite and not last.broken:
            self.stiff = sampling.shared(lambda: grids.pull(self.valued.scheme, last.ends, T), self.valued.settings)
        if any(self.stiff):
            self._begin(grids.coarsest(times, T, self.stiff))

    @property
    def lacks_precision(self) -> bool:
        """Whether rounding takes so much of the tolerance that float64 costs less than paths to make room."""
        wanted = self.goal.of(self.levels[-1].mean(PAYOFF))
        return bool(((self.rounding > _ROUNDING_SHARE * wanted) & (wanted > 0)).any())

    @property
    def starves(self) -> bool:
        """Whether a few paths carry the estimate, or so few that the tolerance will take long."""
        if not (last := self.levels[-1]).thin or not last.finite or last.broken:
            return False
        values = last.shape.values
        if any(intervals.constant(values, j) or intervals.carriers(values, j) for j in range(last.shape.count)):
            return True
        excess = STUDENT * np.sqrt(last.variance(PAYOFF)) / (self.goal.of(last.mean(PAYOFF)) + 1e-300)
        return bool(excess.max() > math.sqrt(_LONG / last.spent))

    def _begin(self, coarsest: Mesh) -> None:
        self.levels = []
        for i in range(_LEVELS):
            self._open(coarsest.refined(2**i))

    def _level(self, mesh: Mesh, coarser: Mesh | None, name: int, count: int = _FIRST_PATHS) -> Level:
        """Levels of different names have independent paths."""
        level = Level(self.quantity, mesh, coarser, self.valued.settings.paths.apart(name), costs.OPEN_ENDED)
        affordable = int((self.budget - self.spent) * _FIRST_SHARE / level.cost)
        self._add(level, min(count, max(_power_of_two(affordable), UNIT)))
        return level

    def _open(self, coarser: Mesh) -> None:
        self.levels.append(self._level(coarser.refined(2), coarser, 2 * coarser.n))

    def _add(self, level: Level, count: int) -> None:
        level.add(count)
        self.spent, self.cost = self.spent + count * level.cost, self.cost + count * level.steps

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
        ways = bias.bounds(bias.Changes(np.array(means), np.array(of_changes)), self.rough)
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
        gap = abs(far.mean(CHANGE) - last.mean(CHANGE) * (1 - 1 / finer))
        doubt = _SURPRISING * np.sqrt(far.variance(CHANGE) + last.variance(CHANGE))
        return np.nan_to_num(gap - doubt - reading.half).clip(0)

    def _deepen(self) -> bool:
        """Adds a finer level, if it can."""
        last = self.levels[-1]
        if not self.limit or last.mesh.n >= _LARGEST_N or self.spent + 2 * _FIRST_PATHS * last.cost > self.budget:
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
                if self.spent + count * level.cost <= self.budget and level.count + count <= MAX_PATHS:
                    self._add(level, count)
                    return True
        return False

    def _drop_what_blew_up(self) -> bool:
        """Coarse meshes may blow up where finer ones do not. False if no finer ones are left to try."""
        while bad := [i for i, level in enumerate(self.levels) if level.broken or not level.finite]:
            while len(self.levels) <= bad[-1] + _LEVELS:
                if self.levels[-1].mesh.n >= _LAST_TO_BLOW_UP or not self._deepen():
                    self.levels = [self.levels[bad[-1]]]
                    return False
            del self.levels[: bad[-1] + 1]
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

    def run(self) -> Mean:
        surprise = np.zeros(())
        while self._drop_what_blew_up():
            wanted = self.goal.of((reading := self._read()).estimator.value)
            base, goal = reading.estimator.base, np.maximum(wanted, 2 * self.rounding)
            progress.status(f"± {reading.half.max():.2g} of {wanted.max():.2g}, n up to {self.levels[-1].mesh.n}")
            if base.thin and base.count < _LONGEST_SEARCH and self._widen([base], doublings=2):
                continue
            few_jumps = base.count * self.valued.scheme.problem.rarest_jump < _JUMPS_SEEN
            if few_jumps and base.count < _LONGEST_WAIT and self._widen([base], doublings=2):
                continue
            if (too_wide := reading.estimator.too_wide(goal)).any():
                return self._finished(reading, surprise)._replace(too_wide=too_wide)
            if (reading.half <= goal).all():
                going_on = self.limit and (surprise := self._surprise(reading)).any() and self._deepen()
            else:
                going_on = self._narrow(reading, goal)
            if not going_on:
                return self._finished(reading, surprise)
        alone = Estimator(self.levels, [PAYOFF])
        unknown = np.full_like(alone.value, np.nan)
        return self._finished(_Reading(alone, unknown, unknown, [], math.nan), np.zeros(()))

    def _shortfall(self, reading: _Reading, surprise: np.ndarray) -> list[Caution]:
        """Why the interval is wider than was asked, if it is."""
        wanted, remedy = (
            self.goal.of(value := reading.estimator.value),
            "Raise budget or " + ("rtol" if self.goal.rtol else "tolerance"),
        )
        wide = (half := reading.half + surprise) > wanted
        if self.goal.rtol and (zero := (abs(value) <= half) & (wide | (wanted == 0))).any():
            text = f"The value cannot be told from zero, to ± {half[zero].max():.2g}, so rtol cannot be met."
            return [Caution("budget", f"{text} If it may be zero, give a tolerance too.")]
        if surprise.any() or (wide & (reading.certain > _BIAS_SHARE * wanted)).any():
            seen = "" if math.isnan(reading.order) else f", where the weak order is about {reading.order:.2f}"
            text = f"The bias could not be bounded within the tolerance by n = {self.levels[-1].mesh.n:,}{seen}."
            return [Caution("budget", f"{text} The interval holds an estimate of it. {remedy}.")]
        if (2 * self.rounding > wanted).any():
            text = f"Rounding may move the value by {self.rounding.max():.2g}, and the interval allows for that."
            return [Caution("precision", f"{text} For this tolerance use dtype=torch.float64, or a smaller scale.")]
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
        method = reading.estimator.in_words() + ", extrapolated" * (reading.estimator.extrapolates)
        return reading.estimator.finished(
            reading.half + surprise, self._shortfall(reading, surprise), method, self.cost
        )


def _power_of_two(count: int) -> int:
    """The largest that is no larger."""
    return 1 << count.bit_length() >> 1
