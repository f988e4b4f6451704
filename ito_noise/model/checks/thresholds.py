"""Reads from a payoff's graph which outputs it uses, and at which of their values it jumps."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.compiler.passes import questions
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.passes.questions import COMPARISONS
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import OPERATIONS, Continuity
from ito_noise.model.checks import graphs
from ito_noise.model.checks.probe import Checked

_LAST_BITS = 4  # of rounding; between levels that differ by fewer, the payoff cannot be evaluated


class Reading(NamedTuple):
    """Outputs are named by their places."""

    reads: frozenset[int]
    levels: dict[int, Tensor]  # in order: those that an output by itself is compared with
    freely: frozenset[int]  # those that it reads in other ways too
    jumps_elsewhere: bool
    affine: bool  # between the levels
    tied: bool  # two levels are equal, and a parameter may part them


def _are_tied(levels: Sequence[Tensor]) -> bool:
    """Whether a level that carries a gradient meets another. A piece of the payoff then opens as it moves."""
    for a, b in itertools.combinations(levels, 2):
        if (a.requires_grad or b.requires_grad) and abs(a - b) <= _LAST_BITS * torch.finfo(a.dtype).eps * abs(a):
            return True
    return False


def _widens(graph: Lowered, index: int) -> bool:
    """True if the node converts a float to float64, which changes nothing."""
    node = graph.nodes[index]
    return node.op == "cast" and node.dtype == torch.float64 and graph.nodes[node.args[0]].dtype.is_floating_point


def _may_jump(graph: Lowered, index: int) -> bool:
    """True unless the node is known to be continuous in the floats that it reads, and to pass their gradient."""
    node = graph.nodes[index]
    if not any(graph.nodes[i].dtype.is_floating_point for i in node.args):
        return False
    if node.op == "cast":
        return not node.dtype.is_floating_point
    if node.op in ("eq", "ne"):  # they differ from a constant only at single points
        return False
    row = OPERATIONS[node.op]
    return row.continuity is Continuity.UNKNOWN or row.stops_gradient


def _level(
    graph: Lowered,
    side: int,
    level: Tensor,
    inputs: list[frozenset[int]],
    value: Callable[[int], Tensor],
    positive: bool,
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
        elif _widens(graph, side):
            side = node.args[0]
        elif node.op in ("neg", "exp") or (node.op == "log" and positive):
            side, level = node.args[0], {"neg": torch.neg, "exp": torch.log, "log": torch.exp}[node.op](level)
        else:
            return None
    return level.to(node.dtype) if level.isfinite() else None


def _degrees(graph: Lowered, inputs: list[frozenset[int]], located: set[int]) -> list[float]:
    """Of each node as a polynomial between the levels, which the `located` nodes have given."""
    found: list[float] = []
    for index, (op, args, *_) in enumerate(graph.nodes):
        given = [found[i] for i in args]
        if op == "value" or not inputs[index]:
            found.append(op == "value")
        elif op in COMPARISONS and index in located:
            found.append(0)
        elif (
            op in ("add", "sub", "neg") or _widens(graph, index) or index in located or (op == "where" and not given[0])
        ):
            found.append(max(given))
        elif op == "mul" or (op == "div" and not given[1]) or not any(given):
            found.append(sum(given))
        else:
            found.append(math.inf)
    return found


def read(payoff: Checked, positive: Collection[int], kinks: bool) -> Reading | None:
    """Reads a payoff, if it has a graph. The `positive` outputs are never negative. Kinks may count as levels too."""
    try:
        graph = graphs.confirmed(payoff)
    except Untraceable:
        return None
    sample, results = payoff.sample[0][:, 0], graph.results
    value = graph.evaluator(sample, sample.unbind(-1))
    inputs: list[frozenset[int]] = []
    free: list[frozenset[int]] = []
    levels: dict[int, list[Tensor]] = {}
    unclipped = {
        arg
        for i, node in enumerate(graph.nodes)
        if not questions.is_clip(graph.nodes, i, graph.number)
        for arg in node.args
    }
    unclipped.update(results)
    elsewhere, located = False, set[int]()
    for index, (op, args, detail, *_) in enumerate(graph.nodes):
        for found in (inputs, free):
            found.append(frozenset([detail] if op == "value" else []).union(*(found[i] for i in args)))
        if op in COMPARISONS and index in unclipped and inputs[index]:
            (k, *others), (side, fixed) = inputs[index], args if inputs[args[0]] else args[::-1]
            level = None if others or inputs[fixed] else _level(graph, side, value(fixed), inputs, value, k in positive)
            if level is not None:
                free[index], levels[k] = frozenset(), [*levels.get(k, []), level]
                located.add(index)
            elsewhere |= level is None
        elif kinks and op in (*COMPARISONS, "maximum", "minimum", "abs") and len(inputs[index]) == 1:
            (k,), (side, *bound) = inputs[index], args if inputs[args[0]] else args[::-1]
            at = value(bound[0]) if bound else sample.new_zeros(())
            if (
                not any(inputs[i] for i in bound)
                and (level := _level(graph, side, at, inputs, value, k in positive)) is not None
            ):
                levels[k] = [*levels.get(k, []), level]
                located.add(index)
        elsewhere |= bool(free[index]) and op not in COMPARISONS and _may_jump(graph, index)
    reads, freely = (frozenset().union(*(found[i] for i in results)) for found in (inputs, free))
    degrees, ordered = _degrees(graph, inputs, located), {k: torch.stack(x).sort().values for k, x in levels.items()}
    affine = all(degrees[i] <= 1 for i in results)
    return Reading(reads, ordered, freely, elsewhere, affine, any(map(_are_tied, levels.values())))
