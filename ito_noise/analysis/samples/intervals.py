"""95% intervals for means, errors and fitted slopes. docs/statistics.md gives the methods and their coverage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import numpy as np
from torch import Tensor
from typing_extensions import TypeVar

from ito_noise._base.checks import Caution
from ito_noise._base.types import Scalar
from ito_noise.analysis.samples.moments import Moments

_Number = TypeVar("_Number", bound=Scalar, default=float)


@dataclass(frozen=True)
class Estimate(Generic[_Number]):
    """A value, and the ends low and high of its 95% interval. They are floats; or tensors of shape (k,), for a
    payoff of k values. A value that carries a gradient is a tensor too.

    >>> print(Estimate(0.5, 0.25, 0.75))
    0.5 [0.25, 0.75]
    """

    value: _Number
    low: _Number
    high: _Number

    def __str__(self) -> str:
        return "\n".join(written(each.value, each.low, each.high) for each in separate(self))

    def __float__(self) -> float:
        return float(self.value.detach() if isinstance(self.value, Tensor) else self.value)

    def __neg__(self: "Estimate") -> "Estimate":
        return Estimate(-self.value, -self.high, -self.low)


ON_A_MESH = "The interval leaves out the bias of the steps. To include it, give a tolerance and no n."


@dataclass(frozen=True, eq=False)
class OnMesh(Estimate[Scalar]):
    """An `Estimate` for the steps that were given, whose interval leaves out their bias."""

    def __str__(self) -> str:
        return f"{super().__str__()}  ({ON_A_MESH})"


@dataclass(frozen=True)
class Answer(Estimate[Scalar]):
    """An `Estimate` to a tolerance, with what was chosen for it.

    n: the steps of the finest mesh. paths: on all meshes together. method: in words. cost: in path-steps.
    """

    n: int
    paths: int
    method: str
    cost: int
    _biased: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        chosen = f"{self.method}; n = {self.n:,}, {self.paths:,} paths, {self.cost:.2g} path-steps"
        return f"{super().__str__()}  ({chosen}{f'. {ON_A_MESH}' * self._biased})"


def separate(estimate: Estimate[_Number]) -> list[Estimate]:
    """One estimate of floats for each of its values."""
    parts = (estimate.value, estimate.low, estimate.high)
    columns = (x.detach().flatten().tolist() if isinstance(x, Tensor) else [x] for x in parts)
    return [Estimate(*each) for each in zip(*columns, strict=True)]


def digits(value: float, low: float, high: float, least: int = 4) -> int:
    """How many significant digits show two of the interval's half-width."""
    ratio = 2 * abs(value) / (high - low) if high > low else 0
    return min(max(least, math.ceil(math.log10(ratio)) + 2), 17) if 0 < ratio < math.inf else least


def written(value: float, low: float, high: float) -> str:
    shown = digits(value, low, high)
    return f"{value:.{shown}g} [{low:.{shown}g}, {high:.{shown}g}]"


TAIL = 0.025  # the chance that the truth lies beyond one end of an interval
FEW_HITS = 10  # a sample that so few paths carry supports no conclusion
UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def _quantile(moments: Moments, j: int) -> float:
    """Student's quantile, with as few degrees of freedom as the sample's kurtosis leaves its variance."""
    from scipy.special import stdtrit

    excess = moments.fourths[j] / moments.squares[j] ** 2 - 1 / moments.count if moments.squares[j] > 1e-150 else 0
    return float(stdtrit(min(moments.count - 1, 2 / max(excess, 1e-12)), 1 - TAIL))


def mean(moments: Moments, j: int) -> Estimate:
    """E e, or (E |e|^r)^(1/r), by the skewness-removing transformation of Hall (1992)."""
    if moments.not_finite[j]:
        return UNKNOWN
    count, centre = moments.count, float(moments.mean[j])
    if count < 2:
        ends = [-math.inf, math.inf]
    elif moments.squares[j] < 1e-150:
        ends = [centre, centre]
    else:
        error = math.sqrt(moments.squares[j] / (count - 1) / count)
        skew = moments.cubes[j] / moments.squares[j] ** 1.5  # of the mean
        ends = []
        for z in (_quantile(moments, j), -_quantile(moments, j)):
            root = math.cbrt(1 + skew * (z - skew / 6))
            ends.append(centre - error * 3 * (z - skew / 6) / (root * root + root + 1))
    values = [y if moments.r is None else max(y, 0.0) ** (1 / moments.r) for y in (centre, *ends)]
    return Estimate(*(float(y * moments.scale[j]) for y in values))


def size(moments: Moments, j: int) -> Estimate:
    """The absolute value of `mean`. Its interval starts at 0 if that of the mean contains 0."""
    signed = mean(moments, j)
    signed = -signed if signed.value < 0 else signed
    return signed if not signed.low < 0 else Estimate(signed.value, 0.0, max(signed.high, -signed.low))


def stopping(moments: Moments, j: int) -> tuple[float, float]:
    """How much further down and up the interval of `size` must reach, if paths were added until it looked narrow.

    Such sampling tends to stop where a signed mean is too large, by about twice its variance over itself; and where a
    heavy tail is still under-represented, so we allow for three more paths like the largest.
    """
    centre, count, power = abs(float(moments.mean[j])), moments.count, 1 / (moments.r or 1)
    down = min(2 * moments.squares[j] / count**2 / centre, centre) if centre and moments.r is None else 0
    return float(moments.scale[j] * down), float(moments.scale[j] * ((centre + 3 / count) ** power - centre**power))


class Logs(NamedTuple):
    """The logarithms of several sizes, with their covariance by the delta method."""

    values: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray  # in a fit
    quantile: float

    @classmethod
    def from_moments(cls, moments: Moments, columns: Sequence[int]) -> "Logs":
        means, power = moments.mean[columns], moments.r or 1
        values = np.log(np.abs(means)) / power + np.log(moments.scale[columns])
        covariance = moments.products[np.ix_(columns, columns)] / np.outer(means, means)
        covariance /= (moments.count - 1) * moments.count * power**2
        quantile = max(_quantile(moments, j) for j in columns)
        if moments.r and any((carriers(moments, j) or FEW_HITS) < FEW_HITS / 2 for j in columns):
            # A path or two make the points move together, and their covariance then looks far too small.
            apart = [math.log(size(moments, j).high / size(moments, j).value) / quantile for j in columns]
            covariance = np.diag(np.maximum(np.square(apart), np.diag(covariance)))
        # Weak errors are known far less well as they shrink, so they are weighted. Strong ones are known about equally.
        weights = 1 / (np.diag(covariance) + 1e-12) if moments.r is None else np.ones(len(columns))
        return cls(values, covariance, weights, quantile)

    @classmethod
    def apart(cls, parts: Sequence["Logs"]) -> "Logs":
        """Of single sizes that were measured on different paths."""
        values, variances, weights = np.array([(x.values[0], x.covariance[0, 0], x.weights[0]) for x in parts]).T
        return cls(values, np.diag(variances), weights, max(each.quantile for each in parts))

    def fit(self, n: Sequence[int], part: slice = slice(None)) -> np.ndarray:
        """The combination of the values that is their slope against log n, over a part of the points."""
        weights = np.zeros(len(n))
        weights[part] = self.weights[part]
        x = np.log(n) - np.average(np.log(n), weights=weights)
        return weights * x / (weights * x * x).sum()

    def estimate(self, combination: np.ndarray) -> Estimate:
        value = float(combination @ self.values)
        half = self.quantile * math.sqrt(max(combination @ self.covariance @ combination, 0))
        return Estimate(value, value - half, value + half)


def constant(moments: Moments, j: int) -> bool:
    """Whether all of several paths gave the same finite value."""
    return bool(moments.constant[j])


def unseen(count: int) -> float:
    """How likely an event may be that none of so many paths met: the upper end of its 95% interval."""
    return -math.expm1(math.log(TAIL) / count)


def no_spread(what: str, count: int, size: float) -> Caution:
    return Caution(
        "rare event",
        f"{what} was the same on all {count:,} paths, which proves little: an event that none of them reached may "
        f"have a probability of up to {unseen(count):.2g}. The interval supposes that it changes the value by up to "
        f"{size:.3g}. If there can be such an event, use more paths.",
    )


def carriers(moments: Moments, j: int) -> float | None:
    """The effective number of paths, (Σ e²)² / Σ e⁴ for r = 2, if it is too small for the interval to be trusted."""
    count, squares = moments.count, moments.squares[j]
    if moments.not_finite[j] or squares < 1e-150:
        return None
    if moments.r is None:
        effective = squares**2 / moments.fourths[j]
    else:
        total = count * moments.mean[j]
        effective = total**2 / (squares + total * moments.mean[j])
    return float(effective) if effective < min(100 if moments.r else 25, max(count / 20, 5)) else None


def few_paths(effective: float, count: int, where: str = "") -> Caution:
    return Caution(
        "heavy tails",
        f"A few paths carry the estimate{where}: in effect {effective:.0f} of {count:,}. "
        "With such heavy tails the interval misses more often than 5%, and an event of probability "
        f"{unseen(count):.2g} may not have been met at all; use more paths.",
    )
