"""An SDE, checked, and one step of its scheme."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.modules import model_of
from ito_noise._base.types import Function, Scalar
from ito_noise._noise import variance_correction
from ito_noise.compiler.either import stacked
from ito_noise.events import Jumps, Walls, listed
from ito_noise.model.checks import batches, fields
from ito_noise.model.checks.discontinuities import Suspect
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.checks.probe import Checked
from ito_noise.model.methods import choice, heun, own, structure
from ito_noise.model.methods.choice import Needs
from ito_noise.model.methods.euler import EULER
from ito_noise.model.methods.method import Coefficients, Method, Normal, Scale
from ito_noise.model.methods.structure import Structure
from ito_noise.model.noises import Noises
from ito_noise.model.path import jumps, walls
from ito_noise.model.path.jumps import JumpSource
from ito_noise.model.path.statistics import NormalPart, sides_of
from ito_noise.model.path.walls import Boundary
from ito_noise.model.posing import beginning, starts
from ito_noise.model.posing.random_start import StartFunction
from ito_noise.model.processes import Processes
from ito_noise.model.scheme import Statistic
from ito_noise.model.stepper import Stepper
from ito_noise.model.steps import Start, Steps, Track
from ito_noise.paths.philox import Paths
from ito_noise.sde import SDE

_MOST_NAMED = 8  # components in a text
_SUSPICIOUS = 1e12  # times the size of the problem: a state beyond it is examined for a blow-up


class Reach(NamedTuple):
    """How far the drift and the noise would carry each component by T, if they stayed as they are at the start."""

    drift: Tensor
    noise: Tensor


def _reach(coefficients: Coefficients, centre: Tensor, start: Start, T: float) -> Reach:
    """The spread of a random start counts as noise."""
    drift, noise = (size[0].nan_to_num(0, 0) for size in coefficients.sizes(T / 2, centre[None]))
    spread = cast(Tensor, start.value).detach().double().std(0).nan_to_num(0, 0) if start.draw else 0 * noise
    return Reach(drift * T, torch.hypot(noise * math.sqrt(T), spread))


@dataclass(frozen=True)
class Equation:
    state: State
    T: float
    start: Start
    centre: Tensor  # the start of the first path, (d,)
    rows: int | None  # how many paths have a start of their own
    coefficients: Coefficients
    exact: Field | None
    methods: tuple[Method, ...]
    structure: Structure | None = None  # if the methods were fitted to it
    walls: Boundary = Boundary()
    sources: tuple[JumpSource, ...] = ()
    start_function: StartFunction | None = None  # that of a random start
    arguments: Start | None = None  # the rows of the SDE's args
    name = "The SDE"
    has_drift = True
    sequential = True

    @property
    def processes(self) -> Processes:
        return self.coefficients.processes

    @property
    def functions(self) -> list[Checked]:
        of_jumps = [function for source in self.sources for function in source.functions]
        own_steps = [each.function for each in self.methods if each.function]
        return [self.coefficients.drift, self.coefficients.diffusion, *of_jumps, *own_steps]

    @property
    def needs_torch(self) -> bool:
        return self.methods[0].solved_rate is not None

    @property
    def events(self) -> frozenset[str]:
        return frozenset(["jump"] * bool(self.sources) + ["wall"] * bool(self.walls.barriers))

    @property
    def expected_jumps(self) -> list[float]:
        return [each.expected_jumps for each in self.sources]

    @property
    def breaks(self) -> str | None:
        if any(each.reads_state or each.refusal is not None for each in self.sources):
            return "number of jumps"
        if self.start_function and self.start_function.traced.may_jump_anywhere and self._starts_move:
            return "random start"
        return "state under an absorbing wall" if self.walls.absorbing else None

    @property
    def _starts_move(self) -> bool:
        given = [*self._starts, *([self.arguments.value] if self.arguments else [])]
        return any(getattr(x, "requires_grad", False) for x in given)

    @property
    def starts_alike(self) -> bool:
        """True if all paths have one start and the same coefficients."""
        return not (self.rows or self.start.draw or self.arguments)

    @property
    def constants(self) -> object:
        sums = [float(each.detach().sum()) if isinstance(each, Tensor) else each for each in self._starts]
        found = self.processes.description, sums, [each.name for each in self.methods], self.coefficients.stratonovich
        if not self.state.clock.is_plain or self.start.draw or self.arguments:
            rows = self.arguments and cast(Tensor, self.arguments.value).tolist()
            return *found, self.state.clock, self.walls.barriers, self.expected_jumps, rows
        return (
            (*found, self.walls.absorbing, self.walls.reflecting, [x.candidate_rate for x in self.sources])
            if self.events
            else found
        )

    @property
    def _starts(self) -> Sequence[Scalar]:
        return [self.start.value] if isinstance(self.start.value, Tensor) else self.start.value

    @property
    def sample(self) -> Tensor:
        return self.coefficients.drift.sample[1][:, 0]

    @cached_property
    def limit(self) -> Scalar:
        size = sum(x.detach().abs().amax() if isinstance(x, Tensor) else abs(x) for x in self._starts)
        return _SUSPICIOUS * (size if isinstance(size, float) and size else size + self._travel)

    @cached_property
    def reach(self) -> Reach:
        return _reach(self.coefficients, self.centre, self.start, self.T)

    @property
    def _travel(self) -> Tensor:
        return self.reach.drift.sum() + self.reach.noise.sum()

    @property
    def noisy_components(self) -> np.ndarray:
        """Tells for each component whether its diffusion differs from 0 at y0, at any of a few times."""
        sizes = [self.coefficients.sizes(share * self.T, self.centre[None])[1][0] for share in (0, 1 / math.e, 1)]
        return (torch.stack(sizes) != 0).any(0).cpu().numpy()

    def unstable(self, states: Tensor, step: float) -> Tensor:
        """Tells for each of these huge states, (paths, d), whether the steps made it so and not the equation.

        In a unit of time the equation adds 2⟨y, a⟩ + |b|² to the mean of |y|², and Euler's steps add h |a|² more. They
        are to blame if that part is the larger one, and is enough to matter by T; or if the noise of one step exceeds
        the state.
        """
        found = torch.zeros(len(states), dtype=torch.bool, device=states.device)
        if self.is_fitted:
            return found
        states = states.to(self.centre.dtype)
        size = states.double().norm(dim=-1, keepdim=True)
        for share in (0.25, 0.5, 0.75, 1):
            drift = self.coefficients.drift(states.new_full((1, 1), share * self.T), states).detach() / size
            noise = self.coefficients.sizes(share * self.T, states)[1] / size
            true_growth = (2 * drift * states / size + noise.square()).sum(-1)
            found |= ~(step * drift.square().sum(-1) < true_growth.clamp(min=1 / self.T))
            found |= step * noise.square().sum(-1) > 1
        return found

    def blown_up(self, states: Tensor, step: float) -> Tensor:
        """Tells the same of states beyond the limit, which may be ordinary ones if the start is tiny."""
        return self.unstable(states, step) & (states.abs().sum(-1) >= _SUSPICIOUS * self._travel)

    @property
    def takes_fitted_steps(self) -> bool:
        return self.needs_torch or any(each.components for each in self.methods)

    @property
    def is_fitted(self) -> bool:
        """True if every component takes a step that was fitted to its form, which is stable on any mesh."""
        return all(each.components or each.exact for each in self.methods)

    def exact_end(self, T: float, drivers: Tensor) -> Tensor:
        assert self.exact is not None
        w = stacked(self.processes.correlated(drivers.unbind())).to(self.exact.sample[1].dtype)
        return self.exact(w.new_full((1, 1), T), w).T.double()

    def over(self, T: float) -> "Equation":
        """Gives the equation for another horizon, without checking its functions again."""
        scale = T / self.T
        sources = tuple(
            replace(x, expected_jumps=x.expected_jumps * scale, expected_candidates=x.candidate_rate * T)
            for x in self.sources
        )
        return replace(self, T=T, sources=sources)

    def without_exact(self) -> "Equation":
        return replace(self, exact=None)

    def suspects(self) -> list[Suspect]:
        values = (each.all(*each.sample)[0] for each in self.functions)
        moves = self._starts_move or self.processes.needs_gradient or any(x.requires_grad for x in values)
        return [Suspect.on_its_sample(each, [1] * moves) for each in self.functions]

    def method_of(self, component: int) -> Method:
        block = self._block_of(component)
        return next(each for each in self.methods if block in (each.components or [block]))

    def _block_of(self, component: int) -> int:
        return int(self.structure.blocks.of_component[component]) if self.structure else component

    def joined_by(self, method: Method) -> Sequence[int]:
        """Lists the components that one step of the method mixes, beyond what their coefficients do."""
        if method.solved_rate is not None:
            return range(self.state.size)
        if self.structure is None or method.components is None or len(method.components) == 1:
            return []
        return self.structure.blocks.components(method.components)

    def normal_part(self, component: int) -> tuple[Scale, Normal]:
        method = self.method_of(component)
        return ("plain", None) if self.events else (method.scale, method.normal)

    def is_exact(self, statistics: Sequence[Statistic]) -> bool:
        within, size = [each for each in statistics if not isinstance(each, NormalPart)], self.state.size
        components = {each.component for each in within} | {each.component for each in self.walls.barriers}
        bridged = all(k is not None and self.method_of(k).bridged for k in components) and len(components) <= 1
        # One step draws one thing from its bridge rightly, and a wall changes what the others would draw.
        drawn = {
            (k, sign, x if isinstance(x, int | float) else id(x))
            for k, sign, x in [*sides_of(within), *self.walls.sides]
        }
        alone = len(drawn) <= 1 and not (self.walls.reflecting and within) and not (self.walls.absorbing and size > 1)
        if not (all(each.exact for each in self.methods) and bridged and alone):
            return False
        relied_on = self.structure.relied_on if self.structure else ()
        if self.start.draw and relied_on:  # It may be negative where the form needs it to be positive.
            return False
        return all(
            not components
            and each.commutes(self.method_of(k), k, size)
            and not (each.moves(k) and self._block_of(k) in relied_on)
            for each in self.sources
            for k in range(size)
        )

    @property
    def steps_in_words(self) -> str:
        """The text that tells which component takes which step."""
        if len({each.name for each in self.methods}) == 1:
            return self.methods[0].name
        stepped_by: dict[str, list[int]] = {}
        for k in range(self.state.size):
            stepped_by.setdefault(self.method_of(k).name, []).append(k)
        return "; ".join(f"{_in_words(listed)}: {name}" for name, listed in stepped_by.items())

    def fitted(self, needs: Needs) -> "Equation":
        """Returns the equation with the methods that suit it, if any suit it better than its own."""
        coefficients = self.coefficients
        form = structure.read(coefficients, starts.outermost(self.start.value, self.centre, -1), self.T)
        needs = needs._replace(between_nodes=needs.between_nodes or bool(self.events))
        methods = choice.fitted_methods(form, coefficients, self.centre, self.T, needs)
        if not methods or (methods[0] is heun.FOR_ADDITIVE_NOISE and self.methods[0].own_times):
            return replace(self, structure=form)
        if form and all(each.components for each in methods):
            is_complete = sum(len(each.components or ()) for each in methods) == len(form.forms)
            methods += [] if is_complete else [choice.named_method("euler", coefficients.stratonovich)]
        if needs.law_only:
            coefficients = replace(coefficients, processes=self.processes.by_principal_components())
        return replace(self, coefficients=coefficients, methods=tuple(methods), structure=form)

    def require_plain_variance(self) -> None:
        if self.methods != (EULER,):
            raise variance_correction.refusal(
                f"it knows that variance only for method='euler' and Itô's integral, and not for {self.steps_in_words}"
            )
        is_independent = len(self.coefficients.diffusion.shape) == 1 and self.processes.factor is None
        if self.state.size > 1 and not is_independent:
            raise variance_correction.refusal(
                "it rounds each component by itself, which would lose the correlation that a diffusion matrix or "
                "correlation= gives them"
            )

    def walk(self, steps: Steps, noises: Noises, statistics: Sequence[Statistic]) -> list[Track]:
        row = None if steps.first_path is None else (steps.first_path - self.start.first_path) * bool(self.rows)
        drift, diffusion = (
            batches.from_path(each, row) for each in (self.coefficients.drift, self.coefficients.diffusion)
        )
        coefficients = replace(self.coefficients, drift=drift, diffusion=diffusion)
        arguments = [self.arguments] if self.arguments else []
        parts = self.methods, self.structure, noises, statistics, steps, self.walls, self.sources, self.start, arguments
        return Stepper(coefficients, *parts).tracks()


def _in_words(components: Sequence[int]) -> str:
    if len(components) <= _MOST_NAMED:
        return f"component {', '.join(map(str, components))}"
    return f"{len(components):,} components from {components[0]} on"


def _own_method(sde: SDE, coefficients: Coefficients, T: float, ours: bool) -> Method:
    """Returns the method that the user has asked for. If the choice is ours, Euler's replaces one that cannot serve."""
    euler = choice.named_method("euler", coefficients.stratonovich)
    if not isinstance(sde.method, str):
        return euler if ours else own.method(sde.method, coefficients, T)
    method = euler if ours and sde.method == "heun" else choice.named_method(sde.method, coefficients.stratonovich)
    try:
        if method.require:
            method.require(coefficients, T)
    except InputError:
        if not ours:
            raise
        return euler
    return method


def _drawn_start(function: StartFunction, drivers: int, given: Sequence[Walls], paths: Paths) -> Tensor:
    rows = function(paths, drivers)
    if given:  # This raises an error if some path starts beyond a wall.
        walls.build_boundary(given, *rows.detach().aminmax(dim=0))
    return rows


def from_sde(sde: SDE, T: float, paths: Paths, ours: bool = False) -> Equation:
    """ours: only the limit is wanted, so that any method will do. The caller then asks for it to be `fitted`."""
    begun = beginning.checked(sde, paths)
    state, start, centre, rows = begun.state, begun.start, begun.centre, begun.rows
    stratonovich = sde.calculus == "stratonovich"
    own_times = isinstance(sde.method, str) and choice.named_method(sde.method, stratonovich).own_times
    sample = fields.sample_states(centre, T, 1)
    for_drift = fields.sample_states(centre, T, 3) if own_times else sample

    def field(function: Function, role: str, sample: Sequence[Tensor]) -> Field:
        if (model := model_of(function)) is None:
            return fields.check_field(
                function, role, state, sample, state.size, role == "diffusion", arguments=begun.arguments
            )
        batch = cast(Tensor, start.value).detach() if rows else model.extended(model.batch).to(centre)
        return batches.check_batched_field(
            function, role, batch, bool(rows), sample, T, role == "diffusion", state.clock
        )

    drift = replace(field(sde.drift, "drift", for_drift), sign=state.clock.sign)
    diffusion = field(sde.diffusion, "diffusion", sample)
    processes = Processes.from_arguments(sde.correlation, (), T, count := diffusion.shape[-1])
    if (size := processes.channels) != count:
        raise InputError(f"correlation is {size} × {size}, but the diffusion uses {count} Wiener processes.")
    coefficients = Coefficients(drift, diffusion, processes, stratonovich)
    fits = ours or sde.method == "auto"
    if fits:
        coefficients = _sampled_near_the_start(coefficients, centre, start, T)
    method = _own_method(sde, coefficients, T, ours)
    exact = None if sde.exact is None else _exact(sde.exact, state, centre.new_zeros(count), T)
    given = listed("walls", sde.walls, Walls)
    extremes = (starts.outermost(start.value, centre, sign) for sign in (-1, 1))
    boundary = walls.build_boundary(given, *extremes) if given else Boundary()
    sources = tuple(jumps.build_source(each, state, centre, T, fits) for each in listed("jumps", sde.jumps, Jumps))
    if begun.function:
        start = replace(start, draw=partial(_drawn_start, begun.function, len(processes.drivers), given))
    parts = coefficients, exact, (method,), None, boundary, sources, begun.function, begun.rows_of_arguments
    equation = Equation(state, T, start, centre, rows, *parts)
    return equation.fitted(Needs()) if fits and not ours else equation


def _sampled_near_the_start(coefficients: Coefficients, centre: Tensor, start: Start, T: float) -> Coefficients:
    """Gives the functions sample states that a path is likely to reach, whatever the units and the origin.

    The choice of the steps and of the mesh is made on these states.
    """
    drift, noise = _reach(coefficients, centre, start, T)
    reach = torch.where(noise > 0, noise, drift)
    t, states = fields.sample_states(centre, T, 1, reach.to(centre.dtype))
    moved = [
        each if len(each.sample[0].flatten()) > 1 else replace(each, sample=[t, states])
        for each in (coefficients.drift, coefficients.diffusion)
    ]
    return replace(coefficients, drift=moved[0], diffusion=moved[1])


def _exact(function: Function, state: State, origin: Tensor, T: float) -> Field:
    """In float64, unless it holds tensors that forbid that."""
    drivers = State(len(origin), "tensor" if state.form == "tensor" else "tuple", state.axes, state.clock)
    ends = fields.sample_states(origin, math.sqrt(T), 1)
    try:
        return fields.check_field(function, "exact solution", drivers, [x.double() for x in ends], state.size)
    except (InputError, RuntimeError):
        return fields.check_field(function, "exact solution", drivers, ends, state.size)
