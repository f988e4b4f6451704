"""Runs the kernel that loops over components: a group of paths at a time, over one window of the mesh after another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise.backends import inputs
from ito_noise.backends.looped import layout, memory
from ito_noise.backends.looped.layout import Layout
from ito_noise.backends.looped.memory import Memory
from ito_noise.backends.looped.steps import LoopedStep, require_no_gradient
from ito_noise.backends.outcome import Arguments, Kernel, Load, Outcome, Replay
from ito_noise.backends.tensor_steps import first_value
from ito_noise.compiler.graph import Varies
from ito_noise.compiler.passes import evaluation
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.kernel.loops import Loops
from ito_noise.kernel.program import Node, Shape
from ito_noise.model.checks.probe import explaining
from ito_noise.paths import sobol
from ito_noise.paths.mesh import BLOCK, Mesh
from ito_noise.paths.philox import Paths

# Elements in the memory of one group of paths: what stays in a CPU's last cache, or is enough to fill a GPU.
_GROUP = {"cpu": 2**21, "cuda": 2**27}
_LARGEST_GROUP = 2**27  # even if that leaves threads without a block of their own, or gives torch few rows
_ROWS_FOR_TORCH = 128  # on fewer, a matrix product is mostly the reading of the matrix
_LEAST_PART = {"cpu": 2**13, "cuda": 2**7}  # elements of a loop that are worth a task of their own
_SPARE_TASKS = 8  # A kernel wants so many times the tasks that the machine runs at once.
_WINDOW_WORK, _WINDOW_STEPS = 2**31, 2**14  # elements times steps, and steps, between two looks at Ctrl-C
_LARGEST_COLUMN = 2**22  # values in the table of one function of the time


@dataclass(frozen=True)
class _Window:
    """The steps from `start` to `stop`, with their tables."""

    start: int
    stop: int
    columns: dict[int, Tensor]  # each is (steps or 1, size)
    arguments: Arguments


@dataclass(eq=False)
class Looped:
    """A step with the kernel and the mesh that it runs on."""

    load: Load
    step: LoopedStep
    mesh: Mesh
    dtype: torch.dtype
    drivers: int
    lanes_are_paths: bool
    knots: Callable[[Paths], Tensor] | None  # the Wiener processes at the Sobol points' knots, (drivers, knots, paths)
    backend: str

    def __post_init__(self) -> None:
        self._like = torch.empty(0, dtype=self.dtype, device=self.step.graph.device)
        self._kept: tuple[object, _Window] | None = None

    @property
    def program(self) -> Loops:
        return layout.program(self.step.arrays, self.dtype, self.lanes_are_paths)

    @cached_property
    def _kernel(self) -> Kernel:
        return self.load(self.program)

    @cached_property
    def _paths_in_block(self) -> int:
        return self._kernel.lanes if self.lanes_are_paths else 1

    @cached_property
    def _layout(self) -> Layout:
        return layout.layout_of(self.step.arrays, self._kernel.lanes // self._paths_in_block)

    @cached_property
    def _fixed_arguments(self) -> Arguments:
        device, plan = self._like.device, self._layout
        constants = inputs.constants(self.step.graph, self.step.arrays.graph)
        tables = {"tables": plan.tables.to(device), "positions": plan.positions.to(device)}
        return {**plan.numbers, **tables, "constants": constants}

    def _blocks(self, count: int) -> int:
        return -(-count // self._paths_in_block)

    def _blocks_in_group(self, count: int) -> int:
        device, each = self._like.device, self._layout.elements * self._paths_in_block
        least = _ROWS_FOR_TORCH if self._layout.schedule.calls else self._kernel.wanted_tasks(device) // _SPARE_TASKS
        most = max(min(max(_GROUP[device.type] // each, least), _LARGEST_GROUP // each), 1)
        groups = -(-self._blocks(count) // most)
        threads = max(self._kernel.wanted_tasks(device) // _SPARE_TASKS, 1) if device.type == "cpu" else 1
        even = -(-self._blocks(count) // groups)
        return min(-(-even // threads) * threads if most >= threads else even, self._blocks(count))

    def _parts(self, blocks: int) -> int:
        """Tells into how many parts each loop is cut. They then wait for each other, so one part is best."""
        device, at_once = self._like.device, self._kernel.wanted_tasks(self._like.device) // _SPARE_TASKS
        longest = max(self._layout.size(stage.stores[0]) for stage in self._layout.schedule.stages)
        return max(min(at_once // blocks, longest * self._paths_in_block // _LEAST_PART[device.type]), 1)

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        step, plan, blocks = self.step, self._layout, self._blocks(paths.count)
        if step.recorded and nodes is None:
            nodes = torch.arange(self.mesh.n + 1, device="cpu")

        def kept(place: int, rows: int) -> Tensor:
            return self._like.new_empty(blocks, rows, plan.padded(self._size(place)), self._paths_in_block)

        at_end = [*step.outputs, *([] if step.position is None else [step.position])]
        ends = {place: kept(place, 1) for place in at_end}
        records = {place: kept(place, 0 if nodes is None else len(nodes)) for place in step.recorded}
        size = self._blocks_in_group(paths.count)
        held, overflows = Memory(plan, size, self._paths_in_block, self._like), []
        for group in paths.batches(size * self._paths_in_block):
            offset = group.first - paths.first
            own = slice(self._blocks(offset), self._blocks(offset + group.count))
            source = replay and Replay(replay.record[..., offset : offset + group.count], replay.nodes)
            overflows.append(self._walk(group, held, {i: x[own] for i, x in records.items()}, nodes, source))
            for place, x in ends.items():
                x[own, :, : self._size(place)] = held.of(plan.of_state[place], self.mesh.n, own.stop - own.start)

        def gathered(arrays: dict[int, Tensor], places: Sequence[int]) -> Tensor:
            parts = [memory.by_path(arrays[place][:, :, : self._size(place)])[..., : paths.count] for place in places]
            return torch.cat(parts) if len(parts) > 1 else parts[0] if parts else self._like

        record = gathered(records, step.recorded)
        outputs = record.mT if step.recorded == step.outputs else gathered(ends, step.outputs)[:, 0]
        position = self._like if step.position is None else gathered(ends, [step.position]).expand(-1, 2, -1)
        return Outcome(outputs, record, position, sum(overflows[1:], overflows[0]))

    def _size(self, place: int) -> int:
        return self._layout.size(self._layout.of_state[place])

    def _walk(
        self, paths: Paths, held: Memory, records: dict[int, Tensor], nodes: Tensor | None, replay: Replay | None
    ) -> Tensor | int:
        """Takes a group of paths over the whole mesh, and returns how many values overflowed their format."""
        plan, blocks = self._layout, self._blocks(paths.count)
        parts = self._parts(blocks)
        counts = any(plan.nodes[index].op == "store" for index in plan.schedule.live)
        overflows = self._like.new_zeros(blocks * counts, parts, self._kernel.lanes, dtype=torch.float64)
        arguments: Arguments = {
            **self._fixed_arguments, **held.arguments, **self._source(paths, replay),
            "seed": paths.signed_seed, "first_path": paths.first, "parts": parts, "overflows": overflows,
        }  # fmt: skip
        for place, first in self.step.firsts.items():
            values = first_value(first, paths, plan.nodes[plan.of_state[place]].dtype, expanded=False)
            memory.fill(held.of(plan.of_state[place], 0, blocks), values.detach().T[:, None])
        for index, (place, record) in zip(self.step.arrays.results[len(plan.of_state) :], records.items(), strict=True):
            arguments |= {f"record{index}": record, f"pitch{index}": record.shape[2], "slots": record.shape[1]}
            if nodes is not None and nodes[0] == 0:
                record[:, :1, : self._size(place)] = held.of(plan.of_state[place], 0, blocks)

        work = blocks * self._paths_in_block * plan.elements
        steps = max(min(_WINDOW_WORK // work, _WINDOW_STEPS, _LARGEST_COLUMN // self._largest_column), 1)
        for start in range(0, self.mesh.n, steps):
            window = self._window(start, min(start + steps, self.mesh.n), nodes, replay is not None)
            self._take(window, paths, held, {**arguments, **window.arguments}, blocks * parts, replay is None)
        if not counts:
            return 0
        return (overflows.sum(1).flatten()[: paths.count] if self.lanes_are_paths else overflows).sum()

    def _source(self, paths: Paths, replay: Replay | None) -> Arguments:
        if replay is not None:
            has_others = len(replay.nodes) < replay.record.shape[1]
            values = replay.record[:, replay.nodes] if has_others else replay.record
        elif self.knots is not None:
            first = paths.first - paths.first % sobol.UNIT  # where a tile of Sobol points begins
            whole = self.knots(replace(paths, first=first, count=paths.first + paths.count - first))
            values = whole[..., paths.first - first :]
        else:
            return {}
        rows, extent = values.shape[1], self._layout.padded(self.drivers)
        make = self._like.new_empty if extent == self.drivers else self._like.new_zeros
        source = make(self._blocks(paths.count), rows, extent, self._paths_in_block)
        memory.fill(source[:, :, : self.drivers], values)
        return {"source": source, "source_rows": rows, "extent_source": extent}

    def _take(
        self, window: _Window, paths: Paths, held: Memory, arguments: Arguments, tasks: int, is_expected: bool
    ) -> None:
        """Takes the steps of a window. The kernel is stopped wherever torch, or another part, must be waited for."""
        schedule, rows = self._layout.schedule, window.stop - window.start
        work = paths.count * self._size(self.step.outputs[0])
        everything = {"first_row": 0, "last_row": rows, "first_level": 0, "last_level": schedule.levels}
        launch = self._kernel.relauncher(tasks, {**arguments, **everything})
        if arguments["parts"] == 1 and not schedule.calls:
            launch(work * rows, {})
            progress.advance(paths.count * rows * is_expected)
            return
        stops = sorted({0, *schedule.calls.values()}) if arguments["parts"] == 1 else range(schedule.levels)
        rounds = []
        for first, last in pairwise([*stops, schedule.levels]):
            calls = [self._call(i, window, paths, held) for i, level in schedule.calls.items() if level == first]
            has_stages = any(first <= stage.level < last for stage in schedule.stages)
            rounds.append((calls, {"first_level": first, "last_level": last} if has_stages else None))
        with explaining("problem", self._like):
            for row in range(rows):
                for calls, levels in rounds:
                    for call in calls:
                        call(row)
                    if levels:
                        launch(work, {"first_row": row, "last_row": row + 1, **levels})
                progress.advance(paths.count * is_expected)

    def _call(self, index: int, window: _Window, paths: Paths, held: Memory) -> Callable[[int], None]:
        """Gives a function that lets torch compute a node in a step, on views of the kernel's memory."""
        nodes, original = self._layout.nodes, self.step.graph.nodes
        node, rows = original[nodes[index].detail], window.stop - window.start
        is_product = node.op == "matmul"

        def in_memory(index: int) -> list[Tensor]:
            """Gives its place in the window's first two steps, as (paths, size). The others repeat them."""
            return [held.of(index, window.start + row, paths.count)[:, 0, :, 0] for row in range(min(rows, 2))]

        def by_step(operand: int, shape: Shape) -> list[Tensor]:
            values = window.columns[operand].split(1) if operand in window.columns else in_memory(operand)
            own_shape = shape if is_product else shape[1:]  # a function was traced with an axis for its one path
            return [x.expand(-1, math.prod(shape)).unflatten(1, own_shape) for x in values]

        operands = [by_step(i, original[j].shape) for i, j in zip(nodes[index].args, node.args, strict=True)]
        targets = in_memory(index)

        def call(row: int) -> None:
            given = [each[row % len(each)] for each in operands]
            result = evaluation.product(node, given) if is_product else self.step.calls[node.detail](*given)
            require_no_gradient([result])  # a function may read its parameters only at some times
            target = targets[row % 2]
            target.copy_(result if result.ndim == 2 else result.reshape(len(result), -1))

        return call

    @cached_property
    def _columns(self) -> list[int]:
        return [index for index in self._layout.schedule.live if self._layout.nodes[index].op == "column"]

    @cached_property
    def _largest_column(self) -> int:
        plan = self._layout
        return max((plan.size(i) for i in self._columns if plan.nodes[i].detail[1] is Varies.WITH_TIME), default=1)

    @torch.no_grad()
    def _window(self, start: int, stop: int, nodes: Tensor | None, replays: bool) -> _Window:
        """Makes the tables. The last ones are kept, since group after group asks for the same."""
        key = start, stop, None if nodes is None else nodes.numpy().tobytes()
        if self._kept and self._kept[0] == key:
            return self._kept[1]
        device, plan = self._like.device, self._layout
        times = self._times(start, stop, between_knots=self.knots is not None and not replays)
        arguments: Arguments = {"start": start, "source_row": times.pop("row")}
        if nodes is not None:
            arguments["slot"] = inputs.slots(nodes, start, stop, device)[1:]

        def time(node: Node) -> Tensor:
            return times[node.detail]

        value, columns = Evaluation(self.step.graph, time), {}
        read_by_kernel = {index for stage in plan.schedule.stages for index in stage.nodes}
        for index in self._columns:
            values = value(plan.nodes[index].detail[0])
            columns[index] = values = values.reshape(len(values), -1).to(plan.nodes[index].dtype)
            if index in read_by_kernel:  # its last tile may reach beyond the values
                arguments[f"column{index}"] = torch.nn.functional.pad(values.flatten(), (0, plan.width))
                arguments[f"pitch{index}"] = plan.size(index) if len(values) > 1 else 0
        self._kept = key, _Window(start, stop, columns, arguments)
        return self._kept[1]

    def _times(self, start: int, stop: int, between_knots: bool) -> dict[str, Tensor]:
        """Gives all that the nodes "time" can name for each step, and the row of the source that it moves toward."""
        mesh, device = self.mesh, self._like.device
        nodes = mesh.times(start, stop, device)
        times = {"starts": nodes[:-1], "ends": nodes[1:], "lengths": mesh.steps(start, stop, device)}
        if between_knots:
            tables = sobol.between(mesh, sobol.knots(mesh, self.drivers), start, stop)
            return times | {name: x.to(device) for name, x in zip(("row", "pull", "spread"), tables, strict=True)}
        first, last = start // BLOCK * BLOCK, min(-(-stop // BLOCK) * BLOCK, mesh.n)
        pull, spread, of_blocks = mesh.bridge(first, last, device)
        reach = torch.zeros_like(pull)
        reach[::BLOCK] = of_blocks
        bridge = {"pull": pull, "spread": spread, "reach": reach}
        rows = {"row": torch.arange(start + 1, stop + 1, device=device)}
        return times | rows | {name: x[start - first : stop - first] for name, x in bridge.items()}
