"""Reads what an integrand declares about itself, and checks it."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from ito_noise._checks import InputError
from ito_noise.backends import probe
from ito_noise.drivers import Driver, Poisson, Wiener
from ito_noise.integrands import Integrand
from ito_noise.paths.poisson import MAX_JUMPS


@dataclass(frozen=True)
class Declared:
    source: Any  # the user's function, for messages
    x: probe.Elementwise
    drivers: tuple[Driver, ...]  # W first
    exact: Callable[..., Any] | None


def _wants_horizon(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(
            function.forward if isinstance(function, torch.nn.Module) else function
        ).parameters
    except (TypeError, ValueError):
        return False
    return "T" in parameters and parameters["T"].default is inspect.Parameter.empty


def _drivers(f: Any, T: float) -> tuple[Driver, ...]:
    given = getattr(f, "drivers", ())
    if not isinstance(given, tuple | list) or not all(isinstance(driver, Wiener | Poisson) for driver in given):
        raise InputError(f"drivers must be a list of drivers.Wiener() and drivers.Poisson(rate); got {given!r}.")
    for driver in given:
        if isinstance(driver, Poisson) and driver.rate * T > MAX_JUMPS:
            raise InputError(
                f"rate × T must be at most {MAX_JUMPS:g}; got {driver.rate * T:g}. Use a Wiener driver."
            )
    return tuple(given)


def sample_drivers(
    drivers: tuple[Driver, ...], T: float, dtype: torch.dtype, device: torch.device
) -> list[torch.Tensor]:
    values = [probe.sample_values(i, math.sqrt(T), dtype, device) for i in range(len(drivers))]
    return [
        (x / math.sqrt(T)).abs().round() if isinstance(d, Poisson) else x
        for d, x in zip(drivers, values, strict=True)
    ]


def declared(f: Any, T: float, dtype: torch.dtype, device: torch.device) -> Declared:
    if isinstance(f, type):
        raise InputError(f"The integrand is the class {f.__name__}; pass an instance, {f.__name__}().")
    source = f.function if isinstance(f, Integrand) else f
    if not callable(source):
        raise InputError(
            f"The integrand must be a function of (t, w); got {source!r}. For data use riemann_maruyama."
        )
    further = _drivers(f, T)
    drivers = (Wiener(), *further)
    horizon = {"T": T} if _wants_horizon(source) else {}
    names = ["t", "w", *(f"driver{i + 1}" for i in range(len(further)))]
    probe.check_signature(source, "integrand", names, **horizon)
    values = sample_drivers(drivers, T, dtype, device)
    times = probe.sample_times(T, dtype, device)
    x = probe.elementwise(partial(source, **horizon), "integrand", [times, *values])
    exact = getattr(f, "exact", None)
    if exact is not None:
        if not callable(exact):
            raise InputError(f"exact must be a function of (T, w); got {exact!r}.")
        probe.check_signature(exact, "exact integral", ["T", *names[1:]])
        exact = probe.elementwise(exact, "exact integral", [times.double(), *(v.double() for v in values)])
    return Declared(source, x, drivers, exact)
