"""Chooses between the pathwise derivative and finite differences, and narrows those until their bias is small."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import Caution, InputError
from ito_noise.analysis.answers import estimator
from ito_noise.analysis.answers.expectations import Expectation
from ito_noise.analysis.answers.means import Evaluator, Mean
from ito_noise.analysis.answers.quantities import DifferenceQuotients, Quantity, Term
from ito_noise.analysis.derivatives import parameters, pathwise, proof
from ito_noise.analysis.derivatives.differences import Stencil, Widths
from ito_noise.analysis.derivatives.parameters import Entry
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import sampling
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.model.settings import Settings

_TRIES = 8
_MOST_EXCESS = 32  # of a bias; one that is larger does not yet fall with a power of the width
_LEAST_SHARE = 1 / 2  # of the tolerance, for the half-width of finite differences
_FINE_MOVE = 2**-10  # of a number: float32 keeps only four digits of a smaller move


@dataclass(frozen=True)
class Sensitivity(Expectation):
    """Its values are those of the payoff, for each entry of each tensor in turn. It runs under no_grad."""

    wrt: tuple[Tensor, ...] = ()
    stencils: tuple[Stencil, ...] = ()  # for each entry, once finite differences have been chosen

    def _rebuilt(self, settings: Settings | None = None) -> Expectation:
        """Poses the expectation itself anew, with the substitutes for the parameters that are active."""
        given = {each.name: getattr(self, each.name) for each in fields(Expectation)}
        given["settings"] = settings or self.settings
        return Expectation(**given)

    @cached_property
    def _entries(self) -> list[Entry]:
        return parameters.entries(self._rebuilt, self.wrt, self.order)

    @cached_property
    def _differentiable(self) -> Expectation:
        """Each rank differentiates its own paths, so no gradient has to cross ranks."""
        with torch.enable_grad():
            found = self._rebuilt(settings=replace(self.settings, group=None))
            found.smoothed  # noqa: B018
        return found

    @cached_property
    def _is_pathwise(self) -> bool:
        """Whether a central difference confirms the pathwise derivative, and the graphs prove it valid."""
        if self.stencils or self.order > 1:
            return False
        entries, problem = self._entries, self._differentiable

        def decide() -> bool:
            if problem.smoothed.scheme.breaks:
                return False
            direction = pathwise.confirmed(
                problem.smoothed, lambda: self._rebuilt().smoothed, self.mesh, self.T, self.wrt, entries
            )
            integrated = problem.smoothed.smoothed is not None
            return direction is not None and proof.holds(problem.evaluator, integrated, direction)

        return sampling.shared(decide, self.settings)

    @cached_property
    def _in_float64(self) -> "Sensitivity":
        """The same problem in float64, if the user has left the choice to us and the functions can follow."""
        return self._wider or self

    @cached_property
    def _stencils(self) -> tuple[Stencil, ...]:
        if self.stencils:
            return self.stencils
        entries, settings = self._entries, self._in_float64.settings
        self._require_movable()

        def find() -> tuple[Stencil, ...] | InputError:
            widths = Widths(lambda: self._rebuilt(settings=settings).evaluator, self.mesh, self.T)
            try:
                return tuple(widths.stencil(entry, self.order) for entry in entries)
            except InputError as error:  # every rank must raise it
                return error

        found = sampling.shared(find, self.settings)
        if isinstance(found, InputError):
            raise found
        return found

    def _require_movable(self) -> None:
        """Refuses a problem that still reads a parameter when it is given a substitute, as TorchScript does."""
        with parameters.moved(self._entries, [0.0] * len(self._entries)):
            evaluator = self._rebuilt().evaluator
        for function in [*evaluator.scheme.functions, evaluator.payoff]:
            with torch.enable_grad():
                totals = [x.sum() for x in function.all(*function.sample) if x.requires_grad]
            gradients = torch.autograd.grad(totals, self.wrt, retain_graph=True, allow_unused=True) if totals else ()
            if any(x is not None for x in gradients):
                raise InputError(
                    f"This derivative needs finite differences, but the {function.role} reads a tensor of wrt inside "
                    "TorchScript or other compiled code, where it cannot be given another value. Pass that code "
                    "a copy that is made in the function, as in scripted(y, sigma.clone())."
                )

    def quantity(self, proposal: Proposal | None) -> Quantity:
        if not self._is_pathwise:
            return self._differences(proposal)
        alone = self._differentiable.smoothed
        settings = replace(alone.settings, group=self.settings.group)
        shared = Evaluator(alone.scheme, alone.payoff, settings, alone.smoothed)
        return pathwise.Pathwise(pathwise.Derivatives(alone, proposal, self.wrt), shared)

    def _differences(self, proposal: Proposal | None) -> Quantity:
        """The sums are the quotient for each entry, and then the two estimates of the bias of each."""
        count, terms = len(self._entries), list[Term]()
        unmoved = torch.zeros(3, count, dtype=torch.float64, device="cpu")
        for j, (entry, stencil) in enumerate(zip(self._entries, self._stencils, strict=True)):
            offsets = stencil.offsets(entry, self.order, self.settings.paths.dtype)
            for offset, column in zip(offsets.tolist(), stencil.weights(offsets, self.order).T, strict=True):
                weights = torch.zeros_like(unmoved)
                weights[:, j] = torch.from_numpy(column)
                if offset == 0:
                    unmoved += weights
                    continue
                with parameters.moved([entry], [offset]):
                    terms.append(Term(self._rebuilt().quantity(proposal), weights.flatten()))
        if unmoved.any():
            terms.insert(0, Term(super().quantity(proposal), unmoved.flatten()))
        return DifferenceQuotients(terms)

    def described(self, found: Mean, evaluator: Evaluator) -> Mean:
        if self._is_pathwise:
            how = "pathwise derivatives"
        else:
            how = "one-sided finite differences" if any(x.side for x in self._stencils) else "finite differences"
        return super().described(found._replace(method=f"{how}; {found.method}"), evaluator)

    def _once(self) -> Mean:
        if self.goal:
            return self.searched(self.goal)
        assert self.mesh is not None
        quantity = self.quantity(None)
        return self.described(estimator.in_groups(quantity, self.mesh), quantity.evaluator)

    def _with(self, stencils: Sequence[Stencil], spent: int) -> "Sensitivity":
        """In float64 if float32 would lose the moves."""
        goal = self.goal and self.goal._replace(budget=max(self.goal.budget - spent, self.goal.budget / _TRIES))
        fine = any(x.width < _FINE_MOVE * entry.coarsest.size for x, entry in zip(stencils, self._entries, strict=True))
        return replace(self._in_float64 if fine else self, stencils=tuple(stencils), goal=goal)

    def _stayed_continuous(self) -> bool:
        """Whether all paths of the answer had enough noise to smooth the payoff, as those of the trial had."""
        smoothed = self._differentiable.smoothed.smoothed
        return sampling.shared(lambda: smoothed is None or smoothed.continuous, self.settings)

    def run(self) -> Mean:
        found = self._settled()
        return self.cross_checked(found, self.goal) if self.goal else found

    def _settled(self) -> Mean:
        cost = 0
        if self._is_pathwise:
            found = self._once()
            if not found.excess_bias.any() and self._stayed_continuous():
                return found
            cost = found.cost
        stencils, finest = self._stencils, self._in_float64.settings.paths.dtype
        for _ in range(_TRIES):
            found = self._with(stencils, cost)._once()
            cost += found.cost
            if not found.excess_bias.any():
                return self._widened(found)._replace(cost=cost)
            excess = np.minimum(found.excess_bias.reshape(len(stencils), -1).max(-1), _MOST_EXCESS)
            for stencil, entry, factor in zip(stencils, self._entries, excess, strict=True):
                if factor and stencil.width <= stencil.least_width(entry, self.order, finest):
                    return _unsettled(found, _too_coarse(entry), cost)
            stencils = tuple(x.narrowed(by, self.order) if by else x for x, by in zip(stencils, excess, strict=True))
        text = "The differences do not settle as they narrow: there may be no derivative here."
        return _unsettled(found, Caution("kink", f"{text} Do not trust the interval."), cost)

    def _widened(self, found: Mean) -> Mean:
        """The bound on a quotient's bias is one term of a series, which may vanish by chance while the next does not.
        So the interval is never far narrower than was asked."""
        if self.goal is None:
            return found
        least = _LEAST_SHARE * self.goal.half_width(np.array([each.value for each in found.means]))
        means = [
            Estimate(x.value, min(x.low, x.value - half), max(x.high, x.value + half))
            for x, half in zip(found.means, least.tolist(), strict=True)
        ]
        return found._replace(means=means)


def _unsettled(found: Mean, cause: Caution, cost: int) -> Mean:
    """The search has stopped short of the tolerance for this cause, and not for its budget."""
    return found._replace(cautions=[*(x for x in found.cautions if x.kind != "budget"), cause], cost=cost)


def _too_coarse(entry: Entry) -> Caution:
    text = (
        f"The parameter at {entry.value:g} cannot move finely enough in its dtype for the differences to settle, "
        "or there is no derivative here. Do not trust the interval. "
        "Make that tensor float64 and leave out dtype=, or move its origin nearer to zero."
    )
    return Caution("precision", text)
