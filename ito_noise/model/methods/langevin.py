"""Two steps for Langevin dynamics, whose stationary law has a bias of order 2 at the cost of one force in a step.

The Leimkuhler–Matthews step serves a gradient system with constant noise. It is Euler's step with the mean of this
Wiener increment and the last one. BAOAB serves positions with momenta: half a kick by the force (B), half a move (A),
the exact step of friction and noise (O), and then A and B again.

Both converge for any equation with constant noise. What is recognised here only decides whether they are worth taking,
and so their declared orders are those that hold in general.

B. Leimkuhler and C. Matthews, Rational construction of stochastic numerical methods for molecular sampling (2013).
"""

from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ito_noise.model.blocks import Blocks
from ito_noise.model.methods.method import Coefficients, Method, Step, apply_diffusion
from ito_noise.model.methods.numerics import exprel

_NUDGE = 2**-6  # of the spread of the sample states, in a difference quotient
_ALIKE = 2**-4  # Two difference quotients that differ by a smaller share of their size are taken for equal.


def averaged_noise(step: Step) -> Tensor:
    return apply_diffusion(step.b, 0.5 * (step.dw + cast(Tensor, step.last_dw)))


def _leimkuhler_matthews(step: Step) -> Tensor:
    return step.a * step.dt + averaged_noise(step)


LEIMKUHLER_MATTHEWS = Method(
    "the Leimkuhler–Matthews step", _leimkuhler_matthews, strong_order=0.5, weak_order=1, remembers=True
)


def _baoab(blocks: Blocks, of_momenta: int, friction: Tensor, step: Step) -> Tensor:
    """The state has two blocks. The force is all of the momenta's drift but the friction."""
    half = 0.5 * step.dt

    def joined(x: Tensor, v: Tensor) -> Tensor:
        return blocks.join([x, v] if of_momenta else [v, x])

    def split(y: Tensor) -> tuple[Tensor, Tensor]:
        parts = blocks.split(y)
        return parts[1 - of_momenta], parts[of_momenta]

    def drift(dx: Tensor, dv: Tensor) -> tuple[Tensor, Tensor]:
        return split(step.drift(step.midpoint, joined(x + dx, v + dv)))

    x, v = split(step.y)
    dv = half * (split(step.drift(step.midpoint, step.y))[1] + friction * v)
    dx = half * drift(torch.zeros_like(x), dv)[0]
    z = -friction * step.dt
    dv = dv + z * exprel(z) * (v + dv) + exprel(2 * z).sqrt() * split(step.diffusion_increment)[1]
    dx = dx + half * drift(dx, dv)[0]
    dv = dv + half * (drift(dx, dv)[1] + friction * (v + dv))
    return joined(dx, dv)


class _Slopes:
    """Difference quotients of the drift at its sample states."""

    def __init__(self, equation: Coefficients) -> None:
        self.drift, self.states = equation.drift, equation.drift.sample[1][:, 0]
        self.time = self.states.new_zeros(1, 1)
        self.nudges = _NUDGE * self.states.std(0)

    def wave(self, number: int) -> Tensor:
        """Gives a direction with no pattern that an equation might share."""
        return ((torch.arange(len(self.nudges), device=self.states.device) + 1) ** 2 * number).sin().to(self.states)

    def along(self, direction: Tensor) -> Tensor:
        """Gives the Jacobian times the direction at each state."""
        length = (self.nudges / direction.abs()).nan_to_num(torch.inf, torch.inf).min()
        ahead, behind = (self.drift(self.time, self.states + sign * length * direction) for sign in (1, -1))
        return (ahead - behind) / (2 * length)


def _are_alike(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).norm() <= _ALIKE * a.norm())


def _is_gradient_system(equation: Coefficients, slopes: _Slopes) -> bool:
    """True if the Jacobian times the covariance of the noise is symmetric, which makes the process reversible."""
    b = equation.diffusion(slopes.time, slopes.states[:1])[0]
    processes = equation.processes

    def covariance_times(row: Tensor) -> Tensor:
        weights = row * b if b.ndim == 1 else row @ b
        weights = weights if processes.factor is None else weights @ processes.correlations(b.dtype, b.device)
        return weights * b if b.ndim == 1 else b @ weights

    u, v = slopes.wave(1) / slopes.nudges, slopes.wave(2) / slopes.nudges
    for_u, for_v = slopes.along(covariance_times(u)), slopes.along(covariance_times(v))
    return len(b) == 1 or _are_alike((for_u * v).sum(-1), (for_v * u).sum(-1))


def _with_momenta(slopes: _Slopes, is_momentum: Tensor) -> Method | None:
    """Gives BAOAB if the positions' drift reads no position, and each momentum has a constant friction."""
    if slopes.along(slopes.wave(1) * ~is_momentum)[:, ~is_momentum].any():
        return None
    directions = [(2 + slopes.wave(number)) * slopes.nudges * is_momentum for number in (1, 2)]
    first, second = ((-slopes.along(each) / each)[:, is_momentum] for each in directions)
    friction = first.mean(0)
    if not (_are_alike(second, friction) and (friction > 0).all()):
        return None
    flags = np.array(is_momentum.tolist())
    blocks = Blocks((flags != flags[0]).astype(int))
    change = partial(_baoab, blocks, int(not flags[0]), friction)
    return Method("the BAOAB step", change, strong_order=0.5, weak_order=1, has_momenta=True)


@torch.no_grad()
def method(equation: Coefficients) -> Method | None:
    """Returns the step that suits an equation with constant noise in the long run, if one does."""
    slopes = _Slopes(equation)
    is_noisy = equation.sizes(0.0, slopes.states[:1])[1][0] > 0
    if is_noisy.all():
        return LEIMKUHLER_MATTHEWS if _is_gradient_system(equation, slopes) else None
    return _with_momenta(slopes, is_noisy) if is_noisy.any() else None
