"""Traces a scheme into a graph, afresh for every call, so that changed constants are always seen."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ito_noise._formats import Rule
from ito_noise._site import Site
from ito_noise._torch_internals import transforms_active
from ito_noise.compiler.graph import Column, Graph, Symbol, Values
from ito_noise.compiler.spellings import Untraceable
from ito_noise.kernel import rounding
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.model import mixing, probe
from ito_noise.model.scheme import Scheme
from ito_noise.model.steps import Advance
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Purpose


class _TracedSite(Site):
    def store(self, x: Tensor, rule: Rule) -> Tensor:
        assert isinstance(x, Symbol)
        how, numbers = rounding.prepared(rule, x.graph.dtype)
        uniform = [self.draw(normal=False)] if rule.mode == "stochastic" else []
        return x.graph.add("store", x, *map(x.graph.lift, [*numbers, *uniform]), detail=how)


@dataclass
class _Track:
    before: Symbol
    after: Symbol

    @property
    def output(self) -> Symbol:
        return self.before


class _TracedSteps:
    def __init__(self, graph: Graph, drivers: int, mesh: Mesh) -> None:
        self.graph, self.mesh = graph, mesh
        self.values: Sequence[Tensor] = [graph.add("value", detail=i) for i in range(drivers)]
        self.increments: Sequence[Tensor] = [graph.add("increment", detail=i) for i in range(drivers)]
        self._example = probe.sample_times(mesh.T, torch.float64, graph.device)

    def lengths(self) -> Tensor:
        return Column(lambda values: values.steps(), self._example, False).to(self.graph.dtype)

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

    def recur(self, starts: Sequence[Tensor | float], advance: Advance, inputs: Sequence[Tensor]) -> Sequence[_Track]:
        graph = self.graph
        states = [graph.add("state", detail=len(graph.states) + i) for i in range(len(starts))]
        following = [graph.lift(each) for each in advance(self.site, states, inputs)]
        graph.states += [(graph.lift(a).node, b.node) for a, b in zip(starts, following, strict=True)]
        return [*map(_Track, states, following)]

    def total(self, term: Tensor) -> _Track:
        total = self.graph.add("sum", self.graph.lift(term))
        return _Track(total, total)


@contextmanager
def _tracing() -> Iterator[None]:
    try:
        yield
    except Untraceable:
        raise
    except Exception as error:  # the function ran on real tensors, so it is the stand-ins that it cannot take
        raise Untraceable(f"tracing it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}") from error


def trace(scheme: Scheme, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> tuple[Graph, list[int]]:
    """A new graph, and its nodes that hold the scheme's results."""
    if transforms_active():
        raise Untraceable("it is called inside a torch.func transform")
    graph = Graph(dtype, device)
    with _tracing():
        tracks = cast(list[_Track], scheme.results(_TracedSteps(graph, len(scheme.problem.processes.drivers), mesh)))
    return graph, [track.output.node for track in tracks]


@torch.no_grad()
def confirm(function: probe.Elementwise) -> None:
    """Check that a function does to stand-ins what it does to tensors, as `isinstance` or `+=` can prevent."""
    times, *others = function.sample
    graph, values = Graph(others[0].dtype, times.device), Values(times, lambda: times)
    with _tracing():
        traced = function.all(
            Column(lambda values: times, times, False),
            *(graph.add("value", detail=i) for i in range(len(others))),
        )
    results: list[Tensor] = []
    for op, args, detail in graph.nodes:
        if op in OPERATIONS:
            result = OPERATIONS[op].tensor(*(results[i] for i in args))
        elif op in ("truth", "number"):
            result = results[args[0]].to(torch.bool if op == "truth" else graph.dtype)
        elif op == "constant":
            result = torch.as_tensor(graph.constants[detail], dtype=torch.float64, device=times.device).to(graph.dtype)
        else:
            result = values.of(graph.columns[detail]).to(graph.dtype) if op == "column" else others[detail]
        results.append(result)
    for symbol, tensor in zip(traced, function.all(*function.sample), strict=True):
        if not mixing.close(results[graph.lift(symbol).node], tensor, 1e-4):
            raise Untraceable(f"the {function.role} behaves differently when traced")
