"""How X and W are seen: X̃ = X + δ₁ p_X(t, X) and W̃ = W + δ₂ p_W(t, W)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ito_noise._checks import InputError, Scalar, parameter, real
from ito_noise._site import Site

__all__ = ["Absolute", "Analytic", "Relative", "RelativeT2"]


class _Here(Site):
    def draw(self, normal: bool) -> Tensor:
        raise NotImplementedError


class _Shift:
    """x + δ · n^(−decay) · p."""

    delta: Scalar
    decay: float

    def __post_init__(self) -> None:
        parameter("delta", self.delta, at_least=0)
        real("decay", self.decay, at_least=0)

    def _p(self, site: Site, x: Tensor) -> Any:
        raise NotImplementedError

    def _shift(self, site: Site, x: Tensor) -> Any:
        return (self.delta * site.steps**-self.decay if self.decay else self.delta) * self._p(site, x)

    def __call__(self, t: Any, x: Tensor, *, n: int | None = None) -> Tensor:
        return x + self._shift(_Here(t, t, n, 1.0), x)


@dataclass(frozen=True)
class _Level(_Shift):
    delta: Scalar
    decay: float = 0.0


@dataclass(frozen=True)
class Absolute(_Level):
    """p₁(t, x) = 1."""

    def _p(self, site: Site, x: Tensor) -> Any:
        return 1.0


@dataclass(frozen=True)
class Relative(_Level):
    """p₂(t, x) = x."""

    def _p(self, site: Site, x: Tensor) -> Any:
        return x


@dataclass(frozen=True)
class RelativeT2(_Level):
    """p₃(t, x) = x t²."""

    def _p(self, site: Site, x: Tensor) -> Any:
        return x * (site.t * site.t)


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

    def _p(self, site: Site, x: Tensor) -> Any:
        return self.p(site.t, x)
