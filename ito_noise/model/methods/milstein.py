"""Milstein's step for commutative noise is Y′ = Y + a h + b ΔW + ½ Σ_jk (L_j b_k) (ΔW_j ΔW_k − ρ_jk h).

L_j b_k is the derivative of column k of b along column j, and the noise commutes if L_j b_k = L_k b_j. For
Stratonovich's integral the term ρ_jk h is left out.

G. N. Milstein, Approximate integration of stochastic differential equations (1974).
"""

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.compiler.either import directional
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import Continuity
from ito_noise.model.checks import graphs
from ito_noise.model.checks.fields import Field
from ito_noise.model.methods.method import Coefficients, Method, Step, apply_diffusion

_ROUNDING = 1e-4  # Derivatives that differ by less, relative to their size, count as equal.


def change(step: Step) -> Tensor:
    b, dw = step.b, step.dw
    ito_dt = 0 * step.dt if step.equation.stratonovich else step.dt

    def derivative_along(direction: Tensor) -> Tensor:
        return directional(lambda y: step.equation.diffusion(step.t, y), step.y, direction)

    if b.ndim == 2:  # A diagonal diffusion that commutes has only the terms with j = k.
        correction = derivative_along(b) * (dw * dw - ito_dt)
    else:
        rho = step.equation.processes.correlations(step.y.dtype, step.y.device)
        terms = []
        for j in range(len(rho)):
            derivative = derivative_along(b[..., j])
            products = dw[..., j : j + 1] * dw - rho[j] * ito_dt  # ΔW_j ΔW_k − ρ_jk h, for every k
            terms.append(apply_diffusion(derivative, products))
        correction = sum(terms[1:], terms[0])
    return step.a * step.dt + (step.diffusion_increment + 0.5 * correction)


def _commutes(equation: Coefficients, time: float, y: Tensor) -> bool:
    """Tests L_j b_k = L_k b_j at these states, on two arbitrary mixtures of the columns in place of every pair."""

    def diffusion(y: Tensor) -> Tensor:
        return equation.diffusion(y.new_full((1, 1), time), y)

    b = diffusion(y)
    indices = torch.arange(equation.diffusion.shape[-1], dtype=y.dtype, device=y.device)[None]
    u = indices.sin() + 1.5
    v = (2.4 * indices).sin() + 1.5
    v_along_u = apply_diffusion(directional(diffusion, y, apply_diffusion(b, u)), v)
    u_along_v = apply_diffusion(directional(diffusion, y, apply_diffusion(b, v)), u)
    size = (v_along_u.abs() + u_along_v.abs()).amax(-1, keepdim=True)
    differs = (v_along_u - u_along_v).abs() > _ROUNDING * size
    return not differs.any()


def _is_plain(diffusion: Field) -> bool:
    """Whether its graph shows that it is made of torch's own operations."""
    try:
        return not any(node.op in ("no_grad", "own_backward") for node in graphs.unrolled(diffusion).nodes)
    except Untraceable:
        return False


@torch.no_grad()
def require(equation: Coefficients, T: float) -> None:
    """Raises an InputError if the diffusion has no forward derivative, or if its noise does not commute."""
    diffusion = equation.diffusion
    t = diffusion.sample[0]
    near = diffusion.sample[1][:, 0]
    try:
        if not _is_plain(diffusion):
            directional(lambda y: diffusion(t, y), near, near)
    except RuntimeError as error:
        raise InputError(
            "Milstein's method differentiates the diffusion forwards, and torch cannot do that here. Give a "
            "torch.autograd.Function a jvp and a setup_context, or write it in torch's own operations, or use "
            f"method='euler' ({str(error).partition('.')[0]})."
        ) from error
    y = torch.cat([near, near * 3, near / 3, near + 1, near - 1, -near])
    if diffusion.shape[-1] > 1 and not all(_commutes(equation, share * T, y) for share in (0.1, 0.9)):
        raise InputError(
            "Milstein's method needs noise that commutes, and this does not: one process changes how another "
            "acts. Without Lévy areas its order would be ½, as Euler's is. Use method='euler'."
        )


MILSTEIN = Method(
    "Milstein's step", change, strong_order=1, weak_order=1, require=require, continuous_if=Continuity.SMOOTH
)
