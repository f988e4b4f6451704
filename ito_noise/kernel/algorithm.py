"""Algorithm 1 of the paper, for one tile of paths over one segment of time.

Besides the rows of OPERATIONS, a graph has these nodes:

    value, increment   a driver at the step's start, and its change over the step
    constant, column   a run-time number, and a function of t read from a table
    draw               a random number of this step
    cast               its operand in the node's dtype
    change             f(node i + 1) − f(node i), where f is its operand; f is computed once a node
    store              its first operand, rounded to a number format that the others describe
    index, lookup      a place in a table, which is kept in range and reported if it was not; and the entry there
    sum, state         what is carried from step to step
    settled            a state at the end of the step, after its events
    mark               a random number of the jump whose index is its operand
    bounded            its first operand; the second is true if a rate has exceeded its bound, which is reported
    dated              an output with a row for each date, which gets its operands: the values before and after a step
    start              the first value of a state where each path has its own; the host puts it into the carry

What a task starts from and ends with lies in the float64 array `carry`, of shape (segments, rows, width).
With the argument `survey` set a task skips the steps, and only adds up the blocks' increments: that is how
the host learns where W stands at the start of each segment.
"""

import math
from collections.abc import Callable, Sequence

from ito_noise.kernel import rounding
from ito_noise.kernel.drivers import DRIVERS, Stream, Tile
from ito_noise.kernel.emitter import FLOATS, Array, Emitter, Value
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.kernel.program import TYPES, Program
from ito_noise.paths.mesh import BLOCK
from ito_noise.paths.philox import Purpose


def write(k: Emitter, program: Program) -> None:
    with k.task() as task:
        width = k.argument("width")
        tiles = width // k.lanes
        offset, segment = task % tiles * k.lanes, task // tiles
        path, own = k.lane() + (k.argument("first_path") + offset).to("u32"), None
        if "bundle" in program.drivers:  # the lanes run over the processes of each path in turn
            place, count = k.lane() + offset.to("u32"), k.argument("bundle").to("u32")
            row = place // count
            path, own = row + k.argument("first_path").to("u32"), place - row * count
        if program.packs:
            path = k.load(Array("path", "i32"), offset, wide=True).view("u32")
        first_row = None
        if "skeletons" in program.drivers:  # the tiles run over the paths of each process in turn
            own, first_row = (offset // k.argument("bundle")).to("u32"), offset % k.argument("bundle")
            path = k.lane() + (k.argument("first_path") + first_row).to("u32")
        tile = Tile(k, program.real, offset, path, segment * program.carry.rows * width + offset, own, first_row)
        first = segment * k.argument("span")
        last = (first + k.argument("span")).at_most(k.argument("steps"))

        walker = _Walker(tile, program, first)
        with k.when(segment.equals(0)):
            walker.record(first, [k.constant(0, program.real)] * len(program.drivers))
        with k.loop(first, last, BLOCK) as block:
            for driver in walker.drivers:
                driver.begin_block(block)
            end = k.where(k.argument("survey") > 0, block, (block + BLOCK).at_most(last))
            with k.loop(block, end, k.chunk) as chunk:
                steps = (end - chunk).at_most(k.chunk)
                needed = steps if program.stopped is None else steps * walker.moving()
                steps = needed if program.idles else steps
                for stream in walker.streams:
                    stream.fill(chunk, steps if stream.purpose in (Purpose.STEPS, Purpose.NOISE_W) else needed)
                with k.loop(0, steps) as place:
                    walker.step(chunk + place, place)
            walker.end_block()
        walker.suspend()


def converted(x: Value, type: str) -> Value:
    """A float that no integer can hold becomes the least one, as it does in torch on a CPU."""
    if x.type in FLOATS and type in ("i32", "i64"):
        limit = 2.0 ** (int(type[1:]) - 1)
        x = x.k.where(abs(x) < limit, x, -limit)
    return x.to(type)


class _Walker:
    def __init__(self, tile: Tile, program: Program, first: Value) -> None:
        k, nodes = tile.k, program.nodes
        self.k, self.tile, self.program = k, tile, program
        self.zero = k.widen(k.constant(0, tile.real))
        self.drivers = [DRIVERS[kind](tile, stream, first) for stream, kind in enumerate(program.drivers)]
        self.draws = {i: Stream(tile, *nodes[i].detail) for i in program.having("draw")}
        self.streams = [*(stream for driver in self.drivers for stream in driver.streams), *self.draws.values()]
        self.constants = {
            i: tile.table("constants", k.constant(nodes[i].detail, "i64"), "f64").to(TYPES[nodes[i].dtype])
            for i in program.having("constant")
        }
        # A block is summed in the working precision, and the blocks in float64.
        self.totals = {i: k.variable(tile.resume(program.carry.row_of[i])) for i in program.having("sum")}
        self.sums = {i: k.variable(self.zero) for i in self.totals}
        self.states = {
            i: k.variable(tile.resume(program.carry.row_of[i]).to(tile.real)) for i in program.having("state")
        }
        self.overflows = k.variable(self.zero)

        drawn = {i: each.before(first) for i, each in self.draws.items() if each.purpose == Purpose.NOISE_W}
        at_start = self._evaluator(first, {**self._driven("value", self._values()), **drawn})
        self.seen = {i: k.variable(k.widen(at_start(nodes[i].args[0]))) for i in program.having("change")}
        self.overflows.set(self.zero)  # this node belongs to the segment before

    def _values(self) -> list[Value]:
        return [driver.value.get() for driver in self.drivers]

    def _driven(self, op: str, values: Sequence[Value]) -> dict[int, Value]:
        return {i: values[self.program.nodes[i].detail] for i in self.program.having(op)}

    def _evaluator(self, row: Value, given: dict[int, Value]) -> Callable[[int], Value]:
        known = {**self.constants, **given}

        def value(wanted: int) -> Value:
            waiting = [wanted]
            while waiting:
                node = self.program.nodes[index := waiting[-1]]
                if index in known:
                    waiting.pop()
                elif missing := [arg for arg in node.args if arg not in known]:
                    waiting += missing
                elif node.op == "column":
                    known[index] = self.tile.table(f"column{node.detail}", row, TYPES[node.dtype])
                elif node.op == "store":
                    known[index] = rounding.stored(node.detail, [known[i] for i in node.args], self.overflows)
                elif node.op == "settled":
                    known[index] = self.states[node.args[0]].get()
                elif node.op == "mark":
                    known[index] = self.tile.mark(self.k.widen(known[node.args[0]]), *node.detail)
                elif node.op == "bounded":
                    known[index], exceeded = (self.k.widen(known[arg]) for arg in node.args)
                    self.overflows.set(self.k.where(exceeded, -math.inf, self.overflows.get()))
                elif node.op == "index":
                    known[index] = self._inside(*(known[arg] for arg in node.args))
                elif node.op == "lookup":
                    place = self.k.widen(known[node.args[0]]).to("i32")
                    known[index] = self.k.gather(Array(f"table{node.detail}", TYPES[node.dtype]), place)
                elif node.op == "cast":
                    known[index] = converted(known[node.args[0]], TYPES[node.dtype])
                else:
                    code = OPERATIONS[node.op].kernel
                    assert code is not None
                    known[index] = code(*(known[arg] for arg in node.args))
            return known[wanted]

        return value

    def _inside(self, place: Value, size: Value) -> Value:
        """A negative place counts from the end. One outside is read as 0, and makes the count of overflows infinite."""
        k = self.k
        place = k.where(place < 0, place + size, place)
        inside = k.widen((place >= 0) & (place < size))
        self.overflows.set(k.where(inside, self.overflows.get(), math.inf))
        return k.where(inside, place, 0)

    def moving(self) -> Value:
        """1 if any path of the tile has not stopped, and otherwise 0."""
        assert self.program.stopped is not None
        return self.k.any(self.states[self.program.stopped].get().equals(0)).to("i64")

    def _now(self, row: Value, given: dict[int, Value]) -> Callable[[int], Value]:
        return self._evaluator(row, {**given, **{i: state.get() for i, state in self.states.items()}})

    def _advance(self, value: Callable[[int], Value], row: Value, given: dict[int, Value]) -> None:
        """The states take their step, and then go through the events that are due."""
        k, program = self.k, self.program
        stages = {i: program.states[program.nodes[i].detail] for i in self.states}
        for i, state in self.states.items():
            state.set(value(stages[i][1]))
        if program.due is None:
            return
        going = k.variable(k.any(self._now(row, given)(program.due)))
        with k.repeat(going):
            due, overflows = (value := self._now(row, given))(program.due), self.overflows.get()
            for i, state in self.states.items():
                state.set(k.where(due, k.widen(value(stages[i][2])), value(i)))
            self.overflows.set(k.where(due, self.overflows.get(), overflows))
            going.set(k.any(self._now(row, given)(program.due)))

    def step(self, row: Value, place: Value) -> None:
        k, nodes = self.k, self.program.nodes
        given = self._driven("value", self._values())
        increments = [driver.advance(row, place) for driver in self.drivers]
        drawn = {i: stream.draws.get(place) for i, stream in self.draws.items()}
        at_end = self._evaluator(row + 1, {**self._driven("value", self._values()), **drawn})
        for i, seen in self.seen.items():
            now = at_end(nodes[i].args[0])
            given[i] = now - seen.get()
            seen.set(now)
        given |= {**self._driven("increment", increments), **drawn}
        value = self._now(row, given)
        if self.program.stopped is None:
            self._advance(value, row, given)
        else:
            with k.loop(0, self.moving()):
                self._advance(self._now(row, given), row, given)
        for i, total in self.sums.items():
            term = nodes[nodes[i].args[0]]
            if term.op == "mul":
                total.set(k.fma(value(term.args[0]), value(term.args[1]), total.get()))
            else:
                total.set(value(nodes[i].args[0]) + total.get())
        for i in self.program.having("dated"):
            self._date(i, row, [value(arg) for arg in nodes[i].args])
        self.record(row + 1, increments)

    def _date(self, i: int, row: Value, values: Sequence[Value]) -> None:
        k = self.k
        for side, x in enumerate(values):
            slot = self.tile.table(f"date{self.program.nodes[i].detail}", row * 2 + side, "i64")
            with k.when(slot >= 0):
                line = k.argument(f"line{i}") + slot
                k.store(Array("dated", self.tile.real), line * k.argument("record_width") + self.tile.offset, x)

    def _output(self, i: int) -> Value:
        return self.states[i].get() if i in self.states else self.totals[i].get() + self.sums[i].get().to("f64")

    def record(self, row: Value, increments: list[Value]) -> None:
        k, program = self.k, self.program

        def store(slot: Value) -> None:
            outputs = [self._output(i) for i in program.outputs] if "outputs" in program.records else []
            parts = {"values": self._values(), "increments": increments, "outputs": outputs}
            for part, x in enumerate(x for what in program.records for x in parts[what]):
                line = k.argument("record_nodes") * part + slot
                k.store(
                    Array("record", program.real),
                    line * k.argument("record_width") + self.tile.offset,
                    x.to(program.real),
                )

        if program.sparse:
            slot = self.tile.table("slot", row, "i64")
            with k.when(slot >= 0):
                store(slot)
        elif program.records:
            store(k.argument("first_slot") + row)

    def end_block(self) -> None:
        for i, total in self.totals.items():
            total.set(self._output(i))
            self.sums[i].set(self.zero)

    def suspend(self) -> None:
        for driver in self.drivers:
            driver.suspend()
        for i, row in self.program.carry.row_of.items():
            self.tile.suspend(row, self._output(i))
        row = self.program.carry.overflows
        self.tile.suspend(row, self.tile.resume(row) + self.overflows.get().to("f64"))
