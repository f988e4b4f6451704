"""Heun's predictor-corrector step, and the Euler–Heun step that corrects only the diffusion.

With the predictor P = Y + a h + b ΔW, Heun's step is Y′ = Y + ½ (a(t, Y) + a(t + h, P)) h + ½ (b + b′) ΔW. Here b′ is
b(t + h, P) for Stratonovich's integral and b(t + h, Y) for Itô's. Its weak order is 2 if the noise is additive.

The Euler–Heun step serves Stratonovich's integral: Y′ = Y + a h + ½ (b(t, Y) + b(t + h, Y + b ΔW)) ΔW.

W. Rümelin, Numerical treatment of stochastic differential equations (1982).
P. E. Kloeden and E. Platen, Numerical Solution of Stochastic Differential Equations (1992), section 15.1.
"""

from torch import Tensor

from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods.method import Method, Step, apply_diffusion


def averaged_diffusion_increment(step: Step, predictor: Tensor | None = None) -> Tensor:
    predictor = step.y + step.diffusion_increment if predictor is None else predictor
    increment_at_end = apply_diffusion(step.diffusion(step.end, predictor), step.dw)
    return 0.5 * (step.diffusion_increment + increment_at_end)


def _euler_heun(step: Step) -> Tensor:
    return step.a * step.dt + averaged_diffusion_increment(step)


def _heun(step: Step) -> Tensor:
    predictor = step.y + (step.a * step.dt + step.diffusion_increment)
    drift_increment = (step.a + step.drift(step.end, predictor)) * (0.5 * step.dt)
    if step.equation.stratonovich:
        return drift_increment + averaged_diffusion_increment(step, predictor)
    if step.equation.diffusion.traced.reads_time:
        return drift_increment + averaged_diffusion_increment(step, step.y)
    return drift_increment + step.diffusion_increment


def _heun_at_midpoint(step: Step) -> Tensor:
    """Reads the time at t + h/2 throughout. That keeps the order, also where a node is a jump or a pole in t."""
    a = step.drift(step.midpoint, step.y)
    noise = apply_diffusion(step.diffusion(step.midpoint, step.y), step.dw)
    predictor = step.y + (a * step.dt + noise)
    return (a + step.drift(step.midpoint, predictor)) * (0.5 * step.dt) + noise


_LIPSCHITZ = Continuity.LIPSCHITZ
EULER_HEUN = Method("the Euler–Heun step", _euler_heun, strong_order=0.5, weak_order=1, continuous_if=_LIPSCHITZ)
HEUN = Method("Heun's step", _heun, strong_order=0.5, weak_order=1, continuous_if=_LIPSCHITZ)
FOR_ADDITIVE_NOISE = Method("Heun's step", _heun_at_midpoint, strong_order=1, weak_order=2, continuous_if=_LIPSCHITZ)
