"""The torch back end: Algorithm 1 as plain tensor code on M×n increments, a chunk at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ito_noise import _progress
from ito_noise._site import Site
from ito_noise.backends.fused import Outcome, Replay
from ito_noise.backends.scheme import Scheme
from ito_noise.paths import walk
from ito_noise.paths.mesh import BLOCK, Mesh
from ito_noise.paths.philox import Paths, Purpose

Walk = Callable[[Paths, int, int, Tensor], walk.Window]


def chunks(paths: Paths, mesh: Mesh) -> list[tuple[Paths, list[tuple[int, int]]]]:
    """Batches of paths, each with its windows of time, sized for a CPU's cache or to keep a GPU busy."""
    elements = 2**18 if paths.device.type == "cpu" else 2**23
    return [
        (batch, mesh.windows(elements // batch.count)) for batch in paths.batches(elements // min(mesh.n, BLOCK))
    ]


@dataclass
class _TensorSite(Site):
    paths: Paths
    purpose: Purpose
    first: int  # the index of the first node's draw
    streams: int = 0

    def draw(self, normal: bool) -> Tensor:
        self.streams += 1
        return self.paths.draws(self.first, self.first + self.t.shape[-1], self.streams - 1, self.purpose, normal)


class _TensorSteps:
    def __init__(self, paths: Paths, mesh: Mesh, start: int, stop: int, window: walk.Window) -> None:
        self.paths, self.mesh, self.start, self.nodes = paths, mesh, start, window.values
        self.times = mesh.times(start, stop, paths.device)[None]
        self.values: Sequence[Any] = [driver[:, :-1] for driver in window.values]
        self.increments = window.increments

    def site(self, purpose: Purpose) -> Site:
        # A node of W takes the draw of the step that ends there.
        times, first = (
            (self.times, self.start - 1) if purpose == Purpose.NOISE_W else (self.times[:, :-1], self.start)
        )
        return _TensorSite(times.to(self.paths.dtype), times, self.mesh.n, self.mesh.T, self.paths, purpose, first)

    def change(self, observe: Callable[[Site, Sequence[Any]], list[Any]]) -> list[Any]:
        like = self.nodes[0]
        seen = observe(self.site(Purpose.NOISE_W), self.nodes)
        return [torch.as_tensor(x, dtype=like.dtype, device=like.device).expand_as(like).diff() for x in seen]


@dataclass(frozen=True)
class Eager:
    scheme: Scheme
    mesh: Mesh
    walk: Walk

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        drivers = self.scheme.integrand.drivers
        record = torch.empty(
            len(drivers), 0 if nodes is None else len(nodes), paths.count, dtype=paths.dtype, device=paths.device
        )
        totals, positions = [], []
        for batch, windows in chunks(paths, self.mesh):
            part = slice(batch.first - paths.first, batch.first - paths.first + batch.count)
            position = walk.origin(drivers, self.mesh, batch)
            total = torch.zeros_like(position[0, 0])
            for start, stop in windows:
                if replay is None:
                    window = self.walk(batch, start, stop, position)
                    _progress.advance(batch.count * (stop - start))
                else:
                    values = replay.record[:, replay.nodes[start : stop + 1], part].mT
                    window = walk.Window(values.unbind(), values.diff().unbind(), position)
                total = total + self.scheme.term(_TensorSteps(batch, self.mesh, start, stop, window)).sum(-1)
                position = window.position
                if nodes is not None:
                    low, high = torch.searchsorted(nodes, nodes.new_tensor([start, stop + 1])).tolist()
                    for kept, driver in zip(record, window.values, strict=True):
                        kept[low:high, part] = driver.T[nodes[low:high] - start]
            totals.append(total)
            positions.append(position)
        total = torch.cat(totals)
        return Outcome(total[None], record, torch.cat(positions, -1), torch.zeros_like(total))
