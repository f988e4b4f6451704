"""Prints the kernel as Triton source: one program is one warp, and one thread is one path."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from ito_noise.kernel.emitter import COMPARISONS, FLOATS, Array, Emitter, Value, Variable

ENTRY = "riemann_maruyama"
_TYPES = {
    "f32": "tl.float32",
    "f64": "tl.float64",
    "i32": "tl.int32",
    "u32": "tl.uint32",
    "i64": "tl.int64",
    "bool": "tl.int1",
}


@dataclass(frozen=True)
class _Variable:
    k: "TritonEmitter"
    name: str
    like: Value

    def get(self) -> Value:
        return self.k.value(self.name, self.like)

    def set(self, value: Value) -> None:
        assert value.type == self.like.type and (self.like.wide or not value.wide)
        self.k.line(f"{self.name} = {self.k.spread(value) if self.like.wide else value.text}")


@dataclass(frozen=True)
class _Registers:
    """A chunk is the four draws of one Philox call, so a buffer is four registers."""

    k: "TritonEmitter"
    places: list[_Variable]

    def put(self, quad: Value, values: Sequence[Value]) -> None:
        for place, value in zip(self.places, values, strict=True):
            place.set(value)

    def get(self, place: Value) -> Value:
        (a, b, c, d), odd = (each.get() for each in self.places), (place & 1).equals(1)
        return self.k.where(place < 2, self.k.where(odd, b, a), self.k.where(odd, d, c))


@dataclass(frozen=True)
class _Memory:
    """A part of the array `scratch`, which the host provides. A thread reads only what it has written itself."""

    k: "TritonEmitter"
    array: Array
    first: Value

    def get(self, place: Value) -> Value:
        return self.k.load(self.array, (self.first + place) * self.k.lanes, wide=True)

    def set(self, value: Value, place: Value) -> None:
        self.k.store(self.array, (self.first + place) * self.k.lanes, value)


class TritonEmitter(Emitter):
    lanes = 32  # a single warp needs no barrier to ask whether any of its paths has a jump
    chunk = 4
    cheap_branches = False

    def __init__(self) -> None:
        super().__init__()
        self._lines: list[str] = []
        self._depth, self.scratches = 1, 0

    def source(self) -> str:
        return "\n".join([f"def {ENTRY}({', '.join(self.arguments)}):", *self._lines, ""])

    def line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    def value(self, expression: str, like: Value, type: str | None = None) -> Value:
        self.line(f"{(name := f'v{len(self._lines)}')} = {expression}")
        return Value(self, name, type or like.type, like.wide)

    def spread(self, x: Value) -> str:
        return f"tl.broadcast_to({x.text}, [{self.lanes}])"

    def constant(self, number: float, type: str) -> Value:
        text = (
            str(int(number))
            if type not in FLOATS
            else repr(float(number))
            if math.isfinite(number)
            else f'float("{number}")'
        )
        # A bare Python float would be taken as float32, whatever it meets.
        return Value(self, f"tl.full([], {text}, {_TYPES[type]})", type, False)

    def widen(self, x: Value) -> Value:
        if x.type == "bool" and not x.wide:  # the interpreter would broadcast a comparison of floats as a float
            return Value(self, f"(tl.broadcast_to({x.text}.to(tl.int32), [{self.lanes}]) != 0)", "bool", True)
        return Value(self, x.text, x.type, True)  # Triton broadcasts by itself

    def binary(self, operator: str, a: Value, b: Value) -> Value:
        if (operator, a.type) == ("/", "f32"):
            return self.value(f"tl.div_rn({a.text}, {b.text})", a)  # its "/" is an approximation
        return self.value(f"{a.text} {operator} {b.text}", a, "bool" if operator in COMPARISONS else None)

    def unary(self, name: str, x: Value) -> Value:
        result = self.value(f"tl.{'sqrt_rn' if (name, x.type) == ('sqrt', 'f32') else name}({x.text})", x)
        if (name, x.type) == ("floor", "f32"):  # the instruction takes a subnormal number for zero
            return self.where(x < result, -1, result)
        return result

    def ternary(self, name: str, a: Value, b: Value, c: Value) -> Value:
        operands = [self.spread(x) if name == "fma" and x.wide else x.text for x in (a, b, c)]
        return self.value(f"tl.{name}({', '.join(operands)})", b)

    def convert(self, x: Value, type: str) -> Value:
        return self.value(f"{x.text}.to({_TYPES[type]})", x, type)

    def reinterpret(self, x: Value, type: str) -> Value:
        return self.value(f"{x.text}.to({_TYPES[type]}, bitcast=True)", x, type)

    def any(self, mask: Value) -> Value:
        return self.value(f"tl.max({self.spread(mask)}.to(tl.int32), 0) > 0", self.constant(0, "bool"))

    def least(self, x: Value) -> Value:
        return self.value(f"tl.min({self.spread(x)}, 0)", self.constant(0, x.type))

    def lane(self) -> Value:
        return Value(self, f"tl.arange(0, {self.lanes}).to(tl.uint32)", "u32", True)

    def philox(self, counter: Sequence[Value], seed: Value) -> list[Value]:
        names = [f"word{len(self._lines)}{letter}" for letter in "abcd"]
        self.line(f"{', '.join(names)} = tl.philox({seed.text}, {', '.join(map(self.spread, counter))})")
        return [Value(self, name, "u32", True) for name in names]

    def argument(self, name: str) -> Value:
        self.arguments[name] = None
        return Value(self, f"{name}.to(tl.int64)", "i64", False)

    def _address(self, array: Array, index: Value, wide: bool) -> str:
        self.arguments[array.name] = array.type
        return f"{array.name} + {index.text}" + (f" + tl.arange(0, {self.lanes})" if wide else "")

    def load(self, array: Array, index: Value, wide: bool = False) -> Value:
        return self.value(f"tl.load({self._address(array, index, wide)})", Value(self, "", array.type, wide))

    def gather(self, array: Array, index: Value) -> Value:
        self.arguments[array.name] = array.type
        return self.value(f"tl.load({array.name} + {self.spread(index)})", index, array.type)

    def store(self, array: Array, index: Value, x: Value) -> None:
        self.line(f"tl.store({self._address(array, index, True)}, {self.spread(x)})")

    def variable(self, initial: Value) -> _Variable:
        variable = _Variable(self, f"held{len(self._lines)}", initial)
        variable.set(initial)
        return variable

    def buffer(self, type: str) -> _Registers:
        return _Registers(self, [self.variable(self.widen(self.constant(0, type))) for _ in range(self.chunk)])

    def scratch(self, type: str, most: int, size: Value) -> _Memory:
        self.scratches += 1
        return _Memory(
            self, Array("scratch", type), (self.argument("tasks") * (self.scratches - 1) + self._task) * size
        )

    @contextmanager
    def _block(self, opening: str) -> Iterator[None]:
        self.line(opening)
        self._depth += 1
        before = len(self._lines)
        yield
        if len(self._lines) == before:
            self.line("pass")
        self._depth -= 1

    def barrier(self) -> None:
        self.line("tl.debug_barrier()")

    def when(self, condition: Value) -> AbstractContextManager[None]:
        return self._block(f"if {condition.text}:")

    def repeat(self, condition: Variable) -> AbstractContextManager[None]:
        assert isinstance(condition, _Variable)
        return self._block(f"while {condition.name}:")

    @contextmanager
    def task(self) -> Iterator[Value]:
        self._task = self.value("tl.program_id(0).to(tl.int64)", self.constant(0, "i64"))
        yield self._task
