"""Traces one step of a scheme into a graph, afresh for every call, so that changed constants are always seen.

The scheme's code runs on the stand-ins of one path in one step. They have the shapes that tensors would have.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import transforms_active
from ito_noise._base.types import Scalar
from ito_noise._noise.formats import Rule
from ito_noise._noise.site import Site, Streams
from ito_noise.compiler.graph import Varies
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import tracer
from ito_noise.compiler.tracing.calls import Recording
from ito_noise.compiler.tracing.tracer import StandIn
from ito_noise.kernel import rounding
from ito_noise.kernel.program import Node, Shape
from ito_noise.kernel.rounding import How
from ito_noise.model.scheme import Scheme
from ito_noise.model.steps import FEW_STEPS, LONG_STEP, Start
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Purpose

SINGLE = (1, 1)  # the shape of a number on one path in one step
_ON_PROCESSES = (Purpose.NOISE_W, Purpose.NOISE_DW)  # these act outside the recurrence, with the processes in front
_Step = TypeVar("_Step")


@dataclass
class _TracedSite(Site):
    steps_traced: "TracedSteps"

    def store(self, x: Tensor, rule: Rule) -> Tensor:
        steps = self.steps_traced
        how, numbers = rounding.prepared(rule, steps.dtype)
        operands = [steps.single(number, torch.float64 if how.wide else steps.dtype) for number in numbers]
        uniform = [self.draw(normal=False)] if rule.mode == "stochastic" else []
        return steps.stored([x.to(steps.dtype), *operands, *uniform], how)


@dataclass
class TracedTrack:
    before: Tensor
    after: Tensor
    output: Tensor


class TracedSteps(ABC):
    """It offers a scheme what `model/steps` describes, as nodes that a kernel supplies. Each kernel has a subclass."""

    first_path = None
    compensates: bool
    values: Sequence[Tensor]
    increments: Sequence[Tensor]

    def __init__(self, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> None:
        self.recording, self.mesh, self.dtype = Recording(device), mesh, dtype
        self.many, self.long = mesh.n > FEW_STEPS, mesh.longest_step >= LONG_STEP * mesh.T

    @abstractmethod
    def draws(self, purpose: Purpose, streams: Streams, normal: bool) -> Tensor:
        """Gives this step's draw from each of the streams, in a row."""

    @abstractmethod
    def stored(self, operands: Sequence[Tensor], how: How) -> Tensor:
        """Rounds the first operand to the number format that the others describe."""

    def node(self, x: Scalar) -> int:
        return self.recording.captured(x.read() if isinstance(x, StandIn) else x).node

    def stand_in(self, node: int) -> Tensor:
        return StandIn.for_operand(self.recording, self.recording.operand(node))

    def supplied(
        self,
        op: str,
        args: Sequence[Tensor] = (),
        detail: Hashable = None,
        shape: Shape = SINGLE,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Adds a node that the kernel supplies."""
        node = Node(op, tuple(map(self.node, args)), detail, shape, dtype or self.dtype)
        return self.stand_in(self.recording.graph.append(node, Varies.WITH_PATH))

    def single(self, x: Scalar, dtype: torch.dtype | None = None) -> Tensor:
        """Gives a number, or a tensor of one element, as a stand-in in the working precision."""
        graph = self.recording.graph
        return self.stand_in(graph.reshaped(graph.cast(self.node(x), dtype or self.dtype), SINGLE))

    def time(self, which: str) -> Tensor:
        node = Node("time", (), which, SINGLE, torch.float64)
        return self.stand_in(self.recording.graph.append(node, Varies.WITH_TIME))

    def lengths(self) -> Tensor:
        return self.time("lengths").to(self.dtype)

    def ends(self) -> Tensor:
        return self.mesh.narrowed(self.time("ends"), self.dtype)

    def precise_times(self) -> tuple[Tensor, Tensor]:
        return self.time("starts"), self.time("ends")

    def new_site(self, t: Tensor, t64: Tensor, draws: Callable[[Streams, bool], Tensor]) -> Site:
        return _TracedSite(t, t64, *self.mesh.for_noises, draws, [], self)

    def site_at(self, purpose: Purpose, times: str) -> Site:
        def draws(streams: Streams, normal: bool) -> Tensor:
            row = self.draws(purpose, streams, normal)
            return row.reshape(-1, *SINGLE) if isinstance(streams, range) and purpose in _ON_PROCESSES else row

        t64 = self.time(times)
        return self.new_site(self.mesh.narrowed(t64, self.dtype), t64, draws)

    def site(self, purpose: Purpose) -> Site:
        return self.site_at(purpose, "nodes" if purpose == Purpose.NOISE_W else "starts")

    def bounded(self, x: Tensor, exceeded: Tensor) -> Tensor:
        return self.supplied("bounded", [x, exceeded])

    @staticmethod
    def in_one_step(inputs: Sequence[Tensor]) -> list[Tensor]:
        """Gives the inputs of a recurrence the form that they have inside it, where a vector has no axis of steps."""
        return [x[:, 0] if x.ndim > 2 else x for x in inputs]

    @staticmethod
    def track(start: Scalar | Start, before: Tensor, after: Tensor) -> TracedTrack:
        if isinstance(start, Start):
            return TracedTrack(before[:, None], after[:, None], output=before)
        return TracedTrack(before, after, output=before)


def cached(scheme: Scheme, mesh: Mesh, key: Hashable, attempt: Callable[[], _Step]) -> _Step:
    """Traces a step once for all meshes that give the same graph, or raises `Untraceable`."""
    if transforms_active():
        raise Untraceable("it is called inside a torch.func transform")
    # This is all that a graph knows of its mesh.
    about = (
        mesh.T,
        mesh.uniform and mesh.n < 2**22,
        mesh.n > FEW_STEPS,
        mesh.longest_step >= LONG_STEP * mesh.T,
        None if scheme.noises.exact else mesh.n,
    )
    if (about, key) not in scheme.traces:
        scheme.traces[about, key] = tracer.traced(attempt)
    return cast(_Step, scheme.traces[about, key])
