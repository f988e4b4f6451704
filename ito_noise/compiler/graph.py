"""The expression graph of one step, and the stand-ins for tensors that record it.

A `Symbol` differs from path to path, and becomes code in the kernel. A `Column` depends on t alone: torch
computes it once a step, by whatever operations it was written in, and the kernel reads it from a table.
Numbers become run-time arguments, so the graph's structure is all that a compiled kernel depends on.
"""

import numbers
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ito_noise._torch_internals import readable
from ito_noise.compiler.spellings import ALIASES, SPELLINGS, Untraceable
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.kernel.program import Node, Program
from ito_noise.model import probe
from ito_noise.model.steps import StandIn


@dataclass
class Graph:
    dtype: torch.dtype
    device: torch.device
    nodes: list[Node] = field(default_factory=list)
    constants: list[Tensor | float] = field(default_factory=list)
    columns: list["Column"] = field(default_factory=list)
    # For each state: the node of its first value and the node of its next.
    states: list[tuple[int, int]] = field(default_factory=list)
    _known: dict[Hashable, int] = field(default_factory=dict)

    def copy(self) -> "Graph":
        parts: Any = (part.copy() for part in (self.nodes, self.constants, self.columns, self.states, self._known))
        return Graph(self.dtype, self.device, *parts)

    def program(
        self, outputs: Sequence[int], drivers: tuple[str, ...], records: tuple[str, ...] = (), sparse: bool = False
    ) -> Program:
        real = "f32" if self.dtype == torch.float32 else "f64"
        return Program(real, drivers, tuple(self.nodes), tuple(self.states), tuple(outputs), records, sparse)

    def parameters(self) -> list[Tensor]:
        """The tensors in it that need a gradient."""
        if not torch.is_grad_enabled():
            return []
        found = {id(x): x for x in self.constants if isinstance(x, Tensor) and x.requires_grad}
        for column in self.columns:
            found.update(column.parameters)
        return list(found.values())

    def add(self, op: str, *args: "Symbol", detail: Hashable = None) -> "Symbol":
        node = Node(op, tuple(arg.node for arg in args), detail)
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return Symbol(self, self._known[node])

    def lift(self, x: object, boolean: bool = False) -> "Symbol":
        """x as a node, of the kernel's float type or boolean."""
        if isinstance(x, Column):
            if x.example.is_complex() or x.example.squeeze().shape not in ((), probe.SHAPE[1:]):
                raise Untraceable("it makes something of t that is not one real number a step")
            x = self.add("column", detail=_place(self.columns, x))
        elif isinstance(x, Symbol):
            pass
        elif isinstance(x, Tensor):
            if x.numel() != 1 or x.is_complex():
                raise Untraceable(
                    f"it uses a tensor of shape {tuple(x.shape)}, and only single numbers can be constants"
                )
            x = self.add("constant", detail=_place(self.constants, _plain(x)))
        elif isinstance(x, numbers.Real):
            # Equal numbers are not merged: the graph's structure must not depend on their values.
            self.constants.append(float(x))
            x = self.add("constant", detail=len(self.constants) - 1)
        else:
            raise Untraceable(f"it computes with a {type(x).__name__}")
        return x if x.boolean == boolean else self.add("truth" if boolean else "number", x)

    def apply(self, name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> "Symbol":
        name = ALIASES.get(name, name)
        if "input" in keywords:
            args = (keywords.pop("input"), *args)
        if name in SPELLINGS:
            result = SPELLINGS[name](
                args[0] if isinstance(args[0], Symbol) else self.lift(args[0]), *args[1:], **keywords
            )
            if result is not NotImplemented:
                return self.lift(result, result.dtype == torch.bool)
        args += tuple(keywords.pop(key) for key in ("other", "exponent") if key in keywords)
        if name not in OPERATIONS:
            raise Untraceable(f"the kernel has no operation {name!r}")
        if name in ("add", "sub") and "alpha" in keywords:
            args = (args[0], args[1] * keywords.pop("alpha"))
        if keywords or (name in ("maximum", "minimum") and (len(args) != 2 or isinstance(args[1], int))):
            raise Untraceable(f"the kernel has no {name!r} with those arguments")
        if name in ("add", "mul") and all(getattr(arg, "dtype", None) == torch.bool for arg in args):
            name = "logical_or" if name == "add" else "logical_and"
        logical = name.startswith("logical")
        return self.add(name, *(self.lift(arg, logical or (name, i) == ("where", 0)) for i, arg in enumerate(args)))


def _place(items: list, item: object) -> int:
    for place, known in enumerate(items):
        if known is item:
            return place
    items.append(item)
    return len(items) - 1


def _plain(x: Tensor) -> Tensor:
    if not readable(x) or torch.autograd.forward_ad.unpack_dual(x).tangent is not None:
        raise Untraceable("it is being transformed by torch.func or forward-mode autograd")
    return x


def _leaves(x: Any) -> Iterator[Any]:
    if isinstance(x, tuple | list | dict):
        for item in x.values() if isinstance(x, dict) else x:
            yield from _leaves(item)
    else:
        yield x


def _mapped(x: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(x, dict):
        return {key: _mapped(item, change) for key, item in x.items()}
    return type(x)([_mapped(item, change) for item in x]) if type(x) in (tuple, list) else change(x)


def _record(name: str, function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if name.endswith("_") or "out" in keywords:
        raise Untraceable(f"it writes in place, with {name!r}")
    for leaf in _leaves((args, keywords)):
        if isinstance(leaf, Symbol):
            return leaf.graph.apply(name, args, dict(keywords))
    return Column.of(function, args, keywords)


class _StandIn(StandIn):
    __array_ufunc__ = None  # so that a NumPy number on the left defers to the operators here

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        name = function.__name__
        if name.startswith("__"):
            name = name.strip("_")
            if name in ("rsub", "rdiv", "rtruediv", "rpow"):
                return _record(name[1:], lambda a, b: function(b, a), args[::-1], {})
        elif name == "where" and function is Tensor.where:
            return _where_method(*args, **(kwargs or {}))
        return _record(name.removeprefix("special_"), function, args, kwargs or {})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(name)
        if not callable(method := getattr(Tensor, name)):
            raise Untraceable(f"it reads .{name}")
        return lambda *args, **keywords: self.__torch_function__(method, (), (self, *args), keywords)

    def __bool__(self) -> bool:
        raise Untraceable("it branches in Python on a tensor's value; torch.where can be fused")


def _where_method(x: Tensor, condition: Tensor, other: Tensor) -> Tensor:
    return torch.where(condition, x, other)


def _install_operators() -> None:
    def method(name: str, reflected: bool) -> Callable[..., Any]:
        function = getattr(operator, f"__{name}__")
        return lambda *args: _record(name, function, args[::-1] if reflected else args, {})

    binary = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")
    for name in (*binary, "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert", "getitem"):
        setattr(_StandIn, f"__{name}__", method(name, False))
    for name in binary:
        setattr(_StandIn, f"__r{name}__", method(name, True))


_install_operators()


class Symbol(_StandIn):
    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.node, self.device = graph, index, graph.device
        node = graph.nodes[index]
        self.boolean = node.op == "truth" or (node.op in OPERATIONS and OPERATIONS[node.op].boolean)
        self.dtype = torch.bool if self.boolean else graph.dtype

    def holding(self, x: object) -> Tensor:
        return self.graph.lift(x)


class Column(_StandIn):
    """Its example, on the probe's sample of times, shows the dtype and shape that the real thing will have."""

    def __init__(
        self, compute: Callable[["Values"], Tensor], example: Tensor, at_nodes: bool, parameters: dict[int, Tensor]
    ) -> None:
        self.compute, self.example, self.dtype, self.device = compute, example, example.dtype, example.device
        self.at_nodes = at_nodes  # wanted at t_0, ..., t_n, and not only where a step starts
        self.parameters = parameters  # the tensors in it that need a gradient, by id

    @classmethod
    def of(cls, function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> "Column":
        def call(value: Callable[[Any], Any]) -> Any:
            return function(*_mapped(args, value), **_mapped(keywords, value))

        leaves, parameters = list(_leaves((args, keywords))), {}
        for leaf in leaves:
            if isinstance(leaf, Column):
                parameters.update(leaf.parameters)
            elif isinstance(leaf, Tensor) and _plain(leaf).requires_grad and torch.is_grad_enabled():
                if leaf.numel() != 1:
                    raise Untraceable(f"a tensor of shape {tuple(leaf.shape)} in it needs a gradient")
                parameters[id(leaf)] = leaf
        example = call(lambda x: x.example if isinstance(x, Column) else x)
        if not isinstance(example, Tensor):
            raise Untraceable(f"it reads a {type(example).__name__} out of t")
        at_nodes = any(leaf.at_nodes for leaf in leaves if isinstance(leaf, Column))
        return cls(lambda values: call(values.of), example, at_nodes, parameters)


@dataclass
class Values:
    """Evaluates columns on the times of a window."""

    times: Tensor  # (1, steps + 1), float64
    steps: Callable[[], Tensor]
    # By the id of a column, or of a tensor that is replaced.
    known: dict[int, Tensor] = field(default_factory=dict)

    def of(self, x: Any) -> Any:
        if isinstance(x, Column) and id(x) not in self.known:
            self.known[id(x)] = x.compute(self)
        return self.known.get(id(x), x) if isinstance(x, Column | Tensor) else x
