"""Derivatives of an expectation: path by path where nothing jumps, and otherwise by differences on common paths."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ito_noise._base.checks import Caution, InputError
from ito_noise.analysis.answers import estimator, grids
from ito_noise.analysis.answers.expectations import Expectation
from ito_noise.analysis.answers.means import Mean, Valuation
from ito_noise.analysis.answers.quantities import Quantity, Sample, Sampler, Sums, Term
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.compiler.graph import leaves_of
from ito_noise.model.checks import discontinuities
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_Found = TypeVar("_Found")

# At −2ε, −ε, 0, ε and 2ε: the quotient that is extrapolated from both widths, and what extrapolation has added.
_STENCILS = {
    1: ((1 / 12, -2 / 3, 0, 2 / 3, -1 / 12), (1 / 12, -1 / 6, 0, 1 / 6, -1 / 12)),
    2: ((-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12), (-1 / 12, 1 / 3, -1 / 2, 1 / 3, -1 / 12)),
}
_FIRST_WIDTH = 1 / 8  # of the parameter, so that it keeps its sign
_MOST_CHANGE = 0.15  # of the payoff's variance, from one width: the width is then short beside all that shapes its mean
_TRIES = 8
_TRIAL_PATHS, _TRIAL_STEPS = 2048, 32
_HIDES_GRADIENTS = frozenset("item float tolist numpy detach data".split())


class _Reads(TorchFunctionMode):
    """Gathers the tensors that need a gradient and that were made before it began."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._made: dict[int, Tensor] = {}

    def __torch_function__(
        self, func: Callable[..., object], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        given = [x for x in leaves_of((args, kwargs)) if isinstance(x, Tensor) and x.requires_grad]
        self.found.update({id(x): x for x in given if id(x) not in self._made})
        result = func(*args, **(kwargs or {}))
        self._made.update({id(x): x for x in leaves_of(result) if isinstance(x, Tensor) and id(x) not in self.found})
        return result


def _along(outputs: Tensor, wrt: Sequence[Tensor]) -> list[Tensor]:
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


@dataclass(frozen=True)
class _PathByPath:
    inner: Quantity
    wrt: Sequence[Tensor]

    @property
    def valued(self) -> Valuation:
        return self.inner.valued

    def each(self, find: Callable[[Valuation], _Found]) -> list[_Found]:
        return self.inner.each(find)

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler:
        with torch.enable_grad():
            sampler = self.inner.on(mesh, coarser, paths, work)

        def draw(batch: Paths, sloped: bool) -> Sample:
            with torch.enable_grad():
                found = sampler.draw(batch, False)
                both = torch.stack([found.values, found.changes])
            values, changes = torch.cat([x.detach() for x in _along(both, self.wrt)], 1)
            return found._replace(values=values, changes=changes, slopes=values if sloped else None)

        return sampler._replace(draw=draw)


class _Move(NamedTuple):
    """How a tensor that the problem reads changes with one entry of a parameter."""

    tensor: Tensor
    first: Tensor
    second: Tensor


@contextlib.contextmanager
def _moved(moves: Sequence[_Move], by: float) -> Iterator[None]:
    """The user's functions close over these tensors, so they are given other data for a while."""
    before = [each.tensor.data for each in moves]
    try:
        for each, data in zip(moves, before, strict=True):
            each.tensor.data = data + by * (each.first + by / 2 * each.second)
        yield
    finally:
        for each, data in zip(moves, before, strict=True):
            each.tensor.data = data


@dataclass(frozen=True)
class Sensitivity(Expectation):
    """Its values are those of the payoff, for each entry of each tensor in turn. It runs under no_grad."""

    wrt: tuple[Tensor, ...] = ()
    widths: tuple[float, ...] = ()  # of the differences, for each entry; none where the paths are differentiated

    def _plain(self) -> Expectation:
        return Expectation(*(getattr(self, each.name) for each in fields(Expectation)))

    @cached_property
    def _moves(self) -> list[list[_Move]]:
        """For each entry. A tensor that was computed from it beforehand moves with it."""
        with _Reads() as reads:
            self._plain()
        found: list[list[_Move]] = []
        for place, x in enumerate(self.wrt):
            own: list[list[_Move]] = [[] for _ in range(x.numel())]
            for tensor in reads.found.values():
                if torch.autograd.grad(tensor, x, torch.ones_like(tensor), True, allow_unused=True)[0] is None:
                    continue
                for j, first in enumerate(_along(tensor, [x])):
                    second = _along(first, [x])[j] if self.order == 2 and tensor is not x else 0 * first
                    own[j].append(_Move(tensor, first.detach(), second.detach()))
            if not own[0]:
                raise InputError(
                    f"Tensor {place} of wrt is not used by the equation or the payoff. Build them from that very "
                    "tensor, with torch's operations, outside no_grad."
                )
            found += own
        return found

    @cached_property
    def _differentiable(self) -> Expectation:
        with torch.enable_grad():
            (found := self._plain()).smoothed  # noqa: B018
        return found

    def _is_continuous(self) -> bool:
        """Whether the graphs show that the payoff is continuous in everything, on each path."""
        plain = self.valued
        functions = [*plain.scheme.functions, plain.payoff]
        if any(each.transcript.gradients and each.transcript.names & _HIDES_GRADIENTS for each in functions):
            return False
        if self.order > 1 or grids.is_rough(plain.scheme) or self._differentiable.valued.scheme.breaks:
            return False
        if any(discontinuities.switches(each) for each in self._differentiable.valued.scheme.suspects()):
            return False
        if smoothed := self.smoothed.smoothed:
            self._trial(super().quantity(None))
            return smoothed.continuous
        return not discontinuities.switches(
            discontinuities.Suspect("payoff", plain.payoff.all, plain.payoff.sample, [0])
        )

    def _trial(self, quantity: Quantity) -> Tensor:
        paths = replace(self.valued.settings.paths, count=self.valued.scheme.problem.rows or _TRIAL_PATHS)
        mesh = self.mesh if self.mesh and self.mesh.n < _TRIAL_STEPS else Mesh(_TRIAL_STEPS, self.T)
        mesh = self.valued.scheme.dated(mesh)
        return quantity.on(mesh, None, paths, paths.count * mesh.n).draw(paths, False).values.double()

    def _first_width(self, moves: Sequence[_Move], x: float, usual: Tensor) -> float:
        width = 2.0 ** math.floor(math.log2(_FIRST_WIDTH * (abs(x) if abs(x) > 1e-6 else 1)))
        for left in reversed(range(2 * _TRIES)):
            try:
                with _moved(moves, -2 * width):
                    self._plain()
                with _moved(moves, 2 * width):
                    change = (self._trial(self._plain().quantity(None)) - usual).square().mean(-1) / 4
            except InputError as error:  # as for a correlation beyond 1
                if not left:
                    raise InputError(f"There is no derivative at the edge of a parameter's range. {error}") from None
            else:
                if self.smoothed.certain or not ((change > _MOST_CHANGE * usual.var(-1)) & (usual.var(-1) > 0)).any():
                    break
            width /= 2
        return width

    def quantity(self, tilt: Proposal | None) -> Quantity:
        if not self.widths:
            with torch.enable_grad():
                return _PathByPath(self._differentiable.quantity(tilt), self.wrt)
        stencil, count = torch.tensor(_STENCILS[self.order], dtype=torch.float64, device="cpu"), len(self.widths)
        scales = torch.diag(stencil.new_tensor(self.widths) ** -self.order)
        terms = [Term(super().quantity(tilt), torch.kron(stencil[:, 2], scales.sum(0)))] * (self.order == 2)
        for j, i in ((j, i) for j in range(count) for i in (3, 1, 4, 0)):
            with (within := partial(_moved, self._moves[j], (i - 2) * self.widths[j]))():
                terms.append(Term(self._plain().quantity(tilt), torch.kron(stencil[:, i], scales[j]), within))
        return Sums(terms, doubts=True)

    def _once(self) -> Mean:
        if self.goal:
            found = self.searched(self.goal)
        else:
            assert self.mesh is not None
            found = self.described(estimator.in_groups(self.quantity(None), self.mesh), self.smoothed)
        how = "differences on common paths" if self.widths else "derivatives of each path"
        return found._replace(method=f"{how}; {found.method}")

    def run(self) -> Mean:
        entries = list(zip(self._moves, (entry for x in self.wrt for entry in x.flatten().tolist()), strict=True))
        if self._is_continuous():
            return self._once()
        usual = self._trial(super().quantity(None))
        widths, cost = np.array([self._first_width(*each, usual) for each in entries]), 0
        for _ in range(_TRIES):
            goal = self.goal and self.goal._replace(budget=max(self.goal.budget - cost, self.goal.budget / _TRIES))
            found = replace(self, widths=tuple(widths.tolist()), goal=goal)._once()
            cost += found.cost
            if not found.too_wide.any():
                return found._replace(cost=cost)
            excess = found.too_wide.reshape(len(widths), -1).max(-1).clip(max=64)  # the bias falls with the square
            widths /= np.where(excess > 0, 2 ** np.ceil(np.log2(excess.clip(2)) / 2), 1)
        text = (
            "The differences do not settle as they narrow: there may be no derivative here. Do not trust the interval."
        )
        return found._replace(cautions=[*found.cautions, Caution("kink", text)], cost=cost)
