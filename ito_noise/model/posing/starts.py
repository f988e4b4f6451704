"""Checks the start y0 of an equation, and reads the form of the state from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError, parameter
from ito_noise._base.torch_internals import readable
from ito_noise._base.types import Scalar
from ito_noise.compiler.graph import leaves_of
from ito_noise.model.checks import fields
from ito_noise.model.checks.fields import State
from ito_noise.model.posing.interval import Posed
from ito_noise.paths.philox import Paths
from ito_noise.sde import SDE, RandomStart

_Problem = TypeVar("_Problem")
_CHOOSES_PATHS = (
    "a tolerance, rtol=, Sobol points and plan choose their own paths, and each row would be another problem. "
    "Give one start at a time, or a RandomStart, or give n."
)


def checked_start(y0: object, paths: Paths) -> tuple[State, Sequence[Scalar] | Tensor]:
    if isinstance(y0, np.ndarray):
        y0 = torch.tensor(y0, device="cpu")
    if any(isinstance(x, complex) or (isinstance(x, Tensor) and x.is_complex()) for x in leaves_of(y0)):
        raise InputError(f"y0 is complex. {fields.TWO_COMPONENTS}")
    if isinstance(y0, Tensor) and y0.ndim:
        if not y0.numel():
            raise InputError(f"A tensor y0 must have the shape (d,) or (paths, ...); got {tuple(y0.shape)}.")
        rows = torch.atleast_2d(y0).flatten(1).to(paths.device, paths.dtype)
        return State(rows.shape[1], "tensor", tuple(y0.shape[1:]) if y0.ndim > 2 else ()), rows
    parts = list(y0) if isinstance(y0, tuple | list) else [cast(Scalar, y0)]
    if not parts:
        raise InputError("y0 is empty. Give the first value of each component.")
    for part in parts:
        if getattr(part, "ndim", 0) > 1:
            raise InputError(f"Each part of a tuple y0 must be a number, or have one for each path; got {part!r}.")
        if not getattr(part, "is_cuda", False):
            parameter("y0", part)
    return State(len(parts), "tuple" if isinstance(y0, tuple | list) else "number"), parts


def rows_of(f: object) -> int | None:
    """For how many paths an SDE has a start, or a row of args, of its own."""
    y0 = f.y0 if isinstance(f, SDE) and not isinstance(f.y0, RandomStart) else None
    shapes = [np.shape(each)[:1] for each in y0] if isinstance(y0, tuple | list) else [getattr(y0, "shape", ())[:-1]]
    shapes += [x.shape for x in f.arguments] if isinstance(f, SDE) and not getattr(f, "draws_rows", False) else []
    return max((shape[0] for shape in shapes if shape and shape[0] > 1), default=None)


def for_any_paths(f: _Problem) -> _Problem:
    """Gives the problem for a call that chooses its own paths. Each then takes one of the rows of args at random."""
    if isinstance(f, SDE) and f.arguments:
        f = cast(_Problem, replace(Posed.of(f), draws_rows=True))
    return one_start(f, _CHOOSES_PATHS)


def one_start(f: _Problem, why: str) -> _Problem:
    """Equal rows of y0 are one start, and share its gradient. `why` ends the error if they differ."""
    if not isinstance(f, SDE) or not (rows := rows_of(f)):
        return f

    def first(x: Scalar) -> Scalar:
        if getattr(x, "ndim", 0) < (1 if isinstance(f.y0, tuple | list) else 2):
            return x
        if not ((x := torch.as_tensor(x)) == x[:1]).all():
            raise InputError(f"y0 has a start for each of {rows:,} paths, and they differ, but {why}")
        row = x[0].detach() + (x - x.detach()).mean(0) if x.requires_grad else x[0]
        return row[None] if x.ndim > 2 else row

    return cast(
        _Problem,
        replace(f, y0=tuple(map(first, f.y0)) if isinstance(f.y0, tuple | list) else first(cast(Tensor, f.y0))),
    )


def outermost(start: Sequence[Scalar] | Tensor, centre: Tensor, sign: int) -> Tensor:
    """The least start of each component, or with the sign 1 the largest."""
    if isinstance(start, Tensor):
        return sign * (sign * start.detach()).amax(0)
    parts = (torch.as_tensor(x, dtype=centre.dtype, device=centre.device).detach() for x in start)
    return sign * torch.stack([(sign * x).max() for x in parts])


def centre_of(start: Sequence[Scalar] | Tensor, paths: Paths) -> Tensor:
    """The start of the first path, (d,)."""
    if isinstance(start, Tensor):
        centre = start[0].detach()
    else:
        like = torch.empty(
            0, dtype=paths.dtype, device=paths.device
        )  # to fill, unlike to copy, does not wait for a GPU
        parts = (like.new_full((), x) if isinstance(x, int | float) else torch.as_tensor(x).to(like) for x in start)
        centre = torch.stack([x.detach().flatten()[0] for x in parts])
    if centre.is_cpu and readable(centre) and not centre.isfinite().all():  # a GPU is not waited for
        first = int(torch.nonzero(~centre.isfinite())[0])
        raise InputError(f"y0 must be finite; component {first} is {float(centre[first])}.")
    return centre
