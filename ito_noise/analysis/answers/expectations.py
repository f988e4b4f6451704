"""Checks what is asked of an expectation, and picks the estimator."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import torch

from ito_noise._base.checks import InputError, one_of, real
from ito_noise.analysis.answers import estimator, means, pilot
from ito_noise.analysis.answers.means import Mean, Valuation
from ito_noise.analysis.answers.quantities import Quantity, Single, Sums, Term
from ito_noise.analysis.answers.tolerance import Goal, Search
from ito_noise.analysis.samples import sampling
from ito_noise.model import equation, problems, smoothing
from ito_noise.model.noises import Noises
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.model.tilt import Tilt
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

SAMPLERS = ("random", "sobol")
_PILOT_STEPS = 512  # a finer mesh would not change the shift


def goal(tolerance: object, rtol: object, budget: object) -> Goal | None:
    if tolerance is None and rtol is None:
        return None
    absolute = 0 if tolerance is None else real("tolerance", tolerance, above=0)
    return Goal(
        absolute, 0 if rtol is None else real("rtol", rtol, above=0, at_most=1), real("budget", budget, above=0)
    )


@dataclass(frozen=True)
class Expectation:
    """Making one checks it."""

    f: object
    payoff: object
    noises: Callable[[Paths], Noises]
    mesh: Mesh | None  # None: the limit, which needs a goal
    T: float
    settings: Settings
    goal: Goal | None
    sampler: str | None
    may_widen: bool  # to float64, if the goal needs it
    order: int = 0  # of the derivative that will be taken

    def __post_init__(self) -> None:
        if self.mesh is None and not self.valued.scheme.noises.exact:
            raise InputError("Under noise the error does not vanish with more steps, so a tolerance needs n= too.")
        object.__setattr__(self, "mesh", self.mesh and self.valued.scheme.dated(self.mesh))

    @cached_property
    def valued(self) -> Valuation:
        """As it was written."""
        sampler = one_of("sampler", self.sampler or ("sobol" if self.goal else "random"), SAMPLERS)
        paths = replace(self.settings.paths, sobol=sampler == "sobol")
        f = equation.one_start(self.f, equation.CHOOSES_PATHS) if self.goal or paths.sobol else self.f
        problem = problems.checked(f, self.T, paths, self.mesh is None)
        payoff = Payoff.checked(self.payoff, problem, self.T)
        return Valuation(
            Scheme(problem, self.noises(paths), payoff.statistics), payoff, replace(self.settings, paths=paths)
        )

    @cached_property
    def smoothed(self) -> Valuation:
        scheme, payoff = self.valued.scheme, self.valued.payoff
        if not scheme.noises.exact or not (found := smoothing.of(payoff, scheme.problem, self.order > 1)):
            return self.valued
        return Valuation(replace(scheme, statistics=found.statistics), payoff, self.valued.settings, found)

    @property
    def biased(self) -> bool:
        """Whether the interval leaves out a bias of the steps."""
        return self.mesh is not None and not (self.smoothed if self.goal else self.valued).scheme.is_exact

    def quantity(self, tilt: Tilt | None) -> Quantity:
        if tilt is None:
            return Single(self.smoothed)
        plain, one = self.smoothed, torch.ones(1, dtype=torch.float64, device="cpu")
        schemes = [replace(plain.scheme, tilt=replace(tilt, own=own)) for own in range(tilt.ratios + 1)]
        return Sums(
            [Term(Single(Valuation(each, plain.payoff, plain.settings, plain.smoothed)), one) for each in schemes]
        )

    def described(self, found: Mean, valued: Valuation) -> Mean:
        problem, named = valued.scheme.problem, self.mesh is None or getattr(self.f, "method", None) == "auto"
        smoothed = f", {valued.smoothed.how}" if valued.smoothed else ""
        steps = f"; {problem.steps_in_words}{', which is exact' * valued.scheme.is_exact}"
        return found._replace(method=found.method + smoothed + steps * bool(named and problem.steps_in_words))

    def run(self) -> Mean:
        if self.goal:
            return self.searched(self.goal)
        assert self.mesh is not None
        plain, sobol = self.valued, self.valued.settings.paths.sobol
        return self.described(
            estimator.in_groups(Single(plain), self.mesh) if sobol else means.sampled(plain, self.mesh), plain
        )

    def _search(self, tilt: Tilt | None, goal: Goal) -> Search:
        quantity = self.quantity(tilt)
        exact = all(quantity.each(lambda valued: valued.scheme.is_exact))
        return Search(
            quantity, self.mesh or (self.valued.scheme.dated(Mesh(1, self.T)) if exact else None), self.T, goal
        )

    def _tilt(self, mesh: Mesh) -> Tilt | None:
        valued, reading = self.valued, smoothing.reading_of(self.valued.payoff, self.valued.scheme.problem)
        rows = [[i] for i in sorted(reading.reads)] if reading else valued.payoff.rows
        mesh = mesh if mesh.n <= _PILOT_STEPS else valued.scheme.dated(Mesh(_PILOT_STEPS, self.T))
        return sampling.shared(lambda: pilot.tilt(valued, mesh, rows), valued.settings)

    @cached_property
    def _wider(self) -> Self | None:
        if self.may_widen and (paths := self.settings.paths).dtype == torch.float32:
            with contextlib.suppress(InputError, RuntimeError):  # a float32 network cannot follow
                return replace(self, settings=replace(self.settings, paths=replace(paths, dtype=torch.float64)))
        return None

    def searched(self, goal: Goal) -> Mean:
        search, tilt, spent = self._search(None, goal), None, 0
        if search.starves and (tilt := self._tilt(search.levels[-1].mesh)):
            search, spent = self._search(tilt, goal), search.cost
        found = None if search.lacks_precision and self._wider else search.run()
        if found is None or (any(each.kind == "precision" for each in found.cautions) and self._wider):
            found = cast(Self, self._wider).searched(goal)
            return found._replace(method=f"{found.method}, in float64")
        shifts = f", under a change of measure with {tilt.ratios} shift{'s' * (tilt.ratios > 1)}" if tilt else ""
        return self.described(found._replace(method=found.method + shifts, cost=found.cost + spent), search.valued)
