"""Differentiates a scalar graph in forward mode, so that one kernel gives values and their derivatives.

A tangent is the derivative of a node in one direction, and None stands for a tangent that is zero.
A. Griewank and A. Walther, Evaluating Derivatives (2008), chapter 3.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ito_noise.compiler.graph import ancestors
from ito_noise.compiler.passes.scalars import Element, Scalar, ScalarGraph
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.kernel.program import Program

_FEW_ENTRIES = 8  # up to which the Jacobian would save little
_MOST_SWEEPS = 16  # each repeats the code of a whole step in the kernel
_MOST_ENTRIES = 128  # each adds at least a few operations for every state
Tangents = dict[int, Scalar | None]
ChainRule = Callable[[ScalarGraph, int, Tangents], Scalar | None]
_CARRIED = ("sum", "change", "dated", "settled")  # the kernel carries these from step to step, and they are linear
_SOURCES = ("constant", "column", "lookup", "state", *_CARRIED)  # no rule of the table gives their tangents


def _is_one(x: Tensor | int) -> bool:
    if not isinstance(x, Scalar):
        return isinstance(x, int) and x == 1
    node = x.graph.nodes[x.node]
    return node.op == "constant" and x.graph.constants[node.detail] == 1.0


def _times(factor: Tensor | int, tangent: Scalar, may_be_infinite: bool) -> Tensor | int:
    if _is_one(factor):
        return tangent
    if _is_one(tangent):
        return factor
    # Where a clipped value does not move, its root does not either: 0 × ∞ is 0 here, as in a backward pass.
    return torch.where(tangent == 0, 0, factor * tangent) if may_be_infinite else factor * tangent


def _sum(graph: ScalarGraph, terms: Sequence[Tensor | int], dtype: torch.dtype) -> Scalar:
    return functools.reduce(functools.partial(graph.apply, "add"), [graph.cast(x, dtype) for x in terms])


def chained(graph: ScalarGraph, index: int, tangents: Mapping[int, Scalar | None]) -> Scalar | None:
    """Gives the tangent of an operation from those of its operands, by the chain rule."""
    node = graph.nodes[index]
    given = [tangents.get(i) for i in node.args]
    if all(x is None for x in given) or not node.dtype.is_floating_point:
        return None
    if node.op in ("store", "bounded", "cast"):  # rounding passes a gradient straight through
        return None if given[0] is None else given[0].to(node.dtype)
    if node.op not in OPERATIONS:
        return None
    row, result, operands = OPERATIONS[node.op], Scalar(graph, index), [Scalar(graph, i) for i in node.args]
    if row.selection:
        zero = graph.constant(0, node.dtype)
        return graph.cast(row.selection(result, operands, [zero if x is None else x for x in given]), node.dtype)
    if not row.partials:
        return None
    pairs = zip(row.partials(result, *operands), given, strict=True)
    terms = [_times(factor, tangent, row.domain is not None) for factor, tangent in pairs if tangent is not None]
    return _sum(graph, terms, node.dtype)


def along(
    graph: ScalarGraph, seeds: Mapping[int, Scalar], outputs: Sequence[Scalar], rule: ChainRule = chained
) -> list[Scalar]:
    """Gives the derivatives of the outputs within one step, as the nodes in `seeds` move by those amounts."""
    tangents: Tangents = dict(seeds)
    for index in ancestors(graph.nodes, [x.node for x in outputs], stops=seeds.__contains__):
        node = graph.nodes[index]
        if node.op in ("no_grad", "own_backward") and tangents.get(node.args[0]) is not None:
            raise Untraceable("a derivative is taken through a torch.autograd.Function or a no_grad block")
        if index not in seeds:
            tangents[index] = rule(graph, index, tangents)
    return [_or_zero(graph, tangents[x.node], x.dtype) for x in outputs]


def _or_zero(graph: ScalarGraph, tangent: Scalar | None, dtype: torch.dtype) -> Scalar:
    return graph.constant(0, dtype) if tangent is None else tangent


class _Differentiation:
    """It adds to a program the tangents of all its outputs, for one entry of a parameter after another."""

    def __init__(self, graph: ScalarGraph, program: Program, entries: Sequence[Element]) -> None:
        self.graph, self.program, self.states = graph, program, list(program.states)
        self.moving = self._moving({entry.constant for entry in entries})
        sources = [
            i for i in self.moving if graph.nodes[i].op in _SOURCES and graph.nodes[i].op not in ("sum", "dated")
        ]
        # With many entries, as for a volatility in each period, it is cheaper to differentiate the step once in each
        # source. Each entry then costs only a product with that Jacobian. Griewank and Walther call it preaccumulation.
        preaccumulates = len(entries) > max(len(sources), _FEW_ENTRIES)
        if len(entries) > _MOST_ENTRIES or len(sources if preaccumulates else entries) > _MOST_SWEEPS:
            raise Untraceable(f"it needs a gradient in {len(entries):,} parameters")
        self.jacobian = {i: self._partials_in(i) for i in sources} if preaccumulates else None

    def _reads(self, index: int, constants: set[int]) -> bool:
        """True if the node is a constant, a column or a table that depends on one of these constants."""
        graph, node = self.graph, self.graph.nodes[index]
        if node.op == "constant":
            source = graph.constants[node.detail]
            return isinstance(source, Element) and source.constant in constants
        if node.op == "column":
            return not constants.isdisjoint(graph.columns[node.detail].constants)
        return node.op == "lookup" and graph.tables[node.detail].constant in constants

    def _moving(self, constants: set[int]) -> list[int]:
        """Lists the nodes that may have a tangent. A state has one if it gets one in any step."""
        found, count = set[int](), -1
        while len(found) > count:
            count = len(found)
            for index in self.program.live:
                node = self.graph.nodes[index]
                sources = self.program.states[node.detail] if node.op == "state" else node.args
                stops = not node.dtype.is_floating_point or (
                    node.op in OPERATIONS and OPERATIONS[node.op].stops_gradient
                )
                if not stops and (self._reads(index, constants) or not found.isdisjoint(sources)):
                    found.add(index)
        return sorted(found)

    def _partials_in(self, source: int) -> Tangents:
        partials: Tangents = {source: self.graph.constant(1, self.graph.nodes[source].dtype)}
        for index in self.moving:
            if self.graph.nodes[index].op not in _SOURCES:
                partials[index] = chained(self.graph, index, partials)
        return partials

    def _from_jacobian(self, index: int, tangents: Tangents) -> Scalar | None:
        assert self.jacobian is not None
        graph, terms = self.graph, []
        for source, partials in self.jacobian.items():
            partial, tangent = partials.get(index), tangents.get(source)
            if partial is not None and tangent is not None:
                terms.append(_times(partial, tangent.to(partial.dtype), self._may_be_infinite(partial.node)))
        return _sum(graph, terms, graph.nodes[index].dtype) if terms else None

    @functools.cached_property
    def _may_be_infinite(self) -> Callable[[int], bool]:
        nodes = self.graph.nodes

        @functools.cache
        def divides(index: int) -> bool:
            return any(nodes[i].op in ("div", "pow") for i in ancestors(nodes, [index]))

        return divides

    def _of_source(self, index: int, entry: Element, tangent_of: Callable[[int], Scalar]) -> Scalar | None:
        graph, node = self.graph, self.graph.nodes[index]
        if node.op in _CARRIED:
            return graph.add(node.op, [*map(tangent_of, node.args)], node.dtype, node.detail)
        if not self._reads(index, {entry.constant}):
            return None
        if node.op == "constant":
            return graph.constant(1, node.dtype) if graph.constants[node.detail] == entry else None
        if node.op == "lookup":
            return cast(Scalar, Scalar(graph, node.args[0]) == entry.position).to(node.dtype)
        column = graph.columns[node.detail]
        column = column._replace(derivatives=(*column.derivatives, entry))
        return graph.add("column", [], node.dtype, graph.place(graph.columns, column))

    def outputs_in(self, entry: Element) -> list[int]:
        graph, tangents = self.graph, Tangents()

        def tangent_of(index: int) -> Scalar:
            if index not in tangents and self.jacobian is not None:
                tangents[index] = self._from_jacobian(index, tangents)
            return _or_zero(graph, tangents.get(index), graph.nodes[index].dtype)

        states = [i for i in self.moving if graph.nodes[i].op == "state"]
        for place, index in enumerate(states, len(self.states)):
            tangents[index] = graph.add("state", [], graph.nodes[index].dtype, place)
        for index in self.moving:
            if graph.nodes[index].op not in _SOURCES:
                if self.jacobian is None:
                    tangents[index] = chained(graph, index, tangents)
            elif index not in tangents:
                tangents[index] = self._of_source(index, entry, tangent_of)
        for index in states:
            self.states.append(tuple(tangent_of(i).node for i in self.program.states[graph.nodes[index].detail]))

        outputs = []
        for index in self.program.outputs:
            node, tangent = graph.nodes[index], tangents.get(index)
            if tangent is None:  # an output must still be something that the kernel carries
                zero = graph.constant(0, node.dtype)
                tangent = (
                    graph.add("dated", [zero] * 2, node.dtype, node.detail)
                    if node.op == "dated"
                    else graph.add("sum", [zero], node.dtype)
                )
            outputs.append(tangent.node)
        return outputs


@functools.lru_cache(maxsize=64)
def with_tangents(graph: ScalarGraph, program: Program, entries: tuple[Element, ...]) -> tuple[ScalarGraph, Program]:
    """Gives the same program, with its outputs followed by their derivatives in each of these entries."""
    graph, outputs = graph.copy(), list(program.outputs)
    differentiation = _Differentiation(graph, program, entries)
    for entry in entries:
        outputs += differentiation.outputs_in(entry)
    states = tuple(differentiation.states)
    return graph, replace(program, nodes=tuple(graph.nodes), states=states, outputs=tuple(outputs))
