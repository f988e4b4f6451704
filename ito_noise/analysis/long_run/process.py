"""An SDE that runs without end: its checks, the choice of its method, and the scheme for a run of a given length."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import torch
from torch import Tensor

from ito_noise import payoffs
from ito_noise._base.checks import InputError, single
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.backends import costs
from ito_noise.events import Jumps, listed
from ito_noise.model import equation
from ito_noise.model.checks import discontinuities, stiffness
from ito_noise.model.equation import Equation
from ito_noise.model.linear.propagators import Preconditioner
from ito_noise.model.methods import heun, langevin
from ito_noise.model.methods.choice import Needs
from ito_noise.model.noises import Noises
from ito_noise.model.payoff import Payoff
from ito_noise.model.posing import starts
from ito_noise.model.posing.interval import Posed
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.model.steps import Start
from ito_noise.paths.clock import Clock
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.sde import SDE

_STEP_TIMES_RATE = 0.5  # An explicit step is then stable with room to spare, and its bias is near its leading term.
NO_SENSITIVITY = (
    "A sensitivity needs a finite T, since the derivative of a path may grow without bound while that of the "
    "stationary mean stays small. Compare a finite T with 2 T, or take the difference of two answers for T=inf."
)
_OF_A_PASSAGE = 4  # A step that draws whether and when it meets a wall costs about so many plain ones.
_UNTIL_STOPPED = (payoffs.FirstPassage, payoffs.Minimum, payoffs.Maximum)


def is_endless(T: object) -> bool:
    return isinstance(T, float | Tensor) and getattr(T, "ndim", 0) == 0 and bool(math.inf == T)


def posed(f: object) -> SDE:
    """Checks that the problem can run without end, and gives it its clock."""
    if not isinstance(f, SDE):
        raise InputError("T=inf is for an SDE, since an integral has no long run. Give a finite T.")
    return starts.for_any_paths(replace(Posed.of(f), clock=Clock(f.t0, math.inf)) if f.t0 else f)


def power_of_two_below(x: float) -> float:
    return 2.0 ** math.floor(math.log2(x))


def mesh_of(step: float, steps: int) -> Mesh:
    return Mesh(steps, step * steps, endless=True)


def rows_in_turn(rows: Tensor, paths: Paths) -> Tensor:
    return rows[torch.arange(paths.first, paths.first + paths.count, device=rows.device) % len(rows)]


def _require_endless_statistics(payoff: object, stops: bool) -> None:
    for each in payoff.statistics if isinstance(payoff, payoffs.OfPath) else ():
        name = type(each).__name__
        if isinstance(each, payoffs.Average) and not stops:
            raise InputError("With T=inf the answer is a time average already. Give Average's function as the payoff.")
        if not isinstance(each, _UNTIL_STOPPED):
            raise InputError(f"{name} needs a finite T. With T=inf a payoff reads FirstPassage, Minimum and Maximum.")
        if not stops:
            raise InputError(
                f"With T=inf, {name} needs paths that stop. Give the SDE absorbing walls, such as walls=Walls(high=1), "
                "or give a finite T."
            )


def _with_long_run_steps(given: Equation) -> Equation:
    """Gives the equation with the method that suits a run without end. Its T tells what counts as stiff."""
    needs = Needs(law_only=True, between_nodes=True, stationary=not given.events)
    fitted, coefficients = given.fitted(needs), given.coefficients
    has_own_form = fitted.needs_torch or fitted.is_exact([]) or any(each.scale != "plain" for each in fitted.methods)
    if has_own_form or not coefficients.is_additive or coefficients.drift.arguments:
        return fitted
    plain = replace(given, structure=fitted.structure)
    if not given.events and not coefficients.diffusion.traced.reads_time and (found := langevin.method(coefficients)):
        return replace(plain, methods=(found,))
    if _only_jumps(plain) or discontinuities.may_jump_in(coefficients.drift, [1]):
        return plain
    return replace(plain, methods=(heun.FOR_ADDITIVE_NOISE,))


def _require_reachable_walls(fitted: Equation) -> None:
    """Such a component would seem to stop when it underflows."""
    for k, _, level in fitted.walls.absorbing:
        if level == 0 and fitted.method_of(k).scale == "log" and not any(each.moves(k) for each in fitted.sources):
            raise InputError(
                f"Component {k} never reaches its wall at 0, since its drift and its diffusion are proportional to it. "
                "Put the wall at a small positive level."
            )


def _only_jumps(given: Equation) -> bool:
    return given.structure is not None and not any(form.drift or form.diffusion for form in given.structure.forms)


@dataclass(frozen=True)
class Process:
    sde: SDE
    given_payoff: object
    noises_for: Callable[[Paths], Noises]
    settings: Settings
    ours: bool  # The step is ours to choose, and so is the method.
    stiff_time: float | None = None  # A linear part that is stiff over this time is solved exactly.
    plain: bool = False  # Euler's step is taken, whatever would suit the equation better.

    @cached_property
    def _as_given(self) -> Equation:
        """The equation, checked over a time in which it has few jumps."""
        bounds = [x.bound if callable(x.rate) else x.rate for x in listed("jumps", self.sde.jumps, Jumps)]
        fastest = max((single("rate", cast(float, each), at_least=0) for each in bounds), default=0)
        sde = replace(self.sde, method="euler") if self.plain else self.sde
        return equation.from_sde(sde, 1 / max(fastest, 1), self.settings.paths, self.ours or sde.method == "auto")

    @cached_property
    def equation(self) -> Equation:
        given = self._as_given
        if self.plain or not (self.ours or self.sde.method == "auto"):
            return given
        fitted = _with_long_run_steps(given.over(self.stiff_time or stiffness.STIFF / 4 * self.first_step))
        _require_reachable_walls(fitted)
        return fitted

    @cached_property
    def payoff(self) -> Payoff:
        _require_endless_statistics(self.given_payoff, self.stops)
        return Payoff.for_problem(self.given_payoff, self._as_given, self._as_given.T)

    @cached_property
    def noises(self) -> Noises:
        return self.noises_for(self.settings.paths)

    @property
    def stops(self) -> bool:
        return bool(self._as_given.walls.absorbing)

    @property
    def draws_rows(self) -> bool:
        """True if each chain draws a row of args, and so has a stationary law of its own."""
        return bool(self._as_given.arguments and self._as_given.arguments.draw)

    @cached_property
    def is_exact(self) -> bool:
        """True if a step of any length has the true law at the nodes."""
        return self.noises.exact and (_only_jumps(self.equation) or self.equation.is_exact(self.payoff.statistics))

    @cached_property
    def order(self) -> float:
        """The order that the bias of the step is known to have at least."""
        traits, equation = self.evaluator(self.first_step).traits, self.equation
        # A single component is always a gradient system. Of a larger state only difference quotients say so.
        is_gradient = equation.methods[0].remembers and equation.state.size == 1
        coefficients = equation.coefficients
        if not (coefficients.is_additive or coefficients.diffusion.traced.is_smooth_everywhere or equation.is_fitted):
            return 0.5  # as for a square root that reaches zero
        return 2 if is_gradient and equation.coefficients.drift.traced.is_smooth_everywhere else traits.weak_order

    @property
    def rate_to_resolve(self) -> float:
        """The fastest rate of an exponential integrator, or zero.

        On a mode that is much faster than the step, its bias is the same for every step. Levels with equal steps would
        agree and all be wrong, so the steps must shrink toward each record.
        """
        needs_grading = self.ours and not (self.is_exact or self.is_preconditioned)
        return (self.equation.methods[0].solved_rate or 0.0) if needs_grading else 0.0

    @property
    def is_preconditioned(self) -> bool:
        return isinstance(self.equation.methods[0].propagator, Preconditioner)

    @property
    def jump_rate(self) -> float:
        """The number of candidate jumps in a unit of time."""
        return sum(source.candidate_rate for source in self._as_given.sources)

    def drift(self, states: Tensor) -> Tensor:
        """Gives the drift at the time 0 in these states, (count, d)."""
        return self.equation.coefficients.drift(states.new_zeros(1, 1), states)

    def stable_step(self, states: Tensor, with_diffusion: bool = True) -> float:
        """Gives a step that resolves the fastest rate of the drift and of the diffusion at these states."""
        coefficients = self._as_given.coefficients
        rate = stiffness.rate(coefficients.drift, 0.0, states)
        if with_diffusion and len(coefficients.diffusion.shape) == 1 and not coefficients.is_additive:
            rate += stiffness.rate(coefficients.diffusion, 0.0, states) ** 2
        return _STEP_TIMES_RATE / rate if rate else math.inf

    @cached_property
    def first_step(self) -> float:
        return power_of_two_below(min(self.stable_step(self._as_given.sample), self._as_given.T))

    def in_float64(self) -> "Process | None":
        """Gives the same in float64, unless it holds tensors that cannot follow, as a network does."""
        settings = replace(self.settings, paths=replace(self.settings.paths, dtype=torch.float64))
        with contextlib.suppress(InputError, RuntimeError):
            wider = replace(self, settings=settings)
            wider.evaluator(wider.first_step)
            return wider
        return None

    def without_noise(self) -> "Process":
        return replace(self, noises_for=Noises().for_any)

    def stiff_over(self, time: float | None) -> "Process":
        return self if time == self.stiff_time else replace(self, stiff_time=time)

    def alone(self) -> "Process":
        """Gives the process for work that one rank does for all."""
        return self if self.settings.group is None else replace(self, settings=replace(self.settings, group=None))

    def evaluator(self, length: float, states: Tensor | None = None) -> Evaluator:
        """Gives the scheme and the payoff for runs of this length. They begin at y0, or at these states in turn."""
        problem = self.equation.over(length)
        if states is not None:
            rows = states.to(problem.centre)
            problem = replace(problem, start=Start(rows[rows.isfinite().all(-1)], 0, partial(rows_in_turn, rows)))
        return Evaluator(Scheme(problem, self.noises, self.payoff.statistics), self.payoff, self.settings)

    def wants_many_paths(self, backend: str) -> bool:
        """True on a GPU, and where each step runs some Python, whose time many paths should share."""
        return self.settings.paths.device.type == "cuda" or backend != "fused" or self.equation.needs_torch

    def cost(self, backend: str, mesh: Mesh, paths: float) -> float:
        """Estimates the work of so many paths, in the unit of the budget."""
        steps = mesh.n * (1.0 + costs.OF_TRANSFORMS * self.equation.needs_torch)
        steps *= _OF_A_PASSAGE if self.stops else 1
        steps += costs.OF_A_JUMP * self.jump_rate * mesh.T
        return paths * steps * costs.of_step(backend, self.equation.state.size) + costs.least(backend, steps)
