"""Y′ = Y + a h + b ΔW + ½ Σ_jk (the derivative of column k of b along column j) (ΔW_j ΔW_k − ρ_jk h).

For Stratonovich's integral the last term has no h. G. N. Milstein, Approximate integration of stochastic differential
equations (1974).
"""

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.compiler.either import directional
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import Continuity
from ito_noise.model.checks import graphs
from ito_noise.model.checks.fields import Field
from ito_noise.model.methods.method import Coefficients, Method, Step, applied

_ROUNDING = 1e-4  # derivatives that differ by less, relative to their size, are equal


def change(step: Step) -> Tensor:
    b, dw, dt = step.b, step.dw, 0 * step.dt if step.equation.stratonovich else step.dt

    def along(direction: Tensor) -> Tensor:
        return directional(lambda y: step.equation.diffusion(step.t, y), step.y, direction)

    if b.ndim == 2:  # as the noise commutes, only the terms j = k are left
        term = along(b) * (dw * dw - dt)
    else:
        rho = step.equation.processes.correlations(step.y.dtype, step.y.device)
        first, *others = (applied(along(b[..., j]), dw[..., j : j + 1] * dw - rho[j] * dt) for j in range(len(rho)))
        term = sum(others, first)
    return step.a * step.dt + (step.diffusion_increment + 0.5 * term)


def _commutes(equation: Coefficients, time: float, y: Tensor) -> bool:
    """Column j's derivative along column k must equal column k's along column j. Two mixtures of columns show it."""

    def diffusion(y: Tensor) -> Tensor:
        return equation.diffusion(y.new_full((1, 1), time), y)

    columns, b = torch.arange(equation.diffusion.shape[-1], device=y.device), diffusion(y)
    u, v = (columns.mul(step).sin().add(1.5).to(y)[None] for step in (1.0, 2.4))
    one, other = (applied(directional(diffusion, y, applied(b, first)), second) for first, second in ((u, v), (v, u)))
    return not ((one - other).abs() > _ROUNDING * (one.abs() + other.abs()).amax(-1, keepdim=True)).any()


def _is_plain(diffusion: Field) -> bool:
    """Whether its graph shows that it is made of torch's own operations."""
    try:
        return not graphs.of(diffusion).graph.opaque
    except Untraceable:
        return False


@torch.no_grad()
def require(equation: Coefficients, T: float) -> None:
    diffusion = equation.diffusion
    t, near = diffusion.sample[0], diffusion.sample[1][:, 0]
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
