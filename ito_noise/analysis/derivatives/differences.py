"""Finite differences with common random numbers: their nodes and weights, and the width to begin with."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.answers.quantities import Sample
from ito_noise.analysis.derivatives import parameters, trials
from ito_noise.analysis.derivatives.parameters import Entry
from ito_noise.model import smoothing
from ito_noise.model.equation import Equation
from ito_noise.model.path.statistics import Extreme, sides_of
from ito_noise.paths.mesh import Mesh

# The nodes as shares of the width, for each order, with the outermost last. Their ratios are irrational, so that they
# cannot all be whole periods of a wave. Noise grows fast as a second difference narrows, so that has more nodes.
_R = 2**0.5 - 1
_CENTRAL = {1: (0, _R, -_R, 1, -1), 2: (0, 1 / math.pi, -1 / math.pi, 1.5 * _R, -1.5 * _R, 1, -1)}
_ONE_SIDED = {1: (0, _R / 2, 1 - _R, 1), 2: (0, _R / 2, _R, 0.5**0.5, 1)}

_MOST_CHANGE = 0.8  # of the spread, over the width: the width is then short beside all that shapes the mean
_NEAR_ENOUGH = 2  # a factor by which the width may fall short of that
_FIRST_TRIAL = 2**-30  # of the entry: narrower than the scale of any problem that float64 can resolve
_LEAP = 2**10  # by which a width grows that changes nothing; about one trial path crosses a jump at 1 / _LEAP
_MUCH = 8 * 2**0.5  # smaller is the move that shows whether the change has levelled off; no whole number
_FAINT = 2**-12  # of the spread: a smaller change may be rounding, which does not grow with the move either
_REACH = {1: 1, 2: 2}  # of the outermost nodes, in widths, for each order
_TRIALS = 16
_BLIND = 1 / 4  # of the entry: the first width where the trial paths tell nothing


class Stencil(NamedTuple):
    """Where the problem is evaluated, for the derivative in one entry."""

    width: float
    side: int  # 0 for a central difference; otherwise the sign of the offsets

    def shares(self, order: int) -> np.ndarray:
        return self.side * np.array(_ONE_SIDED[order]) if self.side else np.array(_CENTRAL[order])

    def least_width(self, entry: Entry, order: int, dtype: torch.dtype) -> float:
        """At which rounding still keeps the nodes apart."""
        return entry.resolution(dtype) * (len(self.shares(order)) - 1 if self.side else len(self.shares(order)) // 2)

    def offsets(self, entry: Entry, order: int, dtype: torch.dtype) -> np.ndarray:
        """As the problem sees them when it runs in that dtype."""
        width = max(self.width, self.least_width(entry, order, dtype))
        while True:
            found = np.array([entry.rounded(width * share, dtype) for share in self.shares(order)])
            if len(set(found)) == len(found):
                return found
            width *= 2  # the nodes reach past a power of two, beyond which the numbers are further apart

    def weights(self, offsets: np.ndarray, order: int) -> np.ndarray:
        """Gives the weights of three sums over the nodes.

        The first is the quotient. The second is what its outermost nodes add, which bounds its bias. For a central
        first difference that is the cubic term of the polynomial through the nodes. It vanishes for some widths by
        chance, so the third sum is the quartic term on the same scale. It is zero for the other stencils.
        """
        inner = len(offsets) - (1 if self.side else 2)
        whole, lower = _weights(offsets, order), _weights(offsets[:inner], order)
        quartic = np.zeros(len(offsets))
        if order == 1 and not self.side:
            quartic = _R**2 * abs(offsets).max() ** 3 * _weights(offsets, 4) / math.factorial(4)
        return np.stack([whole, whole - np.pad(lower, (0, len(offsets) - inner)), quartic])

    def narrowed(self, excess: float, order: int) -> "Stencil":
        """For a bias that is too large by this factor. It aims at half of what is allowed."""
        nodes = len(self.shares(order))
        power = nodes - 1 - order if self.side else 2 * (nodes // 2 - 1)  # of the width, in the bound on the bias
        return self._replace(width=self.width / (2 * max(float(excess), 1)) ** (1 / power))


def _weights(offsets: np.ndarray, order: int) -> np.ndarray:
    """Of the derivative at zero of the polynomial through these nodes."""
    scale = abs(offsets).max()
    powers = np.vander(offsets / scale, increasing=True)
    return math.factorial(order) * np.linalg.inv(powers)[order] / scale**order


class _Change(NamedTuple):
    """Of the trial paths, as shares of their spread. Each is the largest among the rows."""

    size: float  # the root mean square
    mean: float  # of the absolute change


def _rows(sample: Sample, size: int) -> Tensor:
    """The payoff's values and the end state."""
    return torch.cat([sample.values.double(), sample.outputs[:size].double()])


def _sides_of_levels(evaluator: Evaluator) -> np.ndarray:
    """Tells on which side the start lies of each level that the payoff compares an extreme with, or times.

    Where the start crosses such a level the mean has a kink, and a difference across it says nothing.
    """
    problem, payoff = evaluator.scheme.problem, evaluator.payoff
    levels = [(k, level) for k, _, level in sides_of(payoff.statistics) if level is not None]
    extremes = {i: x for i, x in enumerate(payoff.statistics, problem.state.size) if isinstance(x, Extreme)}
    reading = smoothing.read_thresholds(payoff, problem, kinks=True) if extremes else None
    if reading:
        levels += [(x.component, level) for place, x in extremes.items() for level in reading.levels.get(place, ())]
    starts = problem.centre.tolist() if isinstance(problem, Equation) else [0.0]
    return np.sign([starts[k] - float(level) for k, level in levels])


class Widths:
    """Finds the scale on which a problem varies with an entry, from how far its trial paths move.

    The search comes from below, so that it cannot step over a period. The entry's size is no guide, as it depends on
    the origin.
    """

    def __init__(self, build: Callable[[], Evaluator], given: Mesh | None, T: float) -> None:
        evaluator = build()
        self.build, self.dtype = build, evaluator.settings.paths.dtype
        self.mesh, sample = trials.first_sound(evaluator, given, T, resolving=True)
        self.size = evaluator.scheme.problem.state.size
        self.sides = _sides_of_levels(evaluator)
        self.usual, self.sound = _rows(sample, self.size), trials.is_sound(sample)

    def _change(self, entry: Entry, offset: float) -> _Change | None:
        """None beyond the edge of the entry's range."""
        try:
            with parameters.moved([entry], [entry.rounded(offset, self.dtype)]):
                moved = self.build()
                sides, sample = _sides_of_levels(moved), trials.drawn(moved, self.mesh)
        except trials.REFUSALS:
            return None
        crosses_a_level = len(sides) != len(self.sides) or (sides * self.sides < 0).any()
        if crosses_a_level or (self.sound and not trials.is_sound(sample)):
            return None
        usual, rows = self.usual.nan_to_num(0, 0, 0), _rows(sample, self.size).nan_to_num(0, 0, 0)
        size = torch.maximum(usual.abs(), rows.abs()).mean(-1)
        spread = torch.where(usual.std(-1) > 0, usual.std(-1), torch.maximum(rows.std(-1), size))
        shares = ((rows - usual).abs() / spread[:, None]).nan_to_num(0)
        return _Change(float(shares.square().mean(-1).max()) ** 0.5, float(shares.mean(-1).max()))

    def _has_levelled_off(self, entry: Entry, offset: float, change: _Change) -> bool:
        """Whether a much smaller move changes the paths nearly as much, as it does beyond the period of a wave."""
        if change.mean < _FAINT or abs(offset) < _MUCH * entry.resolution(self.dtype):
            return False
        smaller = self._change(entry, offset / _MUCH)
        return smaller is not None and _NEAR_ENOUGH * smaller.mean > change.mean

    def _on_one_side(self, entry: Entry, side: int) -> tuple[float, bool]:
        """The width, and whether the edge of the range is what limits it."""
        finest, aim = entry.resolution(self.dtype), _MOST_CHANGE / _NEAR_ENOUGH**0.5
        width = max(_FIRST_TRIAL * (abs(entry.value) or 1), finest)
        narrow, wide, at_edge = 0.0, math.inf, False
        for _ in range(_TRIALS):
            change = self._change(entry, side * width)
            if change is None:
                wide, at_edge, guess = width, True, 0.0
            elif change.size > _MOST_CHANGE:  # across a jump the size grows only like the root of the width
                wide, at_edge, guess = width, False, width * (aim / change.size) ** 2
            elif change.size > _MOST_CHANGE / _NEAR_ENOUGH:
                return width * _MOST_CHANGE / change.size, False
            elif self._has_levelled_off(entry, side * width, change):
                wide, at_edge, guess = width / _MUCH, False, width / _MUCH**2
                narrow = narrow if narrow < guess else 0.0
            else:
                narrow, guess = width, width * (aim / change.size if change.size else _LEAP)
            if wide <= max(_NEAR_ENOUGH**2 * narrow, finest):
                break
            if not narrow < guess < wide:
                guess = math.sqrt(narrow * wide) if narrow else wide / _LEAP
            width = max(guess, finest)
        if math.isinf(wide) or not self.sound:  # the paths do not move, or they tell nothing
            return _BLIND * (abs(entry.value) or 1), False
        return (narrow if at_edge else wide), at_edge

    def stencil(self, entry: Entry, order: int) -> Stencil:
        """A central one, unless the edge of the entry's range is near."""
        side = 1
        width, at_edge = self._on_one_side(entry, side)
        if at_edge:
            (width, at_edge), side = max(((width, at_edge), 1), (self._on_one_side(entry, -1), -1))
        if not width:
            raise InputError(
                f"There is no derivative at {entry.value:g}: the problem is refused, or is not finite, on both sides "
                "of that value. Choose a value inside the parameter's range."
            )
        for share in sorted({_REACH[order], 1, 1 / 2, 1 / 4}, reverse=True):
            reach = share * width
            if all(self._change(entry, sign * reach) is not None for sign in (-1, 1)):
                return Stencil(reach, 0)
        while self._change(entry, side * width) is None and width > entry.resolution(self.dtype):
            width /= 2  # it was extrapolated from a narrower trial, and may lie beyond the other edge
        return Stencil(width, side)
