"""How X and W are seen: X̃ = X + δ₁ p_X(t, X) and W̃ = W + δ₂ p_W(t, W), or as a number format stores them.

A noise with a level takes `decay`: on n steps its level is delta · n^(−decay). Its `regularity` names its class
in Theorem 1 of the paper, and `growth` is the γ of the term δ₂ n^γ that the theorem allows it on W.

Noises add: in `Gaussian(0.01) + Relative(0.1) + Rounding("float16")` the disturbances of the exact value are
summed, and the result is rounded. Any function (t, x) -> x̃ is accepted as a noise too.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, one_of, real
from ito_noise._base.types import Scalar
from ito_noise._noise import variance_correction
from ito_noise._noise.disturbance import Noise, Shift, Sum
from ito_noise._noise.formats import MODES, VARIANCE_CORRECTED, Rule, format_of
from ito_noise._noise.site import Site

__all__ = [
    "Absolute",
    "Alternating",
    "Analytic",
    "Drift",
    "Gaussian",
    "Increments",
    "Kahan",
    "Oscillating",
    "Relative",
    "RelativeT2",
    "Rounding",
]


_LEVEL = """The value x is seen as x + delta · p(t, x).

delta: the noise level δ ≥ 0: a number, or a tensor of one element that may carry a gradient.
decay: on n steps the level is delta · n^(−decay).
"""
_Sum = Sum  # the name under which pickles hold a sum of noises


@dataclass(frozen=True)
class _Level(Shift):
    delta: Scalar
    decay: float = 0.0

    def __init_subclass__(cls) -> None:
        cls.__doc__ = f"{cls.__doc__}\n\n{_LEVEL}"


class Absolute(_Level):
    """p₁(t, x) = 1. On W it cancels exactly."""

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        return 1.0


class Relative(_Level):
    """p₂(t, x) = x."""

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        return x


class RelativeT2(_Level):
    """p₃(t, x) = x t²."""

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        return x * (site.t * site.t)


class Drift(_Level):
    """p(t, x) = t. On W, with X = L, the error is exactly L T δ₂ (Proposition 1)."""

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        return site.t


class Gaussian(_Level):
    """p is a standard normal, independent at each node and of everything else (Remark 2)."""

    def theorem_class(self) -> tuple[str, float | None]:
        return "random", None

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        return site.draw(normal=True)


@dataclass(frozen=True)
class Oscillating(Shift):
    """p(t, x) = ½ ε^β cos(x / ε), with ε = n^(−1/2), the size of a step of W.

    For every n this is bounded (β = 0), Hölder with α = 1 and this β, or C¹ (β = 1), with the constants of the
    paper's classes. With β = 0 on X = W and β > 0 on W, the error grows as fast as Theorem 1 allows.

    delta, decay: on n steps the noise level is delta · n^(−decay).
    beta: β, from 0 to 1.
    """

    delta: Scalar
    beta: float = 1.0
    decay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        real("beta", self.beta, at_least=0, at_most=1)

    def theorem_class(self) -> tuple[str, float | None]:
        return {0.0: "bounded", 1.0: "C1"}.get(self.beta, "Hölder"), 1 - self.beta / 2

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        return site.steps ** (-self.beta / 2) / 2 * torch.cos(x * site.steps**0.5)


@dataclass(frozen=True)
class Alternating(Shift):
    """p(t, x) = ±½ h^α at the nodes in turn, and linear between them, with h = T / n.

    For every n this is bounded (α = 0), or Hölder with this α and β = 1. With α = 0 on X and α ≤ ½ on W, the
    error grows as fast as Theorem 1 allows.

    delta, decay: on n steps the noise level is delta · n^(−decay).
    alpha: α, from 0 to 1.
    """

    delta: Scalar
    alpha: float = 0.5
    decay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        real("alpha", self.alpha, at_least=0, at_most=1)

    def theorem_class(self) -> tuple[str, float | None]:
        return "Hölder" if self.alpha else "bounded", 1 - min(self.alpha, 0.5)

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        step = site.T / site.steps
        steps = site.t64 / step
        return (step**self.alpha * ((steps - 2 * (steps / 2).floor() - 1).abs() - 0.5)).to(x.dtype)


@dataclass(frozen=True)
class Analytic(Shift):
    """The value x is seen as x + delta · p(t, x), with a p of your own.

    p: a function of the tensors t and x that treats each element by itself.
    delta, decay: on n steps the noise level is delta · n^(−decay).
    """

    p: Callable[[Tensor, Tensor], Scalar]
    delta: Scalar
    decay: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.p):
            raise InputError(f"Analytic(p, delta) needs a function p(t, x) first; got {self.p!r}.")
        super().__post_init__()

    def theorem_class(self) -> tuple[str, float | None]:
        return "unknown", None

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        return self.p(site.t, x)


@dataclass(frozen=True)
class Rounding(Noise):
    """The value as a number format stores it. The gradient is straight-through: that of the identity.

    format: float32, tf32, float16, bfloat16, float8_e4m3fn, float8_e5m2, float6_e3m2fn, float6_e2m3fn,
        float4_e2m1fn, or "e5m4" and the like for an IEEE-style format of those exponent and mantissa widths.
    mode: "nearest" (ties to even), "toward_zero" or "stochastic". As noise_sum of an SDE it may also be
        "variance_corrected", which keeps the mean and the variance of each of Euler's steps.
    saturate: an overflow becomes the largest finite number; otherwise infinity, or NaN in float8_e4m3fn.
        Either way overflows are counted, with a warning.

    >>> Rounding("float4_e2m1fn")(0.0, torch.tensor([0.3, 2.5, 5.1]))
    tensor([0.5000, 2.0000, 6.0000])
    """

    format: str | torch.dtype
    _: KW_ONLY
    mode: str = "nearest"
    saturate: bool = True

    def __post_init__(self) -> None:
        one_of("rounding mode", self.mode, MODES)
        if not isinstance(self.saturate, bool):
            raise InputError(f"saturate must be True or False; got {self.saturate!r}.")
        if format_of(self.format).top == "nothing" and not self.saturate:
            raise InputError(f"{self.format} has neither infinity nor NaN, so it can only saturate.")

    def fits(self, dtype: torch.dtype) -> bool:
        own, other = format_of(self.format), format_of(dtype)
        return own.exponent <= other.exponent and own.mantissa <= other.mantissa

    def applied(self, site: Site, x: Tensor) -> Tensor:
        if self.mode == VARIANCE_CORRECTED:
            raise variance_correction.refusal("this value is not the state of an SDE")
        return site.store(x, Rule(format_of(self.format), self.mode, self.saturate))


@dataclass(frozen=True)
class Increments(Noise):
    """For noise_w: the given noise, such as a `Rounding`, acts on each increment of W, and not on the path."""

    noise: Noise

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise) or any(isinstance(part, Increments) for part in self.noise.terms()):
            raise InputError(f"Increments needs a noise, such as Rounding('bfloat16'); got {self.noise!r}.")

    def applied(self, site: Site, x: Tensor) -> Tensor:
        raise InputError("Increments(noise) is for noise_w. On data, apply the noise itself to dw.")


@dataclass(frozen=True)
class Kahan:
    """For noise_sum: the running sum is kept as the given rounding stores it, with Kahan's compensation.

    The compensation is a second number in the same format, which holds what rounding has taken from the sum.
    """

    rounding: Rounding

    def __post_init__(self) -> None:
        if not isinstance(self.rounding, Rounding):
            raise InputError(f"Kahan needs a Rounding, such as Rounding('bfloat16'); got {self.rounding!r}.")
        if self.rounding.mode == VARIANCE_CORRECTED:
            raise variance_correction.refusal("Kahan's summation would undo the rounding that supplies it")
