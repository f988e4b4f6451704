"""The Riemann–Maruyama sum under noise. The torch back end runs this code on tensors; the fused ones trace it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from ito_noise import noise
from ito_noise._checks import InputError
from ito_noise._site import Site
from ito_noise.model import probe
from ito_noise.model.integrand import Declared
from ito_noise.paths.philox import Paths, Purpose

# From a site, the states and the inputs of one step to the next states.
Update = Callable[[Site, Sequence[Any], Sequence[Any]], Sequence[Any]]


class Steps(Protocol):
    """The steps t_i → t_{i+1} that a back end has at hand."""

    values: Sequence[Any]  # the drivers at t_i
    increments: Sequence[Any]

    def lengths(self) -> Any: ...

    def site(self, purpose: Purpose) -> Site: ...

    def change(self, observe: Callable[[Site, Sequence[Any]], list[Any]]) -> list[Any]:
        """The increments of functions of a node and of the drivers there."""

    def states(self, starts: Sequence[Any], update: Update, inputs: Sequence[Any]) -> Sequence[Any]:
        """The states at t_i, each made from the steps before it alone."""

    def sum(self, term: Any) -> Any: ...

    def fold(self, starts: Sequence[Any], update: Update, inputs: Sequence[Any]) -> Any:
        """The first of the states, after the last step."""


@dataclass(frozen=True)
class Noises:
    """The parts of the noises, by where they act."""

    x: tuple[Any, ...] = ()
    w: tuple[Any, ...] = ()
    dw: tuple[Any, ...] = ()
    sum: noise.Rounding | noise.Kahan | None = None

    @classmethod
    def checked(cls, x: Any, w: Any, sum: Any = None, *, T: float, paths: Paths) -> "Noises":
        def tried(function: Any, name: str) -> probe.Elementwise:
            probe.check_signature(function, name, ["t", "x"])
            return probe.elementwise(
                function,
                name,
                [
                    probe.sample_times(T, paths.dtype, paths.device),
                    probe.sample_values(0, 1, paths.dtype, paths.device),
                ],
            )

        def parts(given: Any, name: str) -> tuple[Any, ...]:
            if given is None:
                return ()
            if isinstance(given, type) or not callable(given):
                raise InputError(
                    f"{name} must be a noise, such as noise.Relative(0.01) or noise.Rounding('float16'); got {given!r}."
                )
            if not isinstance(given, noise._Noise):
                return (tried(given, name),)
            shifts = [part for part in given._parts() if isinstance(part, noise._Shift)]
            if any(getattr(part.delta, "ndim", 0) and part.delta.numel() != 1 for part in shifts):  # type: ignore[union-attr]
                raise InputError(f"The delta of {name} must be a single number. Call once for each level.")
            silent = [id(part) for part in shifts if isinstance(part.delta, int | float) and part.delta == 0]
            kept = [part for part in given._parts() if id(part) not in silent]
            return tuple(
                replace(part, p=tried(part.p, name)) if isinstance(part, noise.Analytic) else part for part in kept
            )

        if not isinstance(sum, noise.Rounding | noise.Kahan | None):
            raise InputError(f"noise_sum must be a noise.Rounding or a noise.Kahan; got {sum!r}.")
        on_x, on_w = parts(x, "noise_x"), parts(w, "noise_w")
        if any(isinstance(part, noise.Increments) for part in on_x):
            raise InputError("noise.Increments is for noise_w; X has no increments in the sum.")
        on_dw = [each for part in on_w if isinstance(part, noise.Increments) for each in parts(part.noise, "noise_w")]
        return cls(on_x, tuple(part for part in on_w if not isinstance(part, noise.Increments)), tuple(on_dw), sum)

    @property
    def parts(self) -> tuple[Any, ...]:
        return (*self.x, *self.w, *self.dw, *([self.sum] if self.sum else []))

    @property
    def exact(self) -> bool:
        return not self.parts

    @property
    def vanishing(self) -> bool:
        return all(getattr(part, "decay", 0) for part in self.parts)


@dataclass(frozen=True)
class Scheme:
    integrand: Declared
    noises: Noises

    @property
    def sequential(self) -> bool:
        return self.integrand.update is not None or self.noises.sum is not None

    @property
    def user_functions(self) -> list[probe.Elementwise]:
        candidates = [
            self.integrand.x,
            self.integrand.update,
            *(getattr(part, "p", part) for part in self.noises.parts),
        ]
        return [function for function in candidates if isinstance(function, probe.Elementwise)]

    def integral(self, steps: Steps) -> Any:
        """Σ_i Σ_k X̃_k(t_i) · (W̃_k(t_{i+1}) − W̃_k(t_i))."""
        terms = [x * dw for x, dw in zip(self._seen_x(steps), self._seen_dw(steps), strict=True)]
        term = sum(terms[1:], terms[0])
        if self.noises.sum is None:
            return steps.sum(term)
        return steps.fold([0.0] * (2 if isinstance(self.noises.sum, noise.Kahan) else 1), self._add, [term])

    def _seen_x(self, steps: Steps) -> list[Any]:
        integrand, site = self.integrand, steps.site(Purpose.NOISE_X)
        t, values, states = site.t64 if integrand.precise_time else site.t, integrand.mixed(steps.values), ()
        if update := integrand.update:
            inputs = [t, *values, steps.lengths(), *integrand.mixed(steps.increments)]
            states = tuple(steps.states(integrand.state, lambda site, states, inputs: update(*inputs, *states), inputs))
        x = integrand.x(t, *values, *states)
        return [noise._disturbed(self.noises.x, site, each) for each in (x if integrand.x.results else [x])]

    def _seen_dw(self, steps: Steps) -> list[Any]:
        integrand, parts = self.integrand, self.noises.w

        def change(of: Callable[..., Any]) -> list[Any]:
            return steps.change(
                lambda site, values: [of(parts, site, w) for w in integrand.mixed(values)[: integrand.channels]]
            )

        increments = integrand.mixed(steps.increments)[: integrand.channels]
        if not all(isinstance(part, noise._Shift) for part in parts):
            increments = change(noise._disturbed)
        elif parts:  # kept apart from W, a small disturbance loses no digits and a constant one cancels exactly
            increments = [dw + shift for dw, shift in zip(increments, change(noise._shift_of), strict=True)]
        site = steps.site(Purpose.NOISE_DW)
        return [noise._disturbed(self.noises.dw, site, dw) for dw in increments]

    def _add(self, site: Site, states: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        how, (term,) = self.noises.sum, inputs
        if isinstance(how, noise.Rounding):
            return [how._applied(site, states[0] + term)]
        assert how is not None
        (total, lost), stored = states, how.rounding._applied
        corrected = stored(site, term - lost)
        following = stored(site, total + corrected)
        return [following, stored(site, stored(site, following - total) - corrected)]
