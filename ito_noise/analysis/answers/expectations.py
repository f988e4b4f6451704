"""Checks what is asked of an expectation, and picks the estimator."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from ito_noise._base.checks import Caution, InputError, one_of, real
from ito_noise.analysis.answers import estimator, grids, means, plain_check, preparation
from ito_noise.analysis.answers.hierarchy import Hierarchy
from ito_noise.analysis.answers.levels import Level
from ito_noise.analysis.answers.means import Evaluator, Mean, Searched
from ito_noise.analysis.answers.plain_check import Claim, PlainCheck
from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.answers.quantities import Quantity, Single
from ito_noise.analysis.answers.tolerance import Search
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import precision
from ito_noise.backends import costs
from ito_noise.compiler.tracing import parameters
from ito_noise.model import problems, smoothing
from ito_noise.model.noises import Noises
from ito_noise.model.payoff import Payoff
from ito_noise.model.posing import starts
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.model.traits.record import Stiffness
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.paths.sobol import MOST_PROCESSES, UNIT
from ito_noise.sde import SDE

SAMPLERS = ("random", "sobol")
_CHECK_SHARE = 1 / 4  # of the budget may go to the check against plain Monte Carlo
_SHORT_HORIZON = 8  # times the time in which a stiff drift acts
_UNSTABLE_STEP = 4  # times that time, which is twice what Euler's step can take


def goal(tolerance: object, rtol: object, budget: object) -> Goal | None:
    """Checks the three arguments. None if no tolerance was asked for."""
    if tolerance is None and rtol is None:
        return None
    absolute = 0 if tolerance is None else real("tolerance", tolerance, above=0)
    relative = 0 if rtol is None else real("rtol", rtol, above=0, at_most=1)
    return Goal(absolute, relative, real("budget", budget, above=0))


@dataclass(frozen=True)
class Expectation:
    """A request for the mean of a payoff. It is checked when it is made, and `run` answers it."""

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
    plain: bool = False  # no shortcut is taken: no fitted step, no smoothing and no importance sampling
    paired: bool = False  # its paths are compared with those of another problem

    def __post_init__(self) -> None:
        if self.mesh is None and not self.evaluator.scheme.noises.exact:
            raise InputError("Under noise the error does not vanish with more steps, so a tolerance needs n= too.")
        object.__setattr__(self, "mesh", self.mesh and self.evaluator.scheme.dated(self.mesh))

    @cached_property
    def evaluator(self) -> Evaluator:
        """The evaluator of the payoff as the user wrote it."""
        sampler = one_of("sampler", self.sampler or ("sobol" if self.goal else "random"), SAMPLERS)
        paths = replace(self.settings.paths, sobol=sampler == "sobol")
        f = parameters.current(self.f)
        if self.goal or paths.sobol:
            f = starts.for_any_paths(f)
        if self.plain and self.mesh is None and isinstance(f, SDE):
            f = replace(f, method="euler")
        problem = problems.build(f, self.T, paths, self.mesh is None)
        payoff = Payoff.for_problem(parameters.current(self.payoff), problem, self.T)
        if self.mesh is None and not self.plain:
            problem = problems.fitted(problem, payoff, self.order, self.paired)
        if self.sampler is None and len(problem.processes.drivers) > MOST_PROCESSES:
            paths = replace(paths, sobol=False)
        scheme = Scheme(problem, self.noises(paths), payoff.statistics)
        return Evaluator(scheme, payoff, replace(self.settings, paths=paths))

    @cached_property
    def smoothed(self) -> Evaluator:
        """The evaluator with normal steps integrated out of the payoff (conditional Monte Carlo), where that can be."""
        scheme, payoff = self.evaluator.scheme, self.evaluator.payoff
        if self.plain or not scheme.noises.exact:
            return self.evaluator
        found = smoothing.smooth_payoff(payoff, scheme.problem, self.order > 1)
        if found is None:
            return self.evaluator
        return Evaluator(replace(scheme, statistics=found.statistics), payoff, self.evaluator.settings, found)

    @property
    def biased(self) -> bool:
        """True if the interval leaves out a bias of the steps."""
        return self.mesh is not None and not (self.smoothed if self.goal else self.evaluator).scheme.is_exact

    def quantity(self, proposal: Proposal | None) -> Quantity:
        return Single(self.smoothed, proposal)

    def described(self, found: Mean, evaluator: Evaluator) -> Mean:
        """Adds the smoothing to the answer's `method`, and the steps if they were ours to choose."""
        method, steps = found.method, evaluator.traits.steps_in_words
        if evaluator.smoothed:
            method += f", {evaluator.smoothed.how}"
        we_chose_steps = self.mesh is None or (isinstance(self.f, SDE) and self.f.method == "auto")
        if we_chose_steps and steps:
            method += f"; {steps}, which is exact" if evaluator.scheme.is_exact else f"; {steps}"
        return found._replace(method=method)

    def run(self) -> Mean:
        if self.goal:
            return self.cross_checked(self.searched(self.goal), self.goal)
        assert self.mesh is not None
        evaluator, sobol = self.evaluator, self.evaluator.settings.paths.sobol
        found = estimator.in_groups(Single(evaluator), self.mesh) if sobol else means.sampled(evaluator, self.mesh)
        if _lacks_precision(found) and self._wider:
            return _in_float64(self._wider.run())
        return self.described(found, evaluator)

    def _in(self, dtype: torch.dtype, plain: bool) -> Self | None:
        """Gives the same question in that dtype, unless it holds tensors that cannot follow, as a network does."""
        settings = replace(self.settings, paths=replace(self.settings.paths, dtype=dtype))
        with contextlib.suppress(InputError, RuntimeError):
            return replace(self, settings=settings, plain=plain)
        return None

    @cached_property
    def _wider(self) -> Self | None:
        """The same request in float64, if it is in float32 and the choice was left to us."""
        may_widen = self.may_widen and self.settings.paths.dtype == torch.float32
        return self._in(torch.float64, self.plain) if may_widen else None

    def _survives(self, mesh: Mesh) -> bool:
        """True if no path of a small sample breaks down on that mesh."""
        level = Level(Single(self.smoothed), mesh, None, self.smoothed.settings.paths, costs.OPEN_ENDED)
        with torch.no_grad():
            level.add(2 * UNIT)
        return not level.failed

    def _first_levels(self, goal: Goal) -> tuple[Hierarchy, list[float]]:
        """Begins a hierarchy. Gives it with the times that its meshes must keep, if those are still to be chosen."""
        quantity = self.quantity(None)
        if self.mesh:
            return Hierarchy(quantity, self.mesh, is_multilevel=False, budget=goal.budget), []
        if all(quantity.each(lambda evaluator: evaluator.scheme.is_exact)):
            one_step = self.evaluator.scheme.dated(Mesh(1, self.T))
            return Hierarchy(quantity, one_step, is_multilevel=False, budget=goal.budget), []
        of_each_term = quantity.each(lambda evaluator: evaluator.traits.special_times(self.T))
        times = [time for of_term in of_each_term for time in of_term]
        mesh = grids.coarsest(times, self.T, Stiffness())
        return Hierarchy(quantity, mesh, is_multilevel=True, budget=goal.budget), times

    def searched(self, goal: Goal) -> Mean:
        """Searches for the answer to a tolerance, and begins again in float64 whenever float32 proves too coarse."""
        if not precision.may_suit_float32(self.evaluator.scheme.problem, self.T) and self._wider:
            return _in_float64(self._wider.searched(goal))
        hierarchy, times = self._first_levels(goal)
        if preparation.lacks_precision(hierarchy.finest, goal) and self._wider:
            return _in_float64(self._wider.searched(goal))
        resolution = preparation.resolve(hierarchy, times, goal)
        proposal = None
        if not self.plain:
            proposal = preparation.try_importance_sampling(hierarchy, goal, self.smoothed, self.quantity, not self.mesh)
        found = Search(hierarchy, goal, resolution, proposal, derivative=self.order > 0).run()
        overflowed = hierarchy.finest.failed and self._wider and self._wider._survives(hierarchy.finest.mesh)
        if (overflowed or _lacks_precision(found)) and self._wider:
            return _in_float64(self._wider.searched(goal))
        searched = Searched(hierarchy.finest.mesh, self.smoothed, proposal is not None)
        return self.described(found, hierarchy.evaluator)._replace(search=searched)

    def cross_checked(self, found: Mean, goal: Goal) -> Mean:
        """Gives the answer that was found if plain Monte Carlo does not contradict it, or else one with no shortcut."""
        assert found.search is not None
        fitted = self.mesh is None and self.evaluator.traits.takes_fitted_steps
        took_shortcut = fitted or self.smoothed.smoothed or found.search.importance_sampled
        if not took_shortcut or not math.isfinite(found.means[0].high):
            return found
        plain = self._in(torch.float64, plain=True) or replace(self, plain=True)
        check = PlainCheck(Single(plain.evaluator), _CHECK_SHARE * goal.budget, found.cost)
        if self._confirmed(check, found) is not False:
            return found._replace(cost=found.cost + check.cost)
        left = max(goal.budget - found.cost - check.cost, _CHECK_SHARE * goal.budget)
        again = replace(self, plain=True, goal=goal._replace(budget=left)).run()
        cost = again.cost + found.cost + check.cost
        pairs = zip(found.means, again.means, strict=True)
        are_disjoint = any(a.high < b.low or b.high < a.low for a, b in pairs)
        if again.cautions and not are_disjoint:
            text = (
                "Plain steps disagreed with the shortcut that this answer took, but they could not reach an answer of "
                "their own. Either may be at fault. Raise budget to settle it."
            )
            return found._replace(cautions=[*found.cautions, Caution("budget", text)], cost=cost)
        return again._replace(
            method=f"{again.method}; plain steps contradicted a shortcut, so none was taken", cost=cost
        )

    def _confirmed(self, check: PlainCheck, found: Mean) -> bool | None:
        """Tells whether the check agrees. None if it cannot tell."""
        assert found.search is not None
        shortcut, mesh, refines = Single(found.search.evaluator), found.search.mesh, self.mesh is None
        if self.order:  # the derivative has a check of its own, and this one is of the value
            claim = check.claim_of(shortcut, mesh)
        else:
            values = np.array([each.value for each in found.means])
            half_widths = np.array([(each.high - each.low) / 2 for each in found.means])
            claim = Claim(values, half_widths)
        finer = mesh.refined(math.ceil(plain_check.STEPS / mesh.n)) if refines else mesh
        traits = self.evaluator.traits
        is_unstable = refines and traits.needs_torch and finer.longest_step > _UNSTABLE_STEP * traits.relaxation_time()
        verdict = None if is_unstable else claim and check.agrees(claim, finer, refines)
        if verdict is not None or not refines or self.evaluator.scheme.dates(self.T):
            return verdict
        # Euler's steps cannot follow a stiff drift all the way to T, but they can for a short time.
        short = Mesh(4 * plain_check.STEPS, traits.relaxation_time() * _SHORT_HORIZON)
        own = short
        if shortcut.evaluator.scheme.is_exact:
            own = Mesh(1, short.T)
        elif traits.needs_torch:  # these steps resolve the fastest mode, which is all that it needs
            own = Mesh(2 * _SHORT_HORIZON, short.T)
        claim = check.claim_of(shortcut, own) if short.T < self.T else None
        return claim and check.agrees(claim, short, refines)


def _lacks_precision(found: Mean) -> bool:
    return any(each.kind == "precision" for each in found.cautions)


def _in_float64(found: Mean) -> Mean:
    return found._replace(method=f"{found.method}, in float64")
