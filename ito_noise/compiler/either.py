"""Helpers for the code of a step, which runs both on tensors and on the stand-ins of a single path.

The few things that are done in another way to a stand-in are here, so that no caller has to ask which it has.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import transforms_active
from ito_noise.compiler.tracing.tracer import StandIn

# How t is passed: with no axis, as torchsde does; as (paths, 1), beside a tensor state; or as (paths,).
TimeForm = Literal["number", "column", "row"]

_forward_mode = threading.RLock()  # torch has one level of it for all threads


def is_traced(x: Tensor) -> bool:
    return isinstance(x, StandIn)


def directional(function: Callable[[Tensor], Tensor], y: Tensor, direction: Tensor) -> Tensor:
    """Gives the derivative of the function at y along a direction."""
    if isinstance(y, StandIn):
        value = function(y)
        return y.derived("tangent", [value, y, direction.expand_as(y)], tuple(value.shape), value.dtype)
    with _forward_mode:
        value, change = torch.func.jvp(function, (y.contiguous(),), (direction.expand_as(y).contiguous(),))[:2]
    return torch.where(change.isnan() & value.isfinite(), 0, change)  # 0 × ∞, where a root has been clipped


def slope(function: Callable[[Tensor], Tensor], y: Tensor, direction: Tensor, has_parameters: bool) -> Tensor:
    """Gives the same for a function that has a graph, by two backward passes, which take far less time than one
    forward pass. The function `has_parameters` if it uses a tensor that needs a gradient."""
    if isinstance(y, StandIn) or transforms_active():
        return directional(function, y, direction)
    keeps_gradient = torch.is_grad_enabled() and (has_parameters or y.requires_grad)
    with torch.enable_grad():
        moving = y.clone() if y.requires_grad else y.detach().requires_grad_()
        result = function(moving)
        # The gradient of ⟨value, v⟩ is linear in v, and so its own gradient in v, along the direction, is the answer.
        v = torch.zeros_like(result, requires_grad=True)
        for variable, weight in ((moving, v), (v, direction)):
            if not result.requires_grad:
                return torch.zeros_like(v)
            (result,) = torch.autograd.grad(
                (result * weight).sum(), variable, create_graph=True, materialize_grads=True
            )
    return (result if keeps_gradient else result.detach()).nan_to_num(0, torch.inf, -torch.inf)


def in_kernel(x: Tensor) -> Tensor:
    """Marks a function of the time, so that a kernel computes what is made from it, and torch does not."""
    return x.derived("per_path", [x], tuple(x.shape), x.dtype) if isinstance(x, StandIn) else x


def is_left_to_torch(function: object, x: Tensor) -> bool:
    """True if x is a stand-in, and its kernel leaves this traced function to torch."""
    return isinstance(x, StandIn) and function in x.recording.left_to_torch


def by_torch(function: Callable[..., Tensor], shape: tuple[int, ...], *args: Tensor) -> Tensor:
    """Inside a recurrence: calls a function that only torch can compute, and that gives (paths, *shape).

    A kernel that loops over the components stops for it in each step. No other kernel can take it.
    """
    last = args[-1]
    if not isinstance(last, StandIn):
        return function(*args)
    last.recording.calls.append(function)
    return last.derived("call", args, (1, *shape), last.dtype, len(last.recording.calls) - 1)


def time_beside(t: Tensor, y: Tensor, form: TimeForm) -> Tensor:
    """Brings t, (1 or paths, 1), to the form that a function takes beside y."""
    t = t.reshape(()) if form == "number" else t.expand(len(y), 1)
    return t[:, 0] if form == "row" else t


def for_each_path(x: Tensor, paths: int, shape: tuple[int, ...]) -> Tensor:
    """Brings x, which may be the same for all paths or components, to the shape (paths, *shape)."""
    wanted = (paths, *shape)
    if x.shape == wanted:
        return x
    return x.reshape(wanted) if x.numel() == paths and shape in ((), (1,)) else x.expand(wanted)


def over_times(function: Callable[..., Tensor], one_time: bool, t: Tensor, y: Tensor, *others: Tensor) -> Tensor:
    """Applies a function of one time at many. t is (1 or paths, times), and y and the others are (paths, times, d)."""
    each = t[:1] if one_time else t.expand(y.shape[:2]).T.reshape(-1, 1)
    # Time comes first, as the generator lays the values out.
    rows = (x.transpose(0, 1).flatten(0, 1) for x in (y, *others))
    return function(each, *rows).unflatten(0, (y.shape[1], len(y))).transpose(0, 1)


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """Puts the parts along a new last axis."""
    return parts.movedim(0, -1) if isinstance(parts, Tensor) else torch.stack(list(parts), -1)


def components(x: Tensor) -> Sequence[Tensor]:
    """Gives the parts along the last axis. A tensor is a sequence of its rows, which are only made when needed."""
    return cast(Sequence[Tensor], x.movedim(-1, 0))


def columns(x: Tensor) -> list[Tensor]:
    """Inside a recurrence: gives the components of a vector, or the entries of a matrix row by row, as (paths, 1)."""
    return list(x.flatten(1).split(1, -1))


def column(x: Tensor, k: int) -> Tensor:
    """Inside a recurrence: gives one component of a vector, as (paths, 1)."""
    return x[:, k : k + 1]


def with_columns(x: Tensor, replaced: Mapping[int, Tensor]) -> Tensor:
    """Gives the vector with some of its components replaced. The work does not grow with the number of the others."""
    parts, start = [], 0
    for k, new in sorted(replaced.items()):
        parts += [x[:, start:k], new.expand(len(x), 1)]
        start = k + 1
    return torch.cat([part for part in (*parts, x[:, start:]) if part.shape[1]], -1)


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Gives the vector that has these columns."""
    if any(isinstance(x, StandIn) for x in parts):  # they have one path, and so need no broadcasting
        return torch.cat(list(parts), -1) if len(parts) > 1 else parts[0]
    return torch.cat(torch.broadcast_tensors(*parts), -1)


def one_step(y: Tensor) -> Tensor:
    """Gives a vector inside a recurrence the form that it has outside, with an axis for the steps."""
    return y[:, None]
