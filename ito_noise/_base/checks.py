"""Checks of arguments, and the error and the warning that the whole package uses."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.torch_internals import readable

# Path and step indices are 32-bit words of the generator's counter.
MAX_PATHS = 2**32
MAX_STEPS = 2**32
MAX_REFINE = 2**20
MAX_POINTS = 1024  # of an error curve, whose covariance grows with their square

Kind = Literal[
    "not finite",
    "overflow",
    "heavy tails",
    "rare event",
    "reference",
    "wrong exact",
    "jump",
    "kink",
    "same draws",
    "budget",
    "shifted",
    "record",
    "precision",
    "batch",
    "damaged file",
    "no limit",
    "time dependence",
    "not mixed",
    "slow leak",
    "not stopped",
]


class InputError(ValueError):
    """An argument or setting that cannot be used. The message names the cause and the remedy."""


class ResultWarning(UserWarning):
    """A result that needs care. The message says why, and `kind` names the cause for a program to act on."""

    kind: Kind | None = None


class Default(int):
    """A default that is an object of its own, so that we can tell whether the argument was given."""


class Caution(NamedTuple):
    """A warning that has not been issued yet."""

    kind: Kind
    text: str


def warn(caution: Caution) -> None:
    """Issue a ResultWarning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("ito_noise.", "torch._dynamo.")):
        frame, level = frame.f_back, level + 1
    warning = ResultWarning(caution.text)
    warning.kind = caution.kind
    warnings.warn(warning, stacklevel=level)


def whole(name: str, value: object, low: int, high: int) -> int:
    """value as an int in [low, high]. A float that is whole, such as 1e6, is accepted."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (int, float)) or value % 1 != 0:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}.")
    if not low <= value <= high:
        bound = f"at least {low}" if value < low else f"at most {high:,}"
        raise InputError(f"{name} must be {bound}; got {value!r}.")
    return int(value)


def real(
    name: str, value: object, *, at_least: float = -math.inf, above: float = -math.inf, at_most: float = math.inf
) -> float:
    """value as a finite float within the given bounds."""
    if isinstance(value, Tensor) and value.ndim == 0:
        if value.requires_grad:
            raise InputError(f"There is no gradient with respect to {name}; pass a number or {name}.detach().")
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    number = float(value)
    if number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}; got {value!r}.")
    if number <= above:
        raise InputError(f"{name} must be greater than {above:g}; got {value!r}.")
    if number > at_most:
        raise InputError(f"{name} must be at most {at_most:g}; got {value!r}.")
    return number


def parameter(name: str, value: object, **bounds: float) -> None:
    """Check a number, or a tensor that may carry a gradient."""
    if not isinstance(value, Tensor):
        real(name, value, **bounds)
    elif readable(value) and value.numel():
        for extreme in value.detach().aminmax():
            real(name, extreme, **bounds)


def single(name: str, value: object, **bounds: float) -> float:
    """The value of one number, which may be a tensor that carries a gradient; NaN if torch.func hides it."""
    if not isinstance(value, Tensor):
        return real(name, value, **bounds)
    if value.ndim:
        raise InputError(f"{name} must be a single number; got shape {tuple(value.shape)}. Call once for each.")
    return real(name, value.detach(), **bounds) if readable(value) else math.nan


def levels(owner: str, low: object, high: object) -> dict[int, float]:
    """Those that are given, the low one under −1 and the high one under 1. One at infinity is none."""
    given = {sign: x for sign, x in ((-1, low), (1, high)) if x is not None}
    if not given:
        raise InputError(f"{owner} needs a level: give low=, high= or both.")
    found = {
        sign: single("low" if sign < 0 else "high", x)
        for sign, x in given.items()
        if not (isinstance(x, float) and x == sign * math.inf)
    }
    if found.get(-1, -math.inf) > found.get(1, math.inf):
        raise InputError(f"{owner} has low = {found[-1]:g} above high = {found[1]:g}. Swap them.")
    return found


def one_of(name: str, value: object, valid: Iterable[str]) -> str:
    """value if it is among the valid names; otherwise an error with the nearest of them."""
    valid = list(valid)
    if value not in valid:
        near = difflib.get_close_matches(str(value), valid, n=1)
        guess = f" Did you mean {near[0]!r}?" if near else ""
        listed = "" if near and len(valid) > 12 else f" Choose from: {', '.join(valid)}."
        raise InputError(f"Unknown {name} {value!r}.{guess}{listed}")
    return str(value)


def refuse_masked(name: str, data: object) -> None:
    """Turning a masked array, or a list of them, into a tensor would drop the mask."""
    rows = data if isinstance(data, list | tuple) and data and hasattr(data[0], "ndim") else [data]
    if not isinstance(data, Tensor) and any(map(np.ma.is_masked, rows)):
        raise InputError(f"{name} has masked values. Fill them, or drop those times from every series.")


def fits_in_memory(what: str, size: int, device: torch.device, remedy: str) -> None:
    """Refuse size bytes where the device has fewer."""
    if device.type == "cuda":
        room = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        room = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        return
    if size > room:
        raise InputError(f"{what} needs {size / 1e9:,.1f} GB of memory and {device} has {room / 1e9:.1f} GB. {remedy}")


def not_finite(count: int, paths: int, what: str) -> Caution:
    return Caution(
        "not finite",
        f"{what} is not finite on {count:,} of {paths:,} paths. "
        "Look for an overflow, a pole or the log or root of a negative number; float64 has more range.",
    )
