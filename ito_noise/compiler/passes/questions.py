"""Answers questions about a computation from its graph. Of an opaque node the cautious answer is taken.

Each function is given the nodes that the results depend on, in order.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence

import torch
from torch import Tensor

from ito_noise.compiler.graph import Graph, Spelling, Varies
from ito_noise.kernel.operations import Axes, Continuity, row_of
from ito_noise.kernel.program import Node

COMPARISONS = ("lt", "le", "gt", "ge")
_LINEAR = ("input", "time", "number", "constant", "reshape", "broadcast", "per_path", "move", "lookup", "cast")


def parameters(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """Lists the nodes of the tensors that need a gradient."""
    constants = {i: graph.constants[graph.nodes[i].detail] for i in nodes if graph.nodes[i].op == "constant"}
    return [i for i, x in constants.items() if isinstance(x, Tensor) and x.requires_grad]


def descendants(graph: Graph, nodes: Sequence[int], sources: Collection[int], by_gradient: bool = False) -> set[int]:
    """Gives the sources and the nodes that depend on them; or, `by_gradient`, only those that a gradient reaches."""
    found = set(sources)
    for index in nodes:
        node = graph.nodes[index]
        passes = not by_gradient or (node.dtype.is_floating_point and node.op not in ("detach", "no_grad"))
        if passes and not found.isdisjoint(node.args):
            found.add(index)
    return found


def degree(graph: Graph, nodes: Sequence[int], results: Sequence[int]) -> float:
    """Bounds the degree of the computation as a polynomial in its inputs, the time aside. It is infinite if it is none.

    So 0 proves that it does not depend on them, and 1 that it is affine.
    """
    degrees: dict[int, float] = {}
    for index in nodes:
        node = graph.nodes[index]
        given, rule = [degrees[i] for i in node.args], row_of(node.op).degree
        if node.op == "input":
            degrees[index] = 1
        elif not any(given) or (node.op == "mul" and 0 in map(graph.number, node.args)):
            degrees[index] = 0
        elif node.dtype not in (torch.float32, torch.float64):  # it rounds
            degrees[index] = math.inf
        else:
            rule = max if node.op in _LINEAR and node.op != "lookup" else rule
            degrees[index] = rule(given) if rule else math.inf
    return max((degrees[index] for index in results), default=0)


def has_singular_points(graph: Graph, nodes: Sequence[int]) -> bool:
    """True if a root, a logarithm, a power or a quotient may meet the edge of its domain."""
    for node in (graph.nodes[i] for i in nodes):
        domain = row_of(node.op).domain
        if domain and graph.varies[node.args[-1 if domain == "last not zero" else 0]] is not Varies.NEVER:
            return True
    return False


def is_clip(nodes: Sequence[Node], index: int, number: Callable[[int], float | None]) -> bool:
    """True if a node is a `where` that chooses between the two sides of its own comparison, as relu does.

    `number` gives the value of a node that is a Python number.
    """

    def identity(index: int) -> object:
        value = number(index)
        return index if value is None else (value,)

    if nodes[index].op != "where":
        return False
    condition, *branches = nodes[index].args
    test = nodes[condition]
    if test.op == "logical_or":  # a clamp also asks whether its bound is NaN
        comparison, other = (nodes[i] for i in test.args)
        test = comparison if other.op == "ne" and other.args[0] == other.args[1] else test
    return test.op in COMPARISONS and set(map(identity, test.args)) == set(map(identity, branches))


def _continuities(graph: Graph, nodes: Sequence[int]) -> dict[int, Continuity]:
    """Tells of each operation by itself how continuous it is in its floating-point operands."""
    clips = {i for i in nodes if is_clip(graph.nodes, i, graph.number)}
    used_elsewhere = {arg for i in nodes if i not in clips for arg in graph.nodes[i].args} | set(nodes[-1:])
    clip_conditions = {graph.nodes[i].args[0] for i in clips} - used_elsewhere
    found = {}
    for index in nodes:
        node = graph.nodes[index]
        reads_floats = any(graph.nodes[i].dtype.is_floating_point for i in node.args)
        if index in clip_conditions:  # the branches meet where it changes
            found[index] = Continuity.LIPSCHITZ
        elif not reads_floats:  # what it reads can only change by a jump, which is then counted there
            found[index] = Continuity.SMOOTH
        elif not node.dtype.is_floating_point:
            found[index] = Continuity.UNKNOWN
        else:
            found[index] = Continuity.SMOOTH if node.op in _LINEAR else row_of(node.op).continuity
    return found


def continuity(graph: Graph, nodes: Sequence[int]) -> Continuity:
    """Tells what is known of the whole computation, in all its arguments and parameters."""
    return min(_continuities(graph, nodes).values(), default=Continuity.SMOOTH)


def possible_jumps(
    graph: Graph, nodes: Sequence[int], moving: Collection[int] | None = None, kinks: bool = False
) -> list[int]:
    """Lists the operations that may jump, or have `kinks`. If `moving` is given, one of those nodes must be read."""
    needed = Continuity.SMOOTH if kinks else Continuity.LIPSCHITZ
    found = [index for index, continuity in _continuities(graph, nodes).items() if continuity < needed]
    return [i for i in found if moving is None or any(arg in moving for arg in graph.nodes[i].args)]


def quotients_of_kinks(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """Lists the divisions by a value of the path that follow a kink or a root. They may jump, as y / |y| does."""
    divisions = [i for i in nodes if row_of(graph.nodes[i].op).domain == "last not zero"]
    divisions = [i for i in divisions if graph.varies[graph.nodes[i].args[-1]] is Varies.WITH_PATH]
    if not divisions:
        return []
    roots = [i for i in nodes if row_of(graph.nodes[i].op).domain == "first positive"]
    kinks = [i for i in (*possible_jumps(graph, nodes, kinks=True), *roots) if graph.varies[i] is Varies.WITH_PATH]
    after_a_kink = descendants(graph, nodes, kinks)
    return [i for i in divisions if i in after_a_kink]


def takes_a_clipped_root(graph: Graph, nodes: Sequence[int]) -> bool:
    """True if a root or a power is taken of something that may have been clipped, and so may rest at zero."""
    clipped = descendants(graph, nodes, possible_jumps(graph, nodes, kinks=True))
    roots = [graph.nodes[i] for i in nodes if row_of(graph.nodes[i].op).domain == "first positive"]
    return any(node.op != "log" and node.args[0] in clipped for node in roots)


def combined_axes(graph: Graph, nodes: Sequence[int]) -> Iterator[tuple[str, int]]:
    """Yields the name of each operation that combines the elements along an axis, with the length of that axis."""
    for node in (graph.nodes[i] for i in nodes):
        if row_of(node.op).axes in (Axes.REDUCES, Axes.ALONG):
            axes = node.detail.axes if isinstance(node.detail, Spelling) else node.detail
            yield from ((node.op, graph.nodes[node.args[0]].shape[axis]) for axis in axes)
