"""Which method steps which component. docs/equations.md has the rules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ito_noise.compiler import algebra
from ito_noise.compiler.algebra import TIME
from ito_noise.compiler.either import columns
from ito_noise.model.checks import stiffness
from ito_noise.model.methods import euler, linearised, logarithmic, square_root
from ito_noise.model.methods.euler import EULER
from ito_noise.model.methods.heun import EULER_HEUN
from ito_noise.model.methods.method import Coefficients, Method, Move, Step
from ito_noise.model.methods.milstein import MILSTEIN
from ito_noise.model.methods.randomized_euler import RANDOMIZED_EULER
from ito_noise.model.methods.structure import Form, Structure
from ito_noise.model.noises import Noises

_NAMED = {"auto": EULER, "euler": EULER, "randomized_euler": RANDOMIZED_EULER, "milstein": MILSTEIN}


def named_method(name: str, stratonovich: bool) -> Method:
    return EULER_HEUN if _NAMED[name] is EULER and stratonovich else _NAMED[name]


def _groups(forms: Sequence[Form]) -> list[list[Form]]:
    """Those that their drifts couple."""
    groups: list[list[Form]] = []
    for form in forms:
        linked = [
            group for group in groups
            if any(each.k in algebra.inputs(form.drift) or form.k in algebra.inputs(each.drift) for each in group)
        ]  # fmt: skip
        groups = [group for group in groups if group not in linked] + [[*(x for group in linked for x in group), form]]
    return groups


def _linearised(group: list[Form], structure: Structure, equation: Coefficients, T: float) -> list[Method]:
    """For components that are linear, steep or stiff."""
    if equation.stratonovich and any(each.diffusion_reads - {TIME} for each in group):
        return []
    own = [each.k for each in group]
    if not any(algebra.inputs(each.drift) & set(own) for each in group):
        return []
    linear, states = all(each.linear for each in group), equation.drift.sample[1][:, 0]
    times = (0.1, 0.5, 0.9) if any(TIME in each.reads for each in group) else (0,)
    known = len(group) == 1 and (linear or group[0].steep)
    pull = 0 if known else T * max(stiffness.rate(equation.drift, share * T, states, own) for share in times)
    if not (linear or any(each.steep for each in group) or pull > stiffness.STIFF):
        return []
    # A system's matrix exponential costs a hundred of Euler's steps, so a steep drift alone does not earn it.
    if 1 < len(group) <= linearised.MOST_COUPLED and (linear or pull > stiffness.STIFF):
        return [linearised.coupled(group, pull if linear else 16 * pull)]  # elsewhere it may be stiffer
    if len(group) > 1:
        return [linearised.alone(each, [each.k], False) for each in group if pull > stiffness.STIFF or each.steep]
    (form,), rho = group, equation.processes.correlation
    lone = [each.k for each in structure.forms if algebra.only(each.drift, (each.k, TIME))]
    apart = all(
        rho(i, j) is None
        for each in structure.forms
        if each is not form
        for i in form.diffusion
        for j in each.diffusion
    )
    return [linearised.alone(form, lone if form.k in lone else own, linear and apart and form.reads == {form.k})]


def fitted_methods(structure: Structure, equation: Coefficients, T: float) -> list[Method]:
    """For the components that have a step of their own."""
    methods, rest = [], []
    read = {k for form in structure.forms for k in algebra.inputs(form.drift) if k != form.k}
    for form in structure.forms:
        itos = not equation.stratonovich or form.diffusion_reads <= {form.k, TIME}
        driven = form.reads & structure.roots.keys() and logarithmic.roots_of(structure, form) is not None
        loose = form.k not in form.reads and (driven or (form.reads <= {TIME} and form.k not in read))
        if form.k in structure.roots:
            methods.append(square_root.method(structure, form.k))
        elif itos and ((form.proportional and (form.diffusion or form.k not in read)) or loose):
            methods.append(logarithmic.method(structure, form))
        else:
            rest.append(form)
    return methods + [method for group in _groups(rest) for method in _linearised(group, structure, equation, T)]


def moves(methods: Sequence[Method], step: Step, positive: Sequence[int]) -> list[Move]:
    """Of each component. A method that names no components comes last, and takes those that are left. While one of
    `positive` is negative, as noise or a jump may make it, the forms do not hold and the step is Euler's."""
    found: dict[int, Move] = {}
    exact = step if step.noises.scale_coefficients else replace(step, noises=Noises())
    for method in methods:
        if method.components is None:
            found = {k: Move(x) for k, x in enumerate(columns(cast(Tensor, method.change(step))))} | found
            continue
        for k, move in zip(method.components, method.change(exact if method.reads_form else step), strict=True):
            found[k] = cast(Move, move)
            if method.reads_form and exact is not step:  # what the noise adds takes Euler's step
                added = step.once("added", lambda: columns(euler.change(step) - euler.change(exact)))
                found[k] = Move(found[k].change + added[k])
    if positive:
        outside = step.total((step.parts[k] < 0) * 1.0 for k in positive) > 0
        for k, plain in enumerate(
            columns(cast(Tensor, named_method("euler", step.equation.stratonovich).change(step)))
        ):
            change, value, variance, *_ = found[k]
            value = None if value is None else torch.where(outside, step.parts[k] + plain, value)
            found[k] = Move(torch.where(outside, plain, change), value, variance)
    return [found[k] for k in sorted(found)]
