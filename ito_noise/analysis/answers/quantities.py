"""What a level samples: a payoff, or a weighted sum of several on the same paths."""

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
from ito_noise.backends.outcome import Outcome, Replay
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
    """What a batch of paths gives. Each tensor is (values, paths)."""

    values: Tensor
    changes: Tensor  # from the coarser mesh
    slopes: Tensor | None  # of the values in the logarithm of the state, which rounding acts through
    outputs: Tensor  # of the scheme, (outputs, paths); the end state comes first
    broken: int
    overflows: int
    biases: Sequence[Tensor] = ()  # their mean is a bias that the values have on any mesh


class Sampler(NamedTuple):
    draw: Callable[[Paths, bool], Sample]  # with slopes or without
    backend: str
    runs: int  # of the scheme, for each path
    copies: int = 1  # of the outputs and the values that a path holds at once


class Quantity(Protocol):
    @property
    def evaluator(self) -> Evaluator:
        """The evaluator of its first term."""

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]: ...

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler: ...


@dataclass(frozen=True)
class Single:
    """The payoff of one problem."""

    evaluator: Evaluator
    proposal: Proposal | None = None  # for importance sampling

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]:
        return [find(self.evaluator)]

    def weighted(self, outputs: Tensor, ratios: Tensor | None, nudge: float = 1) -> Tensor:
        """Gives the payoff on these outputs, weighted by the likelihood ratios if the paths were moved."""
        values = self.evaluator(outputs, nudge)
        return values if self.proposal is None or ratios is None else self.proposal.weighted(values, ratios)

    def values(self, outcome: Outcome, ratios: Tensor | None) -> Tensor:
        return self.weighted(outcome.outputs, ratios)

    @torch.no_grad()
    def slopes(self, outcome: Outcome, ratios: Tensor | None, values: Tensor) -> Tensor:
        nudge = _nudge(self._ends(outcome), self.evaluator.settings.paths.dtype)
        return (self.weighted(outcome.outputs, ratios, 1 + nudge) - values) / nudge

    def _ends(self, outcome: Outcome) -> Tensor:
        return outcome.outputs[: self.evaluator.scheme.problem.state.size]

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler:
        """The fine mesh records its drivers at the coarse nodes, and the coarse mesh replays them. Under a proposal,
        both replay the moved drivers."""
        scheme, settings = self.evaluator.scheme, replace(self.evaluator.settings, paths=paths)
        problem, stride = scheme.problem, mesh.n // (coarser or mesh).n
        moved = self.proposal and self.proposal.sampler(problem.processes.drivers, mesh, paths, work)
        fine = engine(scheme, mesh, settings, work, "replay" if moved else "record" if coarser else "sum")
        coarse = engine(scheme, coarser, settings, work, "replay") if coarser else None
        recorded_nodes = torch.arange(0, mesh.n + 1, stride, device="cpu") if coarser else None
        every_node = torch.arange(mesh.n + 1, device=paths.device)
        coarse_places = every_node[::stride].contiguous() if moved else every_node[: mesh.n // stride + 1]

        def draw(batch: Paths, with_slopes: bool) -> Sample:
            if moved:
                record, ratios = moved(batch)
                outcome = fine.run(batch, replay=Replay(record, every_node))
                progress.advance(batch.count * mesh.n)
            else:
                outcome = fine.run(batch, nodes=recorded_nodes)
                record, ratios = outcome.record, None
            values = self.values(outcome, ratios)
            changes, broken = torch.zeros_like(values), breakdown.broken(problem, self._ends(outcome), mesh)
            if coarse and coarser:
                coarse_outcome = coarse.run(batch, replay=Replay(record, coarse_places))
                changes = values - self.values(coarse_outcome, ratios)
                broken += breakdown.broken(problem, self._ends(coarse_outcome), coarser)
            slopes = self.slopes(outcome, ratios, values) if with_slopes else None
            return Sample(values, changes, slopes, outcome.outputs, broken, int(outcome.overflows))

        return Sampler(draw, fine.backend, runs=1)


class Term(NamedTuple):
    quantity: Quantity
    weights: Tensor  # in each of the sums


@dataclass(frozen=True)
class DifferenceQuotients:
    """Weighted sums of several quantities on the same paths. Each sum has as many values as a term does.

    The first third of the sums are the quotients, and the others estimate their biases in two ways.
    """

    terms: Sequence[Term]

    @property
    def evaluator(self) -> Evaluator:
        return self.terms[0].quantity.evaluator

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]:
        return [found for term in self.terms for found in term.quantity.each(find)]

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler:
        samplers = [term.quantity.on(mesh, coarser, paths, work) for term in self.terms]
        of_quotients, *of_biases = torch.stack([term.weights for term in self.terms], -1).to(paths.device).chunk(3)

        def summed(parts: Sequence[Tensor], weights: Tensor) -> Tensor:
            return (weights @ torch.stack([x.double() for x in parts]).flatten(1)).reshape(-1, parts[0].shape[-1])

        def draw(batch: Paths, with_slopes: bool) -> Sample:
            samples = [sampler.draw(batch, with_slopes) for sampler in samplers]
            # The terms' rounding does not cancel where their values do.
            sizes = [x.slopes + x.slopes.sign() * x.values.detach().abs() for x in samples if x.slopes is not None]
            return Sample(
                values=summed([x.values for x in samples], of_quotients),
                changes=summed([x.changes for x in samples], of_quotients),
                slopes=summed(sizes, of_quotients.abs()) if sizes else None,
                outputs=samples[0].outputs,
                broken=max(x.broken for x in samples),
                overflows=sum(x.overflows for x in samples),
                biases=[summed([x.values for x in samples], weights) for weights in of_biases],
            )

        return Sampler(draw, samplers[0].backend, sum(each.runs for each in samplers))
