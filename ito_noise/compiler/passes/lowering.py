"""Unrolls a graph into a scalar graph, with a node for each element.

What depends on the time alone is not unrolled. torch computes it once a step, by whatever operations it was written
in, and the scalar graph reads it as a column. The result depends on the structure of the graph alone, so it is kept.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.torch_internals import readable
from ito_noise.compiler.graph import Graph, Spelling, Varies, ancestors
from ito_noise.compiler.passes import derivative
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.compiler.passes.scalars import Column, Element, Scalar, ScalarGraph, Table, held_as
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import moves
from ito_noise.kernel.operations import OPERATIONS, Axes, row_of
from ito_noise.kernel.program import TYPES, Node, Shape

MOST_ELEMENTS = 256  # of a node; the kernel has code for each
_LARGEST_TABLE = 2**31 - 1  # entries, which the kernel counts in 32 bits
_EXACT_INTEGERS = 2**53  # constants reach the kernel in float64


@dataclass(frozen=True)
class Lowered:
    """A scalar graph, with the graph that holds the values of its constants."""

    graph: Graph
    scalars: ScalarGraph
    elements: Sequence[Sequence[int]]  # for each node that was asked for, the scalar nodes of its elements

    @property
    def nodes(self) -> list[Node]:
        return self.scalars.nodes

    @property
    def results(self) -> list[int]:
        return [index for each in self.elements for index in each]

    def constant(self, place: int) -> Tensor | float:
        """Gives the value of a scalar constant. An element of a tensor keeps its gradient."""
        source = self.scalars.constants[place]
        if not isinstance(source, Element):
            return source
        value = self.graph.constants[source.constant]
        return value.flatten()[source.position] if isinstance(value, Tensor) else float(value)

    def number(self, index: int) -> float | None:
        """Gives the value of a scalar node that is a Python number."""
        return cast(float, self.constant(self.nodes[index].detail)) if Scalar(self.scalars, index).is_number else None

    def table(self, place: int) -> Tensor:
        source = self.scalars.tables[place]
        return cast(Tensor, self.graph.constants[source.constant]).to(self.graph.device, source.dtype).flatten()

    def evaluator(self, times: Tensor, values: Sequence[Tensor]) -> Callable[[int], Tensor]:
        """Gives a function that computes any scalar node with torch, from the times and the "value" nodes."""
        of_time, known = Evaluation(self.graph, lambda node: times), list[Tensor]()

        def computed(node: Node) -> Tensor:
            operands = [known[i] for i in node.args]
            if node.op == "value":
                return values[node.detail]
            if node.op == "constant":
                return torch.as_tensor(self.constant(node.detail), dtype=torch.float64, device=self.graph.device)
            if node.op == "column":
                column = self.scalars.columns[node.detail]
                return (rows := of_time(column.node)).reshape(len(rows), -1)[:, column.position]
            if node.op == "index":
                return operands[0] % operands[1]
            if node.op == "lookup":
                return self.table(node.detail)[operands[0].long()]
            row = OPERATIONS.get(node.op)
            if row is None or row.meaning is None:  # a cast
                return operands[0]
            if row.axes is Axes.REDUCES:
                return row.meaning(torch.stack(torch.broadcast_tensors(*operands)), 0)
            return row.meaning(*operands)

        def value(index: int) -> Tensor:
            for node in self.nodes[len(known) : index + 1]:
                known.append(computed(node).to(node.dtype))
            return known[index]

        return value


def lowered(graph: Graph, wanted: Sequence[int]) -> Lowered:
    """Unrolls these nodes, or raises `Untraceable` with the reason why a kernel cannot compute them."""
    require_plain_constants(graph)
    scalars, elements, integers = _unrolled(tuple(graph.nodes), tuple(graph.varies), tuple(wanted))
    require_exact_integers(graph, integers)
    return Lowered(graph, scalars, elements)


def require_plain_constants(graph: Graph) -> None:
    for value in graph.constants:
        if not isinstance(value, Tensor):
            continue
        if not readable(value) or torch.autograd.forward_ad.unpack_dual(value).tangent is not None:
            raise Untraceable("it is being transformed by torch.func or forward-mode autograd")


def integer_constants(scalars: ScalarGraph) -> set[int]:
    """Gives the places of the original graph's constants that are taken as 64-bit integers."""
    integers = [scalars.constants[x.detail] for x in scalars.nodes if x.op == "constant" and x.dtype == torch.int64]
    return {x.constant for x in integers if isinstance(x, Element)}


def require_exact_integers(graph: Graph, places: set[int]) -> None:
    for place in places:
        value = graph.constants[place]
        if (value.double().abs().max() if isinstance(value, Tensor) else abs(value)) >= _EXACT_INTEGERS:
            raise Untraceable("it computes with an integer of more than 53 bits")


def held_for(node: Node, dtype: torch.dtype | None) -> torch.dtype:
    """Gives the dtype in which a kernel holds a node's values once they are converted to this one, if to any."""
    dtype = node.dtype if dtype is None else dtype
    if dtype != node.dtype and dtype not in TYPES and node.dtype != torch.bool:
        raise Untraceable(f"it converts to {dtype}")
    return held_as(dtype)


def loaded_as(node: Node, held: torch.dtype) -> torch.dtype:
    """A kernel loads no booleans. A number that serves as one keeps its own dtype, so that 0.5 stays true."""
    loaded = held_as(node.dtype) if held == torch.bool else held
    return torch.int32 if loaded == torch.bool else loaded


def operand_dtypes(node: Node, dtype: torch.dtype | None) -> list[torch.dtype]:
    """Gives the dtype of each operand of a node that computes in this one. The condition of `where` is a boolean."""
    if dtype is None or dtype not in TYPES:
        raise Untraceable(f"it computes in {dtype}")
    return [torch.bool if node.op == "where" and not place else dtype for place in range(len(node.args))]


def require_pointwise(node: Node) -> None:
    row = row_of(node.op)
    if row.axes is not Axes.POINTWISE or not (row.kernel or row.expansion):
        raise Untraceable("it is a network" if node.op == "linear" else f"the kernel has no operation {node.op!r}")


def pointwise(graph: ScalarGraph, node: Node, *operands: Scalar) -> Scalar:
    """Adds the operation of a pointwise node, on these operands."""
    args, keywords = cast(Spelling, node.detail).filled(operands)
    return graph.apply(node.op, *args, **keywords).to(node.dtype)


@functools.lru_cache(maxsize=256)
def _unrolled(
    nodes: tuple[Node, ...], varies: tuple[Varies, ...], wanted: tuple[int, ...]
) -> tuple[ScalarGraph, list[list[int]], set[int]]:
    """Gives the scalar graph, the elements of the wanted nodes, and the constants that it takes as 64-bit integers."""
    unroller = _Unroller(nodes, varies)
    try:
        for index in ancestors(nodes, wanted, stops=unroller.is_supplied):
            if not unroller.is_supplied(index):
                unroller.unroll(index)
    except TypeError as error:
        raise Untraceable(f"the kernel has no {nodes[index].op!r} with those arguments") from error
    scalars = unroller.scalars
    elements = [unroller.elements(index).ravel().tolist() for index in wanted]
    return scalars, elements, integer_constants(scalars)


class _Unroller:
    """It keeps for each node an array of the same shape, which holds the scalar nodes of its elements."""

    def __init__(self, nodes: Sequence[Node], varies: Sequence[Varies]) -> None:
        self.nodes, self.varies, self.scalars = nodes, varies, ScalarGraph()
        self._unrolled: dict[int, np.ndarray] = {}

    def is_supplied(self, index: int) -> bool:
        """True if torch supplies the node's values, as constants or as columns."""
        node = self.nodes[index]
        if node.op in ("number", "constant", "time"):
            return True
        if self.varies[index] is Varies.WITH_PATH:
            return False
        # Constants that are only put beside a function of the time stay constants, for the algebra to read.
        is_small = all(math.prod(self.nodes[i].shape) <= MOST_ELEMENTS for i in node.args)
        if node.op in ("reshape", "move", "broadcast") and is_small:
            return False
        if self.varies[index] is Varies.WITH_TIME:
            return True
        # What is left is an operation on constants. It is unrolled unless a kernel cannot compute it.
        has_no_code = isinstance(node.detail, Spelling) and not (row_of(node.op).kernel or row_of(node.op).expansion)
        return has_no_code or (not is_small and node.op != "lookup")

    def elements(self, index: int, dtype: torch.dtype | None = None) -> np.ndarray:
        """Gives the scalar nodes of a node's elements, converted to that dtype."""
        node, graph = self.nodes[index], self.scalars
        held = held_for(node, dtype)
        if index in self._unrolled:
            return self._each(lambda x: x.to(held), node.shape, self._unrolled[index])
        positions = range(_checked_size(node.shape))
        if node.op in ("number", "constant"):
            found = [graph.constant(Element(node.detail, i, node.op == "number"), held) for i in positions]
        else:
            read = [self.nodes[i] for i in ancestors(self.nodes, [index])]
            constants = frozenset(x.detail for x in read if x.op == "constant")
            as_number = loaded_as(node, held)
            columns = [Column(index, i, as_number, constants) for i in positions]
            found = [graph.add("column", [], as_number, graph.place(graph.columns, x)).to(held) for x in columns]
        return np.array([x.node for x in found], int).reshape(node.shape)

    def _scalars(self, elements: np.ndarray) -> list[Scalar]:
        return [Scalar(self.scalars, index) for index in elements.ravel().tolist()]

    def _each(self, compute: Callable[..., Tensor], shape: Shape, *operands: np.ndarray) -> np.ndarray:
        """Computes each element of that shape from the elements of the operands, which are broadcast."""
        columns = [self._scalars(np.broadcast_to(x, shape)) for x in operands]
        results = [cast(Scalar, compute(*each)).node for each in zip(*columns, strict=True)]
        return np.array(results, int).reshape(shape)

    def unroll(self, index: int) -> None:
        node = self.nodes[index]
        rule: Callable[[_Unroller, Node], np.ndarray]
        if isinstance(node.detail, Spelling):
            rule = _Unroller._pointwise
        elif node.op in OPERATIONS and OPERATIONS[node.op].axes is Axes.REDUCES and node.detail is not None:
            # The detail has its axes. A "sum" with no detail is the kernel's own, which runs over the steps.
            rule = _Unroller._reduction
        elif node.op == "call":
            raise Untraceable("its step needs torch")
        else:
            rule = _RULES.get(node.op, _Unroller._of_the_kernel)
        _checked_size(node.shape)
        self._unrolled[index] = rule(self, node)

    def _computing_in(self, node: Node, dtype: torch.dtype | None) -> list[np.ndarray]:
        return [self.elements(*each) for each in zip(node.args, operand_dtypes(node, dtype), strict=True)]

    def _pointwise(self, node: Node) -> np.ndarray:
        require_pointwise(node)
        operands = self._computing_in(node, cast(Spelling, node.detail).operand_dtype)
        return self._each(functools.partial(pointwise, self.scalars, node), node.shape, *operands)

    def _reduction(self, node: Node) -> np.ndarray:
        (x,), fold = self._computing_in(node, node.dtype), OPERATIONS[node.op].fold
        if not x.size:
            raise Untraceable(f"it takes the {node.op} of nothing")
        parts = np.moveaxis(x, node.detail, range(len(node.detail))).reshape(-1, *node.shape)
        return self._each(lambda *x: fold(x) if fold else self.scalars.apply(node.op, *x), node.shape, *parts)

    def _product(self, node: Node) -> np.ndarray:
        left, right = self._computing_in(node, node.dtype)
        left, right = left[None] if left.ndim == 1 else left, right[:, None] if right.ndim == 1 else right
        left, right = np.broadcast_arrays(left[..., None], right[..., None, :, :])
        _checked_size(left.shape)
        terms = np.moveaxis(self._each(torch.mul, left.shape, left, right), -2, 0).reshape(-1, *node.shape)
        return self._each(lambda *x: functools.reduce(torch.add, x), node.shape, *terms)

    def _move(self, node: Node) -> np.ndarray:
        elements = [self.elements(i, node.dtype).ravel() for i in node.args]
        zero = self.scalars.constant(0, held_as(node.dtype)).node
        return np.asarray(np.concatenate([*elements, [zero]])[moves.positions(node.detail, node.shape)])

    def _table(self, index: int, dtype: torch.dtype) -> Callable[[Scalar], Scalar]:
        """Gives a function that reads a constant at a position."""
        node = self.nodes[index]
        node = self.nodes[node.args[0]] if node.op == "reshape" else node
        if not 0 < math.prod(node.shape) <= _LARGEST_TABLE:
            raise Untraceable("its table is empty or too large")
        as_number = torch.int32 if dtype == torch.bool else held_as(dtype)
        place = self.scalars.place(self.scalars.tables, Table(node.detail, as_number))
        return lambda position: self.scalars.add("lookup", [position], as_number, place).to(held_as(dtype))

    def _lookup(self, node: Node) -> np.ndarray:
        table, *indices = node.args
        sizes, graph = self.nodes[table].shape, self.scalars
        entry, row_shape = self._table(table, node.dtype), sizes[len(indices) :]

        def row_start(*given: Scalar) -> Tensor:
            position: Tensor | None = None
            for index, size in zip(given, sizes, strict=False):
                inside = graph.add("index", [index, graph.constant(size, index.dtype)], index.dtype).to(torch.int32)
                position = inside if position is None else position * size + inside
            assert position is not None
            return position * math.prod(row_shape) if row_shape else position

        shape = node.shape[: len(node.shape) - len(row_shape)]
        starts = self._scalars(self._each(row_start, shape, *map(self.elements, indices)))
        entries = [entry(cast(Scalar, x + i) if i else x).node for x in starts for i in range(math.prod(row_shape))]
        return np.array(entries, int).reshape(node.shape)

    def _search(self, node: Node) -> np.ndarray:
        table, x = node.args
        dtype = held_as(torch.promote_types(self.nodes[table].dtype, self.nodes[x].dtype))
        entry, (size,) = self._table(table, dtype), self.nodes[table].shape

        def entries_below(x: Scalar) -> Tensor:
            """Counts them by bisection, without a branch."""
            found: Tensor = self.scalars.constant(0, torch.int32)
            for power in reversed(range(size.bit_length())):
                further = (found + 2**power).minimum(cast(Tensor, size))
                last = entry(cast(Scalar, further - 1))
                found = torch.where(last > x if node.detail else last >= x, found, further)
            return found.to(node.dtype)

        return self._each(entries_below, node.shape, self.elements(x, dtype))

    def _tangent(self, node: Node) -> np.ndarray:
        value, y, direction = (self._scalars(self.elements(i, node.dtype)) for i in node.args)
        seeds = {x.node: change for x, change in zip(y, direction, strict=True)}
        return np.array([x.node for x in derivative.along(self.scalars, seeds, value)], int).reshape(node.shape)

    def _numbered(self, node: Node) -> np.ndarray:
        """Unrolls a node that the kernel supplies for each element, which it numbers from the node's detail on."""
        size = math.prod(node.shape)
        if node.op == "input":
            op, first = "value", sum(math.prod(x.shape) for x in self.nodes[: node.detail] if x.op == "input")
        else:
            op, first = node.op, node.detail
        found = [self.scalars.add(op, [], node.dtype, first + i).node for i in range(size)]
        return np.array(found, int).reshape(node.shape)

    def _of_the_kernel(self, node: Node) -> np.ndarray:
        """Unrolls a node that is the same operation in the scalar graph."""
        if not node.args:
            return np.full(node.shape, self.scalars.add(node.op, [], node.dtype, node.detail).node)
        operands, dtype = map(self.elements, node.args), held_as(node.dtype)
        return self._each(lambda *x: self.scalars.add(node.op, x, dtype, node.detail), node.shape, *operands)


def _checked_size(shape: Shape) -> int:
    if math.prod(shape) > MOST_ELEMENTS:
        raise Untraceable(f"it has a tensor of more than {MOST_ELEMENTS} values for each path")
    return math.prod(shape)


def _repeated(unroller: _Unroller, node: Node) -> np.ndarray:
    return np.broadcast_to(unroller.elements(node.args[0]), node.shape)


_RULES: dict[str, Callable[[_Unroller, Node], np.ndarray]] = {
    "cast": lambda unroller, node: unroller.elements(node.args[0], node.dtype),
    "reshape": lambda unroller, node: unroller.elements(node.args[0]).reshape(node.shape),
    "broadcast": _repeated,
    "per_path": _repeated,
    "move": _Unroller._move,
    "matmul": _Unroller._product,
    "lookup": _Unroller._lookup,
    "search": _Unroller._search,
    "tangent": _Unroller._tangent,
    **dict.fromkeys(("input", "state", "start"), _Unroller._numbered),
}
