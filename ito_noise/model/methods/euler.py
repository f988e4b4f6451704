"""The Euler–Maruyama step is Y′ = Y + a h + b ΔW.

G. Maruyama, Continuous Markov processes and stochastic equations (1955).
"""

from torch import Tensor

from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods.method import Method, Step


def change(step: Step) -> Tensor:
    return step.a * step.dt + step.diffusion_increment


EULER = Method(
    "Euler's step", change, strong_order=0.5, weak_order=1, normal="last", continuous_if=Continuity.LIPSCHITZ
)
