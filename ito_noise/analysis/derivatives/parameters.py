"""Finds the tensors through which a problem reads its parameters, and poses it with other values for them."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.compiler.tracing.parameters import Substitution


def derivatives(outputs: Tensor, wrt: Sequence[Tensor]) -> list[Tensor]:
    """The derivative of all outputs in each entry. The gradient of ⟨outputs, v⟩ is linear in v, which gives them."""
    with torch.enable_grad():
        v, count = torch.zeros_like(outputs, requires_grad=True), sum(x.numel() for x in wrt)
        if not outputs.requires_grad:
            return [v.detach()] * count
        gradients = torch.autograd.grad(outputs, wrt, v, create_graph=True, materialize_grads=True)
        return [
            torch.autograd.grad(entry, v, create_graph=True, materialize_grads=True)[0]
            if entry.requires_grad
            else v.detach()
            for each in gradients
            for entry in each.flatten()
        ]


def jacobian(tensors: Sequence[Tensor], wrt: Sequence[Tensor]) -> Tensor:
    """Gives the derivatives of all entries of the tensors, with a row for each entry of `wrt`."""
    if len(tensors) == len(wrt) and all(a is b for a, b in zip(tensors, wrt, strict=True)):
        return torch.eye(sum(x.numel() for x in wrt), dtype=torch.float64, device="cpu")
    entries = torch.cat([x.flatten().to("cpu", torch.float64) for x in tensors])
    return torch.stack(derivatives(entries, wrt)).detach()


def along(outputs: Tensor, wrt: Sequence[Tensor], direction: Sequence[float]) -> Tensor:
    """The derivative of all outputs as the entries move by these amounts, at a cost that does not grow with them."""
    if not outputs.requires_grad:
        return torch.zeros_like(outputs)
    with torch.enable_grad():
        v = torch.zeros_like(outputs, requires_grad=True)
        gradients = torch.autograd.grad(outputs, wrt, v, create_graph=True, materialize_grads=True)
        row = torch.cat([each.flatten().to("cpu", torch.float64) for each in gradients])
        product = row @ row.new_tensor(direction)
        if not product.requires_grad:
            return v.detach()
        return torch.autograd.grad(product, v, retain_graph=True, materialize_grads=True)[0]


class _Move(NamedTuple):
    """A tensor that the problem reads, with its first and second derivatives in one entry of a parameter."""

    tensor: Tensor
    first: Tensor
    second: Tensor


class _Number(NamedTuple):
    """One number that the problem reads, and its derivative in an entry."""

    value: float
    slope: float
    dtype: torch.dtype

    @property
    def size(self) -> float:
        """By how much the entry must move to change the number by its own size."""
        return abs(self.value / self.slope)


@dataclass(frozen=True, eq=False)
class Entry:
    """One entry of a parameter, with the tensors that move with it."""

    value: float
    moves: Sequence[_Move]

    @cached_property
    def coarsest(self) -> _Number:
        """The number whose rounding limits most how finely the entry can be moved."""
        numbers = []
        for tensor, first, _ in self.moves:
            values, slopes = tensor.detach().flatten().double(), first.flatten().double()
            place = int(torch.where(slopes == 0, -1, (values / slopes).abs()).argmax())
            if slopes[place] != 0:
                numbers.append(_Number(float(values[place]), float(slopes[place]), tensor.dtype))
        own = _Number(self.value, 1.0, self.moves[0].tensor.dtype)
        return max(numbers, key=lambda x: x.size * torch.finfo(x.dtype).eps, default=own)

    def _coarser(self, working: torch.dtype) -> torch.dtype:
        return max(self.coarsest.dtype, working, key=lambda dtype: torch.finfo(dtype).eps)

    def resolution(self, working: torch.dtype) -> float:
        """The least move that is not lost when the problem is run in that dtype."""
        number, limits = self.coarsest, torch.finfo(self._coarser(working))
        binade = 2.0 ** math.floor(math.log2(max(abs(number.value), limits.tiny**0.5)))
        return limits.eps * binade / abs(number.slope)

    def rounded(self, offset: float, working: torch.dtype) -> float:
        """The move that the problem really sees, if it is asked to move by this offset."""
        if offset == 0:
            return 0.0
        number = self.coarsest
        there = torch.tensor(number.value + offset * number.slope, dtype=self._coarser(working), device="cpu")
        return (float(there) - number.value) / number.slope


def entries(build: Callable[[], object], wrt: Sequence[Tensor], order: int) -> list[Entry]:
    """Those of each tensor in turn. A tensor that was computed from an entry beforehand moves with it."""
    reads = Substitution({}, notes_reads=True)
    with reads.active():
        build()
    found: list[Entry] = []
    for place, x in enumerate(wrt):
        own: list[list[_Move]] = [[] for _ in range(x.numel())]
        for tensor in reads.read.values():
            if torch.autograd.grad(tensor, x, torch.ones_like(tensor), True, allow_unused=True)[0] is None:
                continue
            for j, first in enumerate(derivatives(tensor, [x])):
                second = derivatives(first, [x])[j] if order == 2 and tensor is not x else 0 * first
                own[j].append(_Move(tensor, first.detach(), second.detach()))
        if not own[0]:
            raise InputError(
                f"Tensor {place} of wrt is not used by the equation or the payoff. Build them from that very "
                "tensor, with torch's operations, outside no_grad."
            )
        found += map(Entry, x.flatten().tolist(), own)
    return found


def moved(entries: Sequence[Entry], offsets: Sequence[float]) -> contextlib.AbstractContextManager[None]:
    """Gives a context in which a problem is built with these entries moved. The user's tensors stay as they are."""
    originals = {id(move.tensor): move.tensor for entry in entries for move in entry.moves}
    values = {key: tensor.detach().double() for key, tensor in originals.items()}
    for entry, offset in zip(entries, offsets, strict=True):
        for tensor, first, second in entry.moves:
            values[id(tensor)] = values[id(tensor)] + offset * (first.double() + offset / 2 * second.double())
    # A substitute needs a gradient too, so that the choice of the steps does not rest on its value.
    return Substitution({key: x.to(originals[key].dtype).requires_grad_() for key, x in values.items()}).active()
