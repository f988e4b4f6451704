"""This module checks the noises of a problem, and sorts them by where they act."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ito_noise import noise
from ito_noise._base.checks import InputError
from ito_noise._base.types import Function
from ito_noise._noise import variance_correction
from ito_noise._noise.disturbance import Noise, NoiseLike, Shift, disturbed
from ito_noise._noise.formats import VARIANCE_CORRECTED, Rule, format_of
from ito_noise._noise.site import Site
from ito_noise.compiler.tracing import parameters
from ito_noise.model.checks import probe
from ito_noise.paths.philox import Paths

Parts = tuple[NoiseLike, ...]
_KAHAN_ROUNDINGS = 4  # in one addition


def _check_function(function: Function, name: str, T: float, paths: Paths) -> probe.Elementwise:
    probe.check_signature(function, name, ["t", "x"])
    sample = [probe.sample_times(T, paths.dtype, paths.device), probe.sample_values(0, 1, paths.dtype, paths.device)]
    return probe.elementwise(function, name, sample)


def _checked_parts(given: object, name: str, T: float, paths: Paths) -> Parts:
    """Splits the argument called `name` into the noises that act in turn, and drops those of size zero."""
    if given is None:
        return ()
    if isinstance(given, type) or not callable(given):
        raise InputError(
            f"{name} must be a noise, such as noise.Relative(0.01) or noise.Rounding('float16'); got {given!r}."
        )
    if not isinstance(given, Noise):
        return (_check_function(given, name, T, paths),)
    kept: list[NoiseLike] = []
    for part in parameters.current(given).terms():
        if isinstance(part, Shift):
            if any(size != 1 for size in getattr(part.delta, "shape", ())):
                raise InputError(f"The delta of {name} must be a single number. Call once for each level.")
            if isinstance(part.delta, int | float) and part.delta == 0:
                continue
        if isinstance(part, noise.Analytic):
            part = replace(part, p=_check_function(part.p, name, T, paths))
        kept.append(part)
    return tuple(kept)


def draws_of(parts: Sequence[object]) -> int:
    """Counts the random draws that these noises make for one value."""
    return sum(isinstance(part, noise.Gaussian) or getattr(part, "mode", "") == "stochastic" for part in parts)


def with_noise(parts: Parts, site: Site, x: Tensor) -> Tensor:
    """Applies a noise to a vector or a matrix inside a recurrence. Each entry gets random draws of its own."""
    entries = x.flatten(1)
    return disturbed(parts, site.for_entries(entries.shape[1], draws_of(parts)), entries).reshape(x.shape)


@dataclass(frozen=True)
class Noises:
    """Each field holds the noises that act in one place, in the order in which they act."""

    x: Parts = ()  # on the integrand or the diffusion
    w: Parts = ()  # on the values of the Wiener processes
    dw: Parts = ()  # on their increments
    sum: noise.Rounding | noise.Kahan | None = None  # on the running sum or the stored state
    drift: Parts = ()

    @classmethod
    def from_arguments(
        cls, x: object, w: object, sum: object = None, drift: object = None, *, T: float, paths: Paths
    ) -> "Noises":
        if x is w is sum is drift is None:
            return cls()
        if not isinstance(sum, noise.Rounding | noise.Kahan | None):
            raise InputError(f"noise_sum must be a noise.Rounding or a noise.Kahan; got {sum!r}.")
        on_x = _checked_parts(x, "noise_x", T, paths)
        given_for_w = _checked_parts(w, "noise_w", T, paths)
        on_drift = _checked_parts(drift, "noise_drift", T, paths)
        if any(isinstance(part, noise.Increments) for part in (*on_x, *on_drift)):
            raise InputError("noise.Increments is for noise_w; X has no increments in the sum.")
        on_w: list[NoiseLike] = []
        on_dw: list[NoiseLike] = []
        for part in given_for_w:
            if isinstance(part, noise.Increments):
                on_dw += _checked_parts(part.noise, "noise_w", T, paths)
            else:
                on_w.append(part)
        return cls(x=on_x, w=tuple(on_w), dw=tuple(on_dw), sum=sum, drift=on_drift)

    def __post_init__(self) -> None:
        if any(getattr(part, "mode", "") == VARIANCE_CORRECTED for part in (*self.x, *self.w, *self.dw, *self.drift)):
            raise variance_correction.refusal("a coefficient or a value of W has no such variance")
        if self.corrects_variance and (self.w or self.dw):
            raise variance_correction.refusal("noise_w makes that variance unknown")

    def for_any(self, paths: Paths) -> "Noises":
        """Serves where a function is wanted that checks the noises for some paths, if that has been done."""
        return self

    @property
    def corrects_variance(self) -> bool:
        return getattr(self.sum, "mode", "") == VARIANCE_CORRECTED

    @property
    def parts(self) -> tuple[NoiseLike | noise.Kahan, ...]:
        return (*self.x, *self.w, *self.dw, *self.drift, *([self.sum] if self.sum else []))

    @property
    def exact(self) -> bool:
        return not self.parts

    @property
    def scale_coefficients(self) -> bool:
        """True if the noises at most multiply the drift and the diffusion, which keeps the form of those."""
        return all(isinstance(part, noise.Relative | noise.RelativeT2) for part in (*self.x, *self.drift))

    @property
    def vanishing(self) -> bool:
        """True if every noise shrinks as the number of steps grows."""
        return all(getattr(part, "decay", 0) for part in self.parts)

    @property
    def steady(self) -> bool:
        """True if the error stays bounded as n grows. By Theorem 1(i) it does if the noise on W is smooth."""
        return not (self.dw or self.sum) and all(getattr(part, "regularity", None) == "smooth" for part in self.w)

    @property
    def functions(self) -> list[probe.Elementwise]:
        """Returns the functions that the user wrote, whether as a noise or as the p of an analytic one."""
        candidates = [getattr(part, "p", part) for part in self.parts]
        return [function for function in candidates if isinstance(function, probe.Elementwise)]

    @property
    def sum_parts(self) -> int:
        """Returns how many numbers `add_to_sum` keeps: the sum, and under Kahan what rounding has taken from it."""
        return 2 if isinstance(self.sum, noise.Kahan) else 1

    def add_to_state(self, site: Site, state: Sequence[Tensor], change: Tensor) -> list[Tensor]:
        """Does what `add_to_sum` does, to each component of a vector."""
        if self.corrects_variance:  # This is a jump, which has no variance for the rounding to supply.
            nothing = torch.zeros_like(state[0])
            return [self.corrected_state(site, state[0] + change, nothing, nothing)]
        roundings = [self.sum.rounding] * _KAHAN_ROUNDINGS if isinstance(self.sum, noise.Kahan) else [self.sum]
        return self.add_to_sum(site.for_entries(state[0].shape[1], draws_of(roundings)), state, change)

    def corrected_state(self, site: Site, mean: Tensor, increment: Tensor, variance: Tensor) -> Tensor:
        """Stores mean + increment by variance-corrected rounding. The increment is normal, with this variance."""
        assert isinstance(self.sum, noise.Rounding)
        rule = Rule(format_of(self.sum.format), "nearest", self.sum.saturate)
        return variance_correction.rounded(site.for_entries(mean.shape[1], 1), rule, mean, increment, variance)

    def add_to_sum(self, site: Site, kept: Sequence[Tensor], term: Tensor) -> list[Tensor]:
        """Adds a term to a running sum, and stores the result as noise_sum does."""
        if self.sum is None:
            return [kept[0] + term]
        if not isinstance(self.sum, noise.Kahan):
            return [self.sum.applied(site, kept[0] + term)]
        # Each operation of Kahan's summation is rounded to the format.
        rounded = self.sum.rounding.applied
        total, lost = kept
        corrected = rounded(site, term - lost)
        new_total = rounded(site, total + corrected)
        gained = rounded(site, new_total - total)
        new_lost = rounded(site, gained - corrected)
        return [new_total, new_lost]
