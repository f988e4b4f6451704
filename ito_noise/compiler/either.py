"""The few things that are done one way to a tensor and another way to a stand-in, so that no caller has to ask.

A stand-in has no axis of paths or of times: it is one value of one path in one step.
"""

import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import transforms_active

# How t is passed: with no axis, as torchsde does; as (paths, 1), beside a tensor state; or as (paths,).
TimeForm = Literal["number", "column", "row"]

_forward_mode = threading.RLock()  # torch has one level of it for all threads

if TYPE_CHECKING:  # to the code that it is given to, a stand-in is a tensor
    _Base = Tensor
else:
    _Base = object


class StandIn(_Base):
    """What the compiler passes to a function in place of a tensor."""

    def fresh(self) -> Tensor:
        """The same value, as a copy would hold it."""
        raise NotImplementedError

    def holding(self, x: object) -> Tensor:
        """x, which a function has returned, as a value of the same graph."""
        raise NotImplementedError

    def pushed(self, function: Callable[[Tensor], Tensor], direction: Tensor) -> Tensor:
        raise NotImplementedError


def directional(function: Callable[[Tensor], Tensor], y: Tensor, direction: Tensor) -> Tensor:
    """The derivative of the function at y along a direction."""
    if isinstance(y, StandIn):
        return y.pushed(function, direction)
    with _forward_mode:
        value, change = torch.func.jvp(function, (y.contiguous(),), (direction.expand_as(y).contiguous(),))[:2]
    return torch.where(change.isnan() & value.isfinite(), 0, change)  # 0 × ∞, where a root has been clipped


def slope(function: Callable[[Tensor], Tensor], y: Tensor, direction: Tensor, learns: bool) -> Tensor:
    """The same for a function that has a graph, by two backward passes, which take far less time than one forward.

    learns: it uses a tensor that needs a gradient.
    """
    if isinstance(y, StandIn) or transforms_active():
        return directional(function, y, direction)
    keep = torch.is_grad_enabled() and (learns or y.requires_grad)
    with torch.enable_grad():
        result = function(moving := y.clone() if y.requires_grad else y.detach().requires_grad_())
        # The gradient of ⟨value, v⟩ is linear in v, and so its own gradient in v, along the direction, is the answer.
        v = torch.zeros_like(result, requires_grad=True)
        for variable, weight in ((moving, v), (v, direction)):
            if not result.requires_grad:
                return torch.zeros_like(v)
            (result,) = torch.autograd.grad(
                (result * weight).sum(), variable, create_graph=True, materialize_grads=True
            )
    return (result if keep else result.detach()).nan_to_num(0, torch.inf, -torch.inf)


def combinable(x: object, like: Tensor, as_tensor: Callable[[object], Tensor] | None = None) -> Tensor:
    """x in a form that combines with anything that `like` does. as_tensor makes it so where that is a tensor."""
    if isinstance(like, StandIn):
        return like.holding(x)
    return as_tensor(x) if as_tensor else cast(Tensor, x)


def lent(x: Tensor, copy: Callable[[Tensor], Tensor] | None) -> Tensor:
    """x for a function that may write to it. A tensor is only copied if a way to do so is given."""
    return x.fresh() if isinstance(x, StandIn) else copy(x) if copy else x


def time_beside(t: Tensor, y: Tensor, form: TimeForm, vector: bool) -> Tensor:
    """t, (1 or paths, 1), in the form that a function takes beside y. vector: it takes y as one tensor."""
    if isinstance(t, StandIn):
        return t[..., None] if vector and form != "row" else t
    t = t.reshape(()) if form == "number" else t.expand(len(y), 1)
    return t[:, 0] if form == "row" else t


def known_shape(x: Tensor) -> torch.Size | None:
    return None if isinstance(x, StandIn) else x.shape


def for_each_path(x: Tensor, paths: int, shape: tuple[int, ...]) -> Tensor:
    """x, which may be the same for all paths or components, as (paths, *shape)."""
    wanted = (paths, *shape)
    if isinstance(x, StandIn):
        return x.expand(wanted) if shape else x.reshape(1)
    if x.shape == wanted:
        return x
    return x.reshape(wanted) if x.numel() == paths and shape in ((), (1,)) else x.expand(wanted)


def over_times(function: Callable[..., Tensor], one_time: bool, t: Tensor, y: Tensor, *others: Tensor) -> Tensor:
    """A function of one time, at many: from t, (1 or paths, times), and y and the others, (paths, times, d)."""
    if isinstance(y, StandIn):
        return function(t, y, *others)
    each = t[:1] if one_time else t.expand(y.shape[:2]).T.reshape(-1, 1)
    # Time first, as the generator lays them out.
    rows = (x.transpose(0, 1).flatten(0, 1) for x in (y, *others))
    return function(each, *rows).unflatten(0, (y.shape[1], len(y))).transpose(0, 1)


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """The parts along a new last axis."""
    return parts.movedim(0, -1) if isinstance(parts, Tensor) else torch.stack(list(parts), -1)


def components(x: Tensor) -> Sequence[Tensor]:
    """The parts along the last axis. A tensor is a sequence of its rows, which are only made where they are needed."""
    return x.unbind(-1) if isinstance(x, StandIn) else cast(Sequence[Tensor], x.movedim(-1, 0))


def by_component(function: Callable[..., Sequence[Tensor]], *vectors: Tensor) -> list[Tensor]:
    """Inside a recurrence: a function of plain numbers, applied to each component of the vectors in turn."""
    found = zip(*(function(*each) for each in zip(*map(columns, vectors), strict=True)), strict=True)
    return [joined(each).reshape(vectors[0].shape) for each in found]


def on_all_components(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The same for a function that draws nothing, and so may take all components of a tensor at once."""
    if isinstance(x, StandIn):
        return by_component(lambda each: [function(each)], x)[0]
    return function(x.flatten(1)).reshape(x.shape)


def in_batch(function: Callable[[Tensor], Tensor], y: Tensor, batch: Tensor, first: int) -> Tensor:
    """A function that must be given as many rows as the batch has. y takes the place of those from `first` on."""
    if isinstance(y, StandIn) or (len(y) == len(batch) and not first):
        return function(y)
    padded = torch.cat([batch[:first].to(y), y, batch[len(batch) - -(first + len(y)) % len(batch) :].to(y)])
    parts = [function(part) for part in padded.split(len(batch))]
    return torch.cat([x.expand(len(batch), *x.shape[1:]) for x in parts])[first : first + len(y)]


def columns(x: Tensor) -> list[Tensor]:
    """Inside a recurrence: the components of a vector, or the entries of a matrix row by row, as plain numbers."""
    return list(x.flatten(1).unbind(-1) if isinstance(x, StandIn) else x.flatten(1).split(1, -1))


def joined(parts: Sequence[Tensor]) -> Tensor:
    """The vector that has these columns."""
    if any(isinstance(x, StandIn) for x in parts):
        return torch.stack(list(parts), -1)
    return torch.cat(torch.broadcast_tensors(*parts), -1)


def one_step(y: Tensor) -> Tensor:
    """A vector inside a recurrence, in the form that it has outside, with an axis for the steps."""
    return y if isinstance(y, StandIn) else y[:, None]
