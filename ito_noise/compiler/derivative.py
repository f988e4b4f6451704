"""Differentiates a graph in its scalar parameters, forwards, so that one kernel gives values and sensitivities."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ito_noise.compiler.graph import Column, Graph, Symbol, Values
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.kernel.program import Program


def _column_tangent(column: Column, parameter: Tensor) -> Column:
    def compute(values: Values) -> Tensor:
        # The gradient of ⟨column, v⟩ in the parameter is linear in v, and its own gradient in v is the tangent.
        table = values.of(column)
        v = torch.zeros_like(table, requires_grad=True)
        result = table * v
        for variable in (values.of(parameter), v):
            if not result.requires_grad:
                return torch.zeros_like(table)
            (result,) = torch.autograd.grad(result.sum(), variable, create_graph=True, materialize_grads=True)
        return result

    return Column(compute, column.example, column.at_nodes, column.parameters)


def _tangents(graph: Graph, count: int, outputs: Sequence[int], parameter: Tensor) -> list[int]:
    """Adds the derivatives of the first count nodes to the graph, and returns those of the outputs."""
    zero, one = graph.lift(0), graph.lift(1)
    tangents: list[Any] = []  # None where it is zero
    states: list[int] = []

    def times(factor: Any, tangent: Symbol) -> Any:
        return tangent if isinstance(factor, int) and factor == 1 else factor if tangent is one else factor * tangent

    def or_zero(index: int) -> Symbol:
        return zero if tangents[index] is None else tangents[index]

    for index, (op, args, detail) in enumerate(graph.nodes[:count]):
        tangent, given = None, [tangents[arg] for arg in args]
        if op == "constant":
            tangent = one if graph.constants[detail] is parameter else None
        elif op == "column":
            column = graph.columns[detail]
            if id(parameter) in column.parameters and column.dtype.is_floating_point:
                tangent = graph.lift(_column_tangent(column, parameter))
        elif op == "state":
            tangent = graph.add("state", detail=len(graph.states) + len(states))
            states.append(detail)
        elif all(each is None for each in given):
            pass
        elif op in ("sum", "change"):
            tangent = graph.add(op, given[0])
        elif op == "store":  # straight through
            tangent = given[0]
        elif op == "where":
            tangent = graph.add(op, Symbol(graph, args[0]), or_zero(args[1]), or_zero(args[2]))
        elif op in OPERATIONS and (partials := OPERATIONS[op].partials):
            factors = partials(*(Symbol(graph, i) for i in (index, *args)))
            terms = [times(factor, each) for factor, each in zip(factors, given, strict=True) if each is not None]
            tangent = graph.lift(sum(terms[1:], terms[0]))
        tangents.append(tangent)
    graph.states += [(or_zero(graph.states[i][0]).node, or_zero(graph.states[i][1]).node) for i in states]
    return [(graph.add("sum", zero) if tangents[i] is None else tangents[i]).node for i in outputs]


def with_tangents(graph: Graph, program: Program, parameters: Sequence[Tensor]) -> tuple[Graph, Program]:
    """The same work, whose outputs are followed by their derivatives in each parameter."""
    graph, outputs = graph.copy(), list(program.outputs)
    for parameter in parameters:
        outputs += _tangents(graph, len(program.nodes), program.outputs, parameter)
    return graph, replace(program, nodes=tuple(graph.nodes), states=tuple(graph.states), outputs=tuple(outputs))
