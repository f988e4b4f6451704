"""Lowers a graph to flat arrays, for the kernel that loops over components. No part of it grows with their number.

An array graph is a scalar graph whose nodes have a size. An operation of the table acts on each element, and an operand
of size 1 stands for all elements. Shapes are gone: a broadcast has become a move. There are these further nodes:

    column   a node of the original graph that does not depend on the path; torch computes it beforehand
    move     for each element, the detail has its position among all elements of the operands, or −1 for 0
    fold     it cuts its operand, a move, into rows of its own size, and combines them by the operation in its detail
    call     a node of the original graph that torch computes in each step: a matrix product, or a whole function
    copy     its operand, laid out in memory for such a call
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch

from ito_noise.compiler.graph import Graph, Spelling, Varies, ancestors
from ito_noise.compiler.passes import derivative, lowering
from ito_noise.compiler.passes.scalars import Element, Scalar, ScalarGraph, held_as
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import moves
from ito_noise.kernel.operations import OPERATIONS, Axes
from ito_noise.kernel.program import TYPES, Node, Shape

_MOST_IN_ONE_FOLD = 64  # rows. More are folded in two stages, which loses fewer digits and gives all lanes work.
_PARTIAL_SUMS = 64  # The first of those stages keeps a multiple of so many results, which fills whole tiles.
_REPEATS = ("reshape", "broadcast", "per_path", "cast")


class ArrayGraph(ScalarGraph):
    def size(self, x: Scalar) -> int:
        return self.nodes[x.node].shape[0]

    def array(self, op: str, args: Sequence[Scalar], dtype: torch.dtype, size: int, detail: Hashable = None) -> Scalar:
        if not size:
            raise Untraceable("it computes with an empty tensor")
        return Scalar(self, self.place(self.nodes, Node(op, tuple(x.node for x in args), detail, (size,), dtype)))

    def add(self, op: str, args: Sequence[Scalar], dtype: torch.dtype, detail: Hashable = None) -> Scalar:
        return self.array(op, args, dtype, max(map(self.size, args), default=1), detail)

    def moved(self, operands: Sequence[Scalar], sizes: Sequence[int], positions: np.ndarray) -> Scalar:
        """Adds a move among operands of these sizes, some of which may be single values that stand for all."""
        own_sizes, positions = [self.size(x) for x in operands], positions.ravel()
        if own_sizes != list(sizes):
            firsts = np.cumsum([0, *own_sizes])
            places = [first + np.arange(size) % own for first, own, size in zip(firsts, own_sizes, sizes, strict=False)]
            positions = np.concatenate([*places, [-1]])[positions]
        return self.array("move", operands, operands[0].dtype, len(positions), positions.astype(np.int64).tobytes())

    def folded(self, x: Scalar, size: int, rows: np.ndarray, operation: str) -> Scalar:
        """Combines the rows, whose entries are positions in an array x of that size."""
        count, width = rows.shape
        if count <= _MOST_IN_ONE_FOLD:
            return self.array("fold", [self.moved([x], [size], rows)], x.dtype, width, operation)
        groups = math.ceil(math.sqrt(count) / _PARTIAL_SUMS) * _PARTIAL_SUMS
        missing, operands, sizes = -count % groups, [x], [size]
        if operation == "mul":
            operands, sizes, filler = [x, self.constant(1, x.dtype)], [size, 1], np.full(width, size)
        else:
            filler = np.full(width, -1) if operation == "add" else rows[0]
        padded = np.concatenate([rows, np.broadcast_to(filler, (missing, width))])
        partial = self.array("fold", [self.moved(operands, sizes, padded)], x.dtype, groups * width, operation)
        in_order = self.moved([partial], [groups * width], np.arange(groups * width))
        return self.array("fold", [in_order], x.dtype, width, operation)


@dataclass(frozen=True, eq=False)
class Arrays:
    """An array graph, and its nodes for those that were asked for. It depends on the original's structure alone."""

    graph: ArrayGraph
    results: Sequence[int]


def lowered(graph: Graph, wanted: Sequence[int]) -> Arrays:
    """Lowers these nodes, or raises `Untraceable` with the reason why the kernel cannot compute them."""
    lowering.require_plain_constants(graph)
    arrays = _lowered(tuple(graph.nodes), tuple(graph.varies), tuple(wanted))
    lowering.require_exact_integers(graph, lowering.integer_constants(arrays.graph))
    return arrays


@functools.lru_cache(maxsize=64)
def _lowered(nodes: tuple[Node, ...], varies: tuple[Varies, ...], wanted: tuple[int, ...]) -> Arrays:
    flattener = _Flattener(nodes, varies)
    try:
        for index in ancestors(nodes, wanted, stops=flattener.is_supplied):
            if not flattener.is_supplied(index):
                flattener.flatten(index)
    except TypeError as error:
        raise Untraceable(f"the kernel has no {nodes[index].op!r} with those arguments") from error
    return Arrays(flattener.arrays, [flattener.array(index).node for index in wanted])


def _tangent(graph: ScalarGraph, index: int, tangents: Mapping[int, Scalar | None]) -> Scalar | None:
    """Extends the chain rule to moves and sums, which are linear."""
    assert isinstance(graph, ArrayGraph)
    op, args, detail, (size,), dtype = graph.nodes[index]
    if op not in ("move", "fold", "call", "copy"):
        return derivative.chained(graph, index, tangents)
    given = [tangents.get(i) for i in args]
    if all(x is None for x in given):
        return None
    operands = [graph.constant(0, dtype) if x is None else x for x in given]
    if op == "move":
        return graph.moved(operands, [graph.nodes[i].shape[0] for i in args], moves.positions(detail, (size,)))
    if op == "fold" and detail == "add":
        return graph.array(op, operands, dtype, size, detail)
    raise Untraceable("its step takes the derivative of a matrix product, an extreme or a function without a graph")


class _Flattener:
    """It keeps for each node an array of its elements, or a single value if they are all the same."""

    def __init__(self, nodes: Sequence[Node], varies: Sequence[Varies]) -> None:
        self.nodes, self.varies, self.arrays = nodes, varies, ArrayGraph()
        self._flat: dict[int, Scalar] = {}

    def is_supplied(self, index: int) -> bool:
        """True if torch supplies the node's values. One that only repeats a few values is left to the kernel."""
        node = self.nodes[index]
        if self.varies[index] is Varies.WITH_PATH:
            return False
        if node.op == "cast":  # that of a single constant is kept, so that a pass can still read its value
            return math.prod(node.shape) > 1 or self.varies[index] is Varies.WITH_TIME
        return node.op not in _REPEATS

    def array(self, index: int, dtype: torch.dtype | None = None) -> Scalar:
        """Gives the array of a node, converted to that dtype."""
        node, graph = self.nodes[index], self.arrays
        held, size = lowering.held_for(node, dtype), math.prod(node.shape)
        if index in self._flat:
            return self._flat[index].to(held)
        if node.op in ("number", "constant") and size == 1:
            return graph.constant(Element(node.detail, 0, node.op == "number"), held)
        loaded = lowering.loaded_as(node, held)
        return graph.array("column", [], loaded, size, (index, self.varies[index])).to(held)

    def _spread(self, index: int, shape: Shape, dtype: torch.dtype | None = None) -> Scalar:
        """Gives the same, broadcast to that shape."""
        x, own_shape = self.array(index, dtype), self.nodes[index].shape
        size = self.arrays.size(x)
        if size in (1, math.prod(shape)):
            return x
        return self.arrays.moved([x], [size], np.broadcast_to(np.arange(size).reshape(own_shape), shape))

    def flatten(self, index: int) -> None:
        node, graph = self.nodes[index], self.arrays
        size, dtype = math.prod(node.shape), held_as(node.dtype)
        if isinstance(node.detail, Spelling):
            lowering.require_pointwise(node)
            dtypes = lowering.operand_dtypes(node, node.detail.operand_dtype)
            operands = [self._spread(i, node.shape, each) for i, each in zip(node.args, dtypes, strict=True)]
            flat = lowering.pointwise(graph, node, *operands)
        elif node.op in OPERATIONS and OPERATIONS[node.op].axes is Axes.REDUCES:
            flat = self._reduction(node)
        elif node.op in ("reshape", "cast"):
            flat = self.array(node.args[0], node.dtype)
        elif node.op in _REPEATS:
            flat = self._spread(node.args[0], node.shape)
        elif node.op == "move":
            sizes = [math.prod(self.nodes[i].shape) for i in node.args]
            operands = [self.array(i, node.dtype) for i in node.args]
            flat = graph.moved(operands, sizes, moves.positions(node.detail, node.shape))
        elif node.op in ("matmul", "call"):
            flat = self._call(index)
        elif node.op == "tangent":
            value, y, direction = (self.array(i, node.dtype) for i in node.args)
            (flat,) = derivative.along(graph, {y.node: direction}, [value], _tangent)
        elif node.op in ("lookup", "search"):
            raise Untraceable("it reads a table at a place that depends on the path")
        else:  # the kernel supplies it, or it stops gradients
            flat = graph.array(node.op, [self._spread(i, node.shape) for i in node.args], dtype, size, node.detail)
        self._flat[index] = flat

    def _reduction(self, node: Node) -> Scalar:
        (dtype,), shape = lowering.operand_dtypes(node, node.dtype), self.nodes[node.args[0]].shape
        size = math.prod(shape)
        if not size:
            raise Untraceable(f"it takes the {node.op} of nothing")
        numbered = np.moveaxis(np.arange(size).reshape(shape), node.detail, range(len(node.detail)))
        rows = numbered.reshape(-1, math.prod(node.shape))
        operation = cast(str, OPERATIONS[node.op].combines)
        result = self.arrays.folded(self.array(node.args[0], dtype), size, rows, operation)
        return cast(Scalar, result / len(rows)) if node.op == "mean" else result

    def _call(self, index: int) -> Scalar:
        node, graph = self.nodes[index], self.arrays
        for dtype in {node.dtype, *(self.nodes[i].dtype for i in node.args)} - set(TYPES):
            raise Untraceable(f"it computes in {dtype}")
        operands = [self.array(i) for i in node.args]
        operands = [graph.add("copy", [x], x.dtype) if graph.nodes[x.node].op == "move" else x for x in operands]
        return graph.array("call", operands, node.dtype, math.prod(node.shape), index)
