"""The noises of a problem, checked, and sorted by where they act."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ito_noise import noise
from ito_noise._base.checks import InputError
from ito_noise._base.types import Function
from ito_noise._noise.disturbance import Noise, NoiseLike, Shift, disturbed
from ito_noise._noise.site import Site
from ito_noise.compiler.either import by_component, on_all_components
from ito_noise.model.checks import probe
from ito_noise.paths.philox import Paths

Parts = tuple[NoiseLike, ...]


def _tried(function: Function, name: str, T: float, paths: Paths) -> probe.Elementwise:
    probe.check_signature(function, name, ["t", "x"])
    sample = [probe.sample_times(T, paths.dtype, paths.device), probe.sample_values(0, 1, paths.dtype, paths.device)]
    return probe.elementwise(function, name, sample)


def _parts(given: object, name: str, T: float, paths: Paths) -> Parts:
    if given is None:
        return ()
    if isinstance(given, type) or not callable(given):
        raise InputError(
            f"{name} must be a noise, such as noise.Relative(0.01) or noise.Rounding('float16'); got {given!r}."
        )
    if not isinstance(given, Noise):
        return (_tried(given, name, T, paths),)
    kept: list[NoiseLike] = []
    for part in given.terms():
        if isinstance(part, Shift):
            if any(size != 1 for size in getattr(part.delta, "shape", ())):
                raise InputError(f"The delta of {name} must be a single number. Call once for each level.")
            if isinstance(part.delta, int | float) and part.delta == 0:
                continue
        kept.append(replace(part, p=_tried(part.p, name, T, paths)) if isinstance(part, noise.Analytic) else part)
    return tuple(kept)


def with_noise(parts: Parts, site: Site, x: Tensor) -> Tensor:
    """Inside a recurrence: a vector or a matrix under a noise, whose draws differ from component to component."""
    random = any(isinstance(part, noise.Gaussian) or getattr(part, "mode", "") == "stochastic" for part in parts)
    if random:
        return by_component(lambda each: [disturbed(parts, site, each)], x)[0]
    return on_all_components(lambda each: disturbed(parts, site, each), x)


@dataclass(frozen=True)
class Noises:
    x: Parts = ()
    w: Parts = ()
    dw: Parts = ()
    sum: noise.Rounding | noise.Kahan | None = None
    drift: Parts = ()

    @classmethod
    def from_arguments(
        cls, x: object, w: object, sum: object = None, drift: object = None, *, T: float, paths: Paths
    ) -> "Noises":
        if x is w is sum is drift is None:
            return cls()
        if not isinstance(sum, noise.Rounding | noise.Kahan | None):
            raise InputError(f"noise_sum must be a noise.Rounding or a noise.Kahan; got {sum!r}.")
        on_x, on_w = _parts(x, "noise_x", T, paths), _parts(w, "noise_w", T, paths)
        on_drift = _parts(drift, "noise_drift", T, paths)
        if any(isinstance(part, noise.Increments) for part in (*on_x, *on_drift)):
            raise InputError("noise.Increments is for noise_w; X has no increments in the sum.")
        inner = [part.noise for part in on_w if isinstance(part, noise.Increments)]
        on_dw = tuple(part for each in inner for part in _parts(each, "noise_w", T, paths))
        return cls(on_x, tuple(part for part in on_w if not isinstance(part, noise.Increments)), on_dw, sum, on_drift)

    @property
    def parts(self) -> tuple[NoiseLike | noise.Kahan, ...]:
        return (*self.x, *self.w, *self.dw, *self.drift, *([self.sum] if self.sum else []))

    @property
    def exact(self) -> bool:
        return not self.parts

    @property
    def scale_coefficients(self) -> bool:
        """Whether all that they do to the drift and the diffusion is to multiply them, which keeps their form."""
        return all(isinstance(part, noise.Relative | noise.RelativeT2) for part in (*self.x, *self.drift))

    @property
    def vanishing(self) -> bool:
        return all(getattr(part, "decay", 0) for part in self.parts)

    @property
    def steady(self) -> bool:
        """Whether the error stays bounded as n grows. By Theorem 1(i) it does if the noise on W is smooth."""
        return not (self.dw or self.sum) and all(getattr(part, "regularity", None) == "smooth" for part in self.w)

    @property
    def functions(self) -> list[probe.Elementwise]:
        """Those that the user wrote."""
        return [each for part in self.parts if isinstance(each := getattr(part, "p", part), probe.Elementwise)]

    @property
    def sum_parts(self) -> int:
        """How many numbers `add_to_sum` keeps: the sum, and under Kahan what rounding has taken from it."""
        return 2 if isinstance(self.sum, noise.Kahan) else 1

    def add_to_sum(self, site: Site, kept: Sequence[Tensor], term: Tensor) -> list[Tensor]:
        """A running sum plus a term, as noise_sum stores it."""
        if not isinstance(self.sum, noise.Kahan):
            return [kept[0] + term if self.sum is None else self.sum.applied(site, kept[0] + term)]
        (total, lost), stored = kept, self.sum.rounding.applied
        corrected = stored(site, term - lost)
        following = stored(site, total + corrected)
        return [following, stored(site, stored(site, following - total) - corrected)]
