"""What a back end offers a scheme: the steps t_i → t_{i+1}, and two ways to carry a value along them.

A scheme is written once against this, as code on tensors. The torch back end runs it on (paths, steps) tensors. The
compiler runs it on stand-ins, objects that act like those tensors and record what is done to them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site
from ito_noise.paths.philox import Purpose

Sites = Callable[[Purpose], Site]
# One step of a recurrence: from the places where noise may act, the state and the step's inputs to the next state.
Advance = Callable[[Sites, Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]]


@dataclass(frozen=True)
class Start:
    """The first value of a state with d components, which has them on a last axis."""

    value: Sequence[Scalar] | Tensor  # its components, each of shape () or (paths,); or a tensor (1 or paths, d)
    first_path: int = 0  # the path that the first row belongs to


class Track(Protocol):
    """A value that is carried from step to step. A scheme's results are tracks."""

    @property
    def before(self) -> Tensor:
        """Its value at t_i, made from the earlier steps alone."""

    @property
    def after(self) -> Tensor:
        """Its value at t_{i+1}."""


class Steps(Protocol):
    @property
    def values(self) -> Sequence[Tensor]:
        """Each driver at t_i."""

    @property
    def increments(self) -> Sequence[Tensor]: ...

    @property
    def compensates(self) -> bool:
        """Whether a state should carry what rounding takes from it, so that many small steps are not lost."""

    def lengths(self) -> Tensor: ...

    def ends(self) -> Tensor:
        """t_{i+1}."""

    def site(self, purpose: Purpose) -> Site: ...

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Scalar]]) -> list[Tensor]:
        """The increments of functions of a node and of the drivers there."""

    def recur(self, starts: Sequence[Scalar | Start], advance: Advance, inputs: Sequence[Tensor]) -> Sequence[Track]:
        """state′ = advance(sites, state, inputs), with a track for each part of the state."""

    def total(self, term: Tensor) -> Track:
        """state′ = state + term, from 0. It is kept in float64, and its steps need not be taken in turn."""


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
    value, change = torch.func.jvp(function, (y.contiguous(),), (direction.expand_as(y).contiguous(),))[:2]
    return torch.where(change.isnan() & value.isfinite(), 0, change)  # 0 × ∞, where a root has been clipped


def held(x: Tensor, like: Tensor) -> Tensor:
    """x in a form that combines with anything that `like` does."""
    return like.holding(x) if isinstance(like, StandIn) else x


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """The parts along a new last axis."""
    return parts.movedim(0, -1) if isinstance(parts, Tensor) else torch.stack(list(parts), -1)


def by_component(function: Callable[..., Sequence[Tensor]], *vectors: Tensor) -> list[Tensor]:
    """Inside a recurrence: a function of plain numbers, applied to each component of the vectors in turn."""
    traced = isinstance(vectors[0], StandIn)
    parts = [x.flatten(1).unbind(-1) if traced else x.flatten(1).split(1, -1) for x in vectors]
    found = zip(*(function(*each) for each in zip(*parts, strict=True)), strict=True)
    return [(torch.stack if traced else torch.cat)(list(each), -1).reshape(vectors[0].shape) for each in found]
