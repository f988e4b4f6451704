"""The expression graph of one step, and the stand-ins for tensors that record it.

A `Symbol` differs from path to path, and becomes code in the kernel. A `Column` depends on t alone: torch
computes it once a step, by whatever operations it was written in, and the kernel reads it from a table.
Numbers become run-time arguments, so the graph's structure is all that a compiled kernel depends on.
"""

import copy
import functools
import numbers
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import in_autograd_function, readable
from ito_noise.compiler import places
from ito_noise.compiler.either import StandIn
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.spellings import ALIASES, SPELLINGS
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.kernel.program import Node, Program

_program = functools.lru_cache(maxsize=256)(Program)  # so that what a program has worked out about itself is kept


class Call(NamedTuple):
    """An operation as a function has asked for it."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    keywords: dict[str, Any]


# It records a kind of call that is more than one node, such as one on a vector. It gives None for any other call.
Rule = Callable[["Graph", Call], "_StandIn | None"]


@dataclass
class Graph:
    dtype: torch.dtype
    device: torch.device
    rules: Sequence[Rule] = ()
    width: int = 0  # how many times a column's example has
    nodes: list[Node] = field(default_factory=list)
    constants: list[Tensor | float] = field(default_factory=list)
    columns: list["Column"] = field(default_factory=list)
    # For each state: the nodes of its first value, of its next and, if there are events, of that after one.
    states: list[tuple[int, ...]] = field(default_factory=list)
    due: int | None = None  # see Program
    stopped: int | None = None
    starts: list[tuple[Tensor, int]] = field(default_factory=list)  # a value for each path, and the first one's path
    tables: list[Tensor] = field(default_factory=list)
    dates: list[Tensor] = field(default_factory=list)  # the times of each dated node
    differentiable: bool = field(default_factory=torch.is_grad_enabled)
    hides_gradients: bool = False  # it has passed through code with a backward pass of its own
    opaque: int = 0  # how many operations ran where torch might differentiate them by other rules than ours
    _known: dict[Hashable, int] = field(default_factory=dict)

    def copy(self) -> "Graph":
        lists = {name: copy.copy(getattr(self, name)) for name in ("nodes", "constants", "columns", "states", "_known")}
        return replace(self, **lists)

    def program(
        self, outputs: Sequence[int], drivers: tuple[str, ...], records: tuple[str, ...] = (), sparse: bool = False
    ) -> Program:
        real = "f32" if self.dtype == torch.float32 else "f64"
        return _program(
            real,
            drivers,
            tuple(self.nodes),
            tuple(self.states),
            tuple(outputs),
            records,
            sparse,
            self.due,
            self.stopped,
        )

    def parameters(self) -> list[Tensor]:
        """The tensors in it that need a gradient."""
        if not torch.is_grad_enabled():
            return []
        found = {id(x): x for x in self.constants if isinstance(x, Tensor) and x.requires_grad}
        for column in self.columns:
            found.update(column.parameters)
        if found and self.hides_gradients:
            raise Untraceable("it uses a torch.autograd.Function, or changes a tensor in place under no_grad")
        return list(found.values())

    def add(self, op: str, *args: "Symbol", detail: Hashable = None) -> "Symbol":
        node = Node(op, tuple(arg.node for arg in args), detail)
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return Symbol(self, self._known[node])

    def lift(self, x: object, boolean: bool = False) -> "Symbol":
        """x as a node, of the kernel's float type or boolean."""
        if isinstance(x, _StandIn):
            x.memory.check()
        if isinstance(x, Traced) and not isinstance(x, Symbol):
            (x,) = x.elements()
        elif isinstance(x, Column):
            if x.example.is_complex() or x.example.squeeze().shape not in ((), (self.width,)):
                raise Untraceable("it makes something of t that is not one real number a step")
            x = self.add("column", detail=_place(self.columns, x.fresh()))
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

    def record(self, name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> "Symbol":
        result = self.apply(name, args, dict(keywords))
        self.opaque += in_autograd_function() or torch.is_grad_enabled() != self.differentiable
        if self.differentiable and not torch.is_grad_enabled() and not result.boolean and result is not args[0]:
            self.hides_gradients |= in_autograd_function()
            return self.add("detach", result)
        return result

    def apply(self, name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> "Symbol":
        name = ALIASES.get(name, name)
        if "input" in keywords:
            args = (keywords.pop("input"), *args)
        if name in SPELLINGS:
            result = SPELLINGS[name](
                args[0] if isinstance(args[0], Symbol) else self.lift(args[0]), *args[1:], **keywords
            )
            if result is not NotImplemented:
                # torch would have made a copy. Whether contiguous does depends on a layout that we cannot know.
                same = result is args[0] and (name not in _VIEWS or name == "contiguous")
                return Symbol(self, args[0].node) if same else self.lift(result, result.dtype == torch.bool)
        args += tuple(keywords.pop(key) for key in ("other", "exponent") if key in keywords)
        if name not in OPERATIONS:
            raise Untraceable(f"the kernel has no operation {name!r}")
        if name in ("add", "sub") and "alpha" in keywords:
            args = (args[0], args[1] * keywords.pop("alpha"))
        if keywords or (name in ("maximum", "minimum") and (len(args) != 2 or isinstance(args[1], int))):
            raise Untraceable(f"the kernel has no {name!r} with those arguments")
        if all(isinstance(arg, bool) or getattr(arg, "dtype", None) == torch.bool for arg in args):
            if name == "where":
                return self.add("truth", self.add(name, self.lift(args[0], True), *map(self.lift, args[1:])))
            name = _ON_BOOLEANS.get(name, name)
        logical = name.startswith("logical")
        return self.add(name, *(self.lift(arg, logical or (name, i) == ("where", 0)) for i, arg in enumerate(args)))


# What gives back its operand's own memory, so that a change in place shows in both.
_VIEWS = ("to", "type_as", "float", "double", "positive", "contiguous", "expand_as", "detach")
_ON_BOOLEANS = {"add": "logical_or", "maximum": "logical_or", "mul": "logical_and", "minimum": "logical_and"}
_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")


def _place(items: list, item: object) -> int:
    for place, known in enumerate(items):
        if known is item or (isinstance(item, Column) and known.compute is item.compute):
            return place
    items.append(item)
    return len(items) - 1


def _plain(x: Tensor) -> Tensor:
    if not readable(x) or torch.autograd.forward_ad.unpack_dual(x).tangent is not None:
        raise Untraceable("it is being transformed by torch.func or forward-mode autograd")
    return x


def shares_storage(a: Tensor, b: Tensor) -> bool:
    return a.untyped_storage() is b.untyped_storage()


def leaves_of(x: Any) -> Iterator[Any]:
    if isinstance(x, tuple | list | dict):
        for item in x.values() if isinstance(x, dict) else x:
            yield from leaves_of(item)
    else:
        yield x


def mapped(x: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(x, dict):
        return {key: mapped(item, change) for key, item in x.items()}
    return type(x)([mapped(item, change) for item in x]) if type(x) in (tuple, list) else change(x)


def _record(name: str, function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if name.endswith("_") or "out" in keywords or (name[0] == "i" and name[1:] in _BINARY):
        raise Untraceable(f"it writes in place, with {name!r}")
    leaves = [leaf for leaf in leaves_of((args, keywords)) if isinstance(leaf, _StandIn)]
    for leaf in leaves:
        leaf.memory.check()
    graph = next((leaf.graph for leaf in leaves if isinstance(leaf, Traced)), None)
    if graph is None:
        result: _StandIn = _of_time(name, function, args, keywords)
    else:
        call = Call(name, function, args, keywords)
        ruled = next((found for rule in graph.rules if (found := rule(graph, call)) is not None), None)
        result = graph.record(name, args, keywords) if ruled is None else ruled
    if keywords.get("inplace"):
        return args[0].overwrite(result)
    if name in _VIEWS or (isinstance(result, Column) and result.views(leaves[0])):
        result.memory = leaves[0].memory
    return result


def _of_time(name: str, function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> "Column":
    """A column is computed for many times at once, which is only right if the operation keeps them apart."""
    column, examples = Column.of(function, args, keywords), list[Tensor]()

    def example(x: object) -> object:
        if not isinstance(x, Column):
            return x
        examples.append(x.example)
        return x.example

    given, named = mapped((args, keywords), example)
    lead, result = examples[0].shape[:2], [column.example]
    if not places.keeps(name, given, named, result, lead, lambda x: any(x is each for each in examples)):
        raise Untraceable(f"it applies {name!r} to t in a way that may mix the times")
    return column


class _Memory:
    """Shared by the stand-ins for tensors that would share their storage."""

    overwritten = False

    def check(self) -> None:
        if self.overwritten:
            raise Untraceable("it changes a tensor in place and then reads it through another view")


class _StandIn(StandIn):
    memory: _Memory
    __array_ufunc__ = None  # so that a NumPy number on the left defers to the operators here

    def overwrite(self, new: "_StandIn") -> "_StandIn":
        """x += y changes the object x, under all its names. Another view of its memory must not be used again."""
        if not torch.is_grad_enabled() and isinstance(new, Traced) and new.graph.differentiable:
            new.graph.hides_gradients = True  # torch would keep the gradient of the old value
        result = cast(_StandIn, new if new.dtype == self.dtype else new.to(self.dtype)).fresh()
        self.memory.overwritten = True
        self.__class__, self.__dict__ = type(result), result.__dict__  # a column may have become a symbol
        return self

    def fresh(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, memory=_Memory())
        return twin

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

    def is_floating_point(self) -> bool:
        return self.dtype.is_floating_point

    def __bool__(self) -> bool:
        raise Untraceable("it branches in Python on a tensor's value; torch.where can be fused")


def _where_method(x: Tensor, condition: Tensor, other: Tensor) -> Tensor:
    return torch.where(condition, x, other)


def _install_operators() -> None:
    def method(name: str, reflected: bool) -> Callable[..., Any]:
        function = getattr(operator, f"__{name}__")
        return lambda *args: _record(name, function, args[::-1] if reflected else args, {})

    def in_place(plain: Callable[..., _StandIn]) -> Callable[..., _StandIn]:
        return lambda x, other: x.overwrite(plain(x, other))

    for name in (*_BINARY, "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert", "getitem"):
        setattr(_StandIn, f"__{name}__", method(name, False))
    for name in _BINARY:
        setattr(_StandIn, f"__i{name}__", in_place(method(name, False)))
        setattr(_StandIn, f"__r{name}__", method(name, True))


_install_operators()


class Traced(_StandIn):
    """What differs from path to path."""

    def __init__(self, graph: Graph, dtype: torch.dtype) -> None:
        self.graph, self.dtype, self.device, self.memory = graph, dtype, graph.device, _Memory()

    def elements(self) -> list["Symbol"]:
        raise NotImplementedError


class Symbol(Traced):
    def __init__(self, graph: Graph, index: int) -> None:
        self.node, node = index, graph.nodes[index]
        self.boolean = node.op == "truth" or (node.op in OPERATIONS and OPERATIONS[node.op].boolean)
        super().__init__(graph, torch.bool if self.boolean else graph.dtype)

    def elements(self) -> list["Symbol"]:
        return [self]

    def holding(self, x: object) -> Tensor:
        return self.graph.lift(x)


class Column(_StandIn):
    """Its example, on the probe's sample of times, shows the dtype and shape that the real thing will have."""

    def __init__(self, compute: Callable[["Values"], Tensor], example: Tensor, at_nodes: bool) -> None:
        self.compute, self.example, self.dtype, self.device = compute, example, example.dtype, example.device
        self.at_nodes = at_nodes  # wanted at t_0, ..., t_n, and not only where a step starts
        self.parameters: dict[int, Tensor] = {}  # the tensors in it that need a gradient, by id
        self.operands: list[Tensor] = []  # the columns and tensors that it is made from
        self.function: Callable[..., Tensor] | None = None  # of those
        self.memory = _Memory()

    def views(self, other: _StandIn) -> bool:
        return isinstance(other, Column) and shares_storage(self.example, other.example)

    @classmethod
    def of(cls, function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> "Column":
        def call(*operands: Tensor) -> Tensor:
            given = iter(operands)

            def value(x: object) -> object:
                return next(given) if isinstance(x, (Column, Tensor)) else x

            return function(
                *mapped(args, value), **mapped({k: v for k, v in keywords.items() if k != "inplace"}, value)
            )

        given = (leaf for leaf in leaves_of((args, keywords)) if isinstance(leaf, (Column, Tensor)))
        leaves = [leaf.fresh() if isinstance(leaf, Column) else leaf for leaf in given]  # as they are now
        parameters = {}
        for leaf in leaves:
            if isinstance(leaf, Column):
                parameters.update(leaf.parameters)
            elif _plain(leaf).requires_grad and torch.is_grad_enabled():
                if leaf.numel() != 1:
                    raise Untraceable(f"a tensor of shape {tuple(leaf.shape)} in it needs a gradient")
                parameters[id(leaf)] = leaf
        if parameters and in_autograd_function():
            raise Untraceable("it uses a torch.autograd.Function")
        example = call(*(x.example if isinstance(x, Column) else x for x in leaves))
        if not isinstance(example, Tensor):
            raise Untraceable(f"it reads a {type(example).__name__} out of t")
        at_nodes = any(leaf.at_nodes for leaf in leaves if isinstance(leaf, Column))
        column = cls(lambda values: call(*map(values.of, leaves)), example, at_nodes)
        if example.requires_grad:
            column.parameters, column.operands, column.function = parameters, leaves, call
        return column


@dataclass
class Values:
    """Evaluates columns on the times of a window."""

    times: Tensor  # (1, steps + 1), float64
    steps: Callable[[], Tensor]
    known: dict[object, Tensor] = field(default_factory=dict)

    def of(self, x: Tensor) -> Tensor:
        if not isinstance(x, Column):
            return x
        if x.compute not in self.known:
            self.known[x.compute] = x.compute(self)
        return self.known[x.compute]
