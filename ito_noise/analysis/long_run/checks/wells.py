"""Looks for wells that the chains have not reached, or that very few have, by following chains that start far out.

Such overdispersed starts go back to A. Gelman and D. Rubin, Inference from iterative simulation using multiple
sequences (1992). Here they only test the answer, and take no part in it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise.analysis.long_run.chains import BLOCKS, BURN_IN, Batch
from ito_noise.analysis.long_run.process import Process
from ito_noise.analysis.samples.intervals import CONTRADICTION
from ito_noise.analysis.samples.moments import Moments

FINER, LONGER = 2, 2  # These chains take shorter steps, which are stable further out, and get more time to return.
_FARTHEST = 64  # standard deviations
_ONE_IN = 8  # of the pilot's chains gives a start
_STRAYS = 8
_PARTS = 4  # A chain stays away if it does so in each of so many parts of its second half,
_AWAY = 5  # by so many standard deviations. Chebyshev's inequality leaves that a chance of 25⁻⁴ in any law.


def _are_thrown(process: Process, far: Tensor, states: Tensor, step: float) -> Tensor:
    """Tells which far starts an explicit step would throw further out on the other side of these usual states.

    Such a chain may land where the drift is weak, and stay away for ever although there is no well.
    """
    equation = process.equation
    if equation.needs_torch:  # An exponential step does not move by the drift.
        return far.new_zeros(len(far), dtype=torch.bool)
    drift = process.drift(far.to(equation.centre)).to(far)
    scales = states.double().std(0)
    change, distance = ((x / scales)[:, scales > 0].norm(dim=-1) for x in (step * drift, far - states.mean(0)))
    return change > 2 * distance


def scouts(process: Process, states: Tensor, step: float) -> Tensor | None:
    """Spreads some of these states far out. None unless it is known that the process can get anywhere."""
    equation = process.equation
    coefficients, count = equation.coefficients, len(states) // _ONE_IN
    is_free = coefficients.is_additive and coefficients.drift.traced.is_smooth_everywhere and not equation.sources
    has_full_noise = equation.noisy_components.all() and len(coefficients.diffusion.shape) == 1
    if not (is_free and (has_full_noise or equation.methods[0].has_momenta)) or process.is_exact:
        return None
    if not process.noises.exact:  # A short format may freeze a state, far from where any chain goes.
        return None
    factors = torch.logspace(1, math.log2(_FARTHEST), count, 2, dtype=states.dtype, device=states.device)[:, None]
    far = equation.walls.clamped(states.mean(0) + factors * (states[:count] - states.mean(0)))
    return torch.where(_are_thrown(process, far, states, step / FINER)[:, None], states[:count], far)


@dataclass(frozen=True)
class Strays:
    """The end states of the few chains whose last block lay furthest from the mean, on the CPU."""

    distances: Tensor
    states: Tensor

    @classmethod
    def of(cls, batch: Batch, means: Tensor, deviations: Tensor) -> "Strays":
        distances = ((batch.blocks[:, -1].cpu() - means[:, None]).abs() / deviations[:, None]).nan_to_num(0).amax(0)
        return cls(distances, batch.ends.cpu())._furthest()

    def _furthest(self) -> "Strays":
        chosen = self.distances.argsort(descending=True, stable=True)[:_STRAYS]
        return Strays(self.distances[chosen], self.states[chosen])

    def __add__(self, other: "Strays") -> "Strays":
        return Strays(torch.cat([self.distances, other.distances]), torch.cat([self.states, other.states]))._furthest()


def stay_away(blocks: Tensor, usual: Moments, values: int) -> tuple[Tensor, bool]:
    """Tells which of these chains never come back to the `usual` means, and whether their payoff differs from that too.

    The first observables are the payoff's values. Chains that have blown up show nothing.
    """
    means, spreads = (torch.from_numpy(x)[:, None] for x in (usual.means, usual.spreads))
    parts = blocks.cpu()[:, BLOCKS // 2 :].unflatten(1, (_PARTS, -1)).mean(2) - means[:, None]
    shorter = (BLOCKS - BURN_IN) / (LONGER * BLOCKS / 2 / _PARTS)  # a part than a usual chain after its burn-in
    rounding = 2.0**-16 * means.abs()
    far = (_AWAY * math.sqrt(shorter) * spreads + rounding)[:, None]
    is_away = ((parts > far).all(1) | (parts < -far).all(1)).any(0) & parts.isfinite().all(1).all(0)
    if not is_away.any():
        return is_away, False
    gaps = parts[:values, :, is_away].mean(1)
    error = spreads[:values] * math.sqrt(shorter / _PARTS)
    one_differs = (gaps.abs() > CONTRADICTION * error + rounding[:values]).any()
    together = error * math.sqrt(1 / gaps.shape[1] + 1 / usual.count)
    all_differ = (gaps.mean(1, keepdim=True).abs() > CONTRADICTION * together + rounding[:values]).any()
    return is_away, bool(one_differs or all_differ)
