"""An expectation to a tolerance, from Sobol points, levels and extrapolation. docs/tolerance.md has the method."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise._base.checks import MAX_PATHS, Caution
from ito_noise.analysis.answers.levels import Level
from ito_noise.analysis.answers.means import Mean, Valuation
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.backends.costs import SMALL_WORK
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

_STUDENT = 2.04  # the 97.5% quantile for 32 groups
_FIRST_PATHS = 2**11
_LEVELS = 4  # the fewest that show an order
_LARGEST_N = 2**18
_LONGEST_SEARCH = 2**21  # paths, for an event that none has reached so far
_LARGE = 2**25  # path-steps, beyond which a level is not doubled lightly
_FAR = 24  # times finer than the finest level is the mesh that checks it; not a power of two

Weights = list[tuple[float, float]]  # for each level: of the payoff's mean, and of the change's


class _Bias(NamedTuple):
    again: float  # the share of the last change that is added once more
    bound: np.ndarray  # on the bias that is then left
    certain: np.ndarray  # the part of the bound which more paths will not remove
    shares: tuple[np.ndarray | float, np.ndarray]  # of the last two levels, in the bound's variance
    order: np.ndarray


class _Reading(NamedTuple):
    weights: Weights
    value: np.ndarray
    half: np.ndarray  # the interval's half-width
    certain: np.ndarray
    shares: list[np.ndarray]  # of each level, in the variance that matters
    order: float


class Search:
    """With a mesh, the expectation on that mesh. Without one, the limit as the steps go to zero."""

    def __init__(self, valued: Valuation, mesh: Mesh | None, T: float, tolerance: float, budget: float) -> None:
        self.valued, self.mesh, self.T, self.tolerance, self.budget = valued, mesh, T, tolerance, budget
        self.spent = self.cost = 0
        self.levels: list[Level] = []
        for n in [mesh.n] if mesh else [4 << i for i in range(_LEVELS)]:
            self._open(n)

    def _level(self, n: int, ratio: int | None) -> Level:
        paths = self.valued.settings.paths.apart(n + (ratio == _FAR))
        level = Level(self.valued, self.mesh or Mesh(n, self.T), ratio, paths, SMALL_WORK + 1)
        affordable = int((self.budget - self.spent) / 8 / level.cost)
        self._add(level, min(_FIRST_PATHS // (4 if ratio == _FAR else 1), max(1 << affordable.bit_length() >> 1, UNIT)))
        return level

    def _add(self, level: Level, count: int) -> None:
        level.add(count)
        self.spent, self.cost = self.spent + count * level.cost, self.cost + count * level.steps

    def _open(self, n: int) -> None:
        self.levels.append(self._level(n, None if self.mesh else 2))

    @property
    def rounding(self) -> np.ndarray:
        """What the working precision may do to the values: some last bits of the payoff, and of the state under it."""
        shape = self.levels[-1].shape
        assert shape is not None
        sizes = shape.scale * np.hypot(shape.mean, np.sqrt(shape.squares / shape.count))
        k, eps = len(sizes) // 3, torch.finfo(self.valued.settings.paths.dtype).eps
        return 8 * eps * (sizes[:k] + abs(shape.scale * shape.mean)[2 * k : 3 * k])

    def _variances(self, weights: Weights) -> list[np.ndarray]:
        """A change may be zero on nearly all paths, as a digital's is. So two more of its size are allowed for."""
        k = len(self.levels[0].means[0])
        shapes = [level.shape for level in self.levels if level.shape]
        seen = [(x.scale**2 * x.fourths / np.maximum(x.squares, 1e-300))[k : 2 * k] for x in shapes]
        sizes = [each + (each == 0) * np.max(seen, 0) for each in seen]
        return [
            level.variance(a, b) + 2 * size * (b / level.count) ** 2 if a or b else np.zeros(k)
            for level, size, (a, b) in zip(self.levels, sizes, weights, strict=True)
        ]

    def _weights(self, again: float) -> Weights:
        """The payoff on a base level, the changes above it, and a share of the last change again, which extrapolates.
        The base is the one that promises the least work."""
        count = len(self.levels)
        options: list[Weights] = [
            [(i == base, (i > base) + again * (i == count - 1)) for i in range(count)]
            for base in reversed(range(count))
        ]

        def work(weights: Weights) -> float:
            pairs = zip(self._variances(weights), self.levels, strict=True)
            return sum(math.sqrt(variance.max() * level.count * level.cost) for variance, level in pairs)

        return min(options, key=work)

    def _order(self, changes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For each value, the weak order on the finest two levels whose changes stand clear of zero; NaN if none do."""
        clear, order = abs(changes) > 5 * errors, np.full(changes.shape[1], np.nan)
        for i in range(1, len(changes)):
            with np.errstate(all="ignore"):
                ratio = changes[i - 1] / changes[i]
                doubt = 2 * np.hypot(*(errors[i - 1 : i + 1] / changes[i - 1 : i + 1])) / math.log(2)
                found = np.log2(np.maximum(ratio, 1e-3))
                found += np.clip(1 - found, -doubt, doubt) * (doubt < 0.3)
            order = np.where(clear[i - 1] & clear[i], found, order)
        return order

    def _bias(self) -> _Bias:
        changes = np.array([level.mean(0, 1) for level in self.levels])
        variances = np.array(self._variances([(0, 1)] * len(changes)))
        order = self._order(changes, np.sqrt(variances))
        rests, doubts = 2 * changes[1:] - changes[:-1], np.sqrt(4 * variances[1:] + variances[:-1])
        sure = np.maximum(abs(rests) - 3 * doubts, 0)  # we look many times, so two would be passed by chance
        if ((order > 1.1) & (order < 2)).all():
            # Terms in 1/n and 1/n² of one sign: the changes to come add up to between a third and all of the last.
            last = abs(changes[-1]) - 3 * np.sqrt(variances[-1])
            certain = np.max([last, sure[-1], sure[-2] / 4, sure[-3] / 16], 0) / 3
            return _Bias(2 / 3, np.maximum(abs(changes[-1]) / 3, certain), certain, (0, variances[-1] / 9), order)
        # If the changes fall like n^(−order), the bias that is left is rests[-1] / (2^order − 1). At order one
        # the leading term is gone, and the rest falls at least like n^(−3/2).
        regular = abs(order - 1) < 0.1
        factor = np.where(regular, 0.55, np.maximum(1 / (2 ** np.nan_to_num(order, nan=0.7).clip(0.25) - 1), 0.55))
        # One rest may be small by chance, so those before it count too, as fast as they can be expected to fall.
        falls = np.where(regular | np.isnan(order), 4, 2 ** np.nan_to_num(order).clip(0.25, 2))
        certain = factor * np.max([sure[-1], sure[-2] / falls, sure[-3] / falls**2 * ~regular], 0)
        shares = factor**2 * variances[-2], 4 * factor**2 * variances[-1]
        return _Bias(1, np.maximum(factor * abs(rests[-1]), certain), certain, shares, order)

    def _read(self) -> _Reading:
        found = None if self.mesh else self._bias()
        weights = self._weights(found.again) if found else [(1.0, 0.0)]
        value = np.sum([level.mean(*each) for level, each in zip(self.levels, weights, strict=True)], 0)
        shares, bias, certain, order = self._variances(weights), 0 * value, 0 * value, np.array([math.nan])
        if found:
            bias, certain, order = found.bound, found.certain, found.order
            shares[-2:] = shares[-2] + found.shares[0], shares[-1] + found.shares[1]
        half = bias + _STUDENT * np.sqrt(np.sum(shares, 0)) + self.rounding
        return _Reading(weights, value, half, certain, shares, float(order[np.argmax(bias)]))

    def _surprise(self, reading: _Reading) -> np.ndarray:
        """How far a much finer mesh certainly lies from what the levels foretell. They may all have stepped over a
        narrow feature, or be in tune with a wave."""
        last = self.levels[-1]
        with torch.no_grad():
            far = self._level(last.mesh.n * _FAR, _FAR)
        gap = abs(far.mean(0, 1) - last.mean(0, 1) * (1 - 1 / _FAR))
        return np.nan_to_num(gap - 4.5 * np.sqrt(far.variance(0, 1) + last.variance(0, 1)) - reading.half).clip(0)

    def _deepen(self) -> bool:
        last = self.levels[-1]
        if self.mesh or last.mesh.n >= _LARGEST_N or self.spent + 2 * _FIRST_PATHS * last.cost > self.budget:
            return False
        self._open(2 * last.mesh.n)
        return True

    def _widen(self, candidates: Sequence[Level], times: int) -> bool:
        """To so many times the last power of two, where Sobol points are at their best; or with 1, by a quarter."""
        for level in candidates:
            power = 1 << level.count.bit_length() - 1
            least = power // 4 if power * level.cost >= _LARGE and power >= 4 * UNIT else 2 * power - level.count
            for count in (max(power * times - level.count, least), least):
                if self.spent + count * level.cost <= self.budget and level.count + count <= MAX_PATHS:
                    self._add(level, count)
                    return True
        return False

    def _usable(self) -> bool:
        """Coarse meshes may blow up where finer ones do not, and are then dropped."""
        while bad := [i for i, level in enumerate(self.levels) if level.broken or not np.isfinite(level.means).all()]:
            while len(self.levels) <= bad[-1] + _LEVELS:
                if self.levels[-1].mesh.n >= 2**12 or not self._deepen():
                    self.levels = [self.levels[bad[-1]]]
                    return False
            del self.levels[: bad[-1] + 1]
        return True

    def run(self) -> Mean:
        surprise: np.ndarray | float = 0.0
        while self._usable():
            reading = self._read()
            goal = np.maximum(self.tolerance, 2 * self.rounding)
            worst = int(np.argmax(reading.half / goal))
            excess = float(reading.half[worst] / goal[worst])
            progress.status(f"± {reading.half[worst]:.2g} of {self.tolerance:g}, n up to {self.levels[-1].mesh.n}")
            base = next(level for level, (a, _) in zip(self.levels, reading.weights, strict=True) if a)
            if base.thin and base.count < _LONGEST_SEARCH and self._widen([base], 4):
                continue
            if excess <= 1:
                if not self.mesh and np.any(surprise := self._surprise(reading)) and self._deepen():
                    continue
                return self._result(reading, base, surprise)
            if (reading.certain > 0.4 * goal).any():
                if self._deepen():
                    continue
                if reading.certain[worst] > reading.half[worst] / 2:
                    return self._result(reading, base, surprise)
            # An order that is not known makes the bound costly, and coarse levels show it cheaply.
            starved = [level for level in self.levels if 128 * level.count * level.cost < self.spent]
            if math.isnan(reading.order) and self._widen(starved, 4):
                continue
            gains = [
                share[worst] / (level.count * level.cost)
                for share, level in zip(reading.shares, self.levels, strict=True)
            ]
            ranked = [self.levels[i] for i in np.argsort(gains)[::-1] if gains[i] > max(gains) / 8]
            if not self._widen(ranked, 4 if excess > 4 else 2 if excess > 1.4 else 1) and (
                any(gains) or not self._deepen()
            ):
                return self._result(reading, base, surprise)
        (level,) = self.levels
        unknown = np.full(len(level.means[0]), np.nan)
        return self._result(_Reading([(1, 0)], unknown, unknown, unknown, [], math.nan), level, 0.0)

    def _result(self, reading: _Reading, base: Level, surprise: np.ndarray | float) -> Mean:
        half = reading.half + surprise
        cautions = []
        if np.any(surprise) or ((half > self.tolerance) & (reading.certain > 0.4 * self.tolerance)).any():
            seen = "" if math.isnan(reading.order) else f", where the weak order is about {reading.order:.2f}"
            text = f"The bias could not be bounded within the tolerance by n = {self.levels[-1].mesh.n:,}{seen}."
            cautions.append(
                Caution("budget", f"{text} The interval holds an estimate of it. Raise budget or tolerance.")
            )
        elif (2 * self.rounding > self.tolerance).any():
            text = f"Rounding may move the value by {self.rounding.max():.2g}, and the interval allows for that."
            cautions.append(
                Caution("precision", f"{text} For this tolerance use dtype=torch.float64, or a smaller scale.")
            )
        elif (half > self.tolerance).any():
            text = f"The budget ran out with the interval at ± {half.max():.2g}, short of {self.tolerance:g}."
            cautions.append(Caution("budget", f"{text} Raise budget or tolerance."))
        means = [Estimate(x, x - h, x + h) for x, h in zip(reading.value.tolist(), half.tolist(), strict=True)]
        used = [level for level, each in zip(self.levels, reading.weights, strict=True) if any(each)]
        method = "Sobol points" if base.paths.sobol else "random paths"
        method += f" on {len(used)} levels from n = {base.mesh.n}" * (len(used) > 1) + ", extrapolated" * (
            not self.mesh
        )
        return finished(self.valued, self.levels, reading.weights, means, cautions, method, self.cost)


def finished(
    valued: Valuation,
    levels: Sequence[Level],
    weights: Weights,
    means: list[Estimate],
    cautions: list[Caution],
    method: str,
    cost: int,
) -> Mean:
    base = next(level for level, (a, _) in zip(levels, weights, strict=True) if a)
    assert base.shape is not None
    valued.settings = valued.settings.having(base.paths, 0, base.count)
    overflows = sum(level.overflows for level in levels)
    shape = replace(
        base.shape,
        not_finite=base.shape.not_finite + (not np.isfinite(base.means).all()) * ~base.shape.not_finite.any(),
    )
    means, judged = valued.judged(means, shape, base.mesh, min(base.broken, base.count), overflows)
    total = sum((a * x.sums[0] + b * x.sums[1]).sum(-1) / x.count for x, (a, b) in zip(levels, weights, strict=True))
    differentiable = total.to(base.paths.device) if isinstance(total, torch.Tensor) and total.requires_grad else 0.0
    paths = sum(level.count for level in levels)
    return Mean(
        valued.packed(means, differentiable),
        means,
        judged + cautions,
        base.fine.backend,
        levels[-1].mesh.n,
        paths,
        method,
        cost,
    )


def on_sobol_points(valued: Valuation, mesh: Mesh) -> Mean:
    """For a given mesh and number of paths."""
    paths = valued.settings.paths
    level = Level(valued, mesh, None, paths, paths.count * mesh.n)
    level.add(-(-paths.count // UNIT) * UNIT)
    ends = zip(level.mean(1, 0).tolist(), (_STUDENT * np.sqrt(level.variance(1, 0))).tolist(), strict=True)
    means = [Estimate(x, x - half, x + half) for x, half in ends]
    return finished(valued, [level], [(1, 0)], means, [], "Sobol points", level.count * mesh.n)
