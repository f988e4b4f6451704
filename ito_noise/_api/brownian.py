"""One Brownian path that can be read at any times, and any such callable as the source of a solver's increments."""

import contextlib
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ito_noise._base import torch_internals
from ito_noise._base.checks import MAX_PATHS, Caution, InputError, real, warn, whole
from ito_noise._base.types import Device, Scalar
from ito_noise.backends import engine
from ito_noise.backends.outcome import Arguments, Walk
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.levy import WeightedNormals
from ito_noise.kernel.program import TYPES
from ito_noise.model.scheme import Problem
from ito_noise.model.settings import checked_device
from ito_noise.paths import levy
from ito_noise.paths.clock import Clock
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.paths.walk import Window

Brownian = Callable[[float, float], Tensor]
_LEAST_VARIANCE = 0.999  # of that of a true increment


def _time(name: str, given: Scalar) -> float:
    if isinstance(given, Tensor) and given.numel() == 1 and not given.is_complex():
        given = float(given.detach())
    return real(name, given)


class BrownianPath:
    """Independent standard Brownian motions, one for each element of a shape, which are defined at every real time.

    `w(a, b)` is W(b) − W(a), and `w(a)` is W(a), with W(0) = 0. A value depends on the seed, the element and the time
    alone: not on earlier queries, on the size of the batch or on the device. So increments add up, to rounding.

    shape: its first axis is the batch.
    seed: a whole number, or a list with one for each row. Such a row is the first row that its seed would give.
    dtype: float32 or float64; or float16 or bfloat16, which are drawn in float32 and then rounded.
    device: torch's default if None.

    >>> w = BrownianPath((16, 3, 8, 8), seed=0)
    >>> torch.allclose(w(0.7, 0.5) + w(0.5, 0.2), w(0.7, 0.2), atol=1e-5)
    True
    """

    def __init__(
        self,
        shape: Sequence[int],
        seed: int | Sequence[int] = 0,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        sizes = shape if isinstance(shape, Sequence) else [shape]
        self.shape = torch.Size(whole("Each size in shape", size, 1, MAX_PATHS) for size in sizes)
        self.dtype, self.device = dtype or torch.get_default_dtype(), checked_device(device)
        if self.dtype not in (torch.float32, torch.float64, torch.float16, torch.bfloat16):
            raise InputError(f"dtype must be torch.float32, float64, float16 or bfloat16; got {dtype!r}.")
        given = seed.tolist() if hasattr(seed, "tolist") else seed
        self._seeds = [
            whole("seed", each, 0, 2**64 - 1) for each in (given if isinstance(given, Sequence) else [given])
        ]
        batch = self.shape[0] if self.shape else 1
        if isinstance(given, Sequence) and len(given) != batch:
            raise InputError(
                f"seed has {len(given)} entries, but the batch has {batch} rows. Give one, or one for each."
            )
        self._rows, self._quads = batch // len(self._seeds), -(-self.shape[1:].numel() // 4)
        if self._rows * self._quads > MAX_PATHS // 2:
            raise InputError(
                f"The shape {tuple(self.shape)} is too large. Take its rows in parts, with a list of seeds."
            )

    def __repr__(self) -> str:
        seed = self._seeds if len(self._seeds) > 1 else self._seeds[0]
        return f"BrownianPath({tuple(self.shape)}, seed={seed}, dtype={self.dtype}, device={str(self.device)!r})"

    @torch.no_grad()
    def __call__(self, a: Scalar, b: Scalar | None = None) -> Tensor:
        start, end = (
            (0.0, _time("The time", a)) if b is None else (_time("The first time", a), _time("The second time", b))
        )
        like = torch.empty(0, dtype=torch.promote_types(self.dtype, torch.float32), device=self.device)
        terms = levy.weights(start, end)
        if (variance := sum(weight * weight for weight in terms.values())) < _LEAST_VARIANCE * abs(end - start):
            text = (
                f"A BrownianPath does not resolve so short a step so far from 0: from {start!r} to {end!r} it has "
                f"{variance / abs(end - start):.1%} of the true variance. Count the time from a nearer origin."
            )
            warn(Caution("precision", text))
        sums = self._summed(terms, like).permute(1, 2, 0).flatten(1)
        return sums[:, : self.shape[1:].numel()].reshape(self.shape).to(self.dtype)

    def _summed(self, terms: dict[int, float], like: Tensor) -> Tensor:
        """Gives (4, batch, quads), by a kernel where one can be had."""
        if terms and not torch_internals.transforms_active():
            with contextlib.suppress(Untraceable):
                return self._by_kernel(terms, like)
        return torch.cat([levy.summed(terms, seed, self._rows, self._quads, like) for seed in self._seeds], 1)

    def _by_kernel(self, terms: dict[int, float], like: Tensor) -> Tensor:
        kernel = engine.loaded_kernel(engine.kernels(self.device), WeightedNormals(TYPES[like.dtype]))
        count = self._rows * self._quads
        tiles = -(-count // kernel.lanes)
        sums = like.new_empty(4, len(self._seeds), tiles * kernel.lanes)
        table = [(weight, *levy.counter_words(node)) for node, weight in terms.items()]
        seeds = [seed - 2**64 * (seed >= 2**63) for seed in self._seeds]
        arguments: Arguments = {
            "terms": torch.tensor(table, dtype=torch.float64, device=self.device), "nodes": len(table),
            "seeds": torch.tensor(seeds, device=self.device), "tiles": tiles, "quads": self._quads,
            "sums": sums, "width": sums[0].numel(),
        }  # fmt: skip
        kernel.launch(len(seeds) * tiles, sums.numel() * len(table), arguments)
        return sums[..., :count].reshape(4, -1, self._quads)


def increment(brownian: Brownian, clock: Clock, start: float, end: float) -> Tensor:
    """Asks for the increment between two elapsed times, with the earlier time first, as torchsde's objects need."""
    a, b = clock.shown_number(start), clock.shown_number(end)
    found = brownian(min(a, b), max(a, b))
    if not isinstance(found, Tensor) or not found.ndim or not found.is_floating_point():
        raise InputError(f"brownian must return a tensor with a row for each path; it returned {found!r}.")
    return found if clock.sign > 0 else -found


def walk_of(brownian: Brownian, problem: Problem, mesh: Mesh) -> Walk:
    """Gives the source of paths that reads the processes from that callable. It must be given all paths at once."""
    drivers, clock = len(problem.processes.drivers), problem.state.clock

    def walk(paths: Paths, start: int, stop: int, position: Tensor) -> Window:
        times, parts = mesh.times(start, stop, torch.device("cpu")).tolist(), []
        for a, b in zip(times, times[1:], strict=False):
            found = increment(brownian, clock, a, b)
            if len(found) != paths.count or math.prod(found.shape[1:]) != drivers:
                shape = problem.state.axes or (drivers,)
                raise InputError(
                    f"brownian gives the shape {tuple(found.shape)}, and this needs {(paths.count, *shape)}."
                )
            parts.append(found.reshape(paths.count, drivers).to(paths.device, paths.dtype))
        increments = torch.stack(parts).permute(2, 1, 0)
        values = torch.cat([position[:, :1].mT, increments.double()], -1).cumsum(-1)
        return Window(values.to(paths.dtype), increments, values[:, None, :, -1].expand(-1, 2, -1))

    return walk
