"""What the increments of a record show: its white noise, the error of its sum, and a bias from noise that is shared.

With a and b the increments of the readings of X and W, white noise shows as a negative product of neighbours.
Every tensor has an entry for each record. docs/methods.md has the argument.
"""

from typing import NamedTuple

import torch
from torch import Tensor

FEWEST = 50  # steps, below which the sums here are too far from normal
_NORMAL = 1.96  # the 97.5% quantile
# In standard errors. Chance passes the first in one record of 160, the second in one of 2000, and the rest hardly ever.
_CLEAR, _CLEAR_EITHER_WAY, _BEYOND_DOUBT, _UNSELECTED, _COLOURED = 2.5, 3.5, 4, 5, 5.5
# A lopsided interval spends 3 to 4% on the near side and 2% on the far one, where two bounds share the work.
# These two, one for a dependence that may be chance, and the allowance for a correction that may have been
# selected by luck, were tuned on `scripts/benchmark records`.
_NEAR_SIDE, _FAR_SIDE, _FAINT, _SELECTED = 1.78, 1.62, 1.3, 0.4
_SUSPECT = 2  # standard errors: a noise may be so much larger than it seems
# Of the correlation of neighbouring steps, which pure noise takes to −½. Above the first, a real dependence is a fair
# reading of any record. Below the second, a process that reverts so fast is noise by another name.
_MOSTLY_NOISE, _ALL_NOISE = -0.3, -0.42
_STUDENT = 1.2  # Student's quantile is about 1.96 (1 + 1.2 / degrees of freedom)
_GAUSSIAN_KURTOSIS = 3


class Findings(NamedTuple):
    value: Tensor
    plain: Tensor
    low: Tensor
    high: Tensor
    noise_x: Tensor
    noise_w: Tensor
    corrected: Tensor
    related: Tensor  # the steps of x foretell those of w, and that may be real
    both: Tensor  # or it may be noise
    faster: Tensor
    jumpy: Tensor
    coloured: Tensor
    stride: Tensor


def dot(a: Tensor, b: Tensor, lag: int = 0) -> Tensor:
    """Σ_i a_i b_{i + lag}."""
    a, b = a[:, : max(a.shape[1] - lag, 0)], b[:, lag:]
    return torch.dot(a[0], b[0])[None] if len(a) == 1 else (a * b).sum(-1)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return (top / bottom).nan_to_num(0, 0, 0)


class _Series(NamedTuple):
    steps: Tensor  # (records, n)
    squares: Tensor  # the same
    variation: Tensor  # Σ a²
    fourths: Tensor  # Σ a⁴
    apart: Tensor  # Σ a_i² a_{i+2}², the variance of `opposed` where there is no noise
    opposed: Tensor  # −Σ a_i a_{i+1}: n times the variance of its white noise

    @classmethod
    def of(cls, readings: Tensor) -> "_Series":
        squares = (steps := readings.diff()) * steps
        return cls(
            steps, squares, squares.sum(-1), dot(squares, squares), dot(squares, squares, 2), -dot(steps, steps, 1)
        )

    @property
    def noisy(self) -> Tensor:
        return self.opposed > _CLEAR * self.apart.sqrt()

    @property
    def most_noise(self) -> Tensor:
        """The largest that `opposed` can be in truth."""
        return (self.opposed + _SUSPECT * self.apart.sqrt()).clamp(min=0)

    @property
    def carriers(self) -> Tensor:
        """How many normal steps would spread its variation as evenly."""
        return _GAUSSIAN_KURTOSIS * self.variation**2 / self.fourths


class _Pair(NamedTuple):
    x: _Series
    w: _Series
    n: int
    covariation: Tensor  # Σ a b
    shared: Tensor  # −Σ a_i b_{i+1}: n times the covariance of their white noises
    apart: Tensor  # Σ a_i² b_{i±2}², the variance of `shared`
    products: Tensor  # (a b)², for each step

    @classmethod
    def of(cls, x: _Series, w: _Series) -> "_Pair":
        n = w.steps.shape[1]
        apart = (dot(x.squares, w.squares, 2) + dot(w.squares, x.squares, 2)) / 2 * n / max(n - 2, 1)
        return cls(x, w, n, dot(x.steps, w.steps), -dot(x.steps, w.steps, 1), apart, x.squares * w.squares)


def _noise_in_w(pair: _Pair) -> Tensor:
    """Its variance. Where x follows w closely, what is left of w beside x shows independent noise far more sharply."""
    x, w, n = pair.x, pair.w, pair.n
    slope = _ratio(pair.covariation, x.variation)
    left = (w.variation - slope * pair.covariation).clamp(min=0)
    opposed = w.opposed - slope * (pair.shared - dot(w.steps, x.steps, 1)) + slope**2 * x.opposed
    # Of pure noise it would be half of what is left. What is left of rounding alone is no noise.
    shows = (opposed > left / 4) & (opposed > _BEYOND_DOUBT * left / n**0.5) & (left > 1e-10 * w.variation)
    own_share = torch.minimum(opposed / 2, w.opposed + 2 * w.apart.sqrt())  # the other half may be that of x
    level = torch.maximum(w.opposed, torch.where(shows, own_share, 0)).clamp(min=0) / n
    return torch.where(w.noisy | (shows & (left < w.variation / 2)), level, 0)


class _Variances(NamedTuple):
    plain: Tensor  # of the plain sum's error
    signal: Tensor  # what lagging x by a step adds to it
    mesh: Tensor  # the part of it that sampling twice as fast would remove


def _variances(pair: _Pair, readings: Tensor, noise_x: Tensor, noise_w: Tensor) -> _Variances:
    """Products of one step would be inflated by the correlation of a and b, and those two steps apart miss uneven
    times. Each series by itself shows how much they miss."""
    x, w = pair.x, pair.w
    kurtosis = torch.minimum(x.fourths / x.apart, w.fourths / w.apart)
    uneven = (kurtosis.nan_to_num(_GAUSSIAN_KURTOSIS, _GAUSSIAN_KURTOSIS) / _GAUSSIAN_KURTOSIS).clamp(min=1)
    of_noise = 2 * noise_x * w.variation + 2 * noise_w * x.variation - 4 * pair.n * noise_x * noise_w
    signal = (pair.apart - of_noise).clamp(min=0)
    at_the_ends = noise_w * (readings[:, 0] ** 2 + readings[:, -1] ** 2)
    return _Variances(pair.apart * uneven / 2 + at_the_ends, signal, signal * uneven / 4)


class _Bias(NamedTuple):
    side: Tensor  # the sign of the covariation, against which a shared noise biases the sum; 0 if that is not clear
    score: Tensor  # the shared noise in its standard errors
    stands_out: Tensor
    possible: Tensor  # as much of it as the noises allow
    corrected: Tensor  # all is as white noise would make it
    certain: Tensor  # and nothing else would


def _is_white(w: _Series) -> tuple[Tensor, Tensor]:
    """Whether steps that are two apart are unrelated, as under white noise; and whether that rules out a real pull.

    If neighbours have the correlation ρ, steps that answer the step before give ρ² there, and a level that reverts to
    its mean gives ρ (1 + 2ρ).
    """
    first, second = _ratio(-w.opposed, w.variation), _ratio(dot(w.steps, w.steps, 2), w.variation)
    error = _ratio((w.apart * (1 + 2 * first**2)).sqrt(), w.variation)
    no_answer = second < first**2 - _CLEAR * error
    no_reversion = (second > first * (1 + 2 * first) + _SUSPECT * error) | (first < _ALL_NOISE)
    return second.abs() < _BEYOND_DOUBT * error, (first < _MOSTLY_NOISE) & no_answer & no_reversion


def _bias(pair: _Pair) -> _Bias:
    """White noise relates the steps of x to the next of w just as it does the other way round, and by no more than it
    opposes the steps of each series to each other."""
    x, w, error = pair.x, pair.w, pair.apart.sqrt()
    clear = pair.covariation.abs() > _BEYOND_DOUBT * pair.products.sum(-1).sqrt()
    side, score = torch.where(clear, pair.covariation.sign(), 0), _ratio(pair.shared, error)
    stands_out = (score * side > _CLEAR) | (score.abs() > _CLEAR_EITHER_WAY)
    allowed, (white, no_other) = (x.most_noise * w.most_noise).sqrt(), _is_white(w)
    mutual = (pair.shared + dot(w.steps, x.steps, 1)).abs() < 2 * _BEYOND_DOUBT * error
    corrected = stands_out & (x.noisy | w.noisy) & (pair.shared.abs() <= allowed) & mutual & white
    # An x that averages the readings of w shares their noise, and shows none of its own.
    allowed = torch.where(w.noisy, (x.variation * w.most_noise).sqrt(), allowed)
    return _Bias(side, score, stands_out, pair.shared.clamp(-allowed, allowed), corrected, corrected & no_other)


def _reach(pair: _Pair, variances: _Variances, bias: _Bias) -> tuple[Tensor, Tensor]:
    """The interval's ends, from the plain sum. It holds each reading of the record that may be the true one."""
    freedom = _ratio(pair.products.sum(-1) ** 2, dot(pair.products, pair.products))
    student = 1 + _ratio(torch.full_like(freedom, _STUDENT), freedom)
    plain, lagged = student * variances.plain.sqrt(), student * (variances.plain + variances.signal).sqrt()
    ways = torch.tensor([[-1], [1]], device=plain.device)  # down and up
    # Exact readings. A shared noise that is too small to be seen can still matter, so it reaches further on its side.
    exact = torch.where(bias.side == 0, _NORMAL, _NEAR_SIDE) * plain
    unseen = ways * bias.possible + _FAR_SIDE * lagged
    exact = torch.where((ways == bias.side) & ~bias.stands_out, torch.maximum(exact, unseen), exact)
    # A real dependence acts within the steps too, where it adds about half of what it shows between them.
    doubt = torch.where(
        bias.stands_out, _NEAR_SIDE * student * (variances.plain + pair.apart / 4).sqrt(), _FAINT * plain
    )
    exact = torch.maximum(exact, doubt - ways * pair.shared / 2)
    lucky = (ways == -bias.score.sign()) & (bias.score.abs() < _UNSELECTED)
    noisy = ways * bias.possible + (_NORMAL + _SELECTED * lucky) * lagged
    either = torch.where(bias.stands_out & (bias.possible != 0), torch.maximum(exact, noisy), exact)
    down, up = torch.where(bias.certain, noisy, either)
    return -down, up


def _at_twice_the_rate(variances: _Variances, bias: Tensor, of_noises: Tensor) -> Tensor:
    """The plain sum's error then, over its error now. The bias doubles, and so does the variance from the noises."""
    now = variances.plain + bias**2
    then = variances.plain - variances.mesh + of_noises + (2 * bias) ** 2
    return _ratio(then, now).clamp(min=0.5).sqrt()


def of(x: Tensor, w: Tensor, stride: int) -> Findings:
    """x and w are (records, n + 1), in float64: every so many readings of the whole."""
    pair = _Pair.of(_Series.of(x), _Series.of(w))
    noise_x, noise_w = torch.where(pair.x.noisy, pair.x.opposed / pair.n, 0), _noise_in_w(pair)
    variances, bias = _variances(pair, x, noise_x, noise_w), _bias(pair)
    correction, (low, high) = torch.where(bias.corrected, pair.shared, 0), _reach(pair, variances, bias)
    plain, few = dot(x[:, :-1], pair.w.steps), min(pair.n / 10, FEWEST)
    return Findings(
        value=plain + correction,
        plain=plain,
        low=plain + low,
        high=plain + high,
        noise_x=noise_x.sqrt(),
        noise_w=noise_w.sqrt(),
        corrected=bias.corrected,
        related=bias.stands_out & ~bias.certain,
        both=bias.stands_out & ~bias.certain & (bias.possible.abs() > pair.shared.abs() / 2),
        faster=_at_twice_the_rate(variances, correction, 2 * pair.n * noise_x * noise_w),
        jumpy=(pair.w.carriers < few) | (pair.x.carriers < few / 5),  # a position may well move in steps
        coloured=dot(pair.w.steps, pair.w.steps, 2).abs() > _COLOURED * pair.w.apart.sqrt(),
        stride=torch.full_like(plain, stride),
    )
