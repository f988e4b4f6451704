"""This module chooses a method for each component, and joins their moves. docs/methods.md has the rules."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise.compiler.passes import algebra
from ito_noise.compiler.passes.algebra import OTHERS, TIME
from ito_noise.model.checks import discontinuities, stiffness
from ito_noise.model.methods import euler, exponential, heun, linearised, logarithmic, square_root
from ito_noise.model.methods.euler import EULER, RANDOMIZED_EULER
from ito_noise.model.methods.method import Coefficients, Method, Move, Step
from ito_noise.model.methods.milstein import MILSTEIN
from ito_noise.model.methods.structure import Form, Structure
from ito_noise.model.noises import Noises

_NAMED = {"auto": EULER, "euler": EULER, "randomized_euler": RANDOMIZED_EULER, "milstein": MILSTEIN, "heun": heun.HEUN}
_FEW_COMPONENTS = 8  # A payoff of a larger state is rarely one that the last step could smooth.


class Needs(NamedTuple):
    """What the choice of a method must know of how its paths will be used."""

    law_only: bool = False  # No path is shown, and none is compared with that of another equation.
    between_nodes: bool = False  # A statistic, a wall or a jump needs short steps, even if a long one is exact.
    smoothing: bool = False  # The payoff or its derivative jumps, so that a last step that is normal is worth more.
    stationary: bool = False  # Only the stationary law is wanted, and no wall or jump has a part in it.


def named_method(name: str, stratonovich: bool) -> Method:
    method = _NAMED[name]
    return heun.EULER_HEUN if method is EULER and stratonovich else method


def _are_coupled(one: Form, other: Form) -> bool:
    return other.k in algebra.inputs(one.drift) or one.k in algebra.inputs(other.drift)


def _coupled_groups(forms: Sequence[Form]) -> list[list[Form]]:
    """Splits the components into groups, so that no drift in one group reads a component of another."""
    groups: list[list[Form]] = []
    for form in forms:
        linked = [group for group in groups if any(_are_coupled(form, member) for member in group)]
        merged = [member for group in linked for member in group]
        groups = [group for group in groups if group not in linked]
        groups.append([*merged, form])
    return groups


def _is_large(group: Sequence[Form], structure: Structure) -> bool:
    """True if the drifts of the group couple more components than local linearisation takes together."""
    if structure.blocks.are_singles:
        return len(group) > linearised.MOST_COUPLED
    return len(group) > 1 or OTHERS in algebra.inputs(group[0].drift)


def _group_stiffness(group: Sequence[Form], structure: Structure, equation: Coefficients, T: float) -> float:
    """Estimates ‖J‖ T on the sample states, where J is the Jacobian of the group's drift."""
    components = structure.blocks.components([form.k for form in group])
    states = equation.drift.sample[1][:, 0]
    shares = (0.1, 0.5, 0.9) if any(TIME in form.reads for form in group) else (0,)
    return T * max(stiffness.rate(equation.drift, share * T, states, components) for share in shares)


def _has_independent_noise(form: Form, structure: Structure, equation: Coefficients) -> bool:
    """True if the processes that drive this component are uncorrelated with those that drive any other."""
    if not structure.blocks.are_singles:
        return not form.diffusion or (len(equation.diffusion.shape) == 1 and equation.processes.factor is None)
    others = {j for other in structure.forms if other is not form for j in other.diffusion}
    return all(equation.processes.correlation(i, j) is None for i in form.diffusion for j in others)


def _linearise_single(form: Form, structure: Structure, equation: Coefficients, T: float) -> list[Method]:
    if not (form.linear or form.steep or _group_stiffness([form], structure, equation, T) > stiffness.STIFF):
        return []
    uncoupled = [other.k for other in structure.forms if algebra.only(other.drift, (other.k, TIME))]
    varied = uncoupled if form.k in uncoupled else [form.k]
    exact = form.linear and form.reads == {form.k} and _has_independent_noise(form, structure, equation)
    return [linearised.scalar_method(form, varied, exact)]


def _linearise_system(group: Sequence[Form], structure: Structure, equation: Coefficients, T: float) -> list[Method]:
    group_stiffness = _group_stiffness(group, structure, equation, T)
    is_stiff = group_stiffness > stiffness.STIFF
    # A system's matrix exponential costs a hundred of Euler's steps, so a steep drift alone does not earn it.
    if len(group) <= linearised.MOST_COUPLED:
        if all(form.linear for form in group):
            return [linearised.system_method(group, group_stiffness)]
        if is_stiff:  # A nonlinear drift may be stiffer away from the sample states.
            return [linearised.system_method(group, 16 * group_stiffness)]
    return [linearised.scalar_method(form, [form.k], exact=False) for form in group if is_stiff or form.steep]


def _linearise(group: Sequence[Form], structure: Structure, equation: Coefficients, T: float) -> list[Method]:
    """Returns the methods for those components of a coupled group that are linear, steep or stiff."""
    noise_is_additive = all(form.diffusion_reads <= {TIME} for form in group)
    if equation.stratonovich and not noise_is_additive:
        return []
    components = {form.k for form in group}
    if not any(algebra.inputs(form.drift) & components for form in group):
        return []
    if not structure.blocks.are_singles and _is_large(group, structure):
        return []
    if len(group) == 1:
        return _linearise_single(group[0], structure, equation, T)
    return _linearise_system(group, structure, equation, T)


def _suits_logarithmic(form: Form, structure: Structure, stratonovich: bool, feeds_a_drift: bool) -> bool:
    """True if the component should take the step in its logarithm, or the normal step that shares its code."""
    if stratonovich and not form.diffusion_reads <= {form.k, TIME}:
        return False
    if form.proportional and (form.diffusion or not feeds_a_drift):
        return True
    if form.k in form.reads:
        return False
    if form.reads & structure.roots.keys():
        return logarithmic.driving_roots(structure, form) is not None
    return form.reads <= {TIME} and not feeds_a_drift


def _by_form(structure: Structure, equation: Coefficients, T: float) -> list[Method]:
    """Returns the methods for those components whose form has a step of its own."""
    read_by_other_drifts = {k for form in structure.forms for k in algebra.inputs(form.drift) if k != form.k}
    methods = []
    remaining = []
    for form in structure.forms:
        if form.k in structure.roots:
            methods.append(square_root.method(structure, form.k))
        elif _suits_logarithmic(form, structure, equation.stratonovich, form.k in read_by_other_drifts):
            methods.append(logarithmic.method(structure, form))
        else:
            remaining.append(form)
    for group in _coupled_groups(remaining):
        methods += _linearise(group, structure, equation, T)
    return methods


def _exponential(
    structure: Structure | None, equation: Coefficients, centre: Tensor, T: float, needs: Needs
) -> Method | None:
    """Returns an exponential integrator for the whole state, if no step of single components would do as well."""
    is_coupled = structure is None or any(_is_large(group, structure) for group in _coupled_groups(structure.forms))
    if len(centre) > linearised.MOST_COUPLED and is_coupled:
        return exponential.method(equation, centre, T, needs.between_nodes, needs.law_only, needs.stationary)
    # Local linearisation has the right law here too, but only the search can show that.
    one_step_will_do = not (needs.between_nodes or needs.smoothing)
    if equation.drift.traced.degree <= 1 and one_step_will_do and (needs.law_only or len(centre) > _FEW_COMPONENTS):
        method = exponential.method(equation, centre, T, False, needs.law_only)
        return method if method and method.exact else None
    return None


def fitted_methods(
    structure: Structure | None, equation: Coefficients, centre: Tensor, T: float, needs: Needs
) -> list[Method]:
    """Returns the methods that suit the equation better than Euler's step does, which takes any other component."""
    methods = _by_form(structure, equation, T) if structure else []
    if structure and len(methods) == len(structure.forms) and all(each.exact for each in methods):
        return methods
    if for_all := _exponential(structure, equation, centre, T, needs):
        return [for_all]
    if methods or not equation.is_additive or discontinuities.may_jump_in(equation.drift, [1]):
        return methods
    return [] if needs.smoothing and len(centre) <= _FEW_COMPONENTS else [heun.FOR_ADDITIVE_NOISE]


def _component_changes(method: Method, step: Step) -> list[Tensor]:
    """Returns Y′ − Y for each component, by a method that steps the whole state."""
    return step.blocks.split(cast(Tensor, method.change(step)))


def _fitted_moves(method: Method, step: Step, noiseless: Step) -> Sequence[Move]:
    """Returns the moves of a method that names its components.

    A noise that does not merely scale the coefficients destroys their form. A method that relies on the form then
    takes the noiseless step, and what the noise adds takes Euler's step.
    """
    if not method.reads_form or step.noises.scale_coefficients:
        return cast(Sequence[Move], method.change(step))
    noiseless_moves = cast(Sequence[Move], method.change(noiseless))
    added = step.cached("added by noise", lambda: step.blocks.split(euler.change(step) - euler.change(noiseless)))
    return [Move(move.change + added[k]) for k, move in zip(method.components or (), noiseless_moves, strict=True)]


def _euler_where_negative(fitted: Sequence[Move], step: Step, nonnegative: Sequence[int]) -> list[Move]:
    """Replaces the moves by Euler's on each path where one of the `nonnegative` components is below zero."""
    is_negative = reduce(torch.logical_or, ((step.components[k] < 0).any(-1, keepdim=True) for k in nonnegative))
    euler_changes = _component_changes(named_method("euler", step.equation.stratonovich), step)
    replaced = []
    for move, y, euler_change in zip(fitted, step.components, euler_changes, strict=True):
        value = None if move.value is None else torch.where(is_negative, y + euler_change, move.value)
        change = torch.where(is_negative, euler_change, move.change)
        replaced.append(Move(change, value=value, variance=move.variance))
    return replaced


def moves(methods: Sequence[Method], step: Step, nonnegative: Sequence[int]) -> list[Move]:
    """Returns the move of each component. A method that names no components comes last, and takes those that are left.

    The forms do not hold where a noise or a jump has taken one of the `nonnegative` components below zero.
    """
    noiseless = replace(step, noises=Noises())
    by_component: dict[int, Move] = {}
    for method in methods:
        if method.components is None:
            for k, change in enumerate(_component_changes(method, step)):
                by_component.setdefault(k, Move(change))
        else:
            by_component.update(zip(method.components, _fitted_moves(method, step, noiseless), strict=True))
    ordered = [by_component[k] for k in sorted(by_component)]
    return _euler_where_negative(ordered, step, nonnegative) if nonnegative else ordered
