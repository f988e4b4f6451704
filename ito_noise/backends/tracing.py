"""Traces a scheme into a graph, afresh for every call, so that changed constants are always seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ito_noise._site import Site
from ito_noise.backends import probe
from ito_noise.backends.declared import Declared, sample_drivers
from ito_noise.backends.graph import Column, Graph, Symbol, Values
from ito_noise.backends.operations import OPERATIONS
from ito_noise.backends.scheme import Scheme
from ito_noise.backends.spellings import Untraceable
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Purpose


@dataclass
class _TracedSite(Site):
    graph: Graph
    purpose: Purpose
    streams: int = 0

    def draw(self, normal: bool) -> Any:
        self.streams += 1
        return self.graph.add("draw", detail=(int(self.purpose), self.streams - 1, normal))


class _TracedSteps:
    def __init__(self, graph: Graph, drivers: int, n: int, T: float) -> None:
        self.graph, self.n, self.T = graph, n, T
        self.values: Sequence[Any] = [graph.add("value", detail=i) for i in range(drivers)]
        self.increments: Sequence[Any] = [graph.add("increment", detail=i) for i in range(drivers)]
        self._example = probe.sample_times(T, torch.float64, graph.device)[:, : Column.EXAMPLE]

    def site(self, purpose: Purpose) -> Site:
        at_nodes = purpose == Purpose.NOISE_W
        t64 = Column(
            lambda values: values.times if at_nodes else values.times[:, :-1], self._example, at_nodes, {}
        )
        return _TracedSite(t64.to(self.graph.dtype), t64, self.n, self.T, self.graph, purpose)

    def change(self, observe: Callable[[Site, Sequence[Any]], list[Any]]) -> list[Any]:
        seen = observe(self.site(Purpose.NOISE_W), self.values)
        return [self.graph.add("change", self.graph.lift(x)) for x in seen]


def trace(scheme: Scheme, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> Symbol:
    """The integral, as a node of a new graph."""
    graph = Graph(dtype, device)
    try:
        term = scheme.term(_TracedSteps(graph, len(scheme.integrand.drivers), mesh.n, mesh.T))
    except Untraceable:
        raise
    except Exception as error:  # the function ran on real tensors, so it is the stand-ins that it cannot take
        raise Untraceable(
            f"tracing it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    return graph.add("sum", term)


def confirm(integrand: Declared, T: float, dtype: torch.dtype, device: torch.device) -> None:
    """Check that the integrand does to stand-ins what it does to tensors, as `isinstance` or `+=` can prevent."""
    graph = Graph(dtype, device)
    steps = _TracedSteps(graph, len(integrand.drivers), 1, T)
    times, drivers = (
        probe.sample_times(T, torch.float64, device),
        sample_drivers(integrand.drivers, T, dtype, device),
    )
    with torch.no_grad():
        traced = integrand.x(steps.site(Purpose.NOISE_X).t, *steps.values)
        values = Values(torch.cat([times, times[:, -1:]], -1), lambda: times)
        results: list[Tensor] = []
        for node in graph.nodes:
            operands = [results[i] for i in node.args]
            if node.op in OPERATIONS:
                results.append(OPERATIONS[node.op].tensor(*operands))
            elif node.op in ("truth", "number"):
                results.append(operands[0].to(torch.bool if node.op == "truth" else dtype))
            elif node.op == "constant":
                results.append(torch.as_tensor(graph.constants[node.detail], dtype=dtype, device=device))
            else:
                results.append(
                    values.of(graph.columns[node.detail]).to(dtype)
                    if node.op == "column"
                    else drivers[node.detail]
                )
        if not probe.close(results[traced.index], integrand.x(times.to(dtype), *drivers), 1e-4):
            raise Untraceable("it behaves differently when traced")
