"""A graph whose nodes are single values, as a kernel computes them. `lowering` makes it.

It holds no values, and only says where they come from: a constant is an element of one of the original graph's
constants, a column is an element of a node that torch computes once a step, and a table is a whole constant.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import torch
from torch import Tensor

from ito_noise.compiler.graph import Number
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import OPERATIONS, canonical
from ito_noise.kernel.program import TYPES, Node

_Item = TypeVar("_Item", bound=Hashable)
_OPERAND_KEYWORDS = ("condition", "input", "other", "exponent")  # in the order of the operands


class Element(NamedTuple):
    """One element of a constant of the original graph."""

    constant: int
    position: int
    is_number: bool = False  # the constant is a Python number


class Column(NamedTuple):
    """One element of a node that depends on the time alone, or a derivative of it."""

    node: int
    position: int
    dtype: torch.dtype
    constants: frozenset[int]  # those that it depends on
    derivatives: tuple[Element, ...] = ()


class Table(NamedTuple):
    constant: int
    dtype: torch.dtype


def held_as(dtype: torch.dtype) -> torch.dtype:
    """Gives the dtype in which a kernel holds values of this one. It can hold short ones, but not compute in them."""
    if dtype in TYPES:
        return dtype
    if dtype.is_floating_point:
        return torch.float32
    if dtype.itemsize < 4:
        return torch.int32
    raise Untraceable(f"it computes in {dtype}")


@dataclass(eq=False)
class ScalarGraph:
    nodes: list[Node] = field(default_factory=list)
    constants: list[Element | float] = field(default_factory=list)
    columns: list[Column] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    _known: dict[Hashable, int] = field(default_factory=dict)

    def copy(self) -> "ScalarGraph":
        return ScalarGraph([*self.nodes], [*self.constants], [*self.columns], [*self.tables], {**self._known})

    def place(self, items: list[_Item], item: _Item) -> int:
        """Finds an item in one of the graph's lists, and appends it if it is new."""
        place = self._known.setdefault((type(item).__name__, item), len(items))
        if place == len(items):
            items.append(item)
        return place

    def add(self, op: str, args: Sequence["Scalar"], dtype: torch.dtype, detail: Hashable = None) -> "Scalar":
        return Scalar(self, self.place(self.nodes, Node(op, tuple(x.node for x in args), detail, (), dtype)))

    def constant(self, value: Element | Number, dtype: torch.dtype) -> "Scalar":
        place = self.place(self.constants, value if isinstance(value, Element) else float(value))
        return self.add("constant", [], dtype, place)

    def cast(self, x: object, dtype: torch.dtype) -> "Scalar":
        if isinstance(x, Number):
            return self.constant(x, dtype)
        assert isinstance(x, Scalar)
        return x if x.dtype == dtype else self.add("cast", [x], dtype)

    def apply(self, name: str, *args: object, **keywords: object) -> "Scalar":
        """Adds an operation of the table on scalars and numbers, or else the nodes of its expansion."""
        row = OPERATIONS.get(name)
        if row is None or not (row.kernel or row.expansion):
            raise Untraceable(f"the kernel has no operation {name!r}")
        args += tuple(keywords.pop(key) for key in _OPERAND_KEYWORDS if key in keywords)
        expanded = row.expansion(*args, **keywords) if row.expansion else NotImplemented
        if expanded is not NotImplemented:
            assert isinstance(expanded, Scalar)
            return expanded
        if any(x is not None for x in keywords.values()):
            raise Untraceable(f"the kernel has no {name!r} with those arguments")

        condition, operands = ([self.cast(args[0], torch.bool)], args[1:]) if name == "where" else ([], args)
        dtype = row.dtype or functools.reduce(torch.promote_types, [x.dtype for x in operands if isinstance(x, Scalar)])
        if not dtype.is_floating_point and any(isinstance(x, float) for x in operands):
            dtype = torch.float64
        if dtype == torch.bool and row.on_booleans:
            return self.add(row.on_booleans, [self.cast(x, dtype) for x in operands], dtype)
        if not dtype.is_floating_point and not row.integers:
            raise Untraceable(f"the kernel has no {name!r} of integers")
        working = torch.int32 if dtype == torch.bool else dtype
        converted = [*condition, *(self.cast(x, working) for x in operands)]
        return self.add(name, converted, torch.bool) if row.boolean else self.add(name, converted, working).to(dtype)


if TYPE_CHECKING:  # the expansions and the derivatives in the table are written as code on tensors
    _Base = Tensor
else:
    _Base = object


class Scalar(_Base):
    """A node of a scalar graph. Arithmetic on it adds further nodes."""

    def __init__(self, graph: ScalarGraph, node: int) -> None:
        self.graph, self.node, self.dtype = graph, node, graph.nodes[node].dtype

    @property
    def is_number(self) -> bool:
        node = self.graph.nodes[self.node]
        value = self.graph.constants[node.detail] if node.op == "constant" else None
        return isinstance(value, float) or (isinstance(value, Element) and value.is_number)

    def to(self, dtype: torch.dtype) -> "Scalar":  # type: ignore[override]
        return self.graph.cast(self, dtype)

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., object], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> "Scalar":
        graph = next(x.graph for x in args if isinstance(x, Scalar))
        return graph.apply(canonical(func.__name__), *args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Callable[..., "Scalar"]:
        if name not in OPERATIONS:
            raise AttributeError(name)
        return functools.partial(self.graph.apply, name, self)


def _install_operators() -> None:
    def method(name: str, reflected: bool) -> Callable[..., Scalar]:
        return lambda *args: args[0].graph.apply(name, *(args[::-1] if reflected else args))

    renamed = {"truediv": "div", "and": "bitwise_and", "or": "bitwise_or"}
    for symbol in ("add", "sub", "mul", "pow", "neg", "lt", "le", "gt", "ge", "eq", "ne", *renamed):
        setattr(Scalar, f"__{symbol}__", method(renamed.get(symbol, symbol), False))
    for symbol in ("add", "sub", "mul", "truediv"):
        setattr(Scalar, f"__r{symbol}__", method(renamed.get(symbol, symbol), True))


_install_operators()
