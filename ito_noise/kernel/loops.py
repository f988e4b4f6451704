"""The kernel for a large state. It keeps arrays in memory and loops over their elements, so its code has no sizes.

A step is a sequence of stages, each of which is one loop; `compiler/passes/stages` makes them. Besides the nodes of
`compiler/passes/arrays`, a graph has these:

    state, next   an array at the start of the step, and its operand stored as that array for the next step
    draw          a random number for each element, from a stream of its own
    source        the row of the array `source` that the table `source_row` names for this step
    record        its operand, stored in the row of its own array that the table `slot` names, if that names one
    store         its first operand, rounded to a number format that the others describe

The lanes of a tile are either paths or neighbouring elements of one path. A *block* is the paths that are computed
together: a tile of them in the first case, and a single one in the second. Every array in memory is laid out as
(block, row, element, path within the block). The arrays `values_f32` and so on have two rows, which take turns: a step
keeps all that it computes in one, and writes the next states to the other.

A task takes one block. If there are too few blocks to fill the machine, it takes only one of several `parts` of each
loop. A stage may read what any part of a lower level has written, so the host then launches each level by itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from ito_noise.kernel import algorithm, drivers, rounding
from ito_noise.kernel.emitter import Array, Emitter, Value, Variable
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.kernel.program import TYPES, Node
from ito_noise.paths.mesh import BLOCK
from ito_noise.paths.philox import Purpose

LEAVES = ("constant", "column", "draw", "source")  # each is read from an array of its own kind
RESULTS = ("next", "record")
_TABLES, _POSITIONS = Array("tables", "i32"), Array("positions", "i32")


class Draw(NamedTuple):
    """The detail of a node "draw". The host passes its first stream, and the distance from each to the next."""

    purpose: int
    normal: bool
    lag: int = 0  # it is the draw of so many steps before

    @property
    def rows(self) -> int:
        """How many draws are kept of each counter."""
        return 1 if self.purpose == Purpose.BLOCK_ENDS else 4

    @property
    def period(self) -> int:
        """How many steps share a counter."""
        return BLOCK if self.purpose == Purpose.BLOCK_ENDS else 4


class Stage(NamedTuple):
    level: int
    draws: tuple[int, ...]  # the nodes whose random numbers it makes, when they are due
    nodes: tuple[int, ...]  # those that it computes, in order; it reads their other operands from memory
    stores: tuple[int, ...]  # those that it writes to memory


@dataclass(frozen=True)
class Loops:
    """Everything that this kernel's code depends on. A node's shape is () for a single value, and otherwise (−1,)."""

    real: str
    lanes_are_paths: bool
    nodes: tuple[Node, ...]
    stages: tuple[Stage, ...]

    def write(self, k: Emitter) -> None:
        write(k, self)


def stored_as(dtype: torch.dtype) -> torch.dtype:
    return torch.int32 if dtype == torch.bool else dtype


def write(k: Emitter, loops: Loops) -> None:
    with k.task() as task:
        parts = k.argument("parts")
        overflows = k.variable(k.widen(k.constant(0, loops.real)))
        counts = any(node.op == "store" for node in loops.nodes)
        with k.loop(k.argument("first_row"), k.argument("last_row")) as row:
            for place, stage in enumerate(loops.stages):
                is_due = (k.argument("first_level") <= stage.level) & (k.argument("last_level") > stage.level)
                with k.loop(0, is_due.to("i64")):
                    _Loop(k, loops, place, task // parts, task % parts, row, overflows).write()
                    k.barrier()
            if counts:  # in each step, since float32 cannot count far
                tally = Array("overflows", "f64")
                with k.when(k.any(overflows.get() > 0)):
                    total = k.load(tally, task * k.lanes, wide=True) + overflows.get().to("f64")
                    k.store(tally, task * k.lanes, total)
                    overflows.set(k.widen(k.constant(0, loops.real)))


@dataclass(frozen=True)
class _Masked:
    """A variable that only the lanes which hold an element can change."""

    variable: Variable
    loop: "_Loop"
    element: Value

    def get(self) -> Value:
        return self.variable.get()

    def set(self, value: Value) -> None:
        k = self.loop.k
        if not self.loop.lanes_are_paths:
            value = k.where(k.lane().view("i32") < (self.loop.size - self.element).to("i32"), value, self.get())
        self.variable.set(value)


class _Loop:
    """One stage, for one part of one block in one step. A row is that step's place in the tables of this launch."""

    def __init__(
        self, k: Emitter, loops: Loops, place: int, block: Value, part: Value, row: Value, overflows: Variable
    ) -> None:
        self.k, self.nodes, self.real, self.lanes_are_paths = k, loops.nodes, loops.real, loops.lanes_are_paths
        self.place, self.stage, self.block, self.row, self.overflows = place, loops.stages[place], block, row, overflows
        self.step = k.argument("start") + row
        self.paths_in_block = k.lanes if self.lanes_are_paths else 1
        self.width = k.lanes // self.paths_in_block  # elements in a tile
        self.size, parts = k.argument(f"size{place}"), k.argument("parts")
        share = ((self.size + (self.width - 1)) // self.width + parts - 1) // parts * self.width
        self.first, self.last = part * share, (part * share + share).at_most(self.size)

    def write(self) -> None:
        k, stage = self.k, self.stage
        for index in stage.draws:
            self._draw(index)
        if self.nodes[stage.nodes[-1]].op == "fold":
            self._fold(stage.nodes[-1])
            return
        is_long = bool(self.nodes[stage.stores[0]].shape)
        read = sorted({*stage.nodes, *(operand for i in stage.nodes for operand in self.nodes[i].args)})
        before_loop: dict[int, Value] = {}
        for index in (i for i in read if is_long and not self.nodes[i].shape):
            before_loop[index] = self._value(index, k.constant(0, "i64"), before_loop)
        with k.loop(self.first, self.last, self.width) as element:
            known = dict(before_loop)
            for index in (i for i in read if i not in known):
                known[index] = self._value(index, element, known)
            for index in stage.stores:
                self._store(index, element, known[index])

    def _at(self, rows: Value | int, row: Value | int, extent: Value, element: Value) -> Value:
        """Gives the index of an element in an array that has so many rows of that extent for each block."""
        return ((self.block * rows + row) * extent + element) * self.paths_in_block

    def _in_values(self, dtype: torch.dtype, element: Value, following: bool = False) -> tuple[Array, Value]:
        type = TYPES[stored_as(dtype)]
        row = (self.step + int(following)) & 1
        return Array(f"values_{type}", type), self._at(2, row, self.k.argument(f"extent_{type}"), element)

    def _in_draws(self, index: int, row: Value | int, element: Value) -> tuple[Array, Value]:
        k = self.k
        first = k.argument(f"drawn{index}") + k.argument(f"pitch{index}") * row
        return Array("draws", self.real), self._at(1, 0, k.argument("extent_draws"), first + element)

    def _value(self, index: int, element: Value, known: dict[int, Value]) -> Value:
        k, node = self.k, self.nodes[index]
        if index not in self.stage.nodes:
            return self._read(index, element)
        if node.op in LEAVES:
            return self._leaf(index, element)
        operands = [known[i] for i in node.args]
        if node.op in ("copy", *RESULTS):
            return operands[0]
        if node.op == "cast":
            return algorithm.converted(operands[0], TYPES[node.dtype])
        if node.op == "store":
            how, counts = node.detail
            overflows = _Masked(self.overflows, self, element) if counts else k.variable(self.overflows.get())
            return rounding.stored(how, operands, overflows)
        code = OPERATIONS[node.op].kernel
        assert code is not None
        return code(*operands)

    def _is_wide(self, node: Node) -> bool:
        return self.lanes_are_paths or bool(node.shape)

    def _leaf(self, index: int, element: Value) -> Value:
        k, node = self.k, self.nodes[index]
        if node.op == "constant":
            return k.load(Array("constants", "f64"), k.constant(node.detail, "i64")).to(TYPES[node.dtype])
        if node.op == "column":  # its pitch is 0 if it does not depend on the time
            at, wide = self.row * k.argument(f"pitch{index}") + element, bool(node.shape) and not self.lanes_are_paths
            return k.load(Array(f"column{index}", TYPES[node.dtype]), at, wide)
        if node.op == "draw":
            row = (self.step - node.detail.lag) & (node.detail.rows - 1)
            return k.load(*self._in_draws(index, row, element), self._is_wide(node))
        row = k.load(Array("source_row", "i64"), self.row)
        at = self._at(k.argument("source_rows"), row, k.argument("extent_source"), element)
        return k.load(Array("source", self.real), at, self._is_wide(node))

    def _read(self, index: int, element: Value) -> Value:
        k, node = self.k, self.nodes[index]
        if node.op == "move":
            x = self._moved(index, element // self.width, self._is_wide(node))
        else:
            x = k.load(*self._in_values(node.dtype, k.argument(f"at{index}") + element), self._is_wide(node))
        return x.to(TYPES[node.dtype])

    def _moved(self, index: int, tile: Value, wide: bool) -> Value:
        """Reads a tile of a move. Its entry in the table is the first of its elements, if those lie side by side.

        Otherwise the entry is negative, and its complement tells where the position of each lane is listed.
        """
        k, dtype = self.k, self.nodes[index].dtype
        entry = k.load(_TABLES, k.argument(f"table{self.place}_{index}") + tile).to("i64")
        if self.lanes_are_paths or not wide:
            return k.load(*self._in_values(dtype, entry), wide)
        result = k.variable(k.load(*self._in_values(dtype, entry.at_least(0)), wide))
        with k.when(entry < 0):
            array, first = self._in_values(dtype, k.constant(0, "i64"))
            result.set(k.gather(array, k.load(_POSITIONS, -1 - entry, wide) + first.to("i32")))
        return result.get()

    def _store(self, index: int, element: Value, x: Value) -> None:
        k, node = self.k, self.nodes[index]
        x = x.to(TYPES[stored_as(node.dtype)])
        if node.op != "record":
            k.store(*self._in_values(node.dtype, k.argument(f"at{index}") + element, node.op == "next"), x)
            return
        slot = k.load(Array("slot", "i64"), self.row)
        with k.loop(0, (slot >= 0).to("i64")):
            at = self._at(k.argument("slots"), slot, k.argument(f"pitch{index}"), element)
            k.store(Array(f"record{index}", self.real), at, x)

    def _fold(self, index: int) -> None:
        k, node = self.k, self.nodes[index]
        depth, combine = k.argument(f"depth{self.place}"), OPERATIONS[node.detail].kernel
        assert combine is not None
        with k.loop(self.first, self.last, self.width) as element:
            first_tile = element // self.width * depth

            def row(number: Value | int) -> Value:
                return self._moved(node.args[0], first_tile + number, self._is_wide(node)).to(TYPES[node.dtype])

            total = k.variable(row(0))
            with k.loop(1, depth) as number:
                total.set(combine(total.get(), row(number)))
            self._store(index, element, total.get())

    def _draw(self, index: int) -> None:
        """Makes the draws of one counter for each element, in the first step that uses any of them."""
        k, draw = self.k, self.nodes[index].detail
        step = self.step - draw.lag
        is_due = (step & (draw.period - 1)).equals(0) | self.step.equals(0)
        counter = (step >> (draw.period.bit_length() - 1)).to("u32")
        path = (k.argument("first_path") + self.block * self.paths_in_block).to("u32")
        with k.loop(self.first, k.where(is_due, self.last, self.first), self.width) as element:
            place = element.to("u32") if self.lanes_are_paths else k.lane() + element.to("u32")
            stream = k.argument(f"stream{index}").to("u32") + k.argument(f"stride{index}").to("u32") * place
            own_path = k.lane() + path if self.lanes_are_paths else path
            words = k.philox([own_path, counter, stream, k.constant(draw.purpose, "u32")], k.argument("seed"))
            for row, x in enumerate(drivers.draws_from(words, draw.normal, self.real)[: draw.rows]):
                k.store(*self._in_draws(index, row, element), x)
