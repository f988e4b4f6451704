"""Stand-ins: tensors that hold no values, and that record in a graph each operation that is applied to them.

torch hands every operation on a stand-in to `__torch_function__`, which finds the operation's row in the table, lets
the rule for that row add a node, and returns a new stand-in for it. Whatever needs the values themselves, as
TorchScript, NumPy and Python's `if` do, ends the trace with `Untraceable`. So a trace that succeeds has seen all that
the code does with its arguments.
"""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NoReturn, TypeVar, cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import in_autograd_function, unvalidated_distributions
from ito_noise.compiler.graph import leaves_of, mapped
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import moves, rules, stencils
from ito_noise.compiler.tracing.calls import Call, Operand, Recording, is_value, promoted
from ito_noise.kernel.operations import Axes, canonical, row_of
from ito_noise.kernel.program import Shape

_Result = TypeVar("_Result")
_Index = tuple[int | slice, ...]
_SMALL_POWERS = (-2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 5, 6)  # these are written out as products and roots, as torch does


class _Memory:
    """It is shared by the stand-ins whose tensors would share their storage."""

    overwritten = False
    may_be_part_of: tuple["_Memory", ...] = ()  # an operation that we do not know may return a view of any operand


@functools.cache
def _empty(dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.empty(0, dtype=dtype, device="cpu")


class StandIn(Tensor):
    """It takes the place of a tensor while code is traced."""

    recording: Recording
    operand: Operand
    memory: _Memory
    origin: "tuple[StandIn, _Index] | None" = None  # if it is a slice: of which stand-in, and at which index
    __array_ufunc__ = None  # so that a NumPy number on the left defers to the operators here

    @staticmethod
    def for_operand(recording: Recording, operand: Operand, memory: _Memory | None = None) -> "StandIn":
        new = _empty(operand.dtype).as_subclass(StandIn)
        new.recording, new.operand, new.memory = recording, operand, memory or _Memory()
        return new

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., object], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        name = getattr(func, "__name__", None)
        if name is None:
            cls.__torch_dispatch__(func, types, args, kwargs)
        if name == "__get__":  # an attribute, such as T
            name = getattr(func, "__self__").__name__  # noqa: B009
        return _record(name, func, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: object, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> NoReturn:
        """An operation comes here only if it was not called from Python."""
        stand_in = next(x for x in leaves_of((args, kwargs)) if isinstance(x, StandIn))
        stand_in.refuse("it calls TorchScript, or other code that cannot be traced")

    def refuse(self, reason: str) -> NoReturn:
        self.recording.refusal = self.recording.refusal or Untraceable(reason)
        raise Untraceable(reason)

    def read(self) -> Operand:
        if self.recording.finished:
            raise Untraceable("it keeps a tensor from one call to the next")
        if self.origin and self.memory.overwritten:  # a slice shows what was written to the whole
            whole, index = self.origin
            with torch.enable_grad():
                fresh = cast(StandIn, whole[index])
            self.operand, self.memory = fresh.operand, fresh.memory
        memory = self.memory
        if memory.overwritten or (memory.may_be_part_of and any(x.overwritten for x in memory.may_be_part_of)):
            self.refuse("it changes a tensor in place and then reads it through another view")
        return self.operand

    def overwrite(self, new: "StandIn") -> "StandIn":
        """Does what `x += y` does: x changes under all its names.

        A slice and the tensor that it was taken from follow each other. Other views of their memory become unusable.
        """
        if self.memory.may_be_part_of:
            self.refuse("it writes in place to the result of an operation that may return a view")
        graph = self.recording.graph
        node = graph.cast(new.operand.node, self.dtype)
        if not torch.is_grad_enabled() and self.is_floating_point():  # torch would keep the old value's gradient
            node = graph.add("own_backward", [node], new.operand.shape, self.dtype)
        operand = self.recording.operand(node, new.operand.batch)
        if self.origin:
            whole, index = self.origin
            whole[index] = StandIn.for_operand(self.recording, operand)
            self.operand, self.memory = operand, whole.memory
        else:
            self.memory.overwritten = True
            self.operand, self.memory = operand, _Memory()
        return self

    def derived(
        self, op: str, operands: Sequence[Tensor], shape: Shape, dtype: torch.dtype, detail: Hashable = None
    ) -> "StandIn":
        """Adds a node that is no operation of torch's."""
        recording = self.recording
        nodes = [recording.captured(x.read() if isinstance(x, StandIn) else x).node for x in operands]
        return StandIn.for_operand(recording, recording.operand(recording.graph.add(op, nodes, shape, dtype, detail)))

    # The rest answers as the real tensor would.

    @property
    def shape(self) -> torch.Size:  # type: ignore[override]
        self.recording.reads_sizes |= bool(self.operand.batch)
        return torch.Size(self.operand.full_shape)

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.operand.ndim

    @property
    def dtype(self) -> torch.dtype:  # type: ignore[override]
        return self.operand.dtype

    @property
    def device(self) -> torch.device:  # type: ignore[override]
        return self.recording.graph.device

    @property
    def is_cuda(self) -> bool:  # type: ignore[override]
        return self.device.type == "cuda"

    @property
    def requires_grad(self) -> bool:  # type: ignore[override]
        return False

    def size(self, dim: int | None = None) -> torch.Size | int:  # type: ignore[override]
        return self.shape if dim is None else self.shape[dim]

    def dim(self) -> int:
        return self.ndim

    def numel(self) -> int:
        return math.prod(self.shape)

    def is_floating_point(self) -> bool:
        return self.dtype.is_floating_point

    def is_complex(self) -> bool:
        return False

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        self.refuse("it branches in Python on a tensor's value; torch.where can be fused")

    def _as_number(self) -> NoReturn:
        self.refuse("it reads the value of a tensor in Python")

    __float__ = __int__ = __index__ = __complex__ = _as_number

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<a stand-in for a tensor of shape {self.operand.full_shape}, while ito_noise traces the function>"


@functools.lru_cache(maxsize=1024)
def _parsed(name: str) -> tuple[str, bool]:
    """Gives the table's name for one of torch's functions, and whether that writes to its first argument."""
    in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
    return canonical(name.strip("_")), in_place


def _read(x: object) -> object:
    return x.read() if type(x) is StandIn else x


def _record(
    spelt: str, function: Callable[..., object], args: tuple[object, ...], keywords: dict[str, object]
) -> object:
    """Records one call of an operation, which may write to its first argument."""
    first = args[0] if args else None
    stand_in = first if type(first) is StandIn else next(x for x in leaves_of((args, keywords)) if type(x) is StandIn)
    recording, (name, in_place) = stand_in.recording, _parsed(spelt)
    try:
        if keywords:
            keywords = dict(keywords)
            args = (keywords.pop("input"),) if "input" in keywords and not args else args
            in_place |= bool(keywords.pop("inplace", False))
        if not in_place and "out" not in keywords:
            return _applied(recording, name, function, args, keywords)
        if spelt.endswith("_") and name != "setitem":  # mul_ becomes mul
            if row_of(name).axes is Axes.MOVES:  # it would change the shape under the slices that were taken
                _refuse_to_write()
            function = getattr(Tensor, spelt[:-1], _refuse_to_write)
        if "out" in keywords or not callable(function) or not isinstance(args[0], StandIn):
            _refuse_to_write()
        return args[0].overwrite(cast(StandIn, _applied(recording, name, function, args, keywords)))
    except Exception as error:
        recording.refusal = recording.refusal or error
        raise


def _refuse_to_write(*args: object, **keywords: object) -> NoReturn:
    raise Untraceable("it writes in place in a way that cannot be followed")


def _applied(
    recording: Recording,
    name: str,
    function: Callable[..., object],
    args: tuple[object, ...],
    keywords: dict[str, object],
) -> object:
    """Adds the nodes for a call that writes to nothing, and returns the stand-ins for its results."""
    name, function, args = _plain_form(name, function, args, keywords)
    first, row = args[0], row_of(name)
    operands = tuple([x.read() if type(x) is StandIn else mapped(x, _read) for x in args])
    call = Call(name, row, function, operands, keywords and {key: mapped(x, _read) for key, x in keywords.items()})
    if name == "dropout" and (call.argument(2, "training", "train") is False or call.argument(1, "p") == 0):
        return first
    exponent = call.argument(1, "exponent") if name == "pow" else None
    if isinstance(exponent, (int, float)) and exponent in _SMALL_POWERS and isinstance(first, StandIn):
        return _power(first.to(promoted(*call.spelt(is_value))[0]), exponent)

    if name in stencils.EXPANSIONS and isinstance(first, StandIn):
        expanded = stencils.EXPANSIONS[name](first.operand.full_shape, *args, **keywords)
        if expanded is not NotImplemented:
            return expanded

    results: object
    if row.axes is Axes.UNKNOWN:
        memory, of_operands = _Memory(), {x.memory for x in leaves_of((args, keywords)) if type(x) is StandIn}
        memory.may_be_part_of = tuple(of_operands.union(*(x.may_be_part_of for x in of_operands)))
        return _stand_ins(recording, rules.RULES[row.axes](recording, call), memory)
    if row.axes is not Axes.MOVES:
        results = rules.RULES[row.axes](recording, call)
        is_unchanged = row.axes is Axes.CONVERTS and isinstance(results, Operand) and results == operands[0]
        is_view = row.stops_gradient or (is_unchanged and name != "clone")
    elif name in ("getitem", "take") and any(type(x) is Operand for x in leaves_of((operands[1:], call.keywords))):
        results, is_view = rules.looked_up(recording, call), False
    else:
        moved = moves.recorded(recording, call)
        results, is_view = (moved, False) if isinstance(moved, Tensor) else moved
    if not (is_view and isinstance(first, StandIn)):
        return _stand_ins(recording, results, None)
    views = _stand_ins(recording, results, first.memory)
    _note_origins(views, first, call)
    return views


def _note_origins(views: object, whole: StandIn, call: Call) -> None:
    if not torch.is_grad_enabled():
        return
    if call.name == "getitem":
        cast(StandIn, views).origin = whole, cast(_Index, call.args[1])
    elif call.name == "unbind":
        axis = cast(int, call.argument(1, "dim", "axis") or 0) % whole.ndim
        for place, view in enumerate(cast(Sequence[StandIn], views)):
            view.origin = whole, (*[slice(None)] * axis, place)


def _plain_form(
    name: str, function: Callable[..., object], args: tuple[object, ...], keywords: dict[str, object]
) -> tuple[str, Callable[..., object], tuple[object, ...]]:
    """Resolves the names that mean several operations, and puts the arguments in the order of the table."""
    if function is Tensor.where:
        x, condition, *other = (*args, *(keywords.pop(key) for key in ("condition", "other") if key in keywords))
        return name, torch.where, (condition, x, *other)
    if name == "where" and len(args) + len(keywords) == 1:
        return "nonzero", function, args
    if name in ("max", "min") and len(args) + len(keywords) == 1:
        return f"a{name}", getattr(torch, f"a{name}"), args
    if name in ("max", "min") and isinstance((*args, *keywords.values())[1], Tensor):
        return f"{name}imum", function, args
    if name == "div" and keywords.get("rounding_mode"):
        return "floor_divide", function, args
    if name == "detach":
        return name, torch.detach, args
    return name, function, args


def _power(x: Tensor, exponent: float) -> Tensor:
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent <= 1:
        return torch.ones_like(x) if exponent == 0 else x.sqrt() if exponent == 0.5 else x.clone()
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _stand_ins(recording: Recording, results: object, memory: _Memory | None) -> object:
    if isinstance(results, (tuple, list)):
        return type(results)([_stand_ins(recording, x, memory) for x in results])
    if not isinstance(results, Operand):  # it is a real tensor
        return results
    if not torch.is_grad_enabled() and results.dtype.is_floating_point:
        op = "own_backward" if in_autograd_function() else "no_grad"
        results = recording.operand(
            recording.graph.add(op, [results.node], results.shape, results.dtype), results.batch
        )
    return StandIn.for_operand(recording, results, memory)


def _install_operators() -> None:
    """torch would pass Python's operators on under several names, and with their operands in either order."""

    def method(name: str, function: Callable[..., object], reflected: bool = False) -> Callable[..., object]:
        return lambda *args: _record(name, function, args[::-1] if reflected else args, {})

    def in_place(plain: Callable[..., object]) -> Callable[..., object]:
        return lambda x, other: x.overwrite(plain(x, other))

    binary = {
        "add": "add", "sub": "sub", "mul": "mul", "truediv": "div", "floordiv": "floor_divide", "mod": "remainder",
        "pow": "pow", "matmul": "matmul", "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor",
    }  # fmt: skip
    others = {name: name for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "getitem")}
    for symbol, name in (binary | others | {"pos": "positive", "invert": "bitwise_not"}).items():
        function = getattr(operator, f"__{symbol}__")
        setattr(StandIn, f"__{symbol}__", method(name, function))
        if symbol in binary:
            setattr(StandIn, f"__r{symbol}__", method(name, function, reflected=True))
            setattr(StandIn, f"__i{symbol}__", in_place(method(name, function)))


_install_operators()


def traced(attempt: Callable[[], _Result]) -> _Result:
    """Runs code that traces, with gradients on. Whatever goes wrong there is raised as `Untraceable`.

    The code has run on real tensors before, so it is the stand-ins that it cannot take.
    """
    if not torch.is_grad_enabled():
        with torch.enable_grad():
            return traced(attempt)
    try:
        try:
            return attempt()
        except Untraceable as reason:
            if not _came_from_a_distribution(reason):
                raise
            with unvalidated_distributions():
                return attempt()
    except Untraceable:
        raise
    except Exception as error:
        raise Untraceable(f"tracing it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}") from error


def _came_from_a_distribution(error: Exception) -> bool:
    """True if torch.distributions raised it, which reads the values of its arguments to validate them."""
    trace = error.__traceback__
    while trace and not trace.tb_frame.f_globals["__name__"].startswith("torch.distributions"):
        trace = trace.tb_next
    return trace is not None
