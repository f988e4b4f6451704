"""What the rules of the tracer share: a call of an operation, its operands, and the graph that is being recorded."""

import functools
import numbers
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise._base.torch_internals import version_of
from ito_noise.compiler.graph import OPERAND, Graph, Spelling, mapped
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import parameters
from ito_noise.kernel.operations import Operation
from ito_noise.kernel.program import Shape


@dataclass(slots=True, unsafe_hash=True)  # it is never changed, but a frozen one takes longer to make
class Operand:
    """A node as the traced code sees it: a tensor whose shape is `batch + shape`.

    `batch` has the sizes of the leading axes, which run over the paths and the times. A constant has none.
    """

    node: int
    batch: Shape
    shape: Shape
    dtype: torch.dtype

    @property
    def full_shape(self) -> Shape:
        return self.batch + self.shape

    @property
    def ndim(self) -> int:
        return len(self.batch) + len(self.shape)


class Call(NamedTuple):
    """An operation as the traced code has asked for it, with an `Operand` for each stand-in."""

    name: str
    row: Operation
    function: Callable[..., object]
    args: tuple[object, ...]
    keywords: dict[str, object]

    def argument(self, place: int, *names: str) -> object:
        """Gives an argument that may have been passed by position or by one of these names, or else None."""
        if place < len(self.args):
            return self.args[place]
        return next((self.keywords[name] for name in names if name in self.keywords), None)

    def spelt(self, is_operand: Callable[[object], bool]) -> tuple[Spelling, list[object]]:
        """Parts the call into its spelling and its operands."""
        operands = []

        def slot(x: object) -> object:
            if isinstance(x, tuple | list):
                return tuple(map(slot, x))
            if not is_operand(x):
                return x
            operands.append(x)
            return OPERAND

        args = tuple(map(slot, self.args))
        keywords = tuple((name, slot(x)) for name, x in self.keywords.items())
        return Spelling(self.function, args, keywords), operands


class Recording:
    """A graph while it is being traced.

    With a `batch`, the stand-ins have leading axes of those sizes for the paths and the times, and an operation that
    may mix them is refused. A finished graph then proves that each path and time is computed by itself. Without a
    batch, the stand-ins are those of a single path, and all their axes belong to the nodes.
    """

    def __init__(self, device: torch.device, batch: Shape = ()) -> None:
        self.graph, self.batch = Graph(device), batch
        self.reads_sizes = False  # the code has asked for the size of a batch
        self.refusal: Exception | None = None  # the first that was raised, which the traced code may have caught
        self.finished = False
        self.calls: list[Callable[..., Tensor]] = []  # for each node "call", the function that torch computes
        self.left_to_torch: Collection[object] = ()  # the traced functions that become such nodes, and are not copied
        self._captured: list[tuple[Tensor, int | Tensor]] = []  # real tensors, each with its version or with a copy

    def operand(self, index: int, batch: Shape = ()) -> Operand:
        node = self.graph.nodes[index]
        return Operand(index, batch, node.shape, node.dtype)

    def may_be_batch(self, shape: Shape) -> bool:
        """True if this shape begins with the axes of the batch, of which all but one may have a single element."""
        leading = shape[: len(self.batch)]
        if len(leading) < len(self.batch) or all(size == 1 for size in leading):
            return False
        return all(size in (1, full) for size, full in zip(leading, self.batch, strict=True))

    def captured(self, x: object) -> Operand:
        """Makes an operand of a number, or of a real tensor that the code uses."""
        if isinstance(x, Operand):
            return x
        if type(x) is float or type(x) is int:
            return self.operand(self.graph.constant(x))
        if not isinstance(x, Tensor) and isinstance(x, numbers.Real):
            plain = x if isinstance(x, bool) else int(x) if isinstance(x, numbers.Integral) else float(x)
            return self.operand(self.graph.constant(plain))
        if not isinstance(x, Tensor) or x.is_complex():
            raise Untraceable(f"it computes with a {'complex tensor' if isinstance(x, Tensor) else type(x).__name__}")
        return self.operand(self._constant(parameters.current(x)))

    def _constant(self, x: Tensor) -> int:
        self._captured.append((x, x.clone() if x.is_inference() else version_of(x)))  # the first kind counts no writes
        return self.graph.constant(x)

    def check_constants(self) -> None:
        """The graph refers to real tensors and holds no copies, so none of them may have changed since it was used."""
        for x, before in self._captured:
            if isinstance(before, Tensor):
                is_unchanged = bool(torch.isclose(x, before, rtol=0, atol=0, equal_nan=True).all())
            else:
                is_unchanged = version_of(x) == before
            if not is_unchanged:
                raise Untraceable("it uses a tensor and then changes it in place")

    def broadcastable(self, x: object) -> Operand:
        """Makes an operand as `captured` does, but gives the batch to a real tensor that repeats one row for all paths.

        `torch.ones(len(y), 2)` is such a tensor.
        """
        if isinstance(x, Tensor) and self.may_be_batch(tuple(x.shape)):
            x, rank = parameters.current(x), len(self.batch)
            first = x[(0,) * rank]
            is_expanded = not any(x.stride()[:rank])  # only then are the rows one for their gradients too
            if is_expanded or (not x.requires_grad and bool((x == first).all())):
                return self.operand(self._constant(first), tuple(x.shape[:rank]))
        return self.captured(x)


def is_tensor(x: object) -> bool:
    return isinstance(x, (Operand, Tensor))


def is_value(x: object) -> bool:
    return isinstance(x, (Operand, float, int, Tensor, numbers.Real))


def promoted(spelling: Spelling, operands: list[object]) -> tuple[torch.dtype, torch.dtype]:
    """Gives the dtype of a call's result, and the common dtype of its first two operands. torch itself is asked."""
    kinds = tuple((x.dtype, x.ndim) if isinstance(x, Operand | Tensor) else _kind_of_number(x) for x in operands)
    return _promoted(spelling, kinds, torch.get_default_dtype())


def _kind_of_number(x: object) -> type:
    return bool if isinstance(x, bool) else int if isinstance(x, numbers.Integral) else float


@functools.lru_cache(maxsize=4096)
def _promoted(spelling: Spelling, kinds: tuple[Hashable, ...], default: torch.dtype) -> tuple[torch.dtype, torch.dtype]:
    def example(kind: object) -> object:
        if isinstance(kind, type):
            return kind(1)
        dtype, ndim = cast(tuple[torch.dtype, int], kind)
        return torch.ones((1,) * ndim, dtype=dtype, device="cpu")

    examples = [cast(Tensor, example(kind)) for kind in kinds]
    args, keywords = spelling.filled(examples)
    with torch.autocast("cpu", enabled=False):
        result = spelling.function(*args, **keywords)
    if not isinstance(result, Tensor) or result.is_complex():
        raise Untraceable("an operation in it gives something else than one real tensor")
    second = examples[1] if len(examples) > 1 else examples[0]
    return result.dtype, torch.result_type(examples[0], second)


def frozen(x: object) -> Hashable:
    """Gives a hashable form of an argument that says which elements to take."""
    if isinstance(x, tuple | list):
        return type(x), *map(frozen, x)
    if isinstance(x, slice):
        return slice, frozen(x.start), frozen(x.stop), frozen(x.step)
    if isinstance(x, Tensor):
        return x.dtype, x.shape, x.numpy().tobytes()
    return type(x).__name__, cast(Hashable, x)


def on_cpu(arguments: object) -> object:
    """Brings the tensors among such arguments to the CPU. None of them may be a stand-in."""

    def moved(x: object) -> object:
        if isinstance(x, Operand):
            raise Untraceable("it indexes by a value of the path")
        if isinstance(x, Tensor | range) or hasattr(x, "__array__") and not isinstance(x, numbers.Number):
            return torch.as_tensor(x).detach().cpu()
        return x

    return mapped(arguments, moved)
