"""95% intervals for means, errors and fitted slopes. docs/methods.md gives the methods."""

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


class _HowFound:
    """What an estimate may tell of how it was found. It takes no part in comparisons, nor in `astuple`."""

    method: str = ""
    n: int | None = None
    paths: int | None = None
    cost: int | None = None
    step: float | None = None
    burn_in: float | None = None
    length: float | None = None
    effective_sample_size: float | None = None


@dataclass(frozen=True)
class Estimate(_HowFound, Generic[_Number]):
    """A value, and the ends low and high of its 95% confidence interval. They are floats; or tensors of shape (k,),
    for a payoff of k values. A value that carries a gradient is a tensor too.

    The result of `expectation` or `sensitivity` also tells how it was found. Where these do not apply they are None,
    and method is empty.

    method: in words. n: the steps of the finest mesh. paths: on all meshes together. cost: in path-steps.
    step, burn_in, length, effective_sample_size: those of the chains, for T = ∞.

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

    def _chosen(self) -> str:
        return f"n = {self.n:,}, {self.paths:,} paths"

    def __str__(self) -> str:
        chosen = f"{self.method}; {self._chosen()}, {self.cost:.2g} path-steps"
        if self._biased:
            chosen += f". {ON_A_MESH}"
        return f"{super().__str__()}  ({chosen})"


@dataclass(frozen=True, kw_only=True)
class LongRunAnswer(Answer):
    """An `Answer` for T = ∞, where n counts the steps in a unit of time and the paths are independent chains.

    step: the shortest that was taken. burn_in: the time that was left out. length: the time of a chain after that.
    effective_sample_size: the number of independent draws that the chains with that step are worth.
    """

    step: float
    burn_in: float
    length: float
    effective_sample_size: float

    def _chosen(self) -> str:
        chains = f"{self.paths:,} paths"
        if self.burn_in:
            chains = f"burn-in {self.burn_in:.3g}, {self.paths:,} chains of length {self.length:.3g}"
            chains += f", effective sample size {self.effective_sample_size:.2g}"
        return f"step {self.step:.3g}, {chains}"


def found_by(estimate: Estimate[Scalar], **how: object) -> Estimate[Scalar]:
    """Notes on a new estimate how it was found."""
    vars(estimate).update(how)
    return estimate


def separate(estimate: Estimate[_Number]) -> list[Estimate]:
    """Splits an estimate into one estimate of floats for each of its values."""
    parts = (estimate.value, estimate.low, estimate.high)
    columns = (x.detach().flatten().tolist() if isinstance(x, Tensor) else [x] for x in parts)
    return [Estimate(*each) for each in zip(*columns, strict=True)]


def digits(value: float, low: float, high: float, least: int = 4) -> int:
    """Tells how many significant digits of the value show two digits of the interval's half-width."""
    ratio = 2 * abs(value) / (high - low) if high > low else 0
    return min(max(least, math.ceil(math.log10(ratio)) + 2), 17) if 0 < ratio < math.inf else least


def written(value: float, low: float, high: float) -> str:
    shown = digits(value, low, high)
    return f"{value:.{shown}g} [{low:.{shown}g}, {high:.{shown}g}]"


TAIL = 0.025  # the chance that the truth lies beyond one end of an interval
FEW_HITS = 10  # a smaller effective sample size supports no conclusion
# Two estimates contradict each other if they are so many standard errors apart. Chance gives that once in 150,000
# times, which leaves room for standard errors that few paths and heavy tails make uncertain.
CONTRADICTION = 4.5
_NO_VARIANCE = 1e-150  # a smaller sum of squares would underflow when it is squared
UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def for_many(errors: float, count: int) -> float:
    """Widens a limit in standard errors, so that chance passes it as rarely in any of so many tests as in one."""
    return math.sqrt(errors**2 + 2 * math.log(count))


def _quantile(moments: Moments, j: int) -> float:
    """Gives Student's quantile, with as few degrees of freedom as the sample's kurtosis leaves its variance."""
    from scipy.special import stdtrit

    # A chi-squared variable with ν degrees of freedom has the relative variance 2 / ν (Satterthwaite, 1946).
    relative_variance = 0.0
    if moments.squares[j] > _NO_VARIANCE:
        relative_variance = moments.fourths[j] / moments.squares[j] ** 2 - 1 / moments.count
    degrees = min(moments.count - 1, 2 / max(relative_variance, 1e-12))
    return float(stdtrit(degrees, 1 - TAIL))


def mean(moments: Moments, j: int) -> Estimate:
    """Estimates E e, or (E |e|^r)^(1/r), for quantity j.

    The interval inverts the cubic transformation of P. Hall, On the removal of skewness by transformation (1992).
    """
    if moments.not_finite[j]:
        return UNKNOWN
    count, centre = moments.count, float(moments.mean[j])
    if count < 2:
        ends = [-math.inf, math.inf]
    elif moments.squares[j] < _NO_VARIANCE:
        ends = [centre, centre]
    else:
        error = math.sqrt(moments.squares[j] / (count - 1) / count)
        skew = moments.cubes[j] / moments.squares[j] ** 1.5  # of the mean
        quantile, ends = _quantile(moments, j), []
        for z in (quantile, -quantile):
            root = math.cbrt(1 + skew * (z - skew / 6))
            ends.append(centre - error * 3 * (z - skew / 6) / (root * root + root + 1))
    values = [y if moments.r is None else max(y, 0.0) ** (1 / moments.r) for y in (centre, *ends)]
    return Estimate(*(float(y * moments.scale[j]) for y in values))


def size(moments: Moments, j: int) -> Estimate:
    """Estimates the absolute value of `mean`. Its interval starts at 0 if that of the mean contains 0."""
    signed = mean(moments, j)
    signed = -signed if signed.value < 0 else signed
    if signed.low < 0:
        return Estimate(signed.value, 0.0, max(signed.high, -signed.low))
    return signed


def stopping(moments: Moments, j: int) -> tuple[float, float]:
    """Tells how much further down and up the interval of `size` must reach, if sampling stopped once it was narrow.

    Such sampling tends to stop where a signed mean is too large, by about twice its variance over itself; and where a
    heavy tail is still under-represented, so we allow for three more paths like the largest.
    """
    centre, count, power = abs(float(moments.mean[j])), moments.count, 1 / (moments.r or 1)
    down = min(2 * moments.squares[j] / count**2 / centre, centre) if centre and moments.r is None else 0
    up = (centre + 3 / count) ** power - centre**power
    return float(moments.scale[j] * down), float(moments.scale[j] * up)


class Logs(NamedTuple):
    """The logarithms of several sizes, with their covariance by the delta method."""

    values: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray  # of the points in a fit
    quantile: float

    @classmethod
    def from_moments(cls, moments: Moments, columns: Sequence[int]) -> "Logs":
        means, power = moments.mean[columns], moments.r or 1
        values = np.log(np.abs(means)) / power + np.log(moments.scale[columns])
        covariance = moments.products[np.ix_(columns, columns)] / np.outer(means, means)
        covariance /= (moments.count - 1) * moments.count * power**2
        quantile = max(_quantile(moments, j) for j in columns)
        if moments.r and any(effective_sample_size(moments, j) < FEW_HITS / 2 for j in columns):
            # A path or two make the points move together, and their covariance then looks far too small.
            apart = [math.log(size(moments, j).high / size(moments, j).value) / quantile for j in columns]
            covariance = np.diag(np.maximum(np.square(apart), np.diag(covariance)))
        # Weak errors are known far less well as they shrink, so they are weighted. Strong ones are known about equally.
        weights = 1 / (np.diag(covariance) + 1e-12) if moments.r is None else np.ones(len(columns))
        return cls(values, covariance, weights, quantile)

    @classmethod
    def apart(cls, parts: Sequence["Logs"]) -> "Logs":
        """Joins single sizes that were measured on different paths, and so are independent."""
        values, variances, weights = np.array([(x.values[0], x.covariance[0, 0], x.weights[0]) for x in parts]).T
        return cls(values, np.diag(variances), weights, max(each.quantile for each in parts))

    def fit(self, n: Sequence[int], part: slice = slice(None)) -> np.ndarray:
        """Gives the linear combination of the values that is their least-squares slope against log n, on a part."""
        weights = np.zeros(len(n))
        weights[part] = self.weights[part]
        x = np.log(n) - np.average(np.log(n), weights=weights)
        return weights * x / (weights * x * x).sum()

    def estimate(self, combination: np.ndarray) -> Estimate:
        value = float(combination @ self.values)
        half = self.quantile * math.sqrt(max(combination @ self.covariance @ combination, 0))
        return Estimate(value, value - half, value + half)


def unseen_probability(count: int) -> float:
    """Gives the upper end of the Clopper–Pearson interval for the chance of an event that none of the paths met."""
    return -math.expm1(math.log(TAIL) / count)


def no_spread(what: str, count: int, size: float) -> Caution:
    return Caution(
        "rare event",
        f"{what} was the same on all {count:,} paths, which proves little: an event that none of them reached may "
        f"have a probability of up to {unseen_probability(count):.2g}. The interval supposes that it changes the value "
        f"by up to {size:.3g}. If there can be such an event, use more paths.",
    )


def effective_sample_size(moments: Moments, j: int) -> float:
    """Gives Kish's effective sample size (Σ w)² / Σ w². It is infinite if the sample does not vary or is not finite.

    The weights w are the squared deviations for a mean, and the terms |e|^r for a norm.
    """
    squares = moments.squares[j]
    if moments.not_finite[j] or squares < _NO_VARIANCE:
        return math.inf
    if moments.r is None:
        return float(squares**2 / moments.fourths[j])
    total = moments.count * moments.mean[j]
    return float(total**2 / (squares + total * moments.mean[j]))


def few_paths_dominate(moments: Moments, j: int) -> bool:
    """True if the effective sample size is too small for the interval to be trusted."""
    enough = 100 if moments.r else 25
    enough_for_this_count = max(moments.count / 20, 5)
    return effective_sample_size(moments, j) < min(enough, enough_for_this_count)


def few_paths(effective: float, count: int, where: str = "") -> Caution:
    return Caution(
        "heavy tails",
        f"A few paths carry the estimate{where}: the effective sample size is {effective:.0f} of {count:,}. "
        "With such heavy tails the interval misses more often than 5%, and an event of probability "
        f"{unseen_probability(count):.2g} may not have been met at all; use more paths.",
    )
