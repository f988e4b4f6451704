"""The torch back end: Algorithm 1 as plain tensor code on M×n increments, a chunk at a time."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.torch_internals import transforms_active
from ito_noise.backends.outcome import Outcome, Replay, Walk
from ito_noise.backends.recompute import Recomputer
from ito_noise.backends.tensor_steps import TensorSteps, TensorTrack
from ito_noise.model.checks import batches
from ito_noise.model.checks.probe import explaining
from ito_noise.model.scheme import Scheme
from ito_noise.paths import sobol, walk
from ito_noise.paths.mesh import BLOCK, Mesh
from ito_noise.paths.philox import Paths

_WIDEST_CHUNK = 64  # A state with more components gets fewer paths in a chunk, so that its memory does not grow.


def chunks(
    paths: Paths, mesh: Mesh, width: int = 1, sequential: bool = False, together: bool = False
) -> list[tuple[Paths, list[tuple[int, int]]]]:
    """Batches of paths, each with its windows of time, sized for a CPU's cache or to keep a GPU busy."""
    elements = 2**18 if paths.device.type == "cpu" else 2**23
    if sequential:  # each step costs some lines of Python, which many paths should share
        elements = max(min(max(4 * elements // width, elements), _WIDEST_CHUNK * elements // width), BLOCK)
    elif width > 8:
        elements = max(8 * elements // width, BLOCK)
    size = elements // min(mesh.n, BLOCK)
    size = max(size // sobol.UNIT, 1) * sobol.UNIT if paths.sobol else size
    parts = paths.batches(paths.count if together else size)
    return [(batch, mesh.windows(BLOCK if sequential else elements // batch.count)) for batch in parts]


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return torch.cat(parts, dim) if len(parts) > 1 else parts[0]


@dataclass(frozen=True)
class Eager:
    scheme: Scheme
    mesh: Mesh
    walk: Walk
    running: bool = False
    together: bool = False  # its source gives all paths at once
    backend = "torch"

    def _chunk(
        self,
        source: Walk,
        nodes: Tensor | None,
        paths: Paths,
        start: int,
        stop: int,
        position: Tensor,
        *carried: Tensor,
    ) -> Sequence[Tensor]:
        """The outputs, (outputs, paths) at the window's end or (outputs, paths, nodes) at its nodes; the drivers'
        position; the count of overflows; and what the next window resumes from."""
        window = source(paths, start, stop, position)
        steps = TensorSteps(paths, self.mesh, start, window, carried)
        with explaining("problem", window.values):
            tracks = cast(list[TensorTrack], self.scheme.results(steps))
        if self.running:  # the first node is the last of the window before
            first = int(start > 0)
            chosen = slice(first, None) if nodes is None else nodes[(nodes >= start + first) & (nodes <= stop)] - start
            parts = [torch.atleast_3d(track.nodes())[:, chosen].movedim(-1, 0) for track in tracks]
        else:
            parts = [track.end.T.double() for track in tracks]
        outputs = _joined(parts, 0)
        lost = sum((each.sum() for each in steps.overflows), outputs.new_zeros((), dtype=torch.int64))
        return outputs, window.position, lost, *steps.carried

    def _needs_gradient(self, batch: Paths) -> bool:
        """One step of one path tells."""
        if not torch.is_grad_enabled():
            return False
        still = torch.zeros(len(self.scheme.problem.processes.drivers), 1, 2, dtype=batch.dtype, device=batch.device)
        steps = TensorSteps(replace(batch, count=1), self.mesh, 0, walk.Window(still, still[..., 1:], still), ())
        self.scheme.results(steps)
        return any(each.requires_grad for each in steps.carried)

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        drivers = self.scheme.problem.processes.drivers
        together = self.together or any(map(batches.is_bound, self.scheme.problem.functions))
        layout = chunks(
            paths, self.mesh, max(len(drivers), self.scheme.problem.state.size), self.scheme.sequential, together
        )
        chosen, nodes = (nodes, None) if self.running else (None, nodes)
        record = torch.empty(
            len(drivers), 0 if nodes is None else len(nodes), paths.count, dtype=paths.dtype, device=paths.device
        )

        def source(batch: Paths, start: int, stop: int, position: Tensor) -> walk.Window:
            part = slice(batch.first - paths.first, batch.first - paths.first + batch.count)
            if replay is not None:
                values = replay.record[:, replay.nodes[start : stop + 1], part].mT
                return walk.Window(values, values.diff(), position)
            window = self.walk(batch, start, stop, position)
            if nodes is not None:
                low, high = torch.searchsorted(nodes, nodes.new_tensor([start, stop + 1])).tolist()
                record[:, low:high, part] = window.values.mT[:, nodes[low:high] - start]
            return window

        may_recompute = len(layout) * len(layout[0][1]) > 1 and not transforms_active()
        recompute = Recomputer(paths.device) if may_recompute and self._needs_gradient(layout[0][0]) else None
        outputs, positions = [], []
        overflows = torch.zeros((), device=paths.device, dtype=torch.int64)
        for batch, windows in layout:
            position = walk.origin(drivers, self.mesh, batch)
            carried: Sequence[Tensor] = ()
            history: list[Tensor] = []
            for start, stop in windows:
                compute = functools.partial(self._chunk, source, chosen, batch, start, stop, position)
                found, position, lost, *carried = recompute(compute, carried) if recompute else compute(*carried)
                history, overflows = [*history, found] if self.running else [found], overflows + lost
                if replay is None:
                    progress.advance(batch.count * (stop - start))
            outputs.append(torch.cat(history, -1) if self.running else history[0])
            positions.append(position)
        return Outcome(
            _joined(outputs, 1), record, _joined(positions, -1), 0 if self.scheme.noises.exact else overflows
        )
