"""Differentiates a graph in its scalar parameters, forwards, so that one kernel gives values and sensitivities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ito_noise.compiler.graph import Column, Graph, Symbol
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.kernel.program import Program

_STEEP = ("sqrt", "log", "log1p", "div", "pow")  # their derivative can be infinite where their value is harmless


def _pushed(function: Callable[..., Tensor], place: int, tangent: Tensor, *operands: Tensor) -> Tensor:
    """The change of function(*operands) as one operand changes by the tangent."""
    with torch.enable_grad():
        moving = operands[place].clone() if operands[place].requires_grad else operands[place].detach().requires_grad_()
        value = function(*operands[:place], moving, *operands[place + 1 :])
        # The gradient of ⟨value, v⟩ is linear in v, and so its own gradient in v, along the tangent, is the answer.
        result, v = value, torch.zeros_like(value, requires_grad=True)
        for variable, weight in ((moving, v), (v, tangent)):
            if not result.requires_grad:
                return torch.zeros_like(value)
            (result,) = torch.autograd.grad(
                (result * weight).sum(), variable, create_graph=True, materialize_grads=True
            )
    return torch.where(result.isnan() & value.isfinite(), 0, result)  # 0 × ∞, as for _STEEP


def _column_tangent(x: Tensor, parameter: Tensor, known: dict[int, Tensor | None]) -> Tensor | None:
    if (key := id(x.compute if isinstance(x, Column) else x)) not in known:
        known[key] = torch.ones_like(x) if x is parameter else None
        if isinstance(x, Column) and x.function and id(parameter) in x.parameters:
            tangents = [_column_tangent(operand, parameter, known) for operand in x.operands]
            terms = [
                Column.of(partial(_pushed, x.function, place), (tangent, *x.operands), {})
                for place, tangent in enumerate(tangents)
                if tangent is not None
            ]
            known[key] = sum(terms[1:], terms[0]) if terms else None
    return known[key]


def _chained(graph: Graph, index: int, given: Sequence[Symbol | None], zero: Symbol, one: Symbol) -> Symbol | None:
    """The tangent of a node from those of its operands. None stands for zero."""
    op, args, detail = graph.nodes[index]
    if all(each is None for each in given) and op != "dated":
        return None
    operands, filled = [Symbol(graph, i) for i in args], [zero if each is None else each for each in given]
    if op in ("sum", "change", "dated", "settled"):
        return graph.add(op, *filled, detail=detail)
    if op in ("store", "bounded"):  # straight through
        return given[0]
    if op == "where":
        return graph.add(op, operands[0], *filled[1:])
    if op in ("maximum", "minimum"):  # it selects, so that an infinite tangent of the loser does no harm
        (a, b), (first, second) = operands, filled
        wins = a > b if op == "maximum" else a < b
        return graph.lift(torch.where(a == b, (first + second) * 0.5, torch.where(wins, first, second)))
    if op not in OPERATIONS or not (partials := OPERATIONS[op].partials):
        return None

    def times(factor: Tensor | int, tangent: Symbol) -> Tensor | int:
        if isinstance(factor, int) and factor == 1:
            return tangent
        if tangent is one:
            return factor
        # Where a clipped value does not move, its root does not either: 0 × ∞ is 0 here, as in a backward pass.
        return torch.where(tangent == 0, 0, factor * tangent) if op in _STEEP else factor * tangent

    factors = partials(Symbol(graph, index), *operands)
    terms = [times(factor, each) for factor, each in zip(factors, given, strict=True) if each is not None]
    return graph.lift(sum(terms[1:], terms[0]))


def along(graph: Graph, seeds: dict[int, Symbol], outputs: Sequence[Symbol]) -> list[Symbol]:
    """The derivatives of the outputs, within one step, as the nodes in seeds change by those amounts."""
    zero, one, tangents = graph.lift(0), graph.lift(1), dict[int, Symbol | None](seeds)
    needed = {each.node for each in outputs}
    for index in range(max(needed), min(seeds), -1):
        needed.update(graph.nodes[index].args if index in needed else ())
    for index in sorted(needed - seeds.keys()):
        tangents[index] = _chained(graph, index, [tangents.get(arg) for arg in graph.nodes[index].args], zero, one)
    return [zero if (found := tangents[each.node]) is None else found for each in outputs]


def _tangents(graph: Graph, count: int, outputs: Sequence[int], parameter: Tensor) -> list[int]:
    """Adds the derivatives of the first count nodes to the graph, and returns those of the outputs."""
    zero, one = graph.lift(0), graph.lift(1)
    tangents: list[Symbol | None] = []  # None where it is zero
    states: list[int] = []

    columns: dict[int, Tensor | None] = {}

    def or_zero(index: int) -> Symbol:
        return zero if (found := tangents[index]) is None else found

    for index, (op, args, detail) in enumerate(graph.nodes[:count]):
        tangent, given = None, [tangents[arg] for arg in args]
        if op == "constant":
            tangent = one if graph.constants[detail] is parameter else None
        elif op == "column":
            moved = _column_tangent(graph.columns[detail], parameter, columns)
            tangent = None if moved is None else graph.lift(moved)
        elif op == "state":
            tangent = graph.add("state", detail=len(graph.states) + len(states))
            states.append(detail)
        else:
            tangent = _chained(graph, index, given, zero, one)
        tangents.append(tangent)
    graph.states += [tuple(or_zero(each).node for each in graph.states[i]) for i in states]
    return [(graph.add("sum", zero) if tangents[i] is None else or_zero(i)).node for i in outputs]


@torch.enable_grad()
def with_tangents(graph: Graph, program: Program, parameters: Sequence[Tensor]) -> tuple[Graph, Program]:
    """The same work, whose outputs are followed by their derivatives in each parameter."""
    graph, outputs = graph.copy(), list(program.outputs)
    for parameter in parameters:
        outputs += _tangents(graph, len(program.nodes), program.outputs, parameter)
    return graph, replace(program, nodes=tuple(graph.nodes), states=tuple(graph.states), outputs=tuple(outputs))
