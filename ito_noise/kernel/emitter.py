"""The small language that the fused kernel is written in.

Python code that computes with `Value`s does not compute: it prints instructions through an `Emitter`. So
Algorithm 1 and its elementary functions are written once, and printed for the CPU and for the GPU.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol


class Float(NamedTuple):
    integer: str  # the integer type of the same width
    mantissa: int
    bias: int


FLOATS = {"f32": Float("i32", 23, 127), "f64": Float("i64", 52, 1023)}


def _operator(name: str, reflected: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    def method(self: "Value", other: "Operand") -> "Value":
        a, b = self.k.alike(self, other)
        return self.k.binary(name, b, a) if reflected else self.k.binary(name, a, b)

    return method


COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True, eq=False)
class Value:
    """A result in the kernel: one number for each path of a tile if wide, and one for all of them if not."""

    k: "Emitter"
    text: str
    type: str  # f32, f64, i32, i64, u32 or bool
    wide: bool

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __floordiv__, __mod__ = _operator("//"), _operator("%")
    __and__, __or__, __xor__ = _operator("&"), _operator("|"), _operator("^")
    __lshift__, __rshift__ = _operator("<<"), _operator(">>")
    __lt__, __le__, __gt__, __ge__ = _operator("<"), _operator("<="), _operator(">"), _operator(">=")
    equals, differs = _operator("=="), _operator("!=")

    def __neg__(self) -> "Value":
        return self * -1

    def __invert__(self) -> "Value":
        return self ^ 1

    def __abs__(self) -> "Value":
        return self.k.unary("abs", self)

    def to(self, type: str) -> "Value":
        if type == self.type:
            return self
        if self.type == "bool":
            return self.k.where(self, self.k.constant(1, type), 0)
        return self.differs(0) if type == "bool" else self.k.convert(self, type)

    def view(self, type: str) -> "Value":
        """The same bits as another type."""
        return self.k.reinterpret(self, type)

    @property
    def bits(self) -> "Value":
        return self.view(FLOATS[self.type].integer)

    @property
    def sign_bit(self) -> "Value":
        return self.bits & -(2 ** (31 if self.type == "f32" else 63))

    def flipped(self, sign_bit: "Value") -> "Value":
        return (self.bits ^ sign_bit).view(self.type)

    def at_least(self, low: "Operand") -> "Value":
        """The larger of the two; a NaN in self stays."""
        return self.k.where(self < low, low, self)

    def at_most(self, high: "Operand") -> "Value":
        return self.k.where(self > high, high, self)


Operand = Value | float


class Variable(Protocol):
    def get(self) -> Value: ...

    def set(self, value: Value) -> None: ...


class Buffer(Protocol):
    """Room for one wide value for each step of a chunk."""

    def put(self, quad: Value, values: Sequence[Value]) -> None:
        """Fill the four places 4 quad, ..., 4 quad + 3."""

    def get(self, place: Value) -> Value: ...


class Scratch(Protocol):
    """Room for some wide values, each at a place that is only known at run time."""

    def get(self, place: Value) -> Value: ...

    def set(self, value: Value, place: Value) -> None: ...


class Array(NamedTuple):
    """An array that the host passes by name."""

    name: str
    type: str


class Emitter(ABC):
    lanes: int  # paths in a tile
    chunk: int  # steps whose random numbers are drawn together
    cheap_branches: bool  # whether asking if any lane needs a slow path costs less than always taking it

    def __init__(self) -> None:
        self.arguments: dict[str, str | None] = {}  # name -> an array's element type, or None for an integer

    @abstractmethod
    def constant(self, number: float, type: str) -> Value: ...

    @abstractmethod
    def widen(self, x: Value) -> Value: ...

    @abstractmethod
    def binary(self, operator: str, a: Value, b: Value) -> Value: ...

    @abstractmethod
    def unary(self, name: str, x: Value) -> Value:
        """abs, sqrt or floor, correctly rounded; or the platform's own sin or cos."""

    @abstractmethod
    def ternary(self, name: str, a: Value, b: Value, c: Value) -> Value:
        """where, or fma, which may round once or twice."""

    @abstractmethod
    def convert(self, x: Value, type: str) -> Value: ...

    @abstractmethod
    def reinterpret(self, x: Value, type: str) -> Value: ...

    @abstractmethod
    def any(self, mask: Value) -> Value: ...

    @abstractmethod
    def least(self, x: Value) -> Value:
        """The smallest lane of non-negative floats."""

    @abstractmethod
    def lane(self) -> Value:
        """0, 1, ..., lanes − 1 as u32."""

    @abstractmethod
    def philox(self, counter: Sequence[Value], seed: Value) -> list[Value]: ...

    @abstractmethod
    def argument(self, name: str) -> Value:
        """A 64-bit integer that the host passes by name."""

    @abstractmethod
    def load(self, array: Array, index: Value, wide: bool = False) -> Value: ...

    @abstractmethod
    def gather(self, array: Array, index: Value) -> Value:
        """Each lane's own element, for a wide index of type i32."""

    @abstractmethod
    def store(self, array: Array, index: Value, x: Value) -> None: ...

    @abstractmethod
    def variable(self, initial: Value) -> Variable: ...

    @abstractmethod
    def buffer(self, type: str) -> Buffer: ...

    @abstractmethod
    def scratch(self, type: str, most: int, size: Value) -> Scratch:
        """Room for size values, which is at most `most`."""

    @abstractmethod
    def when(self, condition: Value) -> AbstractContextManager[None]: ...

    @abstractmethod
    def repeat(self, condition: Variable) -> AbstractContextManager[None]:
        """A loop that runs while the variable holds true."""

    @abstractmethod
    def task(self) -> AbstractContextManager[Value]:
        """The kernel's body, run once for each index below the argument `tasks`."""

    def barrier(self) -> None:  # noqa: B027  (on a CPU a task is one thread, which needs none)
        """After it, each lane of a task can read what the others have stored before it."""

    def alike(self, *operands: "Operand") -> list[Value]:
        """The operands as Values of one type, all wide if one is."""
        given = [x for x in operands if isinstance(x, Value)]
        assert len({x.type for x in given}) == 1, [x.type for x in given]
        values = [x if isinstance(x, Value) else self.constant(x, given[0].type) for x in operands]
        return [self.widen(x) for x in values] if any(x.wide for x in values) else values

    def where(self, condition: Value, a: "Operand", b: "Operand") -> Value:
        a, b = self.alike(a, b)
        if condition.wide or a.wide:
            condition, a, b = self.widen(condition), self.widen(a), self.widen(b)
        return self.ternary("where", condition, a, b)

    def fma(self, a: "Operand", b: "Operand", c: "Operand") -> Value:
        return self.ternary("fma", *self.alike(a, b, c))

    def rint(self, x: Value) -> Value:
        """The nearest whole number, ties to even."""
        big, size = 2.0 ** FLOATS[x.type].mantissa, abs(x)
        return self.where(size < big, ((size + big) - big).flipped(x.sign_bit), x)

    def reversed_bits(self, x: Value) -> Value:
        for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
            x = ((x >> shift) & mask) | ((x & mask) << shift)
        return x

    def ldexp(self, x: Value, whole: Value) -> Value:
        """x · 2^whole. Two factors, so that a subnormal or infinite result comes out right."""
        info = FLOATS[x.type]
        magic = self.constant(1.5 * 2.0**info.mantissa, x.type)
        exponent = (whole + magic).bits - magic.bits
        half = exponent >> 1
        for part in (half, exponent - half):
            x = x * ((part + info.bias) << info.mantissa).view(x.type)
        return x

    @contextmanager
    def loop(self, start: Value | int, stop: Value, step: int = 1) -> Iterator[Value]:
        index = self.variable(self.alike(start, stop)[0])
        going = self.variable(index.get() < stop)
        with self.repeat(going):
            current = index.get()
            yield current
            following = current + step
            index.set(following)
            going.set(following < stop)
