"""Traces one step of a scheme into a graph, afresh for every call, so that changed constants are always seen.

The scheme's code runs on the stand-ins of one path in one step. They have the shapes that tensors would have.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import transforms_active
from ito_noise._base.types import Scalar
from ito_noise._noise.formats import Rule
from ito_noise._noise.site import Site, Streams
from ito_noise.compiler.either import joined
from ito_noise.compiler.graph import Graph, Varies
from ito_noise.compiler.passes import lowering
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import tracer
from ito_noise.compiler.tracing.calls import Recording
from ito_noise.compiler.tracing.tracer import StandIn
from ito_noise.kernel import rounding
from ito_noise.kernel.program import TYPES, Node, Program, Shape
from ito_noise.model.scheme import Scheme
from ito_noise.model.steps import FEW_STEPS, LONG_STEP, Advance, Events, Start, Track, of_source
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Purpose

_MOST_COMPONENTS = 32  # the kernel keeps each in a register, and compiling takes long beyond this
_SINGLE = (1, 1)  # the shape of a number on one path in one step
_ON_PROCESSES = (Purpose.NOISE_W, Purpose.NOISE_DW)  # these act outside the recurrence, with the processes in front
_program = functools.lru_cache(maxsize=256)(Program)  # so that what a program has worked out about itself is kept


@dataclass(frozen=True)
class TracedStep:
    """A step as a scalar graph. Its fields `states` to `stopped` are those of a `Program`."""

    lowered: Lowered
    dtype: torch.dtype
    states: tuple[tuple[int, ...], ...] = ()
    outputs: tuple[int, ...] = ()
    due: int | None = None
    stopped: int | None = None
    starts: Sequence[tuple[Tensor, int]] = ()  # for each node "start": a value for each path, and the first one's path
    dates: Sequence[Tensor] = ()  # the times of each node "dated"

    @classmethod
    def empty(cls, dtype: torch.dtype, device: torch.device) -> "TracedStep":
        """Gives the step of a kernel that only draws the drivers."""
        return cls(lowering.lowered(Graph(device), ()), dtype)

    def program(self, drivers: tuple[str, ...], records: tuple[str, ...] = (), sparse: bool = False) -> Program:
        real, nodes = TYPES[self.dtype], tuple(self.lowered.nodes)
        return _program(real, drivers, nodes, self.states, self.outputs, records, sparse, self.due, self.stopped)


@dataclass
class _TracedSite(Site):
    steps_traced: "_TracedSteps"

    def store(self, x: Tensor, rule: Rule) -> Tensor:
        steps = self.steps_traced
        how, numbers = rounding.prepared(rule, steps.dtype)
        operands = [steps.single(number, torch.float64 if how.wide else steps.dtype) for number in numbers]
        uniform = [self.draw(normal=False)] if rule.mode == "stochastic" else []
        return steps.supplied("store", [x.to(steps.dtype), *operands, *uniform], how, tuple(x.shape))


@dataclass
class _Track:
    before: Tensor
    after: Tensor
    output: Tensor


@dataclass
class _Total:
    """A sum is kept more precisely than a state, but cannot be read on the way. For that it gets a state beside it."""

    steps: "_TracedSteps"
    term: Tensor

    @functools.cached_property
    def _running(self) -> _Track:
        return self.steps.recur([0.0], lambda sites, state, inputs: [state[0] + self.term], ())[0]

    @property
    def before(self) -> Tensor:
        return self._running.before

    @property
    def after(self) -> Tensor:
        return self._running.after

    @property
    def output(self) -> Tensor:
        return self.steps.supplied("sum", [self.term])


class _TracedSteps:
    """It offers a scheme what `model/steps` describes, as nodes that the kernel supplies."""

    first_path = None

    def __init__(self, drivers: int, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> None:
        self.recording, self.mesh, self.dtype = Recording(device), mesh, dtype
        self.compensates = dtype == torch.float32
        self.many, self.long = mesh.n > FEW_STEPS, mesh.longest_step >= LONG_STEP * mesh.T
        self.values: Sequence[Tensor] = [self.supplied("value", detail=i) for i in range(drivers)]
        self.increments: Sequence[Tensor] = [self.supplied("increment", detail=i) for i in range(drivers)]
        self._states: list[tuple[Tensor, ...]] = []  # the first value, the next and, with events, that after one
        self._due: Tensor | None = None
        self._stopped: Tensor | None = None
        self._starts: list[tuple[Tensor, int]] = []
        self._dates: list[Tensor] = []

    def _node(self, x: Scalar) -> int:
        return self.recording.captured(x.read() if isinstance(x, StandIn) else x).node

    def _stand_in(self, node: int) -> Tensor:
        return StandIn.for_operand(self.recording, self.recording.operand(node))

    def supplied(self, op: str, args: Sequence[Tensor] = (), detail: Hashable = None, shape: Shape = _SINGLE) -> Tensor:
        """Adds a node that the kernel supplies."""
        node = Node(op, tuple(map(self._node, args)), detail, shape, self.dtype)
        return self._stand_in(self.recording.graph.append(node, Varies.WITH_PATH))

    def single(self, x: Scalar, dtype: torch.dtype | None = None) -> Tensor:
        """Gives a number, or a tensor of one element, as a stand-in in the working precision."""
        graph = self.recording.graph
        return self._stand_in(graph.reshaped(graph.cast(self._node(x), dtype or self.dtype), _SINGLE))

    def _time(self, which: str) -> Tensor:
        node = Node("time", (), which, _SINGLE, torch.float64)
        return self._stand_in(self.recording.graph.append(node, Varies.WITH_TIME))

    def lengths(self) -> Tensor:
        return self._time("lengths").to(self.dtype)

    def ends(self) -> Tensor:
        return self.mesh.narrowed(self._time("ends"), self.dtype)

    def _site(self, t: Tensor, t64: Tensor, draws: Callable[[Streams, bool], Tensor]) -> Site:
        return _TracedSite(t, t64, self.mesh.n, self.mesh.T, draws, [], self)

    def draws(self, purpose: Purpose, streams: Streams, normal: bool) -> Tensor:
        """Gives this step's draw from each of the streams, in a row."""
        listed = [streams] if isinstance(streams, int) else streams
        return joined([self.supplied("draw", detail=(int(purpose), each, normal)) for each in listed])

    def site(self, purpose: Purpose) -> Site:
        def draws(streams: Streams, normal: bool) -> Tensor:
            row = self.draws(purpose, streams, normal)
            return row.reshape(-1, *_SINGLE) if isinstance(streams, range) and purpose in _ON_PROCESSES else row

        t64 = self._time("nodes" if purpose == Purpose.NOISE_W else "starts")
        return self._site(self.mesh.narrowed(t64, self.dtype), t64, draws)

    def _arrival(self, purpose: Purpose, source: int, index: Tensor, t: Tensor) -> Site:
        def draws(streams: Streams, normal: bool) -> Tensor:
            details = [(int(purpose), each, normal) for each in of_source(source, streams)]
            return joined([self.supplied("mark", [index], each) for each in details])

        return self._site(t, t, draws)

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Scalar]]) -> list[Tensor]:
        return [self.supplied("change", [self.single(x)]) for x in observe(self.site(Purpose.NOISE_W), self.values)]

    def bounded(self, x: Tensor, exceeded: Tensor) -> Tensor:
        return self.supplied("bounded", [x, exceeded])

    def _first_value(self, start: Scalar | Start) -> Tensor:
        if not isinstance(start, Start):
            return self.single(start)
        if isinstance(start.value, Tensor) and len(start.value) == 1:
            return self._stand_in(self._node(start.value))
        parts = []
        for x in start.value.unbind(-1) if isinstance(start.value, Tensor) else start.value:
            if isinstance(x, Tensor) and x.numel() > 1:
                self._starts.append((x, start.first_path))
                parts.append(self.supplied("start", detail=len(self._starts) - 1))
            else:
                parts.append(self.single(x))
        return torch.cat(parts, -1)

    def recur(
        self, starts: Sequence[Scalar | Start], advance: Advance, inputs: Sequence[Tensor], events: Events | None = None
    ) -> Sequence[_Track]:
        firsts, states = [*map(self._first_value, starts)], []
        place = sum(math.prod(each[0].shape) for each in self._states)
        for first in firsts:
            states.append(self.supplied("state", detail=place, shape=tuple(first.shape)))
            place += first.numel()
        now = [x[:, 0] if x.ndim > 2 else x for x in inputs]
        afters = advance(self.site, states, now)
        stages = [firsts, afters]
        if events:
            afters = [self.supplied("settled", [x], shape=tuple(x.shape)) for x in states]
            self._stopped = None if events.stopped is None else states[events.stopped]
            if events.due:
                self._due = events.due(states, now)
                stages.append(events.react(self._arrival, states, now))
        self._states += zip(*stages, strict=True)

        def track(start: Scalar | Start, before: Tensor, after: Tensor) -> _Track:
            return (
                _Track(before[:, None], after[:, None], before)
                if isinstance(start, Start)
                else _Track(before, after, before)
            )

        return list(map(track, starts, states, afters))

    def total(self, term: Tensor) -> _Total:
        return _Total(self, self.single(term))

    def at(self, before: Tensor, after: Tensor, times: Tensor) -> Track:
        self._dates.append(times)
        dated = self.supplied("dated", [before, after], len(self._dates) - 1)
        return _Track(dated, dated, dated)

    def finished(self, outputs: Sequence[Tensor]) -> TracedStep:
        """Unrolls the graph, with these outputs."""
        stages = [[x.to(self.dtype).expand_as(each[0]) for x in each] for each in self._states]
        flags = [x for x in (self._due, self._stopped) if x is not None]
        wanted = [*outputs, *(x for each in stages for x in each), *flags]
        lowered = lowering.lowered(self.recording.graph, [self._node(x) for x in wanted])
        elements = iter(lowered.elements)
        output_nodes = tuple(index for _ in outputs for index in next(elements))
        states = [state for each in stages for state in zip(*[next(elements) for _ in each], strict=True)]
        due, stopped = (None if x is None else next(elements)[0] for x in (self._due, self._stopped))
        return TracedStep(lowered, self.dtype, tuple(states), output_nodes, due, stopped, self._starts, self._dates)


def trace(scheme: Scheme, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> TracedStep:
    """Gives the scheme's step for a kernel, or raises `Untraceable`."""
    if transforms_active():
        raise Untraceable("it is called inside a torch.func transform")
    if any(x.ndim > 2 and x.shape[-1] > _MOST_COMPONENTS for x in scheme.problem.functions[0].sample):
        raise Untraceable(f"it has more than {_MOST_COMPONENTS} components")

    def attempt() -> TracedStep:
        steps = _TracedSteps(len(scheme.problem.processes.drivers), mesh, dtype, device)
        tracks = cast(list[_Track], scheme.results(steps))
        return steps.finished([track.output for track in tracks])

    # This is all that a graph knows of its mesh.
    about = (
        mesh.T,
        mesh.uniform and mesh.n < 2**22,
        mesh.n > FEW_STEPS,
        mesh.longest_step >= LONG_STEP * mesh.T,
        None if scheme.noises.exact else mesh.n,
    )
    if (key := (about, dtype, device)) not in scheme.traces:
        scheme.traces[key] = tracer.traced(attempt)
    return cast(TracedStep, scheme.traces[key])
