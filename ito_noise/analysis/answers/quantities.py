"""What a level samples: a payoff, or a weighted sum of several on the same paths."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import breakdown
from ito_noise.backends.engine import engine
from ito_noise.backends.outcome import Replay
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_NUDGE = 2**-7  # the relative change of the state that shows the payoff's slope, at most
_OF_THE_SPREAD, _LAST_BITS = 1 / 8, 16
_Found = TypeVar("_Found")


def _nudge(ends: Tensor, dtype: torch.dtype) -> float:
    """Gives a relative change of the state that is small beside its spread, and still well above its rounding."""
    spreads = ends.std(-1) / ends.abs().mean(-1)
    least = float(torch.where(spreads > 0, spreads, torch.inf).min())
    return min(max(_OF_THE_SPREAD * least, _LAST_BITS * torch.finfo(dtype).eps), _NUDGE)


class Sample(NamedTuple):
    """Its tensors are (values, paths)."""

    values: Tensor
    changes: Tensor  # from the coarser mesh
    slopes: Tensor | None  # of the values in the logarithm of the state, which rounding acts through
    outputs: Tensor  # of the scheme, (outputs, paths); the end state comes first
    broken: int
    overflows: int
    biases: Tensor | None = None  # their mean is a bias that the values have on any mesh


class Sampler(NamedTuple):
    draw: Callable[[Paths, bool], Sample]  # with slopes or without
    backend: str
    runs: int  # of the scheme, for each path


class Quantity(Protocol):
    @property
    def evaluator(self) -> Evaluator:
        """Its first."""

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]: ...

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler: ...


@dataclass(frozen=True)
class Single:
    evaluator: Evaluator
    proposal: Proposal | None = None  # for importance sampling

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]:
        return [find(self.evaluator)]

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler:
        evaluator, scheme, settings = (
            self.evaluator,
            self.evaluator.scheme,
            replace(self.evaluator.settings, paths=paths),
        )
        fine = engine(scheme, mesh, settings, work, "replay" if self.proposal else "record" if coarser else "sum")
        coarse = engine(scheme, coarser, settings, work, "replay") if coarser else None
        nodes = torch.arange(0, mesh.n + 1, mesh.n // coarser.n, device="cpu") if coarser else None
        places = torch.arange(coarser.n + 1 if coarser else mesh.n + 1, device=paths.device)
        moved = None
        if self.proposal:
            moved = self.proposal.sampler(scheme.problem.processes.drivers, mesh, paths, work)
            every_node = torch.arange(mesh.n + 1, device=paths.device)
            places = every_node[:: mesh.n // (coarser or mesh).n].contiguous()

        def broken(outputs: Tensor, mesh: Mesh) -> int:
            return breakdown.broken(scheme.problem, outputs[: scheme.problem.state.size], mesh)

        def draw(batch: Paths, sloped: bool) -> Sample:
            ratios = None
            if moved:
                record, ratios = moved(batch)
                outputs, _, _, overflows = fine.run(batch, replay=Replay(record, every_node))
                progress.advance(batch.count * mesh.n)
            else:
                outputs, record, _, overflows = fine.run(batch, nodes=nodes)

            def weighted(outputs: Tensor, nudge: float = 1) -> Tensor:
                values = evaluator(outputs, nudge)
                return values if self.proposal is None or ratios is None else self.proposal.weighted(values, ratios)

            values, lost, slopes = weighted(outputs), broken(outputs, mesh), None
            changes = torch.zeros_like(values)
            if coarse and coarser:
                before = coarse.run(batch, replay=Replay(record, places)).outputs
                changes, lost = values - weighted(before), lost + broken(before, coarser)
            if sloped:
                with torch.no_grad():
                    nudge = _nudge(outputs[: scheme.problem.state.size], paths.dtype)
                    slopes = (weighted(outputs, 1 + nudge) - values) / nudge
            return Sample(values, changes, slopes, outputs, lost, int(overflows))

        return Sampler(draw, fine.backend, 1)


class Term(NamedTuple):
    quantity: Quantity
    weights: Tensor  # in each of some sums
    within: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext


@dataclass(frozen=True)
class Sums:
    """Each sum has as many values as a term does. With `biases`, the second half of the sums are those of the first."""

    terms: Sequence[Term]
    biases: bool = False

    @property
    def evaluator(self) -> Evaluator:
        return self.terms[0].quantity.evaluator

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]:
        found = []
        for term in self.terms:
            with term.within():
                found += term.quantity.each(find)
        return found

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler:
        samplers = []
        for term in self.terms:
            with term.within():
                samplers.append(term.quantity.on(mesh, coarser, paths, work))
        weights = torch.stack([term.weights for term in self.terms], -1).to(paths.device)

        def summed(parts: Sequence[Tensor], weights: Tensor) -> Tensor:
            return (weights @ torch.stack([x.double() for x in parts]).flatten(1)).reshape(-1, parts[0].shape[-1])

        def draw(batch: Paths, sloped: bool) -> Sample:
            samples = []
            for term, sampler in zip(self.terms, samplers, strict=True):
                with term.within():
                    samples.append(sampler.draw(batch, sloped))
            own = weights[: len(weights) // (1 + self.biases)]
            values, changes = summed([x.values for x in samples], own), summed([x.changes for x in samples], own)
            # The terms' rounding does not cancel where their values do.
            sizes = [x.slopes + x.slopes.sign() * x.values.detach().abs() for x in samples if x.slopes is not None]
            biases = summed([x.values for x in samples], weights[len(own) :]) if self.biases else None
            counts = (max(x.broken for x in samples), sum(x.overflows for x in samples))
            return Sample(
                values, changes, summed(sizes, own.abs()) if sizes else None, samples[0].outputs, *counts, biases
            )

        return Sampler(draw, samplers[0].backend, sum(each.runs for each in samplers))
