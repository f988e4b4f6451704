"""Traces one step of a scheme for the kernel that has code for each component, and keeps them in registers."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site, Streams
from ito_noise.backends.tracing import TracedSteps, TracedTrack, cached
from ito_noise.compiler.either import columns, joined
from ito_noise.compiler.graph import Graph
from ito_noise.compiler.passes import lowering
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.program import TYPES, Program
from ito_noise.kernel.rounding import How
from ito_noise.model.scheme import Scheme
from ito_noise.model.steps import Advance, Events, Start, Track, of_source
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Purpose

MOST_COMPONENTS = 32  # compiling takes long beyond this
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
    starts: Sequence[tuple[Start, int]] = ()  # for each node "start": a start that differs by path, and a component
    dates: Sequence[Tensor] = ()  # the times of each node "dated"

    @classmethod
    def empty(cls, dtype: torch.dtype, device: torch.device) -> "TracedStep":
        """Gives the step of a kernel that only draws the drivers."""
        return cls(lowering.lowered(Graph(device), ()), dtype)

    def program(self, drivers: tuple[str, ...], records: tuple[str, ...] = (), sparse: bool = False) -> Program:
        real, nodes = TYPES[self.dtype], tuple(self.lowered.nodes)
        return _program(real, drivers, nodes, self.states, self.outputs, records, sparse, self.due, self.stopped)


@dataclass
class _Total:
    """A sum is kept more precisely than a state, but cannot be read on the way. For that it gets a state beside it."""

    steps: "_Steps"
    term: Tensor

    @functools.cached_property
    def _running(self) -> TracedTrack:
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


class _Steps(TracedSteps):
    def __init__(self, drivers: int, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(mesh, dtype, device)
        self.compensates = dtype == torch.float32
        self.values = [self.supplied("value", detail=i) for i in range(drivers)]
        self.increments = [self.supplied("increment", detail=i) for i in range(drivers)]
        self._states: list[tuple[Tensor, ...]] = []  # the first value, the next and, with events, that after one
        self._due: Tensor | None = None
        self._stopped: Tensor | None = None
        self._starts: list[tuple[Start, int]] = []
        self._dates: list[Tensor] = []

    def draws(self, purpose: Purpose, streams: Streams, normal: bool) -> Tensor:
        listed = [streams] if isinstance(streams, int) else streams
        return joined([self.supplied("draw", detail=(int(purpose), each, normal)) for each in listed])

    def stored(self, operands: Sequence[Tensor], how: How) -> Tensor:
        return self.supplied("store", operands, how, tuple(operands[0].shape))

    def _arrival(self, purpose: Purpose, source: int, index: Tensor, t: Tensor) -> Site:
        def draws(streams: Streams, normal: bool) -> Tensor:
            details = [(int(purpose), each, normal) for each in of_source(source, streams)]
            return joined([self.supplied("mark", [index], each) for each in details])

        return self.new_site(t, t, draws)

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Scalar]]) -> list[Tensor]:
        return [self.supplied("change", [self.single(x)]) for x in observe(self.site(Purpose.NOISE_W), self.values)]

    def _first_value(self, start: Scalar | Start) -> Tensor:
        if not isinstance(start, Start):
            return self.single(start)
        if isinstance(start.value, Tensor) and len(start.value) == 1 and not start.draw:
            return self.stand_in(self.node(start.value))
        parts = []
        for k, x in enumerate(start.components):
            if start.draw or (isinstance(x, Tensor) and x.numel() > 1):
                self._starts.append((start, k))
                parts.append(self.supplied("start", detail=len(self._starts) - 1))
            else:
                parts.append(self.single(x))
        return torch.cat(parts, -1)

    def recur(
        self, starts: Sequence[Scalar | Start], advance: Advance, inputs: Sequence[Tensor], events: Events | None = None
    ) -> Sequence[TracedTrack]:
        firsts, states = [*map(self._first_value, starts)], []
        place = sum(math.prod(each[0].shape) for each in self._states)
        for first in firsts:
            states.append(self.supplied("state", detail=place, shape=tuple(first.shape)))
            place += first.numel()
        now = self.in_one_step(inputs)
        afters = advance(self.site, states, now)
        stages = [firsts, afters]
        if events:
            afters = [self.supplied("settled", [x], shape=tuple(x.shape)) for x in states]
            self._stopped = None if events.stopped is None else states[events.stopped]
            if events.due:
                self._due = events.due(states, now)
                stages.append(events.react(self._arrival, states, now))
        self._states += zip(*stages, strict=True)
        return list(map(self.track, starts, states, afters))

    def total(self, term: Tensor) -> Track:
        if term.ndim > 2:
            sums = joined([self.supplied("sum", [self.single(x)]) for x in columns(term)])
            return TracedTrack(sums, sums, sums)
        return _Total(self, self.single(term))

    def at(self, before: Tensor, after: Tensor, times: Tensor) -> Track:
        self._dates.append(times)
        dated = self.supplied("dated", [before, after], len(self._dates) - 1)
        return TracedTrack(dated, dated, dated)

    def finished(self, outputs: Sequence[Tensor]) -> TracedStep:
        """Unrolls the graph, with these outputs."""
        stages = [[x.to(self.dtype).expand_as(each[0]) for x in each] for each in self._states]
        flags = [x for x in (self._due, self._stopped) if x is not None]
        wanted = [*outputs, *(x for each in stages for x in each), *flags]
        lowered = lowering.lowered(self.recording.graph, [self.node(x) for x in wanted])
        elements = iter(lowered.elements)
        output_nodes = tuple(index for _ in outputs for index in next(elements))
        states = [state for each in stages for state in zip(*[next(elements) for _ in each], strict=True)]
        due, stopped = (None if x is None else next(elements)[0] for x in (self._due, self._stopped))
        return TracedStep(lowered, self.dtype, tuple(states), output_nodes, due, stopped, self._starts, self._dates)


def trace(scheme: Scheme, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> TracedStep:
    """Gives the scheme's step, or raises `Untraceable`."""
    if any(x.ndim > 2 and x.shape[-1] > MOST_COMPONENTS for x in scheme.problem.functions[0].sample):
        raise Untraceable(f"it has more than {MOST_COMPONENTS} components")

    def attempt() -> TracedStep:
        steps = _Steps(len(scheme.problem.processes.drivers), mesh, dtype, device)
        tracks = cast(list[TracedTrack], scheme.results(steps))
        return steps.finished([track.output for track in tracks])

    return cached(scheme, mesh, (dtype, device), attempt)
