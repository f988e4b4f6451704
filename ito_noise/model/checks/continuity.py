"""Reads from a graph which of its results move with a parameter, and whether they are known to do so continuously.

Each operation's row in OPERATIONS says where it is continuous. What no row vouches for may jump.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.compiler.passes import questions
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.kernel.operations import OPERATIONS, Continuity
from ito_noise.kernel.program import Node

Signs = frozenset[int]  # those among −1, 0 and 1 that a value may have
ANY, POSITIVE, NOT_NEGATIVE = frozenset((-1, 0, 1)), frozenset((1,)), frozenset((0, 1))


class Known(NamedTuple):
    """What is known of a value as a function of the parameters, on one path. One that does not move is smooth."""

    moves: bool
    continuity: Continuity = Continuity.SMOOTH
    signs: Signs = ANY


def fixed_numbers(graph: Lowered) -> list[Tensor]:
    """The graph's constants and then its tables, each as a row of float64 on the CPU."""
    given = [
        *map(graph.constant, range(len(graph.scalars.constants))),
        *map(graph.table, range(len(graph.scalars.tables))),
    ]
    return [torch.as_tensor(x, dtype=torch.float64, device="cpu").flatten() for x in given]


def _of_numbers(numbers: Tensor, moves: bool) -> Known:
    signs = frozenset(int(x) for x in numbers.detach().nan_to_num(0).sign().unique().tolist())
    return Known(moves, signs=ANY if moves and 0 in signs else signs)


def _negated(signs: Signs) -> Signs:
    return frozenset(-x for x in signs)


def _paired(rule: Callable[[int, int], int], a: Signs, b: Signs) -> Signs:
    return frozenset(itertools.starmap(rule, itertools.product(a, b)))


def _of_sum(a: Signs, b: Signs) -> Signs:
    if any(x * y < 0 for x, y in itertools.product(a, b)):
        return ANY
    return _paired(lambda x, y: x or y, a, b)


def _of_clip(graph: Lowered, index: int, a: Signs, b: Signs) -> Signs:
    """A clip is the larger of its branches or the smaller."""
    condition, first, _ = graph.nodes[index].args
    comparison = graph.nodes[condition]
    if comparison.op == "logical_or":
        comparison = graph.nodes[comparison.args[0]]
    left = comparison.args[0]
    takes_left = left == first or graph.nodes[left].op == graph.nodes[first].op == "constant"
    return _paired(max if takes_left == (comparison.op in ("gt", "ge")) else min, a, b)


def _signs(graph: Lowered, index: int, given: Sequence[Signs]) -> Signs:
    op, args, *_ = graph.nodes[index]
    if op in ("add", "sub"):
        return _of_sum(given[0], given[1] if op == "add" else _negated(given[1]))
    if op == "mul" and args[0] == args[1]:
        return frozenset(map(abs, given[0]))
    if op == "mul" or (op == "div" and 0 not in given[1]):
        return _paired(lambda x, y: x * y, *given)
    if op == "neg":
        return _negated(given[0])
    if op == "pow" and given[0] == POSITIVE:
        return POSITIVE
    if op in ("maximum", "amax", "minimum", "amin"):
        return functools.reduce(functools.partial(_paired, max if "max" in op else min), given)
    if op == "where":
        return (
            _of_clip(graph, index, *given[1:])
            if questions.is_clip(graph.nodes, index, graph.number)
            else given[1] | given[2]
        )
    if op == "cast" and graph.nodes[args[0]].dtype == torch.bool:
        return NOT_NEGATIVE
    if op == "cast" and graph.nodes[index].dtype.is_floating_point:
        return given[0]
    stated = OPERATIONS[op].sign if op in OPERATIONS else None
    if stated == "of the operand":
        return given[0]
    if stated == "not negative":
        return frozenset(map(abs, given[0]))
    return POSITIVE if stated == "positive" else ANY


def _own_continuity(node: Node, given: Sequence[Known]) -> Continuity:
    """Of the operation by itself, on operands like these."""
    op = node.op
    if op == "cast" and node.dtype.is_floating_point:
        return Continuity.SMOOTH
    if op not in OPERATIONS or OPERATIONS[op].stops_gradient:  # a pathwise derivative would miss what it stops
        return Continuity.UNKNOWN
    first, last = given[0], given[-1]
    within = {
        None: True,
        "first positive": first.signs == POSITIVE,
        "first not negative": first.signs <= NOT_NEGATIVE,
        "last not zero": 0 not in last.signs or not last.moves,
    }
    return OPERATIONS[op].continuity if within[OPERATIONS[op].domain] else Continuity.UNKNOWN


def read(graph: Lowered, inputs: Sequence[Known], moving: Sequence[bool], integrated: bool = False) -> list[Known]:
    """What is known of each result. `moving` tells which of the `fixed_numbers` move, and no function of t that was
    left to torch may. With `integrated`, each comparison has been replaced by its chance, which is smooth."""
    found = list[Known]()
    numbers = [_of_numbers(*each) for each in zip(fixed_numbers(graph), moving, strict=True)]
    for index, (op, args, detail, *_) in enumerate(graph.nodes):
        given = [found[i] for i in args]
        if op == "value":
            found.append(inputs[detail])
        elif op == "constant":
            found.append(numbers[detail])
        elif op == "lookup" and not given[0].moves:
            found.append(numbers[len(graph.scalars.constants) + detail])
        elif op in questions.COMPARISONS and integrated:
            found.append(Known(False))
        else:
            signs = _signs(graph, index, [each.signs for each in given])
            found.append(_composed(graph, index, given)._replace(signs=signs))
    return [found[i] for i in graph.results]


def _composed(graph: Lowered, index: int, given: Sequence[Known]) -> Known:
    if questions.is_clip(graph.nodes, index, graph.number):  # its branches meet, so its condition may jump
        given, own = given[1:], Continuity.LIPSCHITZ
    else:
        own = _own_continuity(graph.nodes[index], given) if given else Continuity.UNKNOWN
    if not any(each.moves for each in given):
        return Known(False)
    return Known(True, min(own, *(each.continuity for each in given)))
