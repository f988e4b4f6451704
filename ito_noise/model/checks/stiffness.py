"""How fast a drift pulls. This guides the choice of a step and of a mesh, which both have the right limit anyway."""

import torch
from torch import Tensor

from ito_noise.model.checks.fields import Field

STIFF = 64  # of the rate times T: Euler's step is then unstable on all of the first levels
_ROUNDS = 6
_NUDGE = 2**-6  # of the spread of the states
_LAST_BITS = 2**8  # a nudge is at least so many, so that rounding does not swamp the difference


@torch.no_grad()
def rate(drift: Field, t: float, states: Tensor, among: list[int] | None = None) -> float:
    """The Jacobian's largest eigenvalue in size, by the power method, at a typical one of these states."""
    states, time = states.to(drift.sample[1]), drift.sample[1].new_full((1, 1), t)
    least = _LAST_BITS * torch.finfo(states.dtype).eps * states.abs().nanmedian(0).values
    deviations = (states - states.nanmedian(0).values).abs().nanmedian(0).values
    sizes = torch.maximum(_NUDGE * deviations, least).nan_to_num(0, 0)
    sizes = torch.where(sizes > 0, sizes, _NUDGE)  # a component that is 0 on all paths has no scale of its own
    mask = torch.full_like(sizes, among is None)
    mask[among or []] = 1
    direction, logs = (torch.arange(len(sizes), device=states.device) + 1).sin().to(states) * mask, []
    plain = drift(time, states)
    for _ in range(_ROUNDS if len(sizes) > 1 else 1):
        direction = direction / direction.norm(dim=-1, keepdim=True).clamp(min=1e-30)
        direction = (drift(time, states + sizes * direction) - plain) / sizes * mask
        logs.append(direction.norm(dim=-1).log())
    return float(torch.stack(logs[len(logs) // 3 :]).mean(0).exp().nanmedian().nan_to_num(0, 0))
