"""The graph of a computation on one path in one step.

A node has an operation, the nodes that are its operands, a shape and a dtype. The shape leaves out the axes of the
paths and the times. The operation is a row of the table in `kernel/operations`, an opaque one of torch's, or one of
these:

    input, time        an argument that differs from path to path, and one that depends on the time alone
    number, constant   a Python number, and a tensor; the detail is its place among the graph's constants
    cast, reshape      the operand in the node's dtype, and in the node's shape
    broadcast          the operand repeated to the node's shape
    per_path           the same, but counted as differing from path to path, so that a kernel computes with it
    move               for each element, the detail has its position among all elements of the operands, or −1 for 0
    lookup             the entries of the first operand at the indices that the others give
    search             the number of entries of the first operand that lie below the second
    tangent            the derivative of the first operand, as the second moves in the direction of the third
    call               a function that torch computes between two parts of a kernel; the detail is its place in a list
    opaque             a whole function of which nothing is known

The detail of a reduction lists its axes, and that of a pointwise or an opaque operation is its `Spelling`.

The graph of a whole step also has the nodes that a kernel supplies, which `kernel/algorithm` lists.

Numbers and tensors are inputs of the graph and no part of its structure. So one kernel serves all their values.
The exceptions are indices, sizes, and the small exponents that are written out as products.
"""

import enum
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.kernel.program import Node, Shape

Number = bool | int | float


class Varies(enum.IntEnum):
    """What a node depends on. An operation varies as much as the operand that varies most."""

    NEVER = 0
    WITH_TIME = 1
    WITH_PATH = 2


OPERAND = object()  # it marks the places of the operands among the arguments of a spelling


class Spelling(NamedTuple):
    """How an operation was called, so that torch can repeat it. Each `OPERAND` takes the node's next operand."""

    function: Callable[..., object]
    args: tuple[object, ...]
    keywords: tuple[tuple[str, object], ...]
    operand_dtype: torch.dtype | None = None  # that a pointwise operation promotes its operands to
    batch_ranks: tuple[int, ...] = ()  # for any other: how many axes of paths and times each operand had
    axes: tuple[int, ...] = ()  # that it works along, if that is known
    output: int | None = None  # which of its results the node is, if it has several

    def filled(self, operands: Iterable[object]) -> tuple[tuple[object, ...], dict[str, object]]:
        """Gives the positional arguments and the keywords, with these operands in their slots."""
        remaining = iter(operands)

        def fill(x: object) -> object:
            return next(remaining) if x is OPERAND else x

        args = tuple(mapped(x, fill) for x in self.args)
        return args, {name: mapped(x, fill) for name, x in self.keywords}


@dataclass(eq=False)
class Graph:
    """Equal nodes are stored once, and a node always comes after its operands."""

    device: torch.device
    nodes: list[Node] = field(default_factory=list)
    varies: list[Varies] = field(default_factory=list)  # for each node
    constants: list[Tensor | Number] = field(default_factory=list)
    _known: dict[Hashable, int] = field(default_factory=dict)

    def add(self, op: str, args: Sequence[int], shape: Shape, dtype: torch.dtype, detail: Hashable = None) -> int:
        """Adds an operation on these nodes, and returns its index."""
        varies = max(map(self.varies.__getitem__, args), default=Varies.NEVER)
        node = Node(op, tuple(args), detail, shape, dtype)
        return self.append(node, Varies.WITH_PATH if op in ("per_path", "call") else varies)

    def append(self, node: Node, varies: Varies) -> int:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
            self.varies.append(varies)
        return index

    def constant(self, value: Tensor | Number, identity: Hashable = None) -> int:
        """Adds a tensor or a number. Equal numbers stay apart unless they have one `identity`, since the structure of
        the graph must not depend on their values."""
        identity = id(value) if isinstance(value, Tensor) else identity
        if identity is not None and ("constant", identity) in self._known:
            return self._known["constant", identity]
        if isinstance(value, Tensor):
            node = Node("constant", (), len(self.constants), tuple(value.shape), value.dtype)
        else:
            dtype = torch.bool if isinstance(value, bool) else torch.int64 if isinstance(value, int) else torch.float64
            # NaN counts as a tensor, so that no pass simplifies with its value.
            node = Node("constant" if math.isnan(value) else "number", (), len(self.constants), (), dtype)
        self.constants.append(value)
        self._known["constant", identity] = index = self.append(node, Varies.NEVER)
        return index

    def reshaped(self, index: int, shape: Shape) -> int:
        node = self.nodes[index]
        if node.op == "reshape":
            return self.reshaped(node.args[0], shape)
        return index if node.shape == shape else self.add("reshape", [index], shape, node.dtype)

    def cast(self, index: int, dtype: torch.dtype) -> int:
        node = self.nodes[index]
        return index if node.dtype == dtype else self.add("cast", [index], node.shape, dtype)

    def number(self, index: int) -> Number | None:
        """Gives the value of a node that is a Python number."""
        node = self.nodes[index]
        value = self.constants[node.detail] if node.op == "number" else None
        return None if isinstance(value, Tensor) else value


def ancestors(nodes: Sequence[Node], roots: Iterable[int], stops: Callable[[int], bool] | None = None) -> list[int]:
    """Lists the roots and all nodes that they depend on, in order. It does not look behind a node that `stops`."""
    found = set(roots)
    for index in range(max(found, default=-1), -1, -1):
        if index in found and not (stops and stops(index)):
            found.update(nodes[index].args)
    return sorted(found)


def leaves_of(x: object) -> Iterator[object]:
    """Yields all that lies inside nested tuples, lists and dicts."""
    if isinstance(x, (tuple, list, dict)):
        for item in x.values() if isinstance(x, dict) else x:
            yield from leaves_of(item)
    else:
        yield x


def mapped(x: object, change: Callable[[object], object]) -> object:
    """Applies the change to all that lies inside nested plain tuples and lists."""
    if type(x) is tuple or type(x) is list:
        return type(x)([mapped(item, change) for item in x])
    return change(x)
