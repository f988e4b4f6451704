"""The host's side of the fused kernel: tables, launches, and the joining of segments in a fixed order."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar, cast

import torch
from torch import Tensor

from ito_noise import _progress
from ito_noise.backends.outcome import Arguments, Outcome, Replay
from ito_noise.compiler import derivative
from ito_noise.compiler.graph import Graph, Values
from ito_noise.drivers import Driver, Poisson
from ito_noise.kernel.program import Program
from ito_noise.paths import poisson, sobol, walk
from ito_noise.paths.mesh import BLOCK, Bridge, Mesh
from ito_noise.paths.philox import Paths


class Kernel(Protocol):
    lanes: int
    launch_work: int
    launch_steps: int

    def wanted_tasks(self, device: torch.device) -> int: ...

    def launch(self, tasks: int, work: int, arguments: Arguments) -> None: ...


_Kept = TypeVar("_Kept")
Load = Callable[[Program], Kernel]


def _typed(bridge: Bridge, dtype: torch.dtype) -> Bridge:
    return Bridge(bridge.pull.to(dtype), bridge.spread.to(dtype), bridge.reach)


@functools.lru_cache(maxsize=16)
def _uniform_block(n: int, T: float, steps: int, dtype: torch.dtype) -> Bridge:
    return _typed(Mesh(n, T).bridge(0, steps, torch.device("cpu")), dtype)


def _bridge(mesh: Mesh, start: int, stop: int, paths: Paths) -> Bridge:
    if not mesh.uniform:
        return _typed(mesh.bridge(start, stop, paths.device), paths.dtype)
    blocks, rest = divmod(stop - start, BLOCK)  # all full blocks are alike
    full = _uniform_block(mesh.n, mesh.T, min(BLOCK, mesh.n), paths.dtype)
    tables = [table.to(paths.device).repeat(blocks) for table in full]
    if rest:
        last = _uniform_block(mesh.n, mesh.T, rest, paths.dtype)
        tables = [torch.cat([table, more.to(paths.device)]) for table, more in zip(tables, last, strict=True)]
    return Bridge(*tables)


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
    graph: Graph
    drivers: Sequence[Driver]
    mesh: Mesh
    parameters: Sequence[Tensor] = ()  # the tensors in it that need a gradient
    _last: dict[object, tuple[object, object]] = field(default_factory=dict)
    backend = "fused"

    def with_tangents(self) -> "Fused":
        graph, program = derivative.with_tangents(self.graph, self.program, self.parameters)
        return replace(self, graph=graph, program=program, _last={})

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
        start, stop, position = window or (0, self.mesh.n, walk.origin(self.drivers, self.mesh, paths))
        constants = self._constants(device)
        carry = self._first_carry(paths, position, width, constants)
        slots = stop - start + 1 if nodes is None else len(nodes)
        # Rows that lie a multiple of 4 kB apart would all fall into one set of a CPU's cache.
        record = torch.empty(program.recorded, slots, width + 16 * (width % 256 == 0), dtype=paths.dtype, device=device)
        arguments: Arguments = {
            "seed": paths.seed - 2**64 * (paths.seed >= 2**63), "first_path": paths.first, "width": width,
            "constants": constants, "record": record, "record_nodes": slots, "record_width": record.shape[2],
        }  # fmt: skip
        if replay is not None:
            source = _padded(replay.record, width)
            arguments |= {"source": source, "source_nodes": source.shape[1], "source_width": source.stride(1)}
        if "skeleton" in program.drivers:
            arguments |= self._kept(("skeleton", paths.seed), lambda: _skeleton(self.mesh, len(self.drivers), paths))
        size = max(BLOCK, min(kernel.launch_steps, kernel.launch_work // width) // BLOCK * BLOCK)
        for first in range(start, stop, size):
            last = min(first + size, stop)
            arguments |= self._tables(first, last, paths, nodes, replay)
            arguments |= {"start": first, "steps": last - first, "first_slot": first - start}
            carry = self._launch(kernel, carry, arguments, last - first)
            if window is None and replay is None:
                _progress.advance(paths.count * (last - first))
        carry, record = carry[:, : paths.count], record[..., : paths.count]
        outputs = record.mT if "outputs" in program.records else carry[[program.carried[i] for i in program.outputs]]
        return Outcome(outputs, record, carry[: 2 * len(self.drivers)].unflatten(0, (-1, 2)), carry[-1].sum())

    def _kept(self, key: tuple[object, ...], make: Callable[[], _Kept]) -> _Kept:
        """The last of each kind of table is kept, since batch after batch asks for the same."""
        if self._last.get(key[0], [None])[0] != key:
            self._last[key[0]] = key, make()
        return cast(_Kept, self._last[key[0]][1])

    def _constants(self, device: torch.device) -> Tensor:
        given = self.graph.constants
        constants = torch.tensor(
            [0.0 if isinstance(x, Tensor) else x for x in given] + [0.0], dtype=torch.float64, device=device
        )
        for place, x in enumerate(given):
            if isinstance(x, Tensor):
                constants[place] = x.detach().reshape(())
        return constants

    def _first_carry(self, paths: Paths, position: Tensor, width: int, constants: Tensor) -> Tensor:
        program, count = self.program, position.shape[-1]
        carry = torch.zeros(program.rows, width, dtype=torch.float64, device=position.device)
        carry[: 2 * len(self.drivers), :count] = position.flatten(0, 1)
        carry[1 : 2 * len(self.drivers) : 2, count:] = torch.inf  # a lane without a path has no jump to come
        for i in program.having("state"):
            op, _, place = program.nodes[program.states[program.nodes[i].detail][0]]
            if op == "constant":
                carry[program.carried[i]] = constants[place]
            else:
                values, first = self.graph.starts[place]
                carry[program.carried[i], :count] = values[paths.first - first :][:count]
        return carry

    def _tables(
        self, start: int, stop: int, paths: Paths, nodes: Tensor | None, replay: Replay | None
    ) -> dict[str, Tensor]:
        program, mesh, device = self.program, self.mesh, paths.device
        tables: dict[str, Tensor]
        if replay is not None:
            tables = {"node": replay.nodes[start : stop + 1]}
        elif "skeleton" in program.drivers:
            tables = dict(
                self._kept(("between", start, stop), lambda: _between(mesh, len(self.drivers), start, stop, paths))
            )
        else:
            tables = _bridge(mesh, start, stop, paths)._asdict()
        columns = [program.nodes[i].detail for i in program.having("column")]
        if columns or "arrivals" in program.drivers:
            values = Values(mesh.times(start, stop, device)[None], lambda: mesh.steps(start, stop, device)[None])
        for place in columns:
            column = self.graph.columns[place]
            with torch.no_grad():
                table = values.of(column).detach().to(device, paths.dtype).flatten()
            tables[f"column{place}"] = table.expand(stop - start + column.at_nodes).contiguous()
        for stream, (kind, driver) in enumerate(zip(program.drivers, self.drivers, strict=True)):
            if isinstance(driver, Poisson) and kind == "arrivals":
                tables[f"clock{stream}"] = driver.rate * values.times
            elif isinstance(driver, Poisson) and kind == "counts":
                mean = driver.rate * mesh.steps(start, stop, device)
                tables |= {f"mean{stream}": mean, f"peak{stream}": poisson.peak(mean)}
        if nodes is not None:  # they lie on the CPU, so that finding them does not wait for a GPU
            low, high = torch.searchsorted(nodes, nodes.new_tensor([start, stop + 1])).tolist()
            tables["slot"] = torch.full((stop - start + 1,), -1, device=device)
            tables["slot"][nodes[low:high] - start] = torch.arange(low, high, device=device)
        return tables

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

        summed = 2 * len(program.drivers)  # the rows from here on add up
        parts = carry.repeat(segments, 1, 1)
        parts[1:, summed:] = 0
        if wieners := [2 * stream for stream, kind in enumerate(program.drivers) if kind == "wiener"]:
            survey = torch.zeros_like(parts[1:])
            survey[:, 1:summed:2] = torch.inf
            kernel.launch(tiles * (segments - 1), work // 32, {**arguments, "carry": survey, "survey": 1})
            for row in wieners:
                parts[1:, row] += survey[:, row].cumsum(0)
        kernel.launch(tiles * segments, work, {**arguments, "carry": parts})
        return torch.cat([parts[-1, :summed], parts[:, summed:].sum(0)])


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
