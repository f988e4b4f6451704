"""Prints the kernel as LLVM IR over explicit vectors, one lane for each path.

The loops are vectors by construction, so nothing depends on an auto-vectoriser. LLVM cuts the vectors to the
registers of whatever CPU it compiles for.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from ito_noise.kernel.emitter import COMPARISONS, FLOATS, Array, Emitter, Value, Variable
from ito_noise.paths.philox import KEY_STEPS, MULTIPLIERS, ROUNDS, WORD

ENTRY = "ito_noise_kernel"
_ON_THE_STACK = 6  # arrays, of up to 66 kB each. A thread's stack may be small, so any more lie on the heap.
_TYPES = {"f32": "float", "f64": "double", "i32": "i32", "u32": "i32", "i64": "i64", "bool": "i1"}
_FLOAT_OPERATORS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTEGER_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "//": "udiv", "%": "urem", "&": "and", "|": "or",
                      "^": "xor", "<<": "shl", ">>": "ashr"}  # fmt: skip
_FLOAT_TESTS = dict(zip(COMPARISONS, ("olt", "ole", "ogt", "oge", "oeq", "une"), strict=True))
_INTEGER_TESTS = dict(zip(COMPARISONS, ("slt", "sle", "sgt", "sge", "eq", "ne"), strict=True))


@dataclass(frozen=True)
class Processor:
    name: str
    features: str

    @property
    def avx512(self) -> bool:
        return "+avx512f" in self.features.split(",")

    def lanes(self, real: str) -> int:
        """Several registers' worth, so that independent instructions hide each other's latency."""
        return (64 if self.avx512 else 32) // (1 if real == "f32" else 2)


@dataclass(frozen=True)
class _Slot:
    """Memory on the stack, as a variable or as a buffer."""

    k: "LLVMEmitter"
    pointer: str
    like: Value

    def _at(self, place: Value | None) -> str:
        if place is None:
            return self.pointer
        return self.k.line(f"getelementptr {self.k.type_of(self.like)}, ptr {self.pointer}, i64 {place.text}")

    def get(self, place: Value | None = None) -> Value:
        return self.k.value(f"load {self.k.type_of(self.like)}, ptr {self._at(place)}, align {self.align}", self.like)

    def set(self, value: Value, place: Value | None = None) -> None:
        value = self.k.widen(value) if self.like.wide else value
        assert (value.type, value.wide) == (self.like.type, self.like.wide)
        self.k.body.append(f"  store {self.k.typed(value)}, ptr {self._at(place)}, align {self.align}")

    def put(self, quad: Value, values: Sequence[Value]) -> None:
        for offset, value in enumerate(values):
            self.set(value, quad * 4 + offset)

    @property
    def align(self) -> int:
        return 64 if self.like.wide else 8


class LLVMEmitter(Emitter):
    """The kernel takes one pointer, to 64-bit words: a shared task counter, then the arguments in order."""

    chunk = 32
    cheap_branches = True

    def __init__(self, processor: Processor, real: str) -> None:
        super().__init__()
        self.processor, self.lanes = processor, processor.lanes(real)
        self.head: list[str] = []
        self.body: list[str] = []
        self._declared: dict[str, str] = {}
        self._names = self._arrays = 0
        self.heap = 0  # the bytes that each thread needs of the argument `heap`

    def source(self) -> str:
        target = f'"target-cpu"="{self.processor.name}" "target-features"="{self.processor.features}"'
        opening = f'define void @{ENTRY}(ptr %words) nounwind {target} "prefer-vector-width"="512" {{'
        head = [line.replace("HEAP", str(self.heap)) for line in self.head]
        return "\n".join([opening, "entry:", *head, *self.body, "  ret void", "}", *self._declared.values()])

    def _name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def line(self, instruction: str) -> str:
        name = self._name("%v")
        self.body.append(f"  {name} = {instruction}")
        return name

    def value(self, instruction: str, like: Value, type: str | None = None) -> Value:
        return Value(self, self.line(instruction), type or like.type, like.wide)

    def type_of(self, x: Value, type: str | None = None) -> str:
        element = _TYPES[type or x.type]
        return f"<{self.lanes} x {element}>" if x.wide else element

    def typed(self, x: Value) -> str:
        return f"{self.type_of(x)} {x.text}"

    def _call(self, name: str, result: str, operands: Sequence[str]) -> str:
        types = ", ".join(operand.rpartition(" ")[0] for operand in operands)
        self._declared[name] = f"declare {result} @{name}({types})"
        return self.line(f"call {result} @{name}({', '.join(operands)})")

    def _intrinsic(self, name: str, *operands: Value) -> Value:
        x = operands[0]
        suffix = f"v{self.lanes}{x.type}" if x.wide else x.type
        text = self._call(f"llvm.{name}.{suffix}", self.type_of(x), [self.typed(each) for each in operands])
        return Value(self, text, x.type, x.wide)

    def _shuffle(self, type: str, first: str, second: str, picks: Sequence[int]) -> str:
        mask = ", ".join(f"i32 {pick}" for pick in picks)
        return self.line(f"shufflevector {type} {first}, {type} {second}, <{len(picks)} x i32> <{mask}>")

    def _splat(self, element: str, text: str, lanes: int) -> str:
        vector = f"<{lanes} x {element}>"
        one = self.line(f"insertelement {vector} poison, {element} {text}, i32 0")
        return self.line(f"shufflevector {vector} {one}, {vector} poison, <{lanes} x i32> zeroinitializer")

    def constant(self, number: float, type: str) -> Value:
        if type not in FLOATS:
            return Value(self, str(int(number)), type, False)
        if type == "f32":
            (number,) = struct.unpack("f", struct.pack("f", number))
        return Value(self, "0x" + struct.pack(">d", number).hex(), type, False)

    def widen(self, x: Value) -> Value:
        return x if x.wide else Value(self, self._splat(_TYPES[x.type], x.text, self.lanes), x.type, True)

    def binary(self, operator: str, a: Value, b: Value) -> Value:
        operands = f"{self.typed(a)}, {b.text}"
        if operator in COMPARISONS:
            test = f"fcmp {_FLOAT_TESTS[operator]}" if a.type in FLOATS else f"icmp {_INTEGER_TESTS[operator]}"
            return self.value(f"{test} {operands}", a, "bool")
        if a.type in FLOATS:
            return self.value(f"{_FLOAT_OPERATORS[operator]} {operands}", a)
        return self.value(
            f"{'lshr' if (operator, a.type) == ('>>', 'u32') else _INTEGER_OPERATORS[operator]} {operands}", a
        )

    def unary(self, name: str, x: Value) -> Value:
        if name not in ("sin", "cos") or not x.wide:
            return self._intrinsic("fabs" if name == "abs" else name, x)
        result = self.variable(x)
        with self.loop(0, self.constant(self.lanes, "i64")) as lane:
            place = self.line(f"getelementptr {_TYPES[x.type]}, ptr {result.pointer}, i64 {lane.text}")
            one = _Slot(self, place, self.constant(0, x.type))
            answer = self._intrinsic(name, Value(self, self.line(f"load {_TYPES[x.type]}, ptr {place}"), x.type, False))
            self.body.append(f"  store {self.typed(answer)}, ptr {one.pointer}")
        return result.get()

    def ternary(self, name: str, a: Value, b: Value, c: Value) -> Value:
        if name == "fma":
            return self._intrinsic("fmuladd", a, b, c)
        return self.value(f"select {self.typed(a)}, {self.typed(b)}, {self.typed(c)}", b)

    def rint(self, x: Value) -> Value:
        return self._intrinsic("rint", x)

    def ldexp(self, x: Value, whole: Value) -> Value:
        if not (self.processor.avx512 and x.wide):
            return super().ldexp(x, whole)
        whole = self.widen(whole)  # The shuffles take vectors, and an exponent may be the same in all lanes.
        size, letter = (16, "s") if x.type == "f32" else (8, "d")
        register, parts = f"<{size} x {_TYPES[x.type]}>", []
        for first in range(0, self.lanes, size):
            a, b = (self._shuffle(self.type_of(x), v.text, "poison", range(first, first + size)) for v in (x, whole))
            operands = [f"{register} {a}", f"{register} {b}", f"{register} {a}", f"i{size} -1", "i32 4"]
            parts.append(self._call(f"llvm.x86.avx512.mask.scalef.p{letter}.512", register, operands))
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self._shuffle(f"<{size} x {_TYPES[x.type]}>", a, b, range(2 * size)) for a, b in pairs]
            size *= 2
        return Value(self, parts[0], x.type, True)

    def convert(self, x: Value, type: str) -> Value:
        if x.type in FLOATS:
            how = {"f32": "fptrunc", "f64": "fpext"}.get(type, "fptosi")
        elif type in FLOATS:
            how = "uitofp" if x.type == "u32" else "sitofp"
        else:
            how = "trunc" if x.type == "i64" else "zext" if x.type == "u32" else "sext"
        return self.value(f"{how} {self.typed(x)} to {self.type_of(x, type)}", x, type)

    def reinterpret(self, x: Value, type: str) -> Value:
        return self.value(f"bitcast {self.typed(x)} to {self.type_of(x, type)}", x, type)

    def any(self, mask: Value) -> Value:
        if not mask.wide:
            return mask
        return Value(
            self, self._call(f"llvm.vector.reduce.or.v{self.lanes}i1", "i1", [self.typed(mask)]), "bool", False
        )

    def least(self, x: Value) -> Value:
        bits = x.bits  # non-negative floats are ordered as their bits are
        smallest = self._call(f"llvm.vector.reduce.smin.v{self.lanes}{bits.type}", bits.type, [self.typed(bits)])
        return Value(self, smallest, bits.type, False).view(x.type)

    def lane(self) -> Value:
        numbers = ", ".join(f"i32 {lane}" for lane in range(self.lanes))
        return Value(self, self.line(f"add <{self.lanes} x i32> <{numbers}>, zeroinitializer"), "u32", True)

    def philox(self, counter: Sequence[Value], seed: Value) -> list[Value]:
        """Even and odd lanes run apart, in 64-bit lanes, which is what a widening multiply reads and writes.

        The upper half of a lane holds garbage between rounds; the multiply ignores it. Words that are the same
        for all lanes stay scalar, and with the path in word 0 that spares most of the first three rounds.
        """
        lanes, key = self.lanes, [seed, seed >> 32]
        pairs = f"<{lanes // 2} x i64>"
        packed = [Value(self, self.line(f"bitcast {self.typed(x)} to {pairs}"), "i64", True) if x.wide else x.to("i64")
                  for x in counter]  # fmt: skip
        self.lanes //= 2
        halves = []
        for a, b, c, d in (packed, [self._upper(x) if x.wide else x for x in packed]):
            for turn in range(ROUNDS):
                first, second = (part + turn * step for part, step in zip(key, KEY_STEPS, strict=True))
                left, right = (a & WORD) * MULTIPLIERS[0], (c & WORD) * MULTIPLIERS[1]
                a, b, c, d = self._upper(right) ^ (b ^ first), right, self._upper(left) ^ (d ^ second), left
            halves.append([self.line(f"bitcast {self.typed(x)} to <{lanes} x i32>") for x in (a, b, c, d)])
        self.lanes = lanes
        picks = [lane if lane % 2 == 0 else lanes + lane - 1 for lane in range(lanes)]
        merged = [self._shuffle(f"<{lanes} x i32>", even, odd, picks) for even, odd in zip(*halves, strict=True)]
        return [Value(self, text, "u32", True) for text in merged]

    def _upper(self, x: Value) -> Value:
        return self.value(f"lshr {self.typed(x)}, {self.alike(x, 32)[1].text}", x)

    def _word(self, name: str, type: str | None) -> str:
        if name not in self.arguments:
            self.arguments[name] = type
            self.head.append(f"  %{name}.at = getelementptr i64, ptr %words, i64 {len(self.arguments)}")
            self.head.append(f"  %{name} = load {'ptr' if type else 'i64'}, ptr %{name}.at")
        return f"%{name}"

    def argument(self, name: str) -> Value:
        return Value(self, self._word(name, None), "i64", False)

    def _address(self, array: Array, index: Value) -> str:
        place = self.line(f"getelementptr {_TYPES[array.type]}, ptr {self._word(*array)}, i64 {index.text}")
        return f"ptr {place}, align 4"

    def load(self, array: Array, index: Value, wide: bool = False) -> Value:
        like = Value(self, "", array.type, wide)
        return self.value(f"load {self.type_of(like)}, {self._address(array, index)}", like)

    def gather(self, array: Array, index: Value) -> Value:
        result = self.widen(self.constant(0, array.type))
        for lane in range(self.lanes):
            place = Value(self, self.line(f"extractelement {self.typed(index)}, i32 {lane}"), "i32", False)
            one = self.load(array, place.to("i64"))
            result = self.value(f"insertelement {self.typed(result)}, {self.typed(one)}, i32 {lane}", result)
        return result

    def store(self, array: Array, index: Value, x: Value) -> None:
        self.body.append(f"  store {self.typed(self.widen(x))}, {self._address(array, index)}")

    def _slot(self, like: Value, count: int) -> _Slot:
        name = self._name("%slot")
        self._arrays += count > 1
        if count == 1 or self._arrays <= _ON_THE_STACK:
            self.head.append(f"  {name} = alloca {self.type_of(like)}, i32 {count}, align 64")
            return _Slot(self, name, like)
        if not self.heap:  # each thread moves the pointer on, and so takes its own part
            self.arguments["heap"] = "i64"
            self.head += [
                f"  %heap.at = getelementptr i64, ptr %words, i64 {len(self.arguments)}",
                "  %heap.own = atomicrmw add ptr %heap.at, i64 HEAP monotonic",
                "  %heap = inttoptr i64 %heap.own to ptr",
            ]
        self.head.append(f"  {name} = getelementptr i8, ptr %heap, i64 {self.heap}")
        self.heap += count * self.lanes * (8 if like.type == "f64" else 4)
        return _Slot(self, name, like)

    def variable(self, initial: Value) -> _Slot:
        slot = self._slot(initial, 1)
        slot.set(initial)
        return slot

    def buffer(self, type: str) -> _Slot:
        return self._slot(Value(self, "", type, True), self.chunk)

    def scratch(self, type: str, most: int, size: Value) -> _Slot:
        return self._slot(Value(self, "", type, True), most)

    def reversed_bits(self, x: Value) -> Value:
        return self._intrinsic("bitreverse", x.view("i32")).view("u32")

    @contextmanager
    def _branch(self, condition: Value, back: str | None) -> Iterator[None]:
        inside, after = self._name("inside"), self._name("after")
        self.body += [f"  br i1 {condition.text}, label %{inside}, label %{after}", f"{inside}:"]
        yield
        self.body += [f"  br label %{back or after}", f"{after}:"]

    def when(self, condition: Value) -> AbstractContextManager[None]:
        # Every `when` in the kernel guards something rare, and registers should go to the common path.
        expected = self._call("llvm.expect.i1", "i1", [self.typed(condition), "i1 false"])
        return self._branch(Value(self, expected, "bool", False), None)

    def repeat(self, condition: Variable) -> AbstractContextManager[None]:
        top = self._name("top")
        self.body += [f"  br label %{top}", f"{top}:"]
        return self._branch(condition.get(), top)

    @contextmanager
    def task(self) -> Iterator[Value]:
        """Each thread takes the next `grain` tasks from the shared counter until none are left."""
        tasks, grain = self.argument("tasks"), self.argument("grain")
        going = self.variable(self.constant(1, "bool"))
        with self.repeat(going):
            first = self.value(f"atomicrmw add ptr %words, i64 {grain.text} monotonic", grain)
            with self.loop(first, (first + grain).at_most(tasks)) as index:
                yield index
            going.set(first + grain < tasks)
