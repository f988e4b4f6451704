"""The drivers and random streams of ito_noise.paths, as kernel code."""

from collections.abc import Sequence
from dataclasses import dataclass

from ito_noise.kernel import carry, elementary
from ito_noise.kernel.emitter import Array, Emitter, Value
from ito_noise.paths import sobol
from ito_noise.paths.mesh import BLOCK
from ito_noise.paths.philox import BELOW_ONE, Purpose
from ito_noise.paths.poisson import NEGLIGIBLE


@dataclass(frozen=True)
class Tile:
    """The paths that one task computes. A row is a step's place in the tables of this launch."""

    k: Emitter
    real: str
    offset: Value  # of the first lane, within a row of any array over paths
    path: Value
    carry: Value  # where this task's part of the carry array begins
    streams: Value | None = None  # in a bundle: each lane's own, or the whole tile's
    row: Value | None = None  # of its first path, where that is not the offset

    def _at(self, row: int) -> Value:
        return self.carry + self.k.argument("width") * row

    def resume(self, row: int) -> Value:
        return self.k.load(Array("carry", "f64"), self._at(row), wide=True)

    def suspend(self, row: int, x: Value) -> None:
        self.k.store(Array("carry", "f64"), self._at(row), x.to("f64"))

    def table(self, name: str, row: Value, type: str | None = None) -> Value:
        return self.k.load(Array(name, type or self.real), row)

    def step(self, row: Value) -> Value:
        return self.k.argument("start") + row

    def words(self, index: Value, stream: int, purpose: int) -> list[Value]:
        k = self.k
        counter = [self.path, index.to("u32"), self.streams or k.constant(stream, "u32"), k.constant(purpose, "u32")]
        return k.philox(counter, k.argument("seed"))

    def mark(self, index: Value, purpose: int, stream: int, normal: bool) -> Value:
        """As Paths.marks."""
        a, b, *others = self.words(index.to("i32").view("u32"), stream >> 1, purpose)
        if normal:
            return elementary.box_muller(a, b, self.real)[stream & 1]
        return ((others[stream & 1] | 1).to(self.real) * 2.0**-32).at_most(BELOW_ONE)

    def fine_uniform(self, index: Value, stream: int, purpose: int) -> Value:
        high, low, _, _ = self.words(index, stream, purpose)
        return (high.to("f64") * 2.0**21 + ((low >> 11) | 1).to("f64")) * 2.0**-53


def draws_from(words: Sequence[Value], normal: bool, real: str) -> list[Value]:
    """The four normals or uniforms of one counter."""
    if normal:
        return [*elementary.box_muller(words[0], words[1], real), *elementary.box_muller(words[2], words[3], real)]
    return [((word >> 8) | 1).view("i32").to(real) * 2.0**-24 for word in words]


class Stream:
    """One draw for each step, made a chunk at a time in a loop of its own, which keeps both loops in registers."""

    def __init__(self, tile: Tile, purpose: int, stream: int, normal: bool, needed: Value | None = None) -> None:
        self.needed = needed
        self.tile, self.purpose, self.stream, self.normal = tile, purpose, stream, normal
        self.draws = tile.k.buffer(tile.real)

    def _draws(self, counter: Value) -> list[Value]:
        return draws_from(self.tile.words(counter, self.stream, self.purpose), self.normal, self.tile.real)

    def fill(self, row: Value, steps: Value) -> None:
        k, first, quads = self.tile.k, self.tile.step(row) >> 2, (steps + 3) >> 2
        with k.loop(0, quads if self.needed is None else k.where(self.needed, quads, 0)) as quad:
            self.draws.put(quad, self._draws(first + quad))

    def before(self, row: Value) -> Value:
        """The draw of the step before a block's first."""
        return self._draws((self.tile.step(row) >> 2) - 1)[3]


class Driver:
    """`value` is the driver at the current node, and `advance` moves it on by a step."""

    def __init__(self, tile: Tile, stream: int, first: Value) -> None:
        self.tile, self.k, self.stream = tile, tile.k, stream
        self.streams: list[Stream] = []
        self.precise = self.k.variable(tile.resume(carry.value_row(stream)))
        self.value = self.k.variable(self.precise.get().to(tile.real))
        self.begin(first)

    def begin(self, row: Value) -> None:
        pass

    def begin_block(self, row: Value) -> None:
        pass

    def advance(self, row: Value, place: Value) -> Value:
        """Take the step in this row, which has this place in its chunk, and return the increment."""
        raise NotImplementedError

    def suspend(self) -> None:
        self.tile.suspend(carry.value_row(self.stream), self.precise.get())


class Wiener(Driver):
    def begin(self, row: Value) -> None:
        self.streams.append(Stream(self.tile, Purpose.STEPS, self.stream, normal=True))
        self.end, self.remaining = self.k.variable(self.value.get()), self.k.variable(self.value.get())

    def begin_block(self, row: Value) -> None:
        tile = self.tile
        first, second, _, _ = tile.words(tile.step(row) // BLOCK, self.stream, Purpose.BLOCK_ENDS)
        total = tile.table("reach", row // BLOCK, "f64") * elementary.box_muller(first, second, tile.real)[0].to("f64")
        self.precise.set(self.precise.get() + total)
        self.end.set(self.precise.get().to(tile.real))
        self.remaining.set(total.to(tile.real))

    def advance(self, row: Value, place: Value) -> Value:
        kick = self.tile.table("spread", row) * self.streams[0].draws.get(place)
        increment = self.k.fma(self.tile.table("pull", row), self.remaining.get(), kick)
        self.remaining.set(self.remaining.get() - increment)
        self.value.set(self.end.get() - self.remaining.get())
        return increment


class Skeleton(Driver):
    """The Wiener process of ito_noise.paths.sobol."""

    def begin(self, row: Value) -> None:
        k, tile = self.k, self.tile
        self.streams.append(Stream(tile, Purpose.STEPS, self.stream, normal=True, needed=k.argument("bridged") > 0))
        self.knots = k.scratch(tile.real, sobol.KNOTS + 1, k.argument("knots") + 1)
        self.knots.set(k.widen(k.constant(0, tile.real)), k.constant(0, "i64"))
        process = tile.streams.to("i64") if tile.streams else self.stream
        with k.loop(0, k.argument("knots")) as j:
            knot, left, right = (tile.table("places", j * 3 + i, "i64") for i in range(3))
            share, reach = (tile.table("weights", j * 2 + i) for i in range(2))
            z = elementary.normal_quantile(self._word(j * k.argument("drivers") + process), tile.real)
            self.knots.set(
                k.fma(reach, z, k.fma(share, self.knots.get(right) - (low := self.knots.get(left)), low)), knot
            )

    def _word(self, coordinate: Value) -> Value:
        k, count = self.k, self.k.argument("coordinates")
        path = k.argument("first_path") + (self.tile.row or self.tile.offset)
        point = path // sobol.SCRAMBLES
        x = k.lane() >> 5  # in a tile of two points the second differs in its leading bit
        for i in range(sobol.DIGITS):
            line = ((point >> sobol.DIGIT * i) & (2**sobol.DIGIT - 1)) + i * 2**sobol.DIGIT
            x = x ^ self.tile.table("directions", line * count + coordinate, "i32").view("u32")
        shift, factor = (
            k.load(
                Array("keys", "i32"), (count * i + coordinate) * sobol.UNIT + path % sobol.SCRAMBLES, wide=True
            ).view("u32")
            for i in range(2)
        )
        x = ((x ^ x * sobol.STIRS[0]) + shift) * factor
        for stir in sobol.STIRS[1:]:
            x = x ^ x * stir
        return k.reversed_bits(x)

    def advance(self, row: Value, place: Value) -> Value:
        k, tile, before = self.k, self.tile, self.value.get()
        spread, goal = tile.table("spread", row), self.knots.get(tile.table("knot", row, "i64"))
        increment = k.fma(
            tile.table("pull", row), goal - before, k.where(spread > 0, spread * self.streams[0].draws.get(place), 0)
        )
        self.value.set(before + increment)
        return increment

    def suspend(self) -> None:
        self.tile.suspend(carry.value_row(self.stream), self.value.get())


class Arrivals(Driver):
    """Between jumps a step costs one scalar comparison, with the soonest jump in the tile."""

    def begin(self, row: Value) -> None:
        self.due = self.k.variable(self.tile.resume(carry.due_row(self.stream)))
        self.soonest = self.k.variable(self.k.least(self.due.get()))
        # The gap that follows each lane's next jump, drawn ahead for all lanes at once; negative once used.
        self.gap = self.k.variable(self.k.widen(self.k.constant(-1, "f64")))
        self._catch_up(row)

    def _catch_up(self, row: Value) -> None:
        k, clock = self.k, self.tile.table(f"clock{self.stream}", row, "f64")
        with k.when(self.soonest.get() <= clock):
            going = k.variable(k.constant(1, "bool"))
            with k.repeat(going):
                jumps, count = self.due.get() <= clock, self.precise.get()
                with k.when(k.any(jumps & (self.gap.get() < 0))):
                    index = (count + 1).to("i32").view("u32")
                    self.gap.set(-elementary.log(self.tile.fine_uniform(index, self.stream, Purpose.POISSON_GAPS)))
                self.precise.set(k.where(jumps, count + 1, count))
                self.due.set(k.where(jumps, self.due.get() + self.gap.get(), self.due.get()))
                self.gap.set(k.where(jumps, -1, self.gap.get()))
                self.soonest.set(k.least(self.due.get()))
                going.set(self.soonest.get() <= clock)
            self.value.set(self.precise.get().to(self.tile.real))

    def advance(self, row: Value, place: Value) -> Value:
        before = self.value.get()
        self._catch_up(row + 1)
        return self.value.get() - before

    def suspend(self) -> None:
        super().suspend()
        self.tile.suspend(carry.due_row(self.stream), self.due.get())


class Counts(Driver):
    def advance(self, row: Value, place: Value) -> Value:
        k, tile = self.k, self.tile
        mean, peak = (tile.table(f"{name}{self.stream}", row, "f64") for name in ("mean", "peak"))
        mode = k.unary("floor", mean)
        up, down, above, below, count = (k.variable(x) for x in (mode, mode, peak, peak, k.widen(mode)))
        left = k.variable(tile.fine_uniform(tile.step(row), self.stream, Purpose.POISSON_COUNTS) - peak)
        going = k.variable(k.any(left.get() > 0))
        with k.repeat(going):
            up.set(up.get() + 1)
            above.set(above.get() * mean / up.get())
            count.set(k.where(left.get() > 0, up.get(), count.get()))
            left.set(left.get() - above.get())
            below.set(k.where(down.get() > 0, below.get() * down.get() / mean, 0))
            down.set((down.get() - 1).at_least(0))
            count.set(k.where((left.get() > 0) & (below.get() > 0), down.get(), count.get()))
            left.set(left.get() - below.get())
            going.set(k.any(left.get() > 0) & (above.get() > NEGLIGIBLE))
        self.precise.set(self.precise.get() + count.get())
        self.value.set(self.precise.get().to(tile.real))
        return count.get().to(tile.real)


class Replay(Driver):
    """Values that a pass over a finer mesh has recorded."""

    def begin(self, row: Value) -> None:
        k, tile = self.k, self.tile
        line = k.argument("source_nodes") * self.stream + tile.table("node", row, "i64")
        self.value.set(k.load(Array("source", tile.real), line * k.argument("source_width") + tile.offset, wide=True))

    def advance(self, row: Value, place: Value) -> Value:
        before = self.value.get()
        self.begin(row + 1)
        return self.value.get() - before


DRIVERS: dict[str, type[Driver]] = {
    "wiener": Wiener,
    "bundle": Wiener,
    "skeleton": Skeleton,
    "skeletons": Skeleton,
    "arrivals": Arrivals,
    "counts": Counts,
    "replay": Replay,
}
