"""The Euler–Maruyama step is Y′ = Y + a h + b ΔW.

The randomized Euler step reads the drift at t + U h, with U uniform on (0, 1). On a drift that is only Hölder
continuous in t it gains ½ in the strong order.

G. Maruyama, Continuous Markov processes and stochastic equations (1955).
P. Przybyłowicz and P. Morkisz, Strong approximation of solutions of stochastic differential equations with
time-irregular coefficients via randomized Euler algorithm (2014).
"""

from torch import Tensor

from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods import heun
from ito_noise.model.methods.method import Method, Step
from ito_noise.paths.philox import Purpose


def change(step: Step) -> Tensor:
    return step.a * step.dt + step.diffusion_increment


EULER = Method(
    "the Euler–Maruyama step", change, strong_order=0.5, weak_order=1, normal="last", continuous_if=Continuity.LIPSCHITZ
)


def _at_random_time(step: Step) -> Tensor:
    uniform = step.sites(Purpose.DRIFT_TIMES).draw(normal=False)
    random_time = step.t + step.dt * uniform
    drift_increment = step.drift(random_time, step.y) * step.dt
    if step.equation.stratonovich:
        return drift_increment + heun.averaged_diffusion_increment(step)
    return drift_increment + step.diffusion_increment


RANDOMIZED_EULER = Method(
    "the randomized Euler step",
    _at_random_time,
    strong_order=0.5,
    weak_order=1,
    own_times=True,
    continuous_if=Continuity.LIPSCHITZ,
)
