"""∫ X dW with an interval, from one record of noisy readings: thinning it, and saying what was found."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import Caution
from ito_noise._base.types import Scalar
from ito_noise.analysis.records import findings
from ito_noise.analysis.records.findings import FEWEST, Findings
from ito_noise.analysis.samples.intervals import Estimate

_STILL = 0.27  # with more of its steps at zero, as from a tick of 0.7 usual steps, the rounding of W is not white
_SHORTEST = 6  # readings; with fewer there is no variance to estimate


@dataclass(frozen=True)
class Measurement(Estimate[Scalar]):
    """An `Estimate` from measured data, with what was found. For a batch each field has the batch's shape.

    noise_x, noise_w: the standard deviation of the white noise in the readings; 0 if none stands out.
    corrected: whether the noise biased the plain sum, and the value was corrected for that.
    faster: the plain sum's error at twice the sampling rate, over its error now. Above 1, faster sampling harms.
    notes: this and any warning, in words.
    plain: the sum of `riemann_maruyama`. If x is a position and w its price, that is the money.
    """

    noise_x: Scalar
    noise_w: Scalar
    corrected: bool | Tensor
    faster: Scalar
    notes: list[str]
    plain: Scalar = math.nan

    def __str__(self) -> str:
        known = isinstance(self.plain, Tensor) or not math.isnan(self.plain)
        plain = f"{self.plain:.8g}" if isinstance(self.plain, float) else self.plain
        return "\n".join([super().__str__(), *[f"The plain sum is {plain}."] * known, *self.notes])


def _thinned(x: Tensor, stride: int) -> Tensor:
    """Every so many readings, and the last."""
    return x if stride == 1 else torch.cat([x[:, :-1:stride], x[:, -1:]], -1)


@torch.no_grad()
def _findings(x: Tensor, w: Tensor) -> Findings:
    """x and w are (records, n + 1), in float64. A record whose w mostly stands still is thinned until it does not."""
    found, waiting, stride = findings.of(x, w, 1), torch.arange(len(w), device=w.device), 1
    plain, part = found.plain.clone(), w
    while part.shape[1] > FEWEST:
        still = (part[:, 1:] == part[:, :-1]).count_nonzero(-1) > _STILL * part.shape[1]
        if not len(waiting := waiting[still]):
            break
        part = _thinned(w[waiting], stride := max(stride + 1, stride * 3 // 2))
        for whole, new in zip(found, findings.of(_thinned(x[waiting], stride), part, stride), strict=True):
            whole[waiting] = new
    if stride > 1:  # the plain sum stands unless the thinned record speaks against it
        found.corrected.logical_or_((plain < found.low) | (plain > found.high))
        found = found._replace(value=torch.where(found.corrected, found.value, plain), plain=plain)
    if w.shape[1] < _SHORTEST:
        found = found._replace(low=found.low - torch.inf, high=found.high + torch.inf)
    return found


def remarks(found: Findings, steps: int) -> tuple[list[str], list[Caution]]:
    def where(mask: Tensor) -> str:
        return "" if len(mask) == 1 else f" (in {int(mask.sum()):,} of {len(mask):,} records)"

    def level(noise: Tensor) -> str:
        return f"{typical:.3g}" if (typical := float(noise.median())) else "none that stands out"

    faster = float(found.faster.median())
    effect = "would help" if faster < 0.95 else "would harm the plain sum" if faster > 1.05 else "would change little"
    notes = [f"White noise in x: {level(found.noise_x)}; in w: {level(found.noise_w)}. Sampling faster {effect}."]
    if found.corrected.any():
        notes.append(
            f"Noise that x and w seem to share biases the plain sum, so the value is corrected{where(found.corrected)}."
        )
    if (thinned := found.stride > 1).any():
        notes.append(f"w often stands still, so one reading in {int(found.stride.max())} was used{where(thinned)}.")
    if found.both.any():
        notes.append(
            f"The steps of x foretell those of w{where(found.both)}. That may be noise or a real dependence, such as "
            "mean reversion, so the interval holds both readings."
        )
    if (real := found.related & ~found.both).any():
        notes.append(
            f"The steps of x foretell those of w{where(real)}, as under momentum. Noise cannot explain that, so "
            "nothing is corrected."
        )
    troubles = (
        (
            steps / found.stride <= FEWEST,
            f"There are too few points at which w moves{{}}: the interval needs over {FEWEST}.",
        ),
        (
            found.jumpy,
            "A few jumps carry the sum{}, and the interval is for continuous paths. Treat those steps apart.",
        ),
        (
            found.coloured,
            "The steps of w are related over more than one reading{}, so its noise is not white, or it is smooth. "
            "The interval may be wrong; try every tenth reading.",
        ),
    )
    cautions = [Caution("record", text.format(where(mask))) for mask, text in troubles if mask.any()]
    return notes + [each.text for each in cautions], cautions


def measured(x: Tensor, w: Tensor) -> tuple[Measurement, list[Caution]]:
    """x and w broadcast, with time last. x may lack its last value."""
    x = torch.cat([x, x[..., -1:]], -1) if x.shape[-1] < w.shape[-1] else x
    x, w = torch.broadcast_tensors(x.double(), w.double())
    shape, steps = w.shape[:-1], w.shape[-1] - 1
    found = _findings(x.reshape(-1, steps + 1), w.reshape(-1, steps + 1))
    notes, cautions = remarks(found, steps)
    value, low, high, on_x, on_w, faster, summed = (
        each.reshape(shape) if shape else float(each)
        for each in (found.value, found.low, found.high, found.noise_x, found.noise_w, found.faster, found.plain)
    )
    if x.requires_grad or w.requires_grad:  # the gradient is that of the plain sum
        plain = (x[..., :-1] * w.diff()).sum(-1)
        value = value + (plain - plain.detach())
    corrected = found.corrected.reshape(shape) if shape else bool(found.corrected)
    return Measurement(value, low, high, on_x, on_w, corrected, faster, notes, summed), cautions
