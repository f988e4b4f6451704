"""Computes what a kernel reads at run time: its constants, its tables, and its columns with their derivatives."""

import functools
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ito_noise.compiler.graph import Graph
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.passes.scalars import Column, Element, ScalarGraph
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.program import Node, Program


def parameters(lowered: Lowered, program: Program) -> dict[int, Tensor]:
    """Gives the tensors that the program reads and that need a gradient, by their places among the constants."""
    constants, scalars = lowered.graph.constants, lowered.scalars
    found = {i: x for i, x in enumerate(constants) if isinstance(x, Tensor) and x.requires_grad}
    if not (found and torch.is_grad_enabled()):
        return {}
    if any(node.op == "own_backward" for node in lowered.graph.nodes):
        raise Untraceable("it uses a torch.autograd.Function, or changes a tensor in place under no_grad")

    def details(op: str) -> list[int]:
        return [program.nodes[i].detail for i in program.having(op)]

    elements = [scalars.constants[place] for place in details("constant")]
    read = {x.constant for x in elements if isinstance(x, Element)}
    read.update(scalars.tables[place].constant for place in details("lookup"))
    read.update(*(scalars.columns[place].constants for place in details("column")))
    return {place: x for place, x in found.items() if place in read}


def constants(graph: Graph, scalars: ScalarGraph) -> Tensor:
    """Gives the scalar constants in float64. Those on the host go to the device in one copy."""
    given, device = graph.constants, graph.device

    @functools.cache
    def on_host(place: int) -> list[float] | None:
        x = given[place]
        return [x] if not isinstance(x, Tensor) else x.reshape(-1).tolist() if x.is_cpu else None

    numbers, on_device = [], []
    for place, source in enumerate(scalars.constants):
        if not isinstance(source, Element):
            numbers.append(source)
        elif (values := on_host(source.constant)) is not None:
            numbers.append(values[source.position])
        else:
            numbers.append(0.0)
            on_device.append((place, source))
    if not numbers:
        return torch.zeros(1, dtype=torch.float64, device=device)
    table = torch.tensor(numbers, dtype=torch.float64, device=device)
    with torch.no_grad():
        for place, element in on_device:
            table[place] = cast(Tensor, given[element.constant]).flatten()[element.position]
    return table


def slots(nodes: Tensor, start: int, stop: int, device: torch.device) -> Tensor:
    """Gives for each of the nodes start, ..., stop its place among the chosen `nodes`, or −1.

    Those lie on the CPU, so that finding them does not wait for a GPU.
    """
    low, high = torch.searchsorted(nodes, nodes.new_tensor([start, stop + 1])).tolist()
    table = torch.full((stop - start + 1,), -1, device=device)
    table[nodes[low:high] - start] = torch.arange(low, high, device=device)
    return table


class Columns:
    """It computes the columns on one window of the mesh, from the times of its nodes and the lengths of its steps."""

    def __init__(self, lowered: Lowered, nodes: Tensor, lengths: Callable[[], Tensor]) -> None:
        self.lowered, self.nodes, self.lengths = lowered, nodes, lengths
        self._plain = Evaluation(lowered.graph, self._time)
        self._differentiable: dict[tuple[int, frozenset[int]], Evaluation] = {}
        self._tables: dict[tuple[Column, int], Tensor] = {}

    def _time(self, node: Node) -> Tensor:
        if node.detail == "lengths":
            return self.lengths()
        return self.nodes[{"starts": slice(-1), "ends": slice(1, None), "nodes": slice(None)}[node.detail]]

    def table(self, place: int) -> Tensor:
        """Gives a column's value for each step, or for each node."""
        column = self.lowered.scalars.columns[place]
        if not column.derivatives:
            return self._for_each_step(self._values(column), column)
        *earlier, entry = column.derivatives
        key = column._replace(derivatives=tuple(earlier)), entry.constant
        if key not in self._tables:
            values = self._values(column)
            with torch.enable_grad():
                slopes = self._gradient(*key, rows=len(values)).detach().T
            slopes = torch.where(slopes.isnan() & values.isfinite(), 0, slopes)  # 0 × ∞, where a root has been clipped
            self._tables[key] = self._for_each_step(slopes, column)
        return self._tables[key][entry.position]

    @torch.no_grad()
    def _values(self, column: Column) -> Tensor:
        return _element(self._plain, column)

    def _for_each_step(self, values: Tensor, column: Column) -> Tensor:
        if values.shape[-1] == 1:  # it does not depend on the time after all
            values = values.expand(*values.shape[:-1], len(self.nodes))
        return values.to(column.dtype).contiguous()

    def _gradient(self, column: Column, constant: int, rows: int) -> Tensor:
        """Gives a column's derivatives in all entries of a constant, as (rows, entries).

        Each row has its own copy of the constant, so that one backward pass serves all rows and all entries.
        """
        evaluation = self._with_copies(rows, column.constants)
        if column.derivatives:
            *earlier, entry = column.derivatives
            values = self._gradient(column._replace(derivatives=tuple(earlier)), entry.constant, rows)[
                :, entry.position
            ]
        else:
            values = _element(evaluation, column)
        copies = evaluation.constants[constant]
        if not values.requires_grad:
            return torch.zeros_like(copies).reshape(rows, -1)
        return torch.autograd.grad(values.sum(), copies, create_graph=True, materialize_grads=True)[0].reshape(rows, -1)

    def _with_copies(self, rows: int, places: frozenset[int]) -> Evaluation:
        if (rows, places) not in self._differentiable:
            graph, copies = self.lowered.graph, {}
            for place in places:
                if isinstance(x := graph.constants[place], Tensor) and x.requires_grad:
                    copies[place] = x.detach().to(graph.device).expand(rows, *x.shape).clone().requires_grad_()
            self._differentiable[rows, places] = Evaluation(graph, self._time, copies)
        return self._differentiable[rows, places]


def _element(evaluation: Evaluation, column: Column) -> Tensor:
    values = evaluation(column.node)
    return values.reshape(len(values), -1)[:, column.position]
