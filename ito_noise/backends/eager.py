"""The torch back end: Algorithm 1 as plain tensor code on M×n increments, a chunk at a time."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ito_noise import _progress
from ito_noise._site import Site
from ito_noise.backends.fused import Outcome, Replay
from ito_noise.model.scheme import Scheme, Update
from ito_noise.paths import walk
from ito_noise.paths.mesh import BLOCK, Mesh
from ito_noise.paths.philox import Paths, Purpose

Walk = Callable[[Paths, int, int, Tensor], walk.Window]


def chunks(paths: Paths, mesh: Mesh) -> list[tuple[Paths, list[tuple[int, int]]]]:
    """Batches of paths, each with its windows of time, sized for a CPU's cache or to keep a GPU busy."""
    elements = 2**18 if paths.device.type == "cpu" else 2**23
    return [(batch, mesh.windows(elements // batch.count)) for batch in paths.batches(elements // min(mesh.n, BLOCK))]


class _TensorSteps:
    """A window of steps for a batch of paths. Tensors are (paths, steps), or (1, steps) for times."""

    def __init__(
        self, paths: Paths, mesh: Mesh, start: int, window: walk.Window, carried: Sequence[Tensor], running: bool
    ) -> None:
        self.paths, self.mesh, self.start, self.nodes, self.running = paths, mesh, start, window.values, running
        self.stop = start + window.increments[0].shape[-1]
        self.values: Sequence[Any] = [driver[:, :-1] for driver in window.values]
        self.increments = window.increments
        self.overflows: list[Tensor] = []
        self.carried: list[Tensor] = []  # for the next window, in the order in which they are asked for
        self._resumed, self._times = iter(carried), mesh.times(start, self.stop, paths.device)[None]

    def _resume(self, first: Any, dtype: torch.dtype) -> Tensor:
        if self.start:
            return next(self._resumed)
        return torch.as_tensor(first, dtype=dtype, device=self.paths.device).expand(self.paths.count, 1)

    def lengths(self) -> Tensor:
        return self.mesh.steps(self.start, self.stop, self.paths.device)[None].to(self.paths.dtype)

    def site(self, purpose: Purpose) -> Site:
        # A node of W takes the draw of the step that ends there.
        times, first = (
            (self._times, self.start - 1) if purpose == Purpose.NOISE_W else (self._times[:, :-1], self.start)
        )
        draws = functools.cache(lambda stream, normal: self.paths.draws(first, self.stop, stream, purpose, normal))
        return Site(times.to(self.paths.dtype), times, self.mesh.n, self.mesh.T, draws, self.overflows)

    def change(self, observe: Callable[[Site, Sequence[Any]], list[Any]]) -> list[Any]:
        like, site = self.nodes[0], replace(self.site(Purpose.NOISE_W), overflows=[])
        seen = observe(site, self.nodes)
        self.overflows += [overflow[:, 1:] for overflow in site.overflows]  # the first node is the window before's
        return [torch.as_tensor(x, dtype=like.dtype, device=like.device).expand_as(like).diff() for x in seen]

    def _scan(self, starts: Sequence[Any], update: Update, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The states at all nodes of the window, a step at a time."""
        site, history = self.site(Purpose.NOISE_SUM), [[self._resume(first, self.paths.dtype) for first in starts]]
        for i, now in enumerate(zip(*(each.split(1, -1) for each in inputs), strict=True)):
            here = replace(site, draws=lambda stream, normal, i=i: site.draws(stream, normal)[:, i : i + 1])
            history.append(list(update(here, history[-1], now)))
        self.carried += [state.clone() for state in history[-1]]  # a view would keep the whole window alive
        return [torch.cat(state, -1) for state in zip(*history, strict=True)]

    def states(self, starts: Sequence[Any], update: Update, inputs: Sequence[Any]) -> Sequence[Any]:
        return [state[:, :-1] for state in self._scan(starts, update, inputs)]

    def sum(self, term: Tensor) -> Tensor:
        total = self._resume(0.0, torch.float64) + (
            term.double().cumsum(-1) if self.running else term.sum(-1, keepdim=True)
        )
        self.carried.append(total[:, -1:])
        return total

    def fold(self, starts: Sequence[Any], update: Update, inputs: Sequence[Any]) -> Tensor:
        return self._scan(starts, update, inputs)[0][:, 1 if self.running else -1 :].double()


class _Chunk(NamedTuple):
    integral: Tensor  # so far: at each of the window's nodes, or at its last
    position: Tensor
    carried: Sequence[Tensor]
    overflows: Any


def _release_free_memory() -> None:
    """The small graph that autograd keeps for each chunk splits the holes that the large tensors leave, so glibc
    cannot use them again, and would hold on to more and more of them."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def _recomputed(compute: Callable[[], _Chunk]) -> _Chunk:
    """compute(), with nothing kept for the backward pass: that draws the paths again from their counters."""
    from torch.utils.checkpoint import checkpoint

    sizes: list[Tensor] = []

    def guarded() -> _Chunk:
        _release_free_memory()
        chunk = compute()
        size = chunk.integral.detach().abs().mean()
        if not sizes:
            sizes.append(size)
        elif not torch.isclose(size, sizes[0], rtol=1e-5, atol=0, equal_nan=True):
            raise RuntimeError(
                "The integrand or a noise changed between the forward and the backward pass, which computes it again. "
                "Call backward() before changing anything that it closes over."
            )
        return chunk

    return checkpoint(guarded, use_reentrant=False, preserve_rng_state=False, early_stop=False)


@dataclass(frozen=True)
class Eager:
    scheme: Scheme
    mesh: Mesh
    walk: Walk
    running: bool = False

    def _chunk(
        self, source: Walk, paths: Paths, start: int, stop: int, position: Tensor, carried: Sequence[Tensor]
    ) -> _Chunk:
        window = source(paths, start, stop, position)
        steps = _TensorSteps(paths, self.mesh, start, window, carried, self.running)
        integral = self.scheme.integral(steps)
        return _Chunk(integral, window.position, steps.carried, sum(each.sum() for each in steps.overflows))

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        drivers, layout = self.scheme.integrand.drivers, chunks(paths, self.mesh)
        record = torch.empty(
            len(drivers), 0 if nodes is None else len(nodes), paths.count, dtype=paths.dtype, device=paths.device
        )

        def source(batch: Paths, start: int, stop: int, position: Tensor) -> walk.Window:
            part = slice(batch.first - paths.first, batch.first - paths.first + batch.count)
            if replay is not None:
                values = replay.record[:, replay.nodes[start : stop + 1], part].mT
                return walk.Window(values.unbind(), values.diff().unbind(), position)
            window = self.walk(batch, start, stop, position)
            if nodes is not None:
                low, high = torch.searchsorted(nodes, nodes.new_tensor([start, stop + 1])).tolist()
                record[:, low:high, part] = torch.stack([driver.T[nodes[low:high] - start] for driver in window.values])
            return window

        may_recompute = len(layout) * len(layout[0][1]) > 1 and not torch._C._are_functorch_transforms_active()
        integrals, positions, overflows, recompute = (
            [],
            [],
            torch.zeros((), device=paths.device, dtype=torch.int64),
            False,
        )
        for batch, windows in layout:
            position = walk.origin(drivers, self.mesh, batch)
            carried: Sequence[Tensor] = ()
            history = [position.new_zeros(batch.count, 1)]
            for start, stop in windows:
                compute = functools.partial(self._chunk, source, batch, start, stop, position, carried)
                chunk = None if recompute else compute()
                if chunk is None or (may_recompute and chunk.integral.requires_grad):
                    chunk, recompute = None, True  # which frees the first attempt before the second is made
                    chunk = _recomputed(compute)
                position, carried, overflows = chunk.position, chunk.carried, overflows + chunk.overflows
                history = [*history, chunk.integral] if self.running else [chunk.integral]
                if replay is None:
                    _progress.advance(batch.count * (stop - start))
            integrals.append(torch.cat(history, -1) if self.running else history[0][:, 0])
            positions.append(position)
        return Outcome(torch.cat(integrals)[None], record, torch.cat(positions, -1), overflows)
