"""Computes the nodes of a graph with torch, for many paths or times at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import torch
from torch import Tensor

from ito_noise.compiler.graph import Graph, Spelling, ancestors
from ito_noise.compiler.tracing import moves
from ito_noise.kernel.operations import OPERATIONS, Axes, row_of
from ito_noise.kernel.program import Node


class Evaluation:
    """Each value has one leading axis of rows, which has a single element if all rows share the value.

    `given` supplies the value of an input or a time. `constants` may replace some of the graph's tensors, by their
    places, with a value for each row.
    """

    def __init__(self, graph: Graph, given: Callable[[Node], Tensor], constants: Mapping[int, Tensor] = {}) -> None:
        self.graph, self.given, self.constants = graph, given, constants
        self._known: dict[int, Tensor] = {}

    def __call__(self, wanted: int) -> Tensor:
        if wanted not in self._known:
            for index in ancestors(self.graph.nodes, [wanted], stops=self._known.__contains__):
                if index not in self._known:
                    self._known[index] = self._computed(self.graph.nodes[index])
        return self._known[wanted]

    def _constant(self, node: Node) -> Tensor:
        if node.detail in self.constants:
            return self.constants[node.detail]
        value = self.graph.constants[node.detail]
        if isinstance(value, Tensor):
            return value.to(self.graph.device)[None]
        return torch.full((1,), value, dtype=node.dtype, device=self.graph.device)

    def _computed(self, node: Node) -> Tensor:
        operands = [self._known[i] for i in node.args]
        if node.op in ("input", "time"):
            return self.given(node).reshape(-1, *node.shape)
        if node.op in ("number", "constant"):
            return self._constant(node)
        if isinstance(node.detail, Spelling):
            if row_of(node.op).axes is Axes.POINTWISE:
                return self._pointwise(node, operands)
            return _opaque(node, operands)
        return _RULES.get(node.op, _reduced)(node, operands)

    def _pointwise(self, node: Node, operands: list[Tensor]) -> Tensor:
        spelling, given = cast(Spelling, node.detail), list[object]()
        for place, (index, x) in enumerate(zip(node.args, operands, strict=True)):
            if (number := self.graph.number(index)) is not None:
                given.append(number)
                continue
            # With its axis of rows a single float would promote the others, as it did not when it had no axis.
            is_mask = x.dtype == torch.bool and (place == 0 or not row_of(node.op).meaning)
            x = x if is_mask or spelling.operand_dtype is None else x.to(spelling.operand_dtype)
            given.append(_with_axes(x, len(node.shape)))
        args, keywords = spelling.filled(given)
        result = cast(Tensor, spelling.function(*args, **keywords)).to(node.dtype)
        return result if result.ndim else result[None]


def in_float64(graph: Graph) -> Graph:
    """Gives the same computation with float64 in place of float32."""

    def widened(node: Node) -> Node:
        detail = node.detail
        if isinstance(detail, Spelling) and detail.operand_dtype == torch.float32:
            detail = detail._replace(operand_dtype=torch.float64)
        return node._replace(detail=detail, dtype=torch.float64 if node.dtype == torch.float32 else node.dtype)

    constants = [x.double() if isinstance(x, Tensor) and x.dtype == torch.float32 else x for x in graph.constants]
    return Graph(graph.device, [*map(widened, graph.nodes)], graph.varies, constants)


def _with_axes(x: Tensor, ndim: int) -> Tensor:
    """Gives a value so many axes after its rows, as broadcasting would."""
    return x if x.ndim == 1 + ndim else x.reshape(len(x), *[1] * (1 + ndim - x.ndim), *x.shape[1:])


def _moved(node: Node, operands: Sequence[Tensor]) -> Tensor:
    rows, like = max(map(len, operands)), operands[0]
    flat = [x.reshape(len(x), -1).to(node.dtype).expand(rows, -1) for x in operands]
    flat.append(torch.zeros(rows, 1, dtype=node.dtype, device=like.device))  # at the position −1
    return torch.cat(flat, 1)[:, torch.tensor(moves.positions(node.detail, node.shape), device=like.device)]


def _reduced(node: Node, operands: Sequence[Tensor]) -> Tensor:
    meaning, x = OPERATIONS[node.op].meaning, operands[0].to(node.dtype)
    assert meaning is not None
    kept = [axis for axis in range(x.ndim) if axis - 1 not in node.detail]
    gathered = x.permute(*kept, *(axis + 1 for axis in node.detail)).reshape(len(x), *node.shape, -1)
    return meaning(gathered, -1)


def product(node: Node, operands: Sequence[Tensor]) -> Tensor:
    left, right = operands
    if len(right) == 1 and right.ndim == 3:  # one matrix for all rows, so that it is a single product
        with torch.autocast(left.device.type, enabled=False):
            return (left.reshape(-1, left.shape[-1]) @ right[0]).reshape(len(left), *node.shape)
    left, right = left[:, None] if left.ndim == 2 else left, right[..., None] if right.ndim == 2 else right
    ndim = max(left.ndim, right.ndim) - 1
    with torch.autocast(left.device.type, enabled=False):
        return (_with_axes(left, ndim) @ _with_axes(right, ndim)).reshape(-1, *node.shape)


def _looked_up(node: Node, operands: Sequence[Tensor]) -> Tensor:
    table, *indices = operands
    ndim = max(x.ndim for x in indices) - 1
    rows = torch.arange(len(table), device=table.device)
    return table[tuple(_with_axes(x, ndim) for x in (rows, *indices))]


def _searched(node: Node, operands: Sequence[Tensor]) -> Tensor:
    table, x = operands
    return torch.searchsorted(table[0].contiguous(), x.contiguous(), right=node.detail).to(node.dtype)


def _opaque(node: Node, operands: Sequence[Tensor]) -> Tensor:
    """Repeats the call. The rows take the place of its batch; if it had none, torch maps it over them."""
    spelling = cast(Spelling, node.detail)
    pairs = list(zip(operands, spelling.batch_ranks, strict=True))

    def call(*given: Tensor) -> Tensor:
        args, keywords = spelling.filled(given)
        result = spelling.function(*args, **keywords)
        return cast(Tensor, result if spelling.output is None else cast(Sequence[Tensor], result)[spelling.output])

    def on_one_row(*given: Tensor) -> Tensor:
        return call(*(x[(None,) * rank] for x, rank in zip(given, spelling.batch_ranks, strict=True)))

    if all(rank or len(x) == 1 for x, rank in pairs):
        result = call(*(x[(None,) * (rank - 1)] if rank else x[0] for x, rank in pairs))
    else:
        in_dims = tuple(0 if len(x) > 1 else None for x in operands)
        result = torch.vmap(on_one_row, in_dims)(*(x if len(x) > 1 else x[0] for x in operands))
    return result.reshape(-1, *node.shape)


def _repeated(node: Node, operands: Sequence[Tensor]) -> Tensor:
    return _with_axes(operands[0], len(node.shape)).expand(-1, *node.shape)


_RULES: dict[str, Callable[[Node, Sequence[Tensor]], Tensor]] = {
    "cast": lambda node, operands: operands[0].to(node.dtype),
    "reshape": lambda node, operands: operands[0].reshape(len(operands[0]), *node.shape),
    "no_grad": lambda node, operands: operands[0].detach(),
    "own_backward": lambda node, operands: operands[0],
    "broadcast": _repeated,
    "per_path": _repeated,
    "move": _moved,
    "matmul": product,
    "lookup": _looked_up,
    "search": _searched,
}
