"""Local linearisation solves the equation that is linearised at the start of the step, and so is stable when stiff.

With J the Jacobian of the drift, Y′ − Y is normal with the mean ∫ exp(J s) ds · a and the covariance
∫ exp(J s) b bᵀ exp(Jᵀ s) ds, both over 0 ≤ s ≤ h. A single steep drift also gets a term in its second derivative.

T. Ozaki, A bridge between nonlinear time series models and nonlinear stochastic dynamical systems (1992).
I. Shoji and T. Ozaki, Estimation for nonlinear stochastic differential equations by a local linearization method
(1998).
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ito_noise.compiler.either import columns, joined, slope
from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods.method import Method, Move, Step
from ito_noise.model.methods.numerics import exprel, underflow_guard
from ito_noise.model.methods.structure import Form
from ito_noise.paths.philox import Purpose

MOST_COUPLED = 4  # The work grows with the cube of the number of components that are linearised together.
LARGEST_EXPONENT = 1.0  # Once the distance from a fixed point has grown e-fold, a nonlinear drift has changed.
_SERIES_RANGE = 1 / 8  # Up to this ‖J‖ h, the series in `_exponential_integrals` give five digits.


def limit_exponent(z: Tensor) -> Tensor:
    """Limits z = J h for a nonlinear drift, whose linearisation holds only nearby. A NaN becomes 0."""
    is_number = z == z
    return torch.where(is_number, z.clamp(-1e30, LARGEST_EXPONENT), 0.0)


def _slopes(step: Step, varied: Sequence[int], twice: bool = False) -> list[Tensor]:
    """Returns the first or the second derivative of each drift as all the varied components grow together."""

    def compute() -> list[Tensor]:
        direction = step.direction(varied)
        along = partial(slope, direction=direction, has_parameters=step.equation.drift.traced.has_parameters)
        first = partial(along, partial(step.equation.drift, step.midpoint))
        return step.blocks.split(along(first, step.y) if twice else first(step.y))

    return step.cached(("slopes", twice, *varied), compute)


def _scalar_move(form: Form, varied: Sequence[int], step: Step) -> list[Move]:
    """Takes the step Y′ = Y + a h φ(z) + b ΔW √φ(2z), where z = J h and φ(z) = (eᶻ − 1) / z."""
    h = step.dt
    z = _slopes(step, varied)[form.k] * h
    if not form.linear:
        z = limit_exponent(z)
    b = step.diffusion_row(step.at_midpoint("diffusion", {}), form.k, form.diffusion)
    phi = exprel(z)
    variance_factor = phi * (1 + 0.5 * z * phi)  # φ(2z)
    normal_part = step.weighted_increment(b) * variance_factor.sqrt()
    variance = step.covariance(b, b) * h

    a = step.at_midpoint("drift", {})[form.k]
    if form.steep:
        # Shoji and Ozaki add ½ a″ b² h² (eᶻ − 1 − z) / z² to the mean. Here φ²/2 stands for the last factor, which it
        # equals at z = 0.
        curvature = _slopes(step, varied, twice=True)[form.k]
        a = a + 0.25 * curvature * variance * phi
    change = a * (h * phi) + normal_part
    return [Move(change, variance=variance, normal_part=normal_part, normal_variance=variance * variance_factor)]


def _matrix(rows: Sequence[Sequence[Tensor]], like: Tensor) -> Tensor:
    """Joins the entries into one matrix for each path."""
    entries = [entry.expand_as(like) for row in rows for entry in row]
    return joined(entries).unflatten(-1, (len(rows), -1))


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., None] * b[:, None]).sum(-2)


def _exponential_integrals(jacobian_h: Tensor, q: Tensor, doublings: int) -> tuple[Tensor, Tensor]:
    """Returns the averages over the step of exp(J s) and of exp(J s) Q exp(Jᵀ s), given J h and Q = b bᵀ h.

    They are found by scaling and squaring: series give them for a step of h / 2^doublings, which is then doubled.
    """
    a = jacobian_h * 2.0**-doublings
    identity = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)

    def lyapunov(x: Tensor) -> Tensor:
        """Returns L X = A X + X Aᵀ for a symmetric X."""
        product = _matmul(a, x)
        return product + product.transpose(1, 2)

    # M = I + A/2 + A²/6 + A³/24
    average = identity + 0.5 * (a + _matmul(a, a + 0.25 * _matmul(a, a)) / 3)
    # E = exp(A) − I = A M. It is kept without the I, which would take its digits.
    expm1 = _matmul(a, average)
    # C = Q + L Q/2 + L² Q/6 + L³ Q/24
    covariance = q + 0.5 * lyapunov(q + lyapunov(q + 0.25 * lyapunov(q)) / 3)

    for _ in range(doublings):
        # C ← (C + (I + E) C (I + E)ᵀ) / 2
        propagated = covariance + _matmul(expm1, covariance)
        covariance = 0.5 * (covariance + propagated + _matmul(propagated, expm1.transpose(1, 2)))
        # M ← (M + (I + E) M) / 2
        average = average + 0.5 * _matmul(expm1, average)
        # E ← (I + E)² − I
        expm1 = 2 * expm1 + _matmul(expm1, expm1)
    return average, covariance


def _residual_noise(step: Step, forms: Sequence[Form], covariance: Tensor, residual: Tensor) -> list[Tensor]:
    """Draws normals that are independent of ΔW and have the covariance `residual`, by Cholesky's algorithm.

    The residual is what a subtraction has left of `covariance`, so the pivots are kept above the rounding of that.
    """
    size = len(forms)
    covariance_entries = columns(covariance)
    residual_entries = columns(residual)
    rounding = 16 * torch.finfo(step.y.dtype).eps
    factor: list[list[Tensor]] = [[] for _ in forms]
    for i, row in enumerate(factor):
        least_pivot = rounding * covariance_entries[i * size + i] + underflow_guard(step.y)
        for j in range(i + 1):
            explained = step.total(a * b for a, b in zip(row, factor[j], strict=False))
            remainder = residual_entries[i * size + j] - explained
            if j == i:
                row.append(torch.maximum(remainder, least_pivot).sqrt())
            else:
                row.append(remainder / factor[j][j])
    normals = [step.sites(Purpose.WITHIN_STEPS).draws(form.k, True) for form in forms]
    return [step.total(entry * normal for entry, normal in zip(row, normals, strict=False)) for row in factor]


def _system_moves(forms: Sequence[Form], doublings: int, step: Step) -> list[Move]:
    """Takes the step Y′ = Y + M (a h + b ΔW) + R, where M is the average of exp(J s) over the step.

    M b ΔW is the mean of the noise given ΔW, and the independent normal R supplies the rest of its covariance.
    """
    h = step.dt
    like = step.components[0]
    diffusion = step.at_midpoint("diffusion", {})
    b_rows = [step.diffusion_row(diffusion, form.k, form.diffusion) for form in forms]
    jacobian_h = _matrix([[_slopes(step, [column.k])[row.k] * h for column in forms] for row in forms], like)
    q = _matrix([[step.covariance(u, v) * h for v in b_rows] for u in b_rows], like)
    average, covariance = _exponential_integrals(jacobian_h, q, doublings)

    a = step.at_midpoint("drift", {})
    euler_changes = [[a[form.k] * h + step.weighted_increment(b)] for form, b in zip(forms, b_rows, strict=True)]
    explained_covariance = _matmul(_matmul(average, q), average.transpose(1, 2))
    residuals = _residual_noise(step, forms, covariance, covariance - explained_covariance)
    means = columns(_matmul(average, _matrix(euler_changes, like)))
    return [Move(mean + residual) for mean, residual in zip(means, residuals, strict=True)]


def scalar_method(form: Form, varied: Sequence[int], exact: bool) -> Method:
    """Returns the method for one component.

    The `varied` components, this one among them, do not read each other. One derivative therefore serves them all.
    """
    return Method(
        "local linearisation",
        partial(_scalar_move, form, varied),
        strong_order=0.5,
        weak_order=1,
        components=(form.k,),
        normal="last",
        exact=exact,
        continuous_if=Continuity.SMOOTH,
    )


def system_method(forms: Sequence[Form], stiffness: float) -> Method:
    """Returns the method for components that their drifts couple. The stiffness is ‖J‖ T."""
    needed = math.log2(max(stiffness / _SERIES_RANGE, 1))
    doublings = 2 * math.ceil(needed / 2)  # An even count lets more equations share a kernel.
    return Method(
        "local linearisation of the system",
        partial(_system_moves, forms, doublings),
        strong_order=0.5,
        weak_order=1,
        components=tuple(form.k for form in forms),
        continuous_if=Continuity.SMOOTH,
    )
