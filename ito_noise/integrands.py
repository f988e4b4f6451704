"""The paper's integrands, and the way to declare more about one's own.

An integrand is any callable X(t, w) that treats each element by itself. If it has a parameter `T` without a
default, it is given the horizon. It may carry the attributes that `Integrand` lists.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ito_noise import drivers as _drivers
from ito_noise._base.checks import parameter, real
from ito_noise._base.types import Function, Matrix, Returned, Scalar
from ito_noise.drivers import Driver

__all__ = [
    "Constant",
    "IndependentWiener",
    "Integrand",
    "LinearSDE",
    "PoissonExp",
    "Put",
    "Step",
    "Weierstrass",
    "Wiener",
]


class Step(NamedTuple):
    """The step from t to t + dt, as an integrand's `update` sees it. Values are those at t, free of noise."""

    t: Tensor
    dt: Tensor
    w: Tensor
    dw: Tensor
    drivers: Sequence[Tensor]  # the processes after w, in the order of the integrand's arguments
    increments: Sequence[Tensor]  # of those


@dataclass(frozen=True)
class Integrand:
    """A function X(t, w, *drivers, *state) with what else is known about it.

    function: X itself. Its arguments are tensors that broadcast to (paths, steps), and so does its result.
    drivers: further independent processes, whose values follow w in the call.
    exact: the true integral as a function (T, w, *drivers) of the end values. It replaces the fine reference.
    state, update: the first value of a state, or a tuple of them, and the function (step, *state) that gives
        the next. X at t_i gets the state made from the steps before t_i, so it cannot look ahead.
    correlation: a k × k matrix. The function then takes (t, w1, ..., wk, ...) and returns (X1, ..., Xk), for
        Σ_k ∫ X_k dW_k.
    precise_time: t comes in float64 whatever the dtype, for a function that varies very fast in t.
    dimension: d. The function then takes (t, w) with w of shape (..., d), as a network does, and returns (..., d),
        for Σ_k ∫ X_k dW_k. The paths are those of the form with d arguments. exact takes w in the same way.

    >>> from ito_noise import drivers
    >>> jumpy = Integrand(lambda t, w, count: count * w, drivers=[drivers.Poisson(rate=2)])
    >>> peak = Integrand(lambda t, w, top: top, state=0.0, update=lambda s, top: torch.maximum(top, s.w + s.dw))
    """

    function: Function
    _: KW_ONLY
    drivers: Sequence[Driver] = ()
    exact: Callable[..., Tensor] | None = None
    state: Scalar | Sequence[Scalar] | None = None
    update: Function | None = None
    correlation: Matrix | None = None
    precise_time: bool = False
    dimension: int | None = None

    def __call__(self, *args: object, **kwargs: object) -> Returned:
        return self.function(*args, **kwargs)


@dataclass(frozen=True)
class Wiener:
    """X₁(t) = W(t), whose integral is (W(T)² − T) / 2."""

    def __call__(self, t: Tensor, w: Tensor) -> Tensor:
        return w

    def exact(self, T: Tensor, w: Tensor) -> Tensor:
        return (w * w - T) / 2


@dataclass(frozen=True)
class IndependentWiener:
    """X₂(t) = W₂(t), a Wiener process independent of W."""

    drivers: ClassVar = (_drivers.Wiener(),)

    def __call__(self, t: Tensor, w: Tensor, w2: Tensor) -> Tensor:
        return w2


@dataclass(frozen=True)
class Put:
    """X₃(t) = max(strike − S(t), 0) · S(t), with S(t) = s0 · exp(σ W(t) − σ² t / 2).

    strike, sigma (σ) and s0 are numbers, or tensors of one element that may carry a gradient.
    """

    strike: Scalar = 9.0
    sigma: Scalar = 1.0
    s0: Scalar = 1.0

    def __post_init__(self) -> None:
        parameter("strike", self.strike)
        parameter("sigma", self.sigma, at_least=0)
        parameter("s0", self.s0, at_least=0)

    def __call__(self, t: Tensor, w: Tensor) -> Tensor:
        price = self.s0 * torch.exp(self.sigma * w - t * self.sigma * self.sigma / 2)
        return torch.clamp(self.strike - price, min=0) * price


@dataclass(frozen=True)
class PoissonExp:
    """X₄(t) = N(t) · exp(W(t)), with N a Poisson process of the given rate, independent of W."""

    rate: float = 5.0

    def __post_init__(self) -> None:
        _drivers.Poisson(self.rate)

    @property
    def drivers(self) -> tuple[Driver, ...]:
        return (_drivers.Poisson(self.rate),)

    def __call__(self, t: Tensor, w: Tensor, count: Tensor) -> Tensor:
        return count * torch.exp(w)


@dataclass(frozen=True)
class LinearSDE:
    """X(t) = exp(μ (T − t)) · W₂(t), whose integral is Y(T) for dY = μ Y dt + W₂ dW, Y(0) = 0. mu is μ."""

    mu: Scalar = 3.0
    drivers: ClassVar = (_drivers.Wiener(),)

    def __post_init__(self) -> None:
        parameter("mu", self.mu)

    def __call__(self, t: Tensor, w: Tensor, w2: Tensor, *, T: float) -> Tensor:
        return torch.exp(self.mu * (T - t)) * w2


@dataclass(frozen=True)
class Constant:
    """X₀(t) = level, the integrand of Proposition 1, which the sum gets right for every n."""

    level: Scalar = 2.0

    def __post_init__(self) -> None:
        parameter("level", self.level)

    def __call__(self, t: Tensor, w: Tensor) -> Scalar:
        return self.level

    def exact(self, T: Tensor, w: Tensor) -> Tensor:
        return self.level * w


@dataclass(frozen=True)
class Weierstrass:
    """X(t) = Σ_k c_k cos(2π e^k t), which is Hölder continuous with the exponent rho and no better.

    c_k = e^(−kρ) √(1 − e^(2ρ − 2)) for k ≥ 1. The term k = 0, with c₀ = 1, stands for all the slower ones, and the
    last for all the faster ones, so that the order is ρ from n = 16 to 10^9. No mesh is in tune with the base e.
    """

    rho: float
    precise_time: ClassVar = True

    def __post_init__(self) -> None:
        real("rho", self.rho, above=0, at_most=1)

    def __call__(self, t: Tensor, w: Tensor) -> Tensor:
        k = torch.arange(26, dtype=torch.float64, device=t.device)
        weights = torch.exp(-self.rho * k) * math.sqrt(-math.expm1(2 * self.rho - 2))
        weights[0], weights[-1] = 1, weights[-1] / math.sqrt(-math.expm1(-2 * self.rho))
        return torch.cos((t[..., None] * k.exp()).frac() * math.tau) @ weights
