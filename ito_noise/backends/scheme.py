"""One term of the Riemann–Maruyama sum. The torch back end runs this code on tensors; the fused ones trace it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from ito_noise import noise
from ito_noise._checks import InputError
from ito_noise._site import Site
from ito_noise.backends import probe
from ito_noise.backends.declared import Declared
from ito_noise.paths.philox import Paths, Purpose


class Steps(Protocol):
    """The steps t_i → t_{i+1} that a back end has at hand."""

    values: Sequence[Any]  # the drivers at t_i
    increments: Sequence[Any]

    def site(self, purpose: Purpose) -> Site: ...

    def change(self, observe: Callable[[Site, Sequence[Any]], list[Any]]) -> list[Any]:
        """The increments of functions of a node and of the drivers there."""


@dataclass(frozen=True)
class Noises:
    x: Any = None
    w: Any = None

    @classmethod
    def checked(cls, x: Any, w: Any, *, T: float, paths: Paths) -> "Noises":
        def one(given: Any, name: str) -> Any:
            if given is not None and not isinstance(given, noise._Shift):
                raise InputError(f"{name} must be a noise, such as noise.Relative(0.01); got {given!r}.")
            if isinstance(given, noise.Analytic):
                sample = [
                    probe.sample_times(T, paths.dtype, paths.device),
                    probe.sample_values(0, 1, paths.dtype, paths.device),
                ]
                return replace(given, p=probe.elementwise(given.p, name, sample))
            return given if given and given.delta else None

        return cls(one(x, "noise_x"), one(w, "noise_w"))

    @property
    def exact(self) -> bool:
        return not (self.x or self.w)

    @property
    def vanishing(self) -> bool:
        return all(each.decay for each in (self.x, self.w) if each)


@dataclass(frozen=True)
class Scheme:
    integrand: Declared
    noises: Noises

    def term(self, steps: Steps) -> Any:
        """X̃(t_i) · (W̃(t_{i+1}) − W̃(t_i))."""
        site = steps.site(Purpose.NOISE_X)
        x, dw = self.integrand.x(site.t, *steps.values), steps.increments[0]
        if self.noises.x:
            x = x + self.noises.x._shift(site, x)
        if self.noises.w:
            dw = dw + steps.change(lambda site, values: [self.noises.w._shift(site, values[0])])[0]
        return x * dw
