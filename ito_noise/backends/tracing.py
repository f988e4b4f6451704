"""Traces a scheme into a graph, afresh for every call, so that changed constants are always seen."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import transforms_active
from ito_noise._noise.formats import Rule
from ito_noise._noise.site import Site
from ito_noise.compiler import stacks, tracer
from ito_noise.compiler.graph import Column, Graph, Symbol, Traced
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.stacks import Stack
from ito_noise.kernel import rounding
from ito_noise.model.checks import probe
from ito_noise.model.scheme import Scheme
from ito_noise.model.steps import FEW_STEPS, LONG_STEP, SOURCE_STREAMS, Advance, Events, Start, Track
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Purpose

_MOST_COMPONENTS = 32  # the kernel keeps each in a register, and compiling takes long beyond this


class _TracedSite(Site):
    def store(self, x: Tensor, rule: Rule) -> Tensor:
        assert isinstance(x, Symbol)
        how, numbers = rounding.prepared(rule, x.graph.dtype)
        uniform = [self.draw(normal=False)] if rule.mode == "stochastic" else []
        return x.graph.add("store", x, *map(x.graph.lift, [*numbers, *uniform]), detail=how)


@dataclass
class _Track:
    before: Traced
    after: Traced

    @property
    def outputs(self) -> list[Symbol]:
        return self.before.elements()


@dataclass
class _Total:
    """A sum is kept more precisely than a state, but cannot be read on the way. For that it gets a state beside it."""

    steps: "_TracedSteps"
    term: Symbol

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
    def outputs(self) -> list[Symbol]:
        return [self.term.graph.add("sum", self.term)]


@dataclass
class _Dated:
    outputs: list[Symbol]


class _TracedSteps:
    first_path = None

    def __init__(self, graph: Graph, drivers: int, mesh: Mesh) -> None:
        self.graph, self.mesh, self.compensates = graph, mesh, graph.dtype == torch.float32
        self.many, self.long = mesh.n > FEW_STEPS, mesh.longest_step >= LONG_STEP * mesh.T
        self.values: Sequence[Tensor] = [graph.add("value", detail=i) for i in range(drivers)]
        self.increments: Sequence[Tensor] = [graph.add("increment", detail=i) for i in range(drivers)]
        self._example = probe.sample_times(mesh.T, torch.float64, graph.device)

    def lengths(self) -> Tensor:
        return Column(lambda values: values.steps(), self._example, False).to(self.graph.dtype)

    def ends(self) -> Tensor:
        t64 = Column(lambda values: values.times[:, 1:], self._example, False)
        return Column.of(self.mesh.narrowed, (t64, self.graph.dtype), {})

    def site(self, purpose: Purpose) -> Site:
        def draws(stream: int, normal: bool) -> Symbol:
            return self.graph.add("draw", detail=(int(purpose), stream, normal))

        at_nodes = purpose == Purpose.NOISE_W
        t64 = Column(lambda values: values.times if at_nodes else values.times[:, :-1], self._example, at_nodes)
        return _TracedSite(
            Column.of(self.mesh.narrowed, (t64, self.graph.dtype), {}), t64, self.mesh.n, self.mesh.T, draws, []
        )

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Tensor | float]]) -> list[Tensor]:
        seen = observe(self.site(Purpose.NOISE_W), self.values)
        return [self.graph.add("change", self.graph.lift(x)) for x in seen]

    def _firsts(self, start: Tensor | float | Start) -> list[Symbol]:
        graph = self.graph
        if not isinstance(start, Start):
            return [graph.lift(start)]
        firsts = []
        for x in start.value.unbind(-1) if isinstance(start.value, Tensor) else start.value:
            if isinstance(x, Tensor) and x.numel() > 1:
                if x.requires_grad and graph.differentiable:
                    raise Untraceable("it needs a gradient in the start of each path")
                graph.starts.append((x.detach(), start.first_path))
                firsts.append(graph.add("start", detail=len(graph.starts) - 1))
            else:
                firsts.append(graph.lift(x))
        return firsts

    def bounded(self, x: Tensor, exceeded: Tensor) -> Tensor:
        return self.graph.add("bounded", self.graph.lift(x), self.graph.lift(exceeded, True))

    def _arrival(self, purpose: Purpose, source: int, index: Tensor, t: Tensor) -> Site:
        def draws(stream: int, normal: bool) -> Symbol:
            detail = (int(purpose), source * SOURCE_STREAMS + stream, normal)
            return self.graph.add("mark", self.graph.lift(index), detail=detail)

        return _TracedSite(t, t, self.mesh.n, self.mesh.T, draws, [])

    def recur(
        self,
        starts: Sequence[Tensor | float | Start],
        advance: Advance,
        inputs: Sequence[Tensor],
        events: Events | None = None,
    ) -> Sequence[_Track]:
        graph, firsts, places = self.graph, [*map(self._firsts, starts)], itertools.count(len(self.graph.states))
        parts = [[graph.add("state", detail=next(places)) for _ in first] for first in firsts]

        def shaped(parts: Sequence[Sequence[Symbol]]) -> list[Traced]:
            pairs = zip(starts, parts, strict=True)
            return [stacks.of(list(x), (1, len(x))) if isinstance(start, Start) else x[0] for start, x in pairs]

        def apart(values: Sequence[Tensor]) -> list[list[Symbol]]:
            return [[*map(graph.lift, x.elements() if isinstance(x, Stack) else [x])] for x in values]

        stages = [firsts, after := apart(advance(self.site, states := shaped(parts), inputs))]
        if events:
            after = [[graph.add("settled", x) for x in each] for each in parts]
            graph.stopped = None if events.stopped is None else parts[events.stopped][0].node
            if events.due:
                graph.due = graph.lift(events.due(states, inputs), True).node
                stages.append(apart(events.react(self._arrival, states, inputs)))
        graph.states += zip(*([x.node for each in stage for x in each] for stage in stages), strict=True)
        return [_Track(*pair) for pair in zip(states, shaped(after), strict=True)]

    def total(self, term: Tensor) -> _Total:
        return _Total(self, self.graph.lift(term))

    def at(self, before: Tensor, after: Tensor, times: Tensor) -> Track:
        graph = self.graph
        graph.dates.append(times)
        return cast(Track, _Dated([graph.add("dated", *map(graph.lift, (before, after)), detail=len(graph.dates) - 1)]))


def trace(scheme: Scheme, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> tuple[Graph, list[int]]:
    """A new graph, and its nodes that hold the scheme's results."""
    if transforms_active():
        raise Untraceable("it is called inside a torch.func transform")
    if any(x.ndim > 2 and x.shape[-1] > _MOST_COMPONENTS for x in scheme.problem.functions[0].sample):
        raise Untraceable(f"it has more than {_MOST_COMPONENTS} components")

    def attempt() -> tuple[Graph, list[int]]:
        steps = _TracedSteps(
            tracer.new_graph(dtype, device, probe.SHAPE[1]), len(scheme.problem.processes.drivers), mesh
        )
        tracks = cast(list[_Track], scheme.results(steps))
        return steps.graph, [output.node for track in tracks for output in track.outputs]

    # All that a graph knows of its mesh.
    about = (
        mesh.T,
        mesh.uniform and mesh.n < 2**22,
        mesh.n > FEW_STEPS,
        mesh.longest_step >= LONG_STEP * mesh.T,
        None if scheme.noises.exact else mesh.n,
    )
    if (key := (about, dtype, device, torch.is_grad_enabled())) not in scheme.traces:
        scheme.traces[key] = tracer.traced(attempt)
    return cast(tuple[Graph, list[int]], scheme.traces[key])
