"""Finds a slow mode that is no component of the state, such as the sum of two that relax quickly toward each other.

The fast motion hides it in every component. But along it the drift hardly varies, so it is among the directions in
which the drift's sample has the least variance.
"""

import math

import torch
from torch import Tensor

from ito_noise.analysis.long_run.process import Process
from ito_noise.analysis.samples.intervals import CONTRADICTION, for_many

_SLOW = 1 / 32  # of the drift's largest standard deviation. A faster mode shows in the components themselves.
_CHAINS_FOR_A_COMPONENT = 8  # With fewer, directions of small variance appear by chance.
_SPREADING = 1.2  # in a round that doubles the time, where a Wiener process gives 1.41
_ROUNDING_IN_A_ROUND = 2**10  # last bits
_SHIFTS = (math.pi / 2, -math.e, 100.0, -100.0)  # standard deviations
_SMALL_PART = 1 / 32  # of a shift. It changes a smooth function by as small a part, and an indicator by the root of it.


def _directions(drift: Tensor) -> Tensor:
    """Gives unit vectors, (directions, d). Of a large state only the mean of the components is tried."""
    count, size = drift.shape
    if _CHAINS_FOR_A_COMPONENT * size > count:
        return drift.new_full((1, size), size**-0.5)
    _, singular_values, vectors = torch.linalg.svd(drift - drift.mean(0), full_matrices=False)
    return vectors[singular_values <= _SLOW * singular_values[0]]


def _matters(process: Process, states: Tensor, shift: Tensor, places: Tensor) -> bool:
    """True if the means of the payoff or of the drift's size change when the states are moved that way.

    An angle spreads for ever, yet its functions settle. So a function does not count if the chains, whose `places`
    along the shift are given, already span many of its periods. A small part of the gap between two chains then
    changes it about as much as the whole gap does.
    """

    def observed(moved: Tensor) -> Tensor:
        return torch.cat([process.payoff(moved.T), process.drift(moved).abs().mean(-1)[None]]).double()

    plain, gaps = observed(states), ((places.roll(1) - places)[:, None] * shift).to(states)
    rounding = _ROUNDING_IN_A_ROUND * torch.finfo(states.dtype).eps * plain.abs().mean(-1)
    small, whole = ((observed(states + part * gaps) - plain).std(-1) for part in (_SMALL_PART, 1))
    has_wrapped = (small > whole / 2) & (whole > rounding)
    for length in _SHIFTS:
        changes = observed(states + length * shift.to(states)) - plain
        chance = for_many(CONTRADICTION, len(changes)) * changes.std(-1) / math.sqrt(len(states))
        if (changes.mean(-1).abs() > chance + abs(length) * rounding)[~has_wrapped].any():
            return True
    return False


def still_move(process: Process, before: Tensor, after: Tensor) -> bool:
    """True if chains that a round took from `before` to `after` still drift or spread along a mode that matters."""
    equation = process.equation
    if equation.state.size == 1 or not process.noises.exact or equation.arguments:
        return False
    states, eps = after.to(equation.centre), torch.finfo(equation.centre.dtype).eps
    drift = process.drift(states).double().cpu()
    scales = after.double().std(0)
    scales = torch.where(scales > 0, scales, after.double().abs().mean(0).clamp(min=torch.finfo(torch.float32).tiny))
    drift, first, last = drift / scales, before / scales, after / scales
    if not drift.isfinite().all():
        return False
    for direction in _directions(drift):
        speeds, places = drift @ direction, last @ direction
        # Only jumps and walls can balance a drift that does not vanish on average.
        chance = 2 * CONTRADICTION * speeds.std() / math.sqrt(len(speeds))
        drifts = not equation.events and speeds.mean().abs() > chance + 2 * eps * (drift.abs() @ direction.abs()).mean()
        rounding = _ROUNDING_IN_A_ROUND * eps * (last.abs() @ direction.abs()).mean()
        spreads = places.std() > _SPREADING * (first @ direction).std() + rounding
        if (drifts or spreads) and _matters(process, states, direction * scales, places):
            return True
    return False
