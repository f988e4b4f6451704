"""The pathwise derivative, and its check against one central difference on common random numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.answers.quantities import Quantity, Sample, Sampler
from ito_noise.analysis.derivatives import parameters, trials
from ito_noise.analysis.derivatives.parameters import Entry
from ito_noise.analysis.derivatives.proof import Direction
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_Found = TypeVar("_Found")

# The check moves the payoff by this share of its spread. About a dozen trial paths then cross a jump of the payoff's
# own size, and the paths that cross a kink make an error of about the same share.
_SHARE = 2**-7
_ON_EACH = 4 * _SHARE  # of the mean change of a path
_ON_AVERAGE = 16 * _SHARE**2  # of the same; the errors at a kink cancel, and that of curvature is of the second order
_STANDARD_ERRORS = 4
_LAST_BITS = 32  # of rounding in each of the two values
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are far from any simple ratio


@dataclass(frozen=True)
class Pathwise:
    """The derivative of each path's value in each entry of the parameters."""

    inner: Quantity
    wrt: Sequence[Tensor]
    evaluator: Evaluator  # as that of `inner`, but with the ranks that share the paths

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]:
        return self.inner.each(find)

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler:
        with torch.enable_grad():
            sampler = self.inner.on(mesh, coarser, paths, work)

        def draw(batch: Paths, sloped: bool) -> Sample:
            with torch.enable_grad():
                found = sampler.draw(batch, False)
                both = torch.stack([found.values, found.changes])
            values, changes = torch.cat([x.detach() for x in parameters.derivatives(both, self.wrt)], 1)
            return found._replace(values=values, changes=changes, slopes=values if sloped else None)

        return sampler._replace(draw=draw)


def _size(values: Tensor) -> Tensor:
    """The root mean square over the paths."""
    return values.double().square().mean(-1).sqrt()


def _width(entry: Entry, spread: Tensor, slopes: Tensor) -> float:
    """A move that is small beside the payoff's spread, and beside the entry unless that is next to zero."""
    natural = float(torch.where(spread > 0, spread / _size(slopes), math.inf).min())
    if not math.isfinite(natural):  # no trial path shows a derivative, so that any move must leave them as they are
        return _SHARE * (abs(entry.value) or 1)
    near_zero = abs(entry.value) < _SHARE * natural
    return _SHARE * (natural if near_zero else min(natural, abs(entry.value)))


def _direction(
    evaluator: Evaluator, values: Tensor, slopes: Sequence[Tensor], wrt: Sequence[Tensor], entries: Sequence[Entry]
) -> Direction:
    dtype = evaluator.settings.paths.dtype
    spread = _size(values if evaluator.has_no_variance else values - values.mean(-1, keepdim=True))
    ahead, behind = [], []
    for j, entry in enumerate(entries):
        generic = (1 - (j + 1) * _GOLDEN % 1 / 2) / math.sqrt(len(entries))
        width = max(generic * _width(entry, spread, slopes[j]), entry.resolution(dtype))
        ahead.append(entry.rounded(width, dtype))
        behind.append(entry.rounded(-width, dtype))
    return Direction(wrt, entries, ahead, behind)


def confirmed(
    evaluator: Evaluator,
    build: Callable[[], Evaluator],
    given: Mesh | None,
    T: float,
    wrt: Sequence[Tensor],
    entries: Sequence[Entry],
) -> Direction | None:
    """The direction in which a central difference agrees with the pathwise derivative, path by path; None if it does
    not. `evaluator` was made with gradients on, and `build` makes the problem anew from the user's tensors."""
    with torch.enable_grad():
        mesh, sample = trials.first_sound(evaluator, given, T)
    if evaluator.smoothed and not evaluator.smoothed.continuous:
        return None
    values = sample.values.detach()
    slopes = [x.detach().double() for x in parameters.derivatives(sample.values, wrt)]
    direction = _direction(evaluator, values, slopes, wrt, entries)
    ends = []
    for end in direction.ends():
        try:
            with end:
                ends.append(trials.drawn(build(), mesh).values.double())
        except trials.REFUSALS:
            return None
    expected = torch.stack([span * slope for span, slope in zip(direction.span, slopes, strict=True)]).sum(0)
    rounding = _LAST_BITS * torch.finfo(evaluator.settings.paths.dtype).eps * values.abs().mean(-1)
    return direction if _agree(ends[0] - ends[1], expected, rounding) else None


def _agree(seen: Tensor, expected: Tensor, rounding: Tensor) -> bool:
    """They are the changes of each path, (values, paths). A jump shows as a large error on a few paths, and a wrong
    slope as a small one whose mean is not zero."""
    errors, size = seen - expected, expected.abs().mean(-1)
    on_each = errors.abs().mean(-1) <= _ON_EACH * size + rounding
    noise = _STANDARD_ERRORS * errors.std(-1) / math.sqrt(errors.shape[-1])
    on_average = errors.mean(-1).abs() <= _ON_AVERAGE * size + noise + rounding
    return bool((on_each & on_average).all())
