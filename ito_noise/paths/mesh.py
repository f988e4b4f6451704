"""Meshes 0 = t_0 < ... < t_n = T. A node's time is computed from its integer index, never accumulated."""

import datetime
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import MAX_POINTS, MAX_STEPS, InputError, real, refuse_masked, whole
from ito_noise._base.types import Times

# W is drawn at every BLOCK-th node first, and each block is filled in by a Brownian bridge.
BLOCK = 256
SAME_DATE = 2e-7  # of T: times that are so near may differ only by the rounding of float32


class Bridge(NamedTuple):
    """With R the way that W still has to go to its block's end, a step is dW = pull · R + spread · Z."""

    pull: Tensor  # for each step
    spread: Tensor  # for each step
    reach: Tensor  # for each block: the standard deviation of its whole increment


@dataclass(frozen=True)
class Mesh:
    """t_i = T (i / n)^grading; or the given times, with each of their steps cut into equal parts to make n."""

    n: int
    T: float
    grading: float = 1.0
    given: Tensor | None = field(default=None, repr=False)
    endless: bool = field(default=False, repr=False)  # It is the first part of a run to T = ∞.

    @property
    def for_noises(self) -> tuple[int, float]:
        """Gives the n and the T on which a noise may depend. In the long run they are those of one unit of time."""
        return (max(round(self.n / self.T), 1), 1.0) if self.endless else (self.n, self.T)

    @classmethod
    def checked(cls, n: object, T: object, times: Times | None = None, grading: object = 1.0) -> "Mesh":
        if times is not None:
            if n is not None or T is not None or grading != 1:
                raise InputError("times= fixes the whole mesh, so leave out n, T and grading.")
            return cls._of(times)
        if n is None:
            raise InputError("Give the number of steps n=, or a mesh times=.")
        horizon = real("T", 1.0 if T is None else T, above=0)
        mesh = cls(whole("n", n, 1, MAX_STEPS), horizon, real("grading", grading, above=0))
        if mesh.T * mesh.n**-mesh.grading < 1e-300 or (1 - 1 / mesh.n) ** mesh.grading == 1:
            raise InputError(
                f"With grading={grading}, T={horizon} and n={n} two nodes coincide. Use a grading nearer 1."
            )
        return mesh

    @classmethod
    def _of(cls, times: Times) -> "Mesh":
        if isinstance(times, Tensor) and times.requires_grad:
            raise InputError("There is no gradient with respect to times; pass times.detach().")
        refuse_masked("times", times)
        first = next(iter(times), None) if isinstance(times, Iterable) and getattr(times, "ndim", 1) == 1 else None
        if isinstance(first, np.timedelta64 | np.datetime64 | datetime.timedelta | datetime.date):
            raise InputError(
                "times must be numbers, since the result depends on their unit. Convert dates or durations, as in "
                "(times - times[0]) / np.timedelta64(1, 'D') for days."
            )
        try:
            given = torch.from_numpy(
                np.array(times.cpu().double().numpy() if isinstance(times, Tensor) else times, float)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"times must be a sequence of numbers ({error}).") from None
        if given.ndim != 1 or len(given) < 2:
            raise InputError(f"times must be one row of at least two times; got shape {tuple(given.shape)}.")
        if given[0] != 0:
            raise InputError(f"times must start at 0; it starts at {given[0]:g}.")
        if len(wrong := torch.nonzero(~((given.diff() > 0) & given[1:].isfinite()))):
            i = int(wrong[0])
            raise InputError(
                f"times must be finite and increasing; times[{i}] = {given[i]} is followed by {given[i + 1]}."
            )
        return cls(len(given) - 1, float(given[-1]), given=given)

    @property
    def uniform(self) -> bool:
        return self.given is None and self.grading == 1

    @property
    def longest_step(self) -> float:
        if self.given is not None:
            return float(self.given.diff().max()) * (len(self.given) - 1) / self.n
        if self.grading <= 1:
            return self.T / self.n**self.grading
        return self.T * (1 - (1 - 1 / self.n) ** self.grading)

    def refined(self, parts: int) -> "Mesh":
        """A mesh that has each of these nodes, and parts − 1 more in every step."""
        if self.given is None:
            return Mesh.checked(self.n * parts, self.T, grading=self.grading)
        if (self.given.diff() < parts * 1e-15 * self.given[1:]).any() and parts > 1:
            raise InputError(f"Two of the times are too close to cut their step into {parts} parts. Lower refine.")
        return replace(self, n=self.n * parts)

    def including(self, at: Times, rounding: float = 1e-12) -> tuple["Mesh", Tensor]:
        """The mesh with these times added where they are not nodes, and the node of each."""
        try:
            given = at.detach().cpu() if isinstance(at, Tensor) else torch.from_numpy(np.array(at))
            # A time that was meant for a node may miss it by its own rounding.
            slack = self.T * (SAME_DATE if given.dtype == torch.float32 else rounding)
            wanted = given.double()
        except (TypeError, ValueError):
            raise InputError(f"at must be a list of times, or 'all'; got {at!r}.") from None
        if wanted.ndim != 1 or not len(wanted) or not ((wanted >= 0) & (wanted <= self.T + slack)).all():
            raise InputError(f"at must be a list of times from 0 to T = {self.T:g}; got {at!r}.")
        if self.uniform:
            places = (wanted * (self.n / self.T)).round()
            if ((places * (self.T / self.n) - wanted).abs() <= slack).all():
                return self, places.long()
        nodes = self.times(0, self.n, torch.device("cpu"))
        nearest = nodes[torch.searchsorted(nodes, wanted - slack).clamp(max=self.n)]
        wanted = torch.where((nearest - wanted).abs() <= slack, nearest, wanted)
        nodes = torch.cat([nodes, wanted]).unique()
        return self._of(nodes), torch.searchsorted(nodes, wanted)

    def nearest(self, times: Tensor) -> Tensor:
        """The node that is nearest to each of these times."""
        if self.uniform:
            return (times * (self.n / self.T)).round().long().clamp(0, self.n)
        nodes = self.times(0, self.n, torch.device("cpu"))
        return torch.searchsorted(0.5 * (nodes[1:] + nodes[:-1]), times)

    def windows(self, size: int) -> list[tuple[int, int]]:
        """(start, stop) of runs of about size steps that begin on a block's boundary."""
        size = max(1, size // BLOCK) * BLOCK
        return [(start, min(start + size, self.n)) for start in range(0, self.n, size)]

    def times(self, start: int, stop: int, device: torch.device) -> Tensor:
        """t_start, ..., t_stop, both included, in float64."""
        # Every device must get the same bits, and CUDA's powers differ from the CPU's.
        return self.at(torch.arange(start, stop + 1, device=device if self.uniform else "cpu")).to(device)

    def at(self, index: Tensor) -> Tensor:
        """The times of those nodes."""
        if self.given is not None:
            parts = self.n // (len(self.given) - 1)
            left, right = self.given[index // parts], self.given[(index + parts - 1) // parts]
            return left + (right - left) * (index % parts) / parts
        share = index.double()
        share.div_(share.new_full((1,), self.n))  # by a plain number CUDA would multiply with the reciprocal
        return (share if self.uniform else share**self.grading).mul_(self.T)

    def narrowed(self, times: Tensor, dtype: torch.dtype) -> Tensor:
        """The times in the working precision. None but T itself becomes T, where an integrand may have a pole."""
        if dtype == torch.float64 or (self.uniform and self.n < 2**22):
            return times.to(dtype)
        below = float(np.nextafter(np.float32(self.T), np.float32(0)))
        return torch.where(times < self.T, times.clamp(max=below), times).to(dtype)

    def steps(self, start: int, stop: int, device: torch.device) -> Tensor:
        """The lengths of steps start, ..., stop − 1, in float64."""
        if self.uniform:
            return torch.full((stop - start,), self.T / self.n, dtype=torch.float64, device=device)
        return self.times(start, stop, device).diff()

    def bridge(self, start: int, stop: int, device: torch.device) -> Bridge:
        """The bridge's coefficients for a window, in float64."""
        step = by_block(self.steps(start, stop, device))
        ahead = step.flip(-1).cumsum(-1).flip(-1)  # from a step's start to its block's end
        after = torch.nn.functional.pad(ahead[:, 1:], (0, 1))
        pull = step / ahead
        spread = torch.sqrt(pull * after)
        return Bridge(pull.flatten()[: stop - start], spread.flatten()[: stop - start], ahead[:, 0].sqrt())


def meshes(n: object, T: object, times: Times | Callable[[int], Times] | None, grading: object) -> list[Mesh]:
    """One for each distinct n, in increasing order; or the one that times gives."""
    if callable(times):
        counts = [mesh.n for mesh in meshes(n, None, None, 1)]
        found = [Mesh.checked(None, T, times(count), grading) for count in counts]
        if [(mesh.n, mesh.T) for mesh in found] != [(count, found[0].T) for count in counts]:
            raise InputError("times(n) must give n + 1 nodes, and end at the same T for every n.")
        return found
    listed = n.tolist() if isinstance(n, Tensor | np.ndarray) else n
    if times is not None or not hasattr(listed, "__iter__") or isinstance(listed, str):
        return [Mesh.checked(listed, T, times, grading)]
    if len(listed := list(itertools.islice(listed, MAX_POINTS + 1))) > MAX_POINTS:
        raise InputError(f"n has more than {MAX_POINTS:,} values. A curve needs few: take each twice the last.")
    if not (steps := sorted({whole("n", each, 1, MAX_STEPS) for each in listed})):
        raise InputError("n is empty. Give the numbers of steps to compare, such as [4, 16, 64].")
    return [Mesh.checked(each, T, grading=grading) for each in steps]


def by_block(steps: Tensor) -> Tensor:
    """The last axis cut into (blocks, steps of a block), with zeros after the last step."""
    width = min(BLOCK, steps.shape[-1])
    return torch.nn.functional.pad(steps, (0, -steps.shape[-1] % width)).unflatten(-1, (-1, width))
