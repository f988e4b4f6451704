"""The Euler–Heun step serves Stratonovich's integral: Y′ = Y + a h + ½ (b(t, Y) + b(t + h, Y + b ΔW)) ΔW.

W. Rümelin, Numerical treatment of stochastic differential equations (1982).
"""

from torch import Tensor

from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods.method import Method, Step, apply_diffusion


def averaged_diffusion_increment(step: Step) -> Tensor:
    predictor = step.y + step.diffusion_increment
    increment_at_end = apply_diffusion(step.diffusion(step.end, predictor), step.dw)
    return 0.5 * (step.diffusion_increment + increment_at_end)


def change(step: Step) -> Tensor:
    return step.a * step.dt + averaged_diffusion_increment(step)


EULER_HEUN = Method("the Euler–Heun step", change, strong_order=0.5, weak_order=1, continuous_if=Continuity.LIPSCHITZ)
