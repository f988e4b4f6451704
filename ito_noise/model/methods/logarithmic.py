"""For dY = Y (μ dt + σ dW): Y′ = Y exp((μ − σ²/2) h + σ ΔW). Without the factor Y, the same step of Y itself.

Where σ is c √V for a square-root diffusion V, the step takes V's mean over the step, and the part of ∫ √V dW that
goes with V's own process from V's step (Broadie and Kaya, 2006). Where μ depends on Y, log Y is linearised.
"""

from functools import partial

import torch
from torch import Tensor

from ito_noise.compiler import algebra
from ito_noise.compiler.algebra import TIME
from ito_noise.compiler.either import columns, joined, slope
from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods import linearised, square_root
from ito_noise.model.methods.method import Method, Move, Normal, Step, exprel, underflow_guard
from ito_noise.model.methods.structure import Form, Structure


def roots_of(structure: Structure, form: Form) -> dict[int, int] | None:
    """For each process, the component whose root is a factor of its load. None if roots enter in another way."""
    found = {}
    for j, load in form.diffusion.items():
        if inside := [k for k in structure.roots if k in algebra.inputs(load)]:
            if len(inside) > 1 or algebra.powers(load, inside[0]) != {0.5}:
                return None
            found[j] = inside[0]
    return found


def _units(structure: Structure, form: Form) -> dict[int, float]:
    """The proportional components that may be set to 1, so that many can share one call of the functions."""
    others = {each.k: 1.0 for each in structure.forms if each.proportional and each is not form}
    return ({} if form.reads & others.keys() else others) | ({form.k: 1.0} if form.proportional else {})


def _noise(structure: Structure, form: Form, step: Step) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """∫ σ dW and its variance; and the same without what goes with the roots."""
    driven = roots_of(structure, form) or {}
    changed = _units(structure, form) | (square_root.at_one(structure) if driven else {})
    factors = step.row(step.at("diffusion", changed), form.k, form.diffusion)
    roots = {k: square_root.root(structure, k, step) for k in driven.values()}
    sizes = {k: (each.mean + underflow_guard(each.mean)).sqrt() for k, each in roots.items()}
    loads = {j: x * sizes[driven[j]] if j in driven else x for j, x in factors.items()}
    kick, rate = step.weighted_increment(loads), step.covariance(loads, loads)
    free, free_rate, bound = kick, rate, list[Tensor]()
    for k, each in roots.items():
        share = step.covariance({j: x for j, x in factors.items() if driven.get(j) == k}, each.direction)
        free, free_rate = free - share * sizes[k] * each.increment, free_rate - share * share * each.mean
        bound.append(share * each.integral)
    return sum(bound, free), rate * step.dt, free, free_rate.relu() * step.dt


def _own_rate(form: Form, step: Step) -> tuple[Tensor, Tensor]:
    """μ, and h times its derivative in log Y."""
    y = torch.where(step.parts[form.k] == 0, underflow_guard(step.y) ** 0.5, step.parts[form.k])
    state = joined([y if k == form.k else x for k, x in enumerate(step.parts)])
    unit = joined([torch.full_like(x, k == form.k) for k, x in enumerate(step.parts)])
    rate = columns(step.drift(step.middle, state))[form.k] / y
    exact, learns = partial(step.equation.drift, step.middle), step.equation.drift.transcript.gradients
    rise = columns(slope(exact, state, unit, learns))[form.k]
    return rate, linearised.bounded((rise - columns(exact(state))[form.k] / y) * step.dt)


def _move(structure: Structure, form: Form, step: Step) -> Move:
    kick, variance, free, free_variance = _noise(structure, form, step)
    ito = 0.5 * variance if form.proportional and not step.equation.stratonovich else 0.0
    if form.steep:
        rate, z = _own_rate(form, step)
        spread = exprel(2 * z)
        x = (rate * step.dt - ito) * exprel(z) + kick * spread.sqrt()
        free, free_variance = free * spread.sqrt(), free_variance * spread
    else:
        means = {
            k: square_root.root(structure, k, step).mean for k in structure.roots if k in algebra.inputs(form.drift)
        }
        x = step.at("drift", _units(structure, form) | means)[form.k] * step.dt - ito + kick
    if not form.proportional:
        return Move(x, None, variance, free, free_variance)
    return Move(step.parts[form.k] * x.expm1(), step.parts[form.k] * x.exp(), variance, free, free_variance, x)


def _normal(structure: Structure, form: Form) -> Normal:
    driven, roots = roots_of(structure, form) or {}, form.reads & structure.roots.keys()
    if roots and (len(roots) > 1 or len(driven) < len(form.diffusion)):  # some of its kick then goes with a root
        return None
    return "all" if form.reads <= {form.k, TIME, *roots} and not form.steep else "last"


def method(structure: Structure, form: Form) -> Method:
    name = "a step in the logarithm" if form.proportional else "a normal step"
    name += ", matched to the square root" * bool(form.reads & structure.roots.keys())
    exact = form.reads <= {form.k} and not form.steep and TIME not in form.reads
    return Method(
        name, lambda step: [_move(structure, form, step)], 0.5, 1, (form.k,),
        scale="log" if form.proportional else "plain", reads_form=True,
        normal=_normal(structure, form), exact=exact, bridged=exact, continuous_if=Continuity.LIPSCHITZ,
    )  # fmt: skip
