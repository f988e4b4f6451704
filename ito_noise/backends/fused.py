"""The host's side of the fused kernel: tables, launches, and the joining of segments in a fixed order."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.checks import InputError
from ito_noise.backends import inputs
from ito_noise.backends.outcome import Arguments, Kernel, Load, Outcome, Replay
from ito_noise.backends.tensor_steps import first_value
from ito_noise.backends.unrolled_steps import TracedStep
from ito_noise.compiler.passes import derivative
from ito_noise.compiler.passes.scalars import Element
from ito_noise.drivers import Driver, Poisson
from ito_noise.kernel.carry import value_row
from ito_noise.kernel.program import Program
from ito_noise.model.checks import memo
from ito_noise.model.steps import InvalidRate
from ito_noise.paths import poisson, sobol, walk
from ito_noise.paths.mesh import BLOCK, Bridge, Mesh
from ito_noise.paths.philox import Paths

_PACKINGS = 16  # so often in a run, at most, the paths that have stopped are left out
_Kept = TypeVar("_Kept")


@dataclass
class _Same:
    """Compares a tensor by its identity."""

    tensor: Tensor | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.tensor is self.tensor


def _typed(bridge: Bridge, dtype: torch.dtype) -> Bridge:
    return Bridge(bridge.pull.to(dtype), bridge.spread.to(dtype), bridge.reach)


@memo.constant
def _uniform_block(n: int, T: float, steps: int, dtype: torch.dtype, device: torch.device) -> Bridge:
    return Bridge(*(x.to(device) for x in _typed(Mesh(n, T).bridge(0, steps, torch.device("cpu")), dtype)))


def _bridge(mesh: Mesh, start: int, stop: int, dtype: torch.dtype, device: torch.device) -> Bridge:
    if not mesh.uniform:
        return _typed(mesh.bridge(start, stop, device), dtype)
    blocks, rest = divmod(stop - start, BLOCK)  # all full blocks are alike
    tables = [table.repeat(blocks) for table in _uniform_block(mesh.n, mesh.T, min(BLOCK, mesh.n), dtype, device)]
    if rest:
        last = _uniform_block(mesh.n, mesh.T, rest, dtype, device)
        tables = [torch.cat(pair) for pair in zip(tables, last, strict=True)]
    return Bridge(*tables)


_short_bridge = memo.constant(_bridge)


@memo.constant
def _short_times(mesh: Mesh, start: int, stop: int, device: torch.device) -> Tensor:
    return mesh.times(start, stop, device)


def _skeleton(mesh: Mesh, drivers: int, paths: Paths) -> Arguments:
    count = sobol.knots(mesh, drivers)
    places, weights = sobol.Skeleton.of(mesh, count)
    keys = sobol.keys(paths.seed, count * drivers).repeat(1, 1, sobol.UNIT // sobol.SCRAMBLES)
    tables = {
        "places": places,
        "weights": weights.to(paths.dtype),
        "directions": sobol.directions(count * drivers).int(),
        "keys": keys.int(),
    }
    sizes = {"knots": count, "drivers": drivers, "coordinates": count * drivers, "bridged": int(count < mesh.n)}
    return {**sizes, **{name: table.contiguous().to(paths.device) for name, table in tables.items()}}


def _between(mesh: Mesh, drivers: int, start: int, stop: int, paths: Paths) -> dict[str, Tensor]:
    knot, pull, spread = sobol.between(mesh, sobol.knots(mesh, drivers), start, stop)
    return {
        "knot": knot.to(paths.device),
        "pull": pull.to(paths.device, paths.dtype),
        "spread": spread.to(paths.device, paths.dtype),
    }


@dataclass(frozen=True)
class Fused:
    """A program with the numbers that it runs on."""

    load: Load
    program: Program
    step: TracedStep
    drivers: Sequence[Driver]
    mesh: Mesh
    parameters: Mapping[int, Tensor] = field(default_factory=dict)  # as `inputs.parameters` gives them
    bundle: int = 0  # how many processes share one driver
    _last: dict[object, tuple[object, object]] = field(default_factory=dict)
    backend = "fused"

    @property
    def _processes(self) -> int:
        return self.bundle or len(self.drivers)

    @property
    def entries(self) -> tuple[Element, ...]:
        """The entries of all parameters, in turn."""
        return tuple(Element(place, i) for place, x in self.parameters.items() for i in range(x.numel()))

    def with_tangents(self) -> "Fused":
        lowered = self.step.lowered
        scalars, program = derivative.with_tangents(lowered.scalars, self.program, self.entries)
        step = replace(self.step, lowered=replace(lowered, scalars=scalars))
        return replace(self, step=step, program=program, _last={})

    def run(
        self,
        paths: Paths,
        *,
        nodes: Tensor | None = None,
        replay: Replay | None = None,
        window: tuple[int, int, Tensor] | None = None,
    ) -> Outcome:
        """Walk the whole mesh, or only a window (start, stop, position). A sparse program records at `nodes`."""
        program, device = self.program, paths.device
        kernel = self.load(program)
        width = -(-paths.count // kernel.lanes) * kernel.lanes
        start, stop, position = window or (0, self.mesh.n, None)
        if position is None and "arrivals" in program.drivers:
            position = walk.origin(self.drivers, self.mesh, paths)
        constants = self._kept(
            ("constants",), lambda: inputs.constants(self.step.lowered.graph, self.step.lowered.scalars)
        )
        carry = self._first_carry(paths, position, width, constants)
        slots = stop - start + 1 if nodes is None else len(nodes)
        # Rows that lie a multiple of 4 kB apart would all fall into one set of a CPU's cache.
        record = torch.empty(program.recorded, slots, width + 16 * (width % 256 == 0), dtype=paths.dtype, device=device)
        arguments: Arguments = {
            "seed": paths.signed_seed, "first_path": paths.first, "width": width,
            "bundle": paths.count // self.bundle if "skeletons" in program.drivers else self.bundle,
            "constants": constants, "record": record, "record_nodes": slots, "record_width": record.shape[2],
        }  # fmt: skip
        if dated := program.having("dated"):
            arguments |= {"dated": (table := record.new_empty(self._lines[-1], record.shape[2]))}
            arguments |= {f"line{i}": self._lines[program.outputs.index(i)] for i in dated}
        if replay is not None:
            source = _padded(replay.record, width)
            arguments |= {"source": source, "source_nodes": source.shape[1], "source_width": source.stride(1)}
        if program.sobol:
            arguments |= self._kept(("skeleton", paths.seed), lambda: _skeleton(self.mesh, self._processes, paths))
        size = max(BLOCK, min(kernel.launch_steps, kernel.launch_work // width) // BLOCK * BLOCK)
        size = min(size, -(-self.mesh.n // (_PACKINGS * BLOCK)) * BLOCK) if program.packs else size
        for first in range(start, stop, size):
            last = min(first + size, stop)
            tables = functools.partial(self._tables, first, last, paths, nodes, replay)
            given = _Same(nodes if replay is None else replay.nodes)
            arguments |= self._kept(("tables", first, last, given), tables)
            arguments |= {"start": first, "steps": last - first, "first_slot": first - start}
            carry = (self._launch_packed if program.packs else self._launch)(kernel, carry, arguments, last - first)
            if window is None and replay is None:
                progress.advance(paths.count * (last - first))
        if width > paths.count or program.records:
            carry, record = carry[:, : paths.count], record[..., : paths.count]
        rows = [program.carry.row_of.get(i, 0) for i in program.outputs]
        overflows = carry[program.carry.overflows].sum() if program.having("index", "store", "bounded") else 0
        if program.having("bounded") and not overflows >= 0:
            raise InvalidRate
        if program.having("index") and overflows == torch.inf:
            raise InputError("The problem reads a table at an index that is out of range. Clamp the index.")
        if "outputs" in program.records or not rows:
            outputs = record.mT
        elif dated:
            outputs = self._filled(table[:, : paths.count], carry)
        elif rows == list(range(rows[0], rows[0] + len(rows))):
            outputs = carry[rows[0] : rows[-1] + 1]
        else:
            outputs = torch.stack([carry[row] for row in rows])
        position = carry[program.carry.position].view(len(self.drivers), 2, -1)
        return Outcome(outputs, record, position, overflows)

    @functools.cached_property
    def _lines(self) -> list[int]:
        """Where each output begins, and where the last one ends."""
        nodes = [self.program.nodes[i] for i in self.program.outputs]
        return [0, *itertools.accumulate(len(self.step.dates[x.detail]) if x.op == "dated" else 1 for x in nodes)]

    @functools.cached_property
    def _slots(self) -> list[tuple[Tensor, Tensor]]:
        """For each list of dates: their nodes, and for each date the first that shares its node."""
        nodes = [self.mesh.nearest(times) for times in self.step.dates]
        ordered = [each.sort(stable=True) for each in nodes]
        return [(x, order[torch.searchsorted(rising, x)]) for x, (rising, order) in zip(nodes, ordered, strict=True)]

    def _filled(self, table: Tensor, carry: Tensor) -> Tensor:
        """The kernel has written each date's value once. All else is still to be put in."""
        program, lines = self.program, self._lines
        for i, first, last in zip(program.outputs, lines, lines[1:], strict=False):
            if program.nodes[i].op != "dated":
                table[first] = carry[program.carry.row_of[i]]
                continue
            slots = self._slots[program.nodes[i].detail][1] + lines[program.outputs.index(i)]
            if not slots.equal(torch.arange(first, last, device="cpu")):
                table[first:last] = table[slots.to(table.device)]
        return table

    def _kept(self, key: tuple[object, ...], make: Callable[[], _Kept]) -> _Kept:
        """The last of each kind of table is kept, since batch after batch asks for the same."""
        if (last := self._last.get(key[0])) is None or last[0] != key:
            last = self._last[key[0]] = key, make()
        return cast(_Kept, last[1])

    def _first_carry(self, paths: Paths, position: Tensor | None, width: int, constants: Tensor) -> Tensor:
        program, count = self.program, paths.count
        carry = torch.zeros(program.carry.rows, width, dtype=torch.float64, device=paths.device)
        if position is not None:
            carry[program.carry.position, :count] = position.flatten(0, 1)
            carry[program.carry.dues, count:].fill_(torch.inf)  # a lane without a path has no jump to come
        drawn: dict[int, Tensor] = {}
        for i in program.having("state"):
            first = program.nodes[program.states[program.nodes[i].detail][0]]
            if first.op == "constant":
                carry[program.carry.row_of[i]] = constants[first.detail]
            else:
                start, component = self.step.starts[first.detail]
                if id(start) not in drawn:
                    drawn[id(start)] = first_value(start, paths, torch.float64).detach()
                carry[program.carry.row_of[i], :count] = drawn[id(start)][:, component]
        return carry

    def _tables(
        self, start: int, stop: int, paths: Paths, nodes: Tensor | None, replay: Replay | None
    ) -> dict[str, Tensor]:
        program, mesh, device = self.program, self.mesh, paths.device
        tables: dict[str, Tensor]
        if replay is not None:
            tables = {"node": replay.nodes[start : stop + 1]}
        elif program.sobol:
            tables = dict(
                self._kept(("between", start, stop), lambda: _between(mesh, self._processes, start, stop, paths))
            )
        else:
            bridge = _short_bridge if mesh.uniform and stop - start <= 4096 else _bridge
            tables = bridge(mesh, start, stop, paths.dtype, device)._asdict()
        for place in {program.nodes[i].detail for i in program.having("lookup")}:
            tables[f"table{place}"] = self.step.lowered.table(place).detach().contiguous()
        if program.having("column") or "arrivals" in program.drivers:
            is_short = mesh.uniform and stop - start <= 4096
            times = _short_times(mesh, start, stop, device) if is_short else mesh.times(start, stop, device)
            columns = inputs.Columns(self.step.lowered, times, lambda: mesh.steps(start, stop, device))
            for place in {program.nodes[i].detail for i in program.having("column")}:
                tables[f"column{place}"] = columns.table(place)
        for stream, (kind, driver) in enumerate(zip(program.drivers, self.drivers, strict=True)):
            if isinstance(driver, Poisson) and kind == "arrivals":
                tables[f"clock{stream}"] = driver.rate * times
            elif isinstance(driver, Poisson) and kind == "counts":
                mean = driver.rate * mesh.steps(start, stop, device)
                tables |= {f"mean{stream}": mean, f"peak{stream}": poisson.peak(mean)}
        for place, (own, slots) in enumerate(self._slots):  # for the start of each step, and for its end
            table, inside = (
                torch.full((stop - start, 2), -1, device="cpu"),
                (own >= start + bool(start)) & (own <= stop),
            )
            table[(own[inside] - start - 1).clamp(min=0), (own[inside] > 0).long()] = slots[inside]
            tables[f"date{place}"] = table.to(device)
        if nodes is not None:
            tables["slot"] = inputs.slots(nodes, start, stop, device)
        return tables

    def _launch_packed(self, kernel: Kernel, carry: Tensor, arguments: Arguments, steps: int) -> Tensor:
        """Once half of the paths have stopped, the others run in tiles of their own."""
        assert self.program.stopped is not None
        places, first = torch.arange(carry.shape[1], device=carry.device), arguments["first_path"]
        moving = places[carry[self.program.carry.row_of[self.program.stopped]] == 0] if arguments["start"] else places
        if 2 * len(moving) > len(places):
            return self._launch(kernel, carry, {**arguments, "path": (places + first).int()}, steps)
        if len(moving):
            lanes = torch.cat([moving, moving[-1:].expand(-len(moving) % kernel.lanes)])
            arguments = {**arguments, "path": (lanes + first).int(), "width": len(lanes)}
            carry[:, moving] = self._launch(kernel, carry[:, lanes].contiguous(), arguments, steps)[:, : len(moving)]
        return carry

    def _launch(self, kernel: Kernel, carry: Tensor, arguments: Arguments, steps: int) -> Tensor:
        program = self.program
        tiles, blocks, work = carry.shape[1] // kernel.lanes, -(-steps // BLOCK), carry.shape[1] * steps
        wanted = -(-kernel.wanted_tasks(carry.device) // tiles) if program.splits else 1
        span = -(-blocks // wanted) * BLOCK
        segments = -(-steps // span)
        arguments = {**arguments, "span": span, "survey": 0}
        if segments == 1:
            kernel.launch(tiles, work, {**arguments, "carry": carry})
            return carry

        layout, parts = program.carry, carry.repeat(segments, 1, 1)
        parts[1:, layout.additive] = 0
        if wieners := [
            value_row(stream) for stream, kind in enumerate(program.drivers) if kind in ("wiener", "bundle")
        ]:
            survey = torch.zeros_like(parts[1:])
            survey[:, layout.dues] = torch.inf
            kernel.launch(tiles * (segments - 1), work // 32, {**arguments, "carry": survey, "survey": 1})
            for row in wieners:
                parts[1:, row] += survey[:, row].cumsum(0)
        kernel.launch(tiles * segments, work, {**arguments, "carry": parts})
        return torch.cat([parts[-1, layout.position], parts[:, layout.additive].sum(0)])


def _padded(record: Tensor, width: int) -> Tensor:
    """The record with its paths side by side in memory, and room for a whole last tile."""
    drivers, nodes, count = record.shape
    stride = record.stride(1)
    roomy = (
        record.untyped_storage().nbytes()
        >= (record.storage_offset() + drivers * nodes * stride) * record.element_size()
    )
    if record.stride() == (nodes * stride, stride, 1) and stride >= width and roomy:
        return record
    padded = record.new_zeros(drivers, nodes, width)
    padded[..., :count] = record
    return padded
