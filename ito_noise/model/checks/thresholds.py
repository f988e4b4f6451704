"""Reads from a payoff's graph which outputs it uses, and at which of their values it jumps."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.compiler import stacks, tracer
from ito_noise.compiler.graph import Graph, Traced
from ito_noise.compiler.refusal import Untraceable
from ito_noise.model.checks import graphs, mixing
from ito_noise.model.checks.fields import State

_COMPARISONS = ("lt", "le", "gt", "ge")
_OTHER_JUMPS = ("floor", "round", "sign", "lookup", "truth", "detach")


class Reading(NamedTuple):
    """Outputs are named by their places."""

    reads: frozenset[int]
    levels: dict[int, Tensor]  # in order: those that an output by itself is compared with
    freely: frozenset[int]  # those that it reads in other ways too
    jumps_elsewhere: bool
    affine: bool  # between the levels


def _is_clip(graph: Graph, where: int) -> bool:
    """Whether its branches are the sides of its comparison, so that it is continuous."""

    def named(index: int) -> object:
        op, _, detail = graph.nodes[index]
        return (x,) if op == "constant" and isinstance(x := graph.constants[detail], float) else index

    condition, *branches = graph.nodes[where].args
    return set(map(named, graph.nodes[condition].args)) == set(map(named, branches))


def _level(
    graph: Graph, side: int, level: Tensor, inputs: list[frozenset[int]], value: Callable[[int], Tensor], positive: bool
) -> Tensor | None:
    """The output's value at which this node has that one. None unless the node is monotone in it."""
    while (node := graph.nodes[side]).op != "value":
        if node.op in ("add", "sub", "mul", "div") and not all(inputs[i] for i in node.args):
            first = bool(inputs[node.args[0]])
            side, other = node.args[not first], value(node.args[first])
            if node.op == "div" and not first:
                return None
            undone = {"add": level - other, "sub": level + other if first else other - level}
            level = level / other if node.op == "mul" else level * other if node.op == "div" else undone[node.op]
        elif node.op in ("neg", "exp") or (node.op == "log" and positive):
            side, level = node.args[0], {"neg": torch.neg, "exp": torch.log, "log": torch.exp}[node.op](level)
        else:
            return None
    return level if level.isfinite() else None


def _degrees(graph: Graph, inputs: list[frozenset[int]], located: set[int]) -> list[float]:
    """Of each node as a polynomial between the levels, which the `located` nodes have given."""
    found: list[float] = []
    for index, (op, args, _) in enumerate(graph.nodes):
        given = [found[i] for i in args]
        if op == "value" or not inputs[index]:
            found.append(op == "value")
        elif op in _COMPARISONS and index in located:
            found.append(0)
        elif op in ("add", "sub", "neg") or index in located or (op == "where" and not given[0]):
            found.append(max(given))
        elif op == "mul" or (op == "div" and not given[1]) or not any(given):
            found.append(sum(given))
        else:
            found.append(math.inf)
    return found


def _traced(function: Callable[..., object], state: State, sample: Tensor) -> tuple[Graph, list[int]]:
    graph = tracer.new_graph(sample.dtype, sample.device, 0)
    symbols = [graph.add("value", detail=i) for i in range(sample.shape[-1])]
    found = function(*state.arguments(stacks.of(symbols[: state.size], (1, state.size))), *symbols[state.size :])
    if not isinstance(found, Traced):
        raise Untraceable("it is a constant")
    return graph, [graph.lift(each).node for each in found.elements()]


def read(
    function: Callable[..., object],
    state: State,
    sample: Tensor,
    values: Tensor,
    positive: Collection[int],
    kinks: bool,
) -> Reading | None:
    """sample is (paths, outputs) and values (paths, k). The `positive` outputs are never negative. Kinks may count as
    levels too."""
    try:
        graph, results = tracer.traced(lambda: _traced(function, state, sample))
    except Untraceable:
        return None
    value = graphs.evaluator(graph, sample, sample.unbind(-1))
    if len(results) != values.shape[-1] or not all(
        mixing.close(value(i), x, 1e-4) for i, x in zip(results, values.T, strict=True)
    ):
        return None
    inputs: list[frozenset[int]] = []
    free: list[frozenset[int]] = []
    levels: dict[int, list[Tensor]] = {}
    unclipped = {
        arg for i, node in enumerate(graph.nodes) for arg in node.args if node.op != "where" or not _is_clip(graph, i)
    }
    elsewhere, located = False, set[int]()
    for index, (op, args, detail) in enumerate(graph.nodes):
        for found in (inputs, free):
            found.append(frozenset([detail] if op == "value" else []).union(*(found[i] for i in args)))
        if op in _COMPARISONS and index in unclipped and inputs[index]:
            (k, *others), (side, fixed) = inputs[index], args if inputs[args[0]] else args[::-1]
            level = None if others or inputs[fixed] else _level(graph, side, value(fixed), inputs, value, k in positive)
            if level is not None:
                free[index], levels[k] = frozenset(), [*levels.get(k, []), level]
                located.add(index)
            elsewhere |= level is None
        elif kinks and op in (*_COMPARISONS, "maximum", "minimum", "abs") and len(inputs[index]) == 1:
            (k,), (side, *bound) = inputs[index], args if inputs[args[0]] else args[::-1]
            at = value(bound[0]) if bound else sample.new_zeros(())
            if (
                not any(inputs[i] for i in bound)
                and (level := _level(graph, side, at, inputs, value, k in positive)) is not None
            ):
                levels[k] = [*levels.get(k, []), level]
                located.add(index)
        elsewhere |= op in _OTHER_JUMPS and bool(free[index])
    reads, freely = (frozenset().union(*(found[i] for i in results)) for found in (inputs, free))
    degrees, ordered = _degrees(graph, inputs, located), {k: torch.stack(x).sort().values for k, x in levels.items()}
    return Reading(reads, ordered, freely, elsewhere, all(degrees[i] <= 1 for i in results))
