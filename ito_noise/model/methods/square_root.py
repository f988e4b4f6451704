"""The quadratic-exponential (QE) step serves the square-root diffusion dV = (α + β V) dt + ξ √V dN.

N is a standard Wiener process. The step draws a V′ that is never negative and has the true conditional mean m and
variance s². With ψ = s² / m², V′ is the scaled square of a normal if ψ is small, and otherwise zero or exponential.
Unlike the paper, we set a small part of m aside as certain, and apply the scheme to the rest.

L. Andersen, Simple and efficient simulation of the Heston stochastic volatility model (2008).
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.model.methods.method import Method, Move, Step
from ito_noise.model.methods.numerics import exprel, underflow_guard
from ito_noise.model.methods.structure import Structure

_CRITICAL_ROOT_PSI = 1.5**0.5  # Andersen switches between the two laws at ψ = 1.5.
# This share of what α adds in a step is certain. A start near zero then gets the true third moment too.
_CERTAIN_SHARE = 1 / 4


class SquareRootStep(NamedTuple):
    """This holds the step of V, with what is needed by the components that V drives."""

    value: Tensor  # V′
    bridge_variance: Tensor  # ξ² h / 4, the variance of √V over the step
    time_average: Tensor  # ∫ V dt / h, estimated by its linear regression on V′
    weights: Mapping[int, Tensor]  # N = Σ_j weights_j W_j
    increment: Tensor  # ΔN
    integral: Tensor  # ∫ √V dN


def _quadratic(root_psi: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Returns V′ / m and (V′ − m) / s for V′ = a (b + Z)², where Z is the normal.

    Andersen's b is infinite at ψ = 0. With r = √(1 − ψ/2) and c = 1 / (2 + 2r) his constants are a = m c ψ and
    a b² = m r, so that (V′ − m) / s = 2 √(r c) Z + c √ψ (Z² − 1).
    """
    r = (1 - 0.5 * root_psi * root_psi).sqrt()
    c = 0.5 / (1 + r)
    standardised = 2 * (r * c).sqrt() * normal + c * root_psi * (normal * normal - 1)
    relative = (1 + root_psi * standardised).relu()
    return relative, standardised


def _exponential(root_psi: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Returns V′ / m and (V′ − m) / s for a V′ that is zero with the probability p = (ψ − 1) / (ψ + 1).

    Otherwise V′ is exponential. By inversion at U = Φ(Z), V′ / m = max(0, log((1 − p) / (1 − U))) / (1 − p).
    """
    scale = 0.5 * (root_psi * root_psi + 1)  # 1 / (1 − p)
    upper_tail = torch.special.ndtr(-normal)  # 1 − U
    logarithm = -(scale * upper_tail + underflow_guard(normal)).log()
    relative = scale * logarithm.relu()
    standardised = (relative - 1) / root_psi
    return relative, standardised


def _draw(m: Tensor, s: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Returns V′ and (V′ − m) / s. Neither divides by s, which may be zero."""
    root_psi = (s / (m + underflow_guard(m) ** 0.5)).clamp(max=1e9)
    # Both laws are computed on every path, each with a ψ from its own range.
    quadratic, quadratic_standardised = _quadratic(root_psi.clamp(max=_CRITICAL_ROOT_PSI), normal)
    exponential, exponential_standardised = _exponential(root_psi.clamp(min=_CRITICAL_ROOT_PSI), normal)
    is_quadratic = root_psi < _CRITICAL_ROOT_PSI
    value = m * torch.where(is_quadratic, quadratic, exponential)
    standardised = torch.where(is_quadratic, quadratic_standardised, exponential_standardised)
    return value, standardised


def _average_factors(z: Tensor, phi: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    """Returns φ₂ = (eᶻ − 1 − z) / z² and χ = eᶻ (sinh z − z) / z³, given φ = (eᶻ − 1) / z and decay = eᶻ."""
    small = z.abs() < 0.1
    z2 = z * z
    nonzero = torch.where(small, 1.0, z)

    phi2_series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720)))
    phi2 = torch.where(small, phi2_series, (phi - 1) / nonzero)

    chi_series = decay * (1 / 6 + z2 * (1 / 120 + z2 / 5040))
    chi = torch.where(small, chi_series, (0.5 * phi * (1 + decay) - decay) / (nonzero * nonzero))
    return phi2, chi


def _compute_step(structure: Structure, k: int, step: Step) -> SquareRootStep:
    h = step.dt
    v = step.components[k].relu()
    guard = underflow_guard(v)

    # α, β and ξ are read from the user's functions at fixed values of V. They are then the same for all paths, and a
    # kernel computes them once for a tile.
    typical_v = structure.roots[k]
    alpha = step.at_midpoint("drift", dict.fromkeys(structure.roots, 0.0))[k]
    typical_drift = step.at_midpoint("drift", structure.roots)[k]
    z = (typical_drift - alpha) * (h / typical_v)  # β h
    unit_diffusion = step.at_midpoint("diffusion", roots_at_one(structure))
    row = step.diffusion_row(unit_diffusion, k, structure.forms[k].diffusion)
    xi_squared = step.covariance(row, row)
    weights = {j: entry / (xi_squared + guard).sqrt() for j, entry in row.items()}
    phi = exprel(z)
    increment = step.weighted_increment(weights)

    # The conditional moments are m = V eᶻ + α h φ and s² = ξ² h φ (V eᶻ + α h φ / 2).
    decay = z.exp()
    h_phi = h * phi
    decayed = v * decay
    certain = _CERTAIN_SHARE * (alpha * h_phi).relu()
    m = decayed + alpha * h_phi
    effective_v = decayed + 0.5 * alpha * h_phi
    random_mean = m - certain
    s = (effective_v * (xi_squared * h_phi) + guard).sqrt()
    random_part, standardised = _draw(random_mean, s, increment * h.rsqrt())
    value = certain + random_part

    # The time average of V has the mean V φ + α h φ₂. Its covariance with V′ is ξ² h (V eᶻ φ₂ + α h χ), and that
    # divided by s² is the slope of its regression on V′.
    phi2, chi = _average_factors(z, phi, decay)
    expected_average = v * phi + alpha * h * phi2
    slope = (decayed * phi2 + alpha * h * chi) / (effective_v * phi + guard**0.5)
    time_average = (expected_average + (value - m) * slope).relu()

    # ∫ √V dN is taken in proportion to V′ − m, with the variance E ∫ V dt that Itô's isometry gives it.
    integral = (expected_average * h + guard).sqrt() * standardised
    return SquareRootStep(
        value=value,
        bridge_variance=0.25 * xi_squared * h,
        time_average=time_average,
        weights=weights,
        increment=increment,
        integral=integral,
    )


def shared_step(structure: Structure, k: int, step: Step) -> SquareRootStep:
    """Returns the step of the square-root diffusion k. It is computed once, for k and for all that k drives."""
    return step.cached(("square root", k), partial(_compute_step, structure, k, step))


def roots_at_one(structure: Structure) -> dict[int, float]:
    """Sets each square-root diffusion to 1, where a coefficient c √V shows its factor c."""
    return dict.fromkeys(structure.roots, 1.0)


def method(structure: Structure, k: int) -> Method:
    def change(step: Step) -> list[Move]:
        root = shared_step(structure, k, step)
        return [Move(root.value - step.components[k], value=root.value, variance=root.bridge_variance)]

    return Method(
        "the quadratic-exponential step",
        change,
        strong_order=0.5,
        weak_order=1,
        components=(k,),
        scale="root",
        reads_form=True,
        continuous_if=None,  # The two laws give different values for one normal, so the step jumps at the switch.
    )
