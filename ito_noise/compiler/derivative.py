"""Differentiates a graph in its scalar parameters, forwards, so that one kernel gives values and sensitivities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ito_noise.backends.fused import Fused, Outcome
from ito_noise.compiler.graph import Column, Graph, Symbol, Values
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.paths.philox import Paths


def parameters_of(graph: Graph) -> list[Tensor]:
    """The tensors in a graph that need a gradient."""
    if not torch.is_grad_enabled():
        return []
    found = {id(x): x for x in graph.constants if isinstance(x, Tensor) and x.requires_grad}
    for column in graph.columns:
        found.update(column.parameters)
    return list(found.values())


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
    graph.states += [(or_zero(graph.states[i][0]).index, or_zero(graph.states[i][1]).index) for i in states]
    return [(graph.add("sum", zero) if tangents[i] is None else tangents[i]).index for i in outputs]


def _with_tangents(fused: Fused, parameters: Sequence[Tensor]) -> Fused:
    """The same work, whose outputs are followed by their derivatives in each parameter."""
    graph, program = fused.graph.copy(), fused.program
    outputs = list(program.outputs)
    for parameter in parameters:
        outputs += _tangents(graph, len(program.nodes), program.outputs, parameter)
    program = replace(program, nodes=tuple(graph.nodes), states=tuple(graph.states), outputs=tuple(outputs))
    return replace(fused, program=program, graph=graph)


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fused: Fused, paths: Paths, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        ctx.derived, ctx.paths = _with_tangents(fused, parameters), paths
        outcome, count = ctx.derived.run(paths), len(fused.program.outputs)
        ctx.save_for_backward(outcome.outputs[count:], *parameters)
        ctx.mark_non_differentiable(outcome.overflows)
        return outcome.outputs[:count].clone(), outcome.overflows

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        tangents, *parameters = ctx.saved_tensors
        if torch.is_grad_enabled():  # a higher derivative is wanted, so the tangents need tangents of their own
            tangents = _Outputs.apply(ctx.derived, ctx.paths, *ctx.derived.parameters)[0][len(gradient) :]
        sums = (tangents.unflatten(0, (len(parameters), -1)) * gradient).flatten(1).sum(1)
        return None, None, *(each.to(p).reshape(p.shape) for each, p in zip(sums, parameters, strict=True))


@dataclass(frozen=True)
class Differentiable:
    """A fused kernel as a part of autograd. It keeps one number for each path and parameter."""

    fused: Fused

    def run(self, paths: Paths, **unused: Any) -> Outcome:
        outputs, overflows = _Outputs.apply(self.fused, paths, *self.fused.parameters)
        return Outcome(outputs, outputs.new_empty(0), outputs.new_empty(0), overflows)
