"""The paper's integrands, and the way to declare more about one's own.

An integrand is any callable X(t, w) that treats each element by itself. If it has a parameter `T` without a
default, it is given the horizon. It may carry the attributes that `Integrand` lists.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ito_noise import drivers as _drivers
from ito_noise._checks import Scalar, parameter
from ito_noise.drivers import Driver

__all__ = ["IndependentWiener", "Integrand", "LinearSDE", "PoissonExp", "Put", "Wiener"]


@dataclass(frozen=True)
class Integrand:
    """A function X(t, w, *drivers) with what else is known about it.

    drivers: further independent processes, whose values follow w in the call.
    exact: the true integral as a function (T, w, *drivers) of the end values. It replaces the fine reference.

    >>> from ito_noise import drivers
    >>> jumpy = Integrand(lambda t, w, count: count * w, drivers=[drivers.Poisson(rate=2)])
    """

    function: Callable[..., Any]
    _: KW_ONLY
    drivers: Sequence[Driver] = ()
    exact: Callable[..., Tensor] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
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
    """X₃(t) = max(strike − S(t), 0) · S(t), with S(t) = s0 · exp(σ W(t) − σ² t / 2)."""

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
    """X₄(t) = N(t) · exp(W(t)), with N a Poisson process independent of W."""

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
    """X(t) = exp(μ (T − t)) · W₂(t), whose integral is Y(T) for dY = μ Y dt + W₂ dW, Y(0) = 0."""

    mu: Scalar = 3.0
    drivers: ClassVar = (_drivers.Wiener(),)

    def __post_init__(self) -> None:
        parameter("mu", self.mu)

    def __call__(self, t: Tensor, w: Tensor, w2: Tensor, *, T: float) -> Tensor:
        return torch.exp(self.mu * (T - t)) * w2
