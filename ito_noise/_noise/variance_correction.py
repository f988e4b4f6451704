"""Variance-corrected rounding stores the state of an SDE, so that each step keeps its mean and its variance v.

Let Δ be the spacing of the format. If v > Δ²/4, the step is drawn with the variance v − Δ²/4, and the rounding adds
the rest. Otherwise the rounding supplies all of v. It goes to the nearest number of the format or to one of that
number's two neighbours, with the probabilities that give the wanted mean and variance. Unlike the paper's fixed-point
grid, a floating-point format may have those neighbours at different distances.

R. Zhang, A. G. Wilson and C. De Sa, Low-precision stochastic gradient Langevin dynamics (2022).
"""

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._noise.formats import Format, Rule
from ito_noise._noise.site import Site


def refusal(reason: str) -> InputError:
    return InputError(
        f"The mode 'variance_corrected' lets the rounding of an SDE's state supply part of each step's variance, but "
        f"{reason}. Use mode='stochastic' here. The mode is for noise_sum of an SDE, or for stored=['sum']."
    )


def _octave(site: Site, target: Format, size: Tensor) -> Tensor:
    """Gives the power of two at or below a size. It is what a format without a mantissa keeps of it."""
    powers = Format(target.exponent + (target.top != "infinity"), 0)
    return site.store(size, Rule(powers, "toward_zero", True)).clamp(min=target.smallest_normal)


def _move(offset: Tensor, variance: Tensor, up: Tensor, down: Tensor, uniform: Tensor) -> Tensor:
    """Draws `up`, 0 or −`down`, with the mean `offset` and the nearest variance to this one that is possible."""
    least = torch.maximum(offset * up, -offset * down)  # the mean square of stochastic rounding
    most = up * down + offset * (up - down)  # that of a move which is never 0
    square = torch.maximum(torch.minimum(variance + offset * offset, most), least)
    goes_up = uniform * (up * (up + down)) < square + offset * down
    goes_down = (1 - uniform) * (down * (up + down)) < square - offset * up
    return torch.where(goes_up, up, torch.where(goes_down, -down, 0.0))


def rounded(site: Site, rule: Rule, mean: Tensor, increment: Tensor, variance: Tensor) -> Tensor:
    """Rounds mean + increment, where the increment is normal with this variance. `rule` rounds to nearest.

    The gradient is straight-through: that of the sum.
    """
    target, variance = rule.format, variance.detach()
    largest, unit = min(target.largest, torch.finfo(mean.dtype).max), 2.0**-target.mantissa

    # The step may end in the next octave, whose coarser rounding adds more variance than this one's would.
    spacing = _octave(site, target, (mean.detach().abs() + variance.sqrt()).clamp(max=largest)) * unit
    by_rounding = torch.minimum(0.25 * spacing * spacing, variance)
    kept_share = torch.where(variance > by_rounding, 1 - by_rounding / variance, 0.0).sqrt()
    x = mean + (increment - (1 - kept_share) * increment.detach())

    # The move is drawn in units of the spacing, whose square may be too small for the working precision.
    nearest = site.store(x.clamp(-largest, largest), rule)
    centre = nearest.detach()
    octave = _octave(site, target, centre.abs())
    outward = octave * unit
    halves = (centre.abs() == octave) & (octave > target.smallest_normal)  # the octave below is twice as fine
    one = torch.ones_like(centre)
    up, down = torch.where(halves & (centre < 0), 0.5, one), torch.where(halves & (centre > 0), 0.5, one)
    move = _move((x.detach() - centre) / outward, by_rounding / outward / outward, up, down, site.draw(normal=False))
    return site.store(torch.where(x.abs() <= largest, nearest + move * outward, x), rule)
