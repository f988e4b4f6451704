"""The logarithmic (log-Euler) step serves dY = Y (μ dt + σ dW) with Y′ = Y exp((μ − σ²/2) h + σ ΔW).

For dY = μ dt + σ dW, where μ and σ do not depend on Y, the same code takes the normal step Y′ = Y + μ h + σ ΔW.

Where σ is c √V for a square-root diffusion V, as in Heston's model, V is replaced by its average over the step. The
part of ∫ σ dW that is correlated with V's own Wiener process is then taken from V's step. That decomposition is from
M. Broadie and Ö. Kaya, Exact simulation of stochastic volatility and other affine jump diffusion processes (2006).

Where μ depends on Y, the equation of log Y is linearised as in `linearised`.
"""

from functools import partial

import torch
from torch import Tensor

from ito_noise.compiler.either import slope
from ito_noise.compiler.passes import algebra
from ito_noise.compiler.passes.algebra import TIME
from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods import linearised, square_root
from ito_noise.model.methods.method import Method, Move, Normal, Step
from ito_noise.model.methods.numerics import exprel, underflow_guard
from ito_noise.model.methods.structure import Form, Structure


def driving_roots(structure: Structure, form: Form) -> dict[int, int] | None:
    """Maps each process j to the square-root diffusion V for which b_kj = c √V, if there is one.

    The result is None if a square-root diffusion enters the component's diffusion in any other way.
    """
    root_of_process = {}
    for j, entry in form.diffusion.items():
        roots = [k for k in structure.roots if k in algebra.inputs(entry)]
        if not roots:
            continue
        if len(roots) > 1 or algebra.powers(entry, roots[0]) != {0.5}:
            return None
        root_of_process[j] = roots[0]
    return root_of_process


def _proportional_at_one(structure: Structure, form: Form) -> dict[int, float]:
    """Sets a proportional component to 1, where its coefficients Y μ and Y σ show the rates μ and σ.

    If it reads no other proportional component, those are set to 1 too, so that all can share one call of a function.
    """
    others = {other.k: 1.0 for other in structure.forms if other.proportional and other is not form}
    replaced = {} if form.reads & others.keys() else others
    if form.proportional:
        replaced[form.k] = 1.0
    return replaced


def _noise(structure: Structure, form: Form, step: Step) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns ∫ σ dW and its variance, and then its normal part and the variance of that.

    The normal part is what remains after the projection on each driving square-root diffusion's process N is removed.
    """
    root_of_process = driving_roots(structure, form) or {}
    replaced = _proportional_at_one(structure, form)
    if root_of_process:
        replaced |= square_root.roots_at_one(structure)
    factors = step.diffusion_row(step.at_midpoint("diffusion", replaced), form.k, form.diffusion)

    # σ_j is c_j times the root of V's time average where V drives process j, and c_j elsewhere.
    roots = {k: square_root.shared_step(structure, k, step) for k in root_of_process.values()}
    volatilities = {k: (root.time_average + underflow_guard(root.time_average)).sqrt() for k, root in roots.items()}
    sigma = {j: c * volatilities[root_of_process[j]] if j in root_of_process else c for j, c in factors.items()}
    normal_part = step.weighted_increment(sigma)
    variance_rate = step.covariance(sigma, sigma)

    # The projection on N is replaced by the same multiple of ∫ √V dN. In Heston's model that multiple is ρ.
    normal_variance_rate = variance_rate
    correlated_parts = []
    for k, root in roots.items():
        driven_factors = {j: c for j, c in factors.items() if root_of_process.get(j) == k}
        projection = step.covariance(driven_factors, root.weights)
        normal_part = normal_part - projection * volatilities[k] * root.increment
        normal_variance_rate = normal_variance_rate - projection * projection * root.time_average
        correlated_parts.append(projection * root.integral)

    integral = sum(correlated_parts, normal_part)
    variance = variance_rate * step.dt
    normal_variance = normal_variance_rate.relu() * step.dt
    return integral, variance, normal_part, normal_variance


def _linearised_rate(form: Form, step: Step) -> tuple[Tensor, Tensor]:
    """Returns μ = a / Y, and z = h ∂μ/∂log Y = h (∂a/∂Y − a / Y)."""
    own = step.components[form.k]
    y = torch.where(own == 0, underflow_guard(step.y) ** 0.5, own)
    state = step.state_with({form.k: y})
    unit = step.direction([form.k])
    mu = step.blocks.split(step.drift(step.midpoint, state))[form.k] / y

    exact = partial(step.equation.drift, step.midpoint)
    derivative = step.blocks.split(slope(exact, state, unit, step.equation.drift.traced.has_parameters))[form.k]
    noiseless_mu = step.blocks.split(exact(state))[form.k] / y
    z = (derivative - noiseless_mu) * step.dt
    return mu, linearised.limit_exponent(z)


def _move(structure: Structure, form: Form, step: Step) -> Move:
    integral, variance, normal_part, normal_variance = _noise(structure, form, step)
    ito_correction = 0.5 * variance if form.proportional and not step.equation.stratonovich else 0.0

    # The increment is that of log Y for a proportional component, and otherwise that of Y.
    if form.steep:
        mu, z = _linearised_rate(form, step)
        variance_factor = exprel(2 * z)
        increment = (mu * step.dt - ito_correction) * exprel(z) + integral * variance_factor.sqrt()
        normal_part = normal_part * variance_factor.sqrt()
        normal_variance = normal_variance * variance_factor
    else:
        roots_in_drift = [k for k in structure.roots if k in algebra.inputs(form.drift)]
        averages = {k: square_root.shared_step(structure, k, step).time_average for k in roots_in_drift}
        mu = step.at_midpoint("drift", _proportional_at_one(structure, form) | averages)[form.k]
        increment = mu * step.dt - ito_correction + integral

    move = Move(increment, variance=variance, normal_part=normal_part, normal_variance=normal_variance)
    if not form.proportional:
        return move
    y = step.components[form.k]
    return move._replace(change=y * increment.expm1(), value=y * increment.exp(), log_change=increment)


def _normal_steps(structure: Structure, form: Form) -> Normal:
    """Tells which steps have normal parts that add up to a normal variable, given everything else."""
    root_of_process = driving_roots(structure, form) or {}
    roots = form.reads & structure.roots.keys()
    if len(roots) > 1 or (roots and len(root_of_process) < len(form.diffusion)):
        return None  # Some of the normal part may still be correlated with a square-root diffusion.
    if form.reads <= {form.k, TIME, *roots} and not form.steep:
        return "all"
    return "last"


def method(structure: Structure, form: Form) -> Method:
    name = "a step in the logarithm" if form.proportional else "a normal step"
    if form.reads & structure.roots.keys():
        name += ", matched to the square root"
    has_constant_rates = form.reads <= {form.k} and not form.steep
    return Method(
        name,
        lambda step: [_move(structure, form, step)],
        strong_order=0.5,
        weak_order=1,
        components=(form.k,),
        scale="log" if form.proportional else "plain",
        reads_form=True,
        normal=_normal_steps(structure, form),
        exact=has_constant_rates,
        bridged=has_constant_rates,
        continuous_if=Continuity.LIPSCHITZ,
    )
