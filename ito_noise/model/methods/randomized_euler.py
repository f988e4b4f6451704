"""Y′ = Y + a(t + U h, Y) h + b ΔW, with U uniform. On a drift that is only Hölder in t it gains ½ in the order.

P. Przybyłowicz and P. Morkisz, Strong approximation of solutions of stochastic differential equations with
time-irregular coefficients via randomized Euler algorithm (2014).
"""

from torch import Tensor

from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods import heun
from ito_noise.model.methods.method import Method, Step
from ito_noise.paths.philox import Purpose


def change(step: Step) -> Tensor:
    when = step.t + step.dt * step.sites(Purpose.DRIFT_TIMES).draw(normal=False)
    return step.drift(when, step.y) * step.dt + (
        heun.averaged_diffusion_increment(step) if step.equation.stratonovich else step.diffusion_increment
    )


RANDOMIZED_EULER = Method(
    "the randomized Euler step",
    change,
    strong_order=0.5,
    weak_order=1,
    own_times=True,
    continuous_if=Continuity.LIPSCHITZ,
)
