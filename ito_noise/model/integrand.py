"""Reads what an integrand declares about itself, and checks it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ito_noise._checks import InputError, parameter
from ito_noise.drivers import Driver, Poisson, Wiener
from ito_noise.integrands import Integrand, Step
from ito_noise.model import probe
from ito_noise.paths.poisson import MAX_JUMPS


@dataclass(frozen=True)
class Declared:
    source: Any  # the user's function, for messages
    x: probe.Elementwise  # of (t, *drivers, *state)
    drivers: tuple[Driver, ...]  # independent ones, with those that make up the integrators first
    exact: probe.Elementwise | None
    precise_time: bool
    state: tuple[Any, ...]
    update: probe.Elementwise | None  # of (t, *drivers, dt, *increments, *state)
    factor: Sequence[Sequence[Any]]  # the rows of the correlation matrix's Cholesky factor

    @property
    def channels(self) -> int:
        return len(self.factor)

    def mixed(self, independent: Sequence[Any]) -> list[Any]:
        """The drivers as the integrand sees them. The first is always the W of the seed."""
        first, *others = independent
        mixes = [sum((c * w for c, w in zip(row[1:], others, strict=False)), row[0] * first) for row in self.factor[1:]]
        return [first, *mixes, *independent[self.channels :]]


def _with_horizon(function: Callable[..., Any], role: str, names: list[str], T: float) -> Callable[..., Any]:
    signature = probe.signature_of(function)
    wanted = signature and "T" in signature.parameters and signature.parameters["T"].default is signature.empty
    horizon = {"T": T} if wanted else {}
    probe.check_signature(function, role, names, **horizon)
    return partial(function, **horizon)


def _further_drivers(given: Any, T: float) -> tuple[Driver, ...]:
    if not isinstance(given, tuple | list) or not all(isinstance(driver, Wiener | Poisson) for driver in given):
        raise InputError(f"drivers must be a list of drivers.Wiener() and drivers.Poisson(rate); got {given!r}.")
    for driver in given:
        if isinstance(driver, Poisson) and driver.rate * T > MAX_JUMPS:
            raise InputError(f"rate × T must be at most {MAX_JUMPS:g}; got {driver.rate * T:g}. Use a Wiener driver.")
    return tuple(given)


def _factor(correlation: Any) -> list[list[Any]]:
    """Cholesky's algorithm, written out so that a singular matrix, with a correlation of ±1, is allowed."""
    try:
        given = [[x.detach() if isinstance(x, Tensor) else x for x in row] for row in correlation]
        plain = torch.tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise InputError(f"correlation must be a square matrix of numbers ({error}).") from None
    if plain.ndim != 2 or not 0 < len(plain) == plain.shape[1]:
        raise InputError(f"correlation must be a square matrix; got shape {tuple(plain.shape)}.")
    if not (torch.allclose(plain, plain.T, atol=1e-6) and ((plain.diagonal() - 1).abs() < 1e-6).all()):
        raise InputError(f"correlation must be symmetric, with ones on its diagonal; got {plain.tolist()}.")
    if (least := float(torch.linalg.eigvalsh(plain)[0])) < -1e-6:
        raise InputError(f"correlation must be positive semi-definite; it has the eigenvalue {least:.3g}.")
    entries = (
        correlation
        if isinstance(correlation, list | tuple) or getattr(correlation, "requires_grad", False)
        else plain.tolist()
    )
    rows: list[list[Any]] = []
    for i in range(len(plain)):
        rows.append([])
        row = rows[i]
        for j in range(i + 1):
            rest = entries[i][j] - sum(a * b for a, b in zip(row, rows[j], strict=False))
            if j == i:
                row.append(rest**0.5 if rest > 1e-12 else 0.0)
            else:
                row.append(rest / rows[j][j] if rows[j][j] > 0 else 0.0)
    return rows


def _state(f: Any) -> tuple[Any, ...]:
    state, update = getattr(f, "state", None), getattr(f, "update", None)
    if state is None or update is None:
        if isinstance(f, Integrand) and state is not update:
            raise InputError("state= and update= go together: the first values, and how a step changes them.")
        return ()
    starts = tuple(state) if isinstance(state, tuple | list) else (state,)
    if not starts or not callable(update) or any(getattr(start, "ndim", 0) for start in starts):
        raise InputError(
            f"state must be a number or a tuple of numbers, and update a function; got {state!r} and {update!r}."
        )
    for start in starts:
        if start not in (math.inf, -math.inf):  # where a running minimum or maximum may begin
            parameter("state", start)
    return starts


def _flat_update(update: Callable[..., Any], count: int, t: Any, *rest: Any) -> Any:
    values, dt, increments, state = (
        rest[:count],
        rest[count],
        rest[count + 1 : 2 * count + 1],
        rest[2 * count + 1 :],
    )
    return update(Step(t, dt, values[0], increments[0], values[1:], increments[1:]), *state)


def declared(f: Any, T: float, dtype: torch.dtype, device: torch.device) -> Declared:
    if isinstance(f, type):
        raise InputError(f"The integrand is the class {f.__name__}; pass an instance, {f.__name__}().")
    source = f.function if isinstance(f, Integrand) else f
    if not callable(source):
        raise InputError(f"The integrand must be a function of (t, w); got {source!r}. For data use riemann_maruyama.")
    correlation, state = getattr(f, "correlation", None), _state(f)
    factor = [[1.0]] if correlation is None else _factor(correlation)
    drivers = (*[Wiener()] * len(factor), *_further_drivers(getattr(f, "drivers", ()), T))
    precise_time = bool(getattr(f, "precise_time", False))

    def sample(which: int, scale: float) -> Tensor:
        return probe.sample_values(which, scale, dtype, device)

    times = probe.sample_times(T, torch.float64 if precise_time else dtype, device)
    values = [
        sample(i, 1).abs().round() if isinstance(d, Poisson) else sample(i, T**0.5) for i, d in enumerate(drivers)
    ]
    states = [sample(-1 - i, 1).abs() for i in range(len(state))]
    names = ["w", *(f"driver{i}" for i in range(1, len(drivers)))]
    state_names = [f"state{i + 1}" for i in range(len(state))]

    function = _with_horizon(source, "integrand", ["t", *names, *state_names], T)
    x = probe.elementwise(
        function, "integrand", [times, *values, *states], results=None if correlation is None else len(factor)
    )
    update = exact = None
    if state:
        flat = partial(_flat_update, _with_horizon(f.update, "update", ["step", *state_names], T), len(drivers))
        arguments = [times, *values, (times / 8).to(dtype), *(each.flip(0) / 4 for each in values), *states]
        update = probe.elementwise(flat, "update", arguments, results=len(state))
    if (known := getattr(f, "exact", None)) is not None:
        if not callable(known):
            raise InputError(f"exact must be a function of (T, w); got {known!r}.")
        probe.check_signature(known, "exact integral", ["T", *names])
        exact = probe.elementwise(known, "exact integral", [each.double() for each in (times, *values)])
    return Declared(source, x, drivers, exact, precise_time, state, update, factor)
