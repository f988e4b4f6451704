"""How X and W are seen: X̃ = X + δ₁ p_X(t, X) and W̃ = W + δ₂ p_W(t, W), or as a number format stores them.

A noise with a level takes `decay`: on n steps its level is delta · n^(−decay). Its `regularity` names its class
in Theorem 1 of the paper, and `growth` is the γ of the term δ₂ n^γ that the theorem allows it on W.

Noises add: in `Gaussian(0.01) + Relative(0.1) + Rounding("float16")` the disturbances of the exact value are
summed, and the result is rounded. Any function (t, x) -> x̃ is accepted as a noise too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from ito_noise._checks import InputError, Scalar, one_of, parameter, readable, real, warn, whole
from ito_noise._formats import MODES, Rule, format_of, overflowed
from ito_noise._site import Site
from ito_noise.paths.philox import Paths, Purpose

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


class _Noise:
    def _parts(self) -> tuple["_Noise", ...]:
        return (self,)

    def _applied(self, site: Site, x: Any) -> Any:
        return _disturbed(self._parts(), site, x)

    def __add__(self, other: Any) -> "_Noise":
        return _Sum((*self._parts(), *other._parts())) if isinstance(other, _Noise) else NotImplemented

    def __radd__(self, other: Any) -> "_Noise":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # sum() starts from 0

    def __call__(self, t: Any, x: Any, *, n: int | None = None, T: float = 1.0, seed: int = 0) -> Tensor:
        """x as it is seen at times t. A noise that depends on the mesh needs n.

        Random draws are a function of the seed and of the element's place, so pass a new seed for new ones.

        >>> Relative(0.5)(0.0, torch.tensor([1.0, 2.0]))
        tensor([1.5000, 3.0000])
        """
        values = torch.as_tensor(x)
        values = values if values.is_floating_point() else values.to(torch.get_default_dtype())
        times = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device=values.device)

        def draws(stream: int, normal: bool) -> Tensor:
            precision = torch.promote_types(values.dtype, torch.float32)
            paths = Paths(whole("seed", seed, 0, 2**64 - 1), 0, math.prod(values.shape[:-1]), precision, values.device)
            drawn = paths.draws(0, values.shape[-1] if values.ndim else 1, stream, Purpose.NOISE_X, normal)
            return drawn.reshape(values.shape)

        site = Site(times, times.double(), n, T, draws, [])
        result = self._applied(site, values).to(values.dtype)
        if site.overflows and readable(result) and (count := sum(int(each.sum()) for each in site.overflows)):
            warn(overflowed(count))
        return result


def _shift_of(parts: Sequence[Any], site: Site, x: Any) -> Any:
    shifts = [part._shift(site, x) for part in parts if isinstance(part, _Shift)]
    return sum(shifts[1:], shifts[0]) if shifts else None


def _disturbed(parts: Sequence[Any], site: Site, x: Any) -> Any:
    shift = _shift_of(parts, site, x)
    x = x if shift is None else x + shift
    for part in parts:
        if not isinstance(part, _Shift):
            x = part._applied(site, x) if isinstance(part, _Noise) else part(site.t, x)
    return x


@dataclass(frozen=True)
class _Sum(_Noise):
    parts: tuple[_Noise, ...]

    def _parts(self) -> tuple[_Noise, ...]:
        return self.parts


class _Shift(_Noise):
    """x + δ · n^(−decay) · p."""

    delta: Scalar
    decay: float

    def __post_init__(self) -> None:
        parameter("delta", self.delta, at_least=0)
        real("decay", self.decay, at_least=0)

    def _class(self) -> tuple[str, float | None]:
        return "smooth", 0.0

    @property
    def regularity(self) -> str:
        return self._class()[0]

    @property
    def growth(self) -> float | None:
        return self._class()[1]

    def _p(self, site: Site, x: Tensor) -> Any:
        raise NotImplementedError

    def _shift(self, site: Site, x: Tensor) -> Any:
        return (self.delta * site.steps**-self.decay if self.decay else self.delta) * self._p(site, x)


@dataclass(frozen=True)
class _Level(_Shift):
    delta: Scalar
    decay: float = 0.0


class Absolute(_Level):
    """p₁(t, x) = 1. On W it cancels exactly."""

    def _p(self, site: Site, x: Tensor) -> Any:
        return 1.0


class Relative(_Level):
    """p₂(t, x) = x."""

    def _p(self, site: Site, x: Tensor) -> Any:
        return x


class RelativeT2(_Level):
    """p₃(t, x) = x t²."""

    def _p(self, site: Site, x: Tensor) -> Any:
        return x * (site.t * site.t)


class Drift(_Level):
    """p(t, x) = t. On W, with X = L, the error is exactly L T δ₂ (Proposition 1)."""

    def _p(self, site: Site, x: Tensor) -> Any:
        return site.t


class Gaussian(_Level):
    """p is a standard normal, independent at each node and of everything else (Remark 2)."""

    def _class(self) -> tuple[str, float | None]:
        return "random", None

    def _p(self, site: Site, x: Tensor) -> Any:
        return site.draw(normal=True)


@dataclass(frozen=True)
class Oscillating(_Shift):
    """p(t, x) = ½ ε^β cos(x / ε), with ε = n^(−1/2), the size of a step of W.

    For every n this is bounded (β = 0), Hölder with α = 1 and this β, or C¹ (β = 1), with the constants of the
    paper's classes. With β = 0 on X = W and β > 0 on W, the error grows as fast as Theorem 1 allows.
    """

    delta: Scalar
    beta: float = 1.0
    decay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        real("beta", self.beta, at_least=0, at_most=1)

    def _class(self) -> tuple[str, float | None]:
        return {0.0: "bounded", 1.0: "C1"}.get(self.beta, "Hölder"), 1 - self.beta / 2

    def _p(self, site: Site, x: Tensor) -> Any:
        return site.steps ** (-self.beta / 2) / 2 * torch.cos(x * site.steps**0.5)


@dataclass(frozen=True)
class Alternating(_Shift):
    """p(t, x) = ±½ h^α at the nodes in turn, and linear between them, with h = T / n.

    For every n this is bounded (α = 0), or Hölder with this α and β = 1. With α = 0 on X and α ≤ ½ on W, the
    error grows as fast as Theorem 1 allows.
    """

    delta: Scalar
    alpha: float = 0.5
    decay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        real("alpha", self.alpha, at_least=0, at_most=1)

    def _class(self) -> tuple[str, float | None]:
        return "Hölder" if self.alpha else "bounded", 1 - min(self.alpha, 0.5)

    def _p(self, site: Site, x: Tensor) -> Any:
        step = site.T / site.steps
        return (step**self.alpha * ((site.t64 / step % 2 - 1).abs() - 0.5)).to(x.dtype)


@dataclass(frozen=True)
class Analytic(_Shift):
    """Any p(t, x) that treats each element by itself."""

    p: Callable[[Tensor, Tensor], Any]
    delta: Scalar
    decay: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.p):
            raise InputError(f"Analytic(p, delta) needs a function p(t, x) first; got {self.p!r}.")
        super().__post_init__()

    def _class(self) -> tuple[str, float | None]:
        return "unknown", None

    def _p(self, site: Site, x: Tensor) -> Any:
        return self.p(site.t, x)


@dataclass(frozen=True)
class Rounding(_Noise):
    """The value as a number format stores it. The gradient is straight-through: that of the identity.

    format: float32, tf32, float16, bfloat16, float8_e4m3fn, float8_e5m2, float6_e3m2fn, float6_e2m3fn,
        float4_e2m1fn, or "e5m4" and the like for an IEEE-style format of those exponent and mantissa widths.
    mode: "nearest" (ties to even), "toward_zero" or "stochastic".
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

    def _applied(self, site: Site, x: Any) -> Any:
        return site.store(x, Rule(format_of(self.format), self.mode, self.saturate))


@dataclass(frozen=True)
class Increments(_Noise):
    """For noise_w: the noise acts on each increment of W, and not on the path."""

    noise: _Noise

    def __post_init__(self) -> None:
        if not isinstance(self.noise, _Noise) or any(isinstance(part, Increments) for part in self.noise._parts()):
            raise InputError(f"Increments needs a noise, such as Rounding('bfloat16'); got {self.noise!r}.")

    def _applied(self, site: Site, x: Any) -> Any:
        raise InputError("Increments(noise) is for noise_w. On data, apply the noise itself to dw.")


@dataclass(frozen=True)
class Kahan:
    """For noise_sum: the running sum is kept in the format with Kahan's compensation, itself in that format."""

    rounding: Rounding

    def __post_init__(self) -> None:
        if not isinstance(self.rounding, Rounding):
            raise InputError(f"Kahan needs a Rounding, such as Rounding('bfloat16'); got {self.rounding!r}.")
