"""∫ X dW with an interval, from one record of noisy readings. docs/data.md has the method.

With a and b the increments of the readings of X and W, white noise shows as a negative product of neighbours.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise._base.checks import Caution
from ito_noise._base.types import Scalar
from ito_noise.analysis.samples.intervals import Estimate

_CLEAR = 2.5  # standard errors
_STILL = 0.27  # with more of its steps at zero, the rounding of W is not white
_FEWEST = 50


@dataclass(frozen=True)
class Measurement(Estimate[Scalar]):
    """An `Estimate` from measured data, with what was found. For a batch each field has the batch's shape.

    noise_x, noise_w: the standard deviation of the white noise in the readings; 0 if none stands out.
    corrected: whether the noise biased the plain sum, and the value was corrected for that.
    faster: the plain sum's error at twice the sampling rate, over its error now. Above 1, faster sampling harms.
    notes: this and any warning, in words.
    """

    noise_x: Scalar
    noise_w: Scalar
    corrected: bool | Tensor
    faster: Scalar
    notes: list[str]

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self.notes])


class Findings(NamedTuple):
    """Each is (records,)."""

    value: Tensor
    low: Tensor
    high: Tensor
    noise_x: Tensor
    noise_w: Tensor
    corrected: Tensor
    faster: Tensor
    jumpy: Tensor
    coloured: Tensor
    stride: Tensor


def _dot(a: Tensor, b: Tensor, lag: int = 0) -> Tensor:
    """Σ_i a_i b_{i + lag}."""
    a, b = a[:, : max(a.shape[1] - lag, 0)], b[:, lag:]
    return torch.dot(a[0], b[0])[None] if len(a) == 1 else (a * b).sum(-1)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return (top / bottom).nan_to_num(0, 0, 0)


def _found(x: Tensor, w: Tensor, stride: int) -> Findings:
    a, b, n = x.diff(), w.diff(), w.shape[1] - 1
    aa, bb, plain = a * a, b * b, _dot(x[:, :-1], b)
    sum_aa, sum_bb, sum_ab, fourth_a, fourth_b = aa.sum(-1), bb.sum(-1), _dot(a, b), _dot(aa, aa), _dot(bb, bb)
    apart_a, apart_b, apart = (
        _dot(aa, aa, 2),
        _dot(bb, bb, 2),
        (_dot(aa, bb, 2) + _dot(bb, aa, 2)) / 2 * n / max(n - 2, 1),
    )
    own_a, own_b, shared = -_dot(a, a, 1), -_dot(b, b, 1), -_dot(a, b, 1)  # n times the noises' (co)variances

    # Where x follows w closely, what is left of w beside x shows independent noise far more sharply.
    slope = _ratio(sum_ab, sum_aa)
    rest = own_b - slope * (shared - _dot(b, a, 1)) + slope**2 * own_a
    left = (sum_bb - slope * sum_ab).clamp(min=0)
    residual = (rest > 0.25 * left) & (rest * n**0.5 > 4 * left) & (left > 1e-10 * sum_bb)
    noisy_w = (own_b > _CLEAR * apart_b.sqrt()) | (residual & (left < 0.5 * sum_bb))
    of_w = (
        noisy_w * torch.maximum(own_b, residual * torch.minimum(rest / 2, own_b + 2 * apart_b.sqrt())).clamp(min=0) / n
    )
    of_x = (own_a > _CLEAR * apart_a.sqrt()) * own_a / n

    # Products of one step would be inflated by the correlation of a and b, and those two steps apart miss uneven
    # times. Each series by itself shows how much they miss.
    uneven = torch.minimum(fourth_a / apart_a, fourth_b / apart_b).nan_to_num(3, 3) / 3
    signal = (apart - 2 * of_x * sum_bb - 2 * of_w * sum_aa + 4 * n * of_x * of_w).clamp(min=0)
    ends = of_w * (x[:, 0] ** 2 + x[:, -1] ** 2)
    of_plain = apart * uneven.clamp(min=1) / 2 + ends
    together = aa * bb
    student = 1 + 1.2 * _ratio(_dot(together, together), together.sum(-1) ** 2)  # where few steps carry the variance
    spread, lagged_spread = student * of_plain.sqrt(), student * (of_plain + signal).sqrt()

    # A shared noise biases the sum against the sign of the covariation. One that is too small to be seen can still
    # matter, so on that side the interval reaches as far as the corrected sum's would.
    side = sum_ab.sign() * (sum_ab.abs() > 4 * together.sum(-1).sqrt())
    score = _ratio(shared, apart.sqrt())
    corrected = (score * side > _CLEAR) | (score.abs() > _CLEAR + 1)
    near = torch.where(side == 0, 1.96, 1.87) * spread
    far = torch.where(side == 0, near, torch.maximum(near, side * shared + 1.62 * lagged_spread))
    near = torch.where(corrected, (1.96 + 0.4 * (score.abs() < 5)) * lagged_spread, near)
    far = torch.where(corrected, 1.96 * lagged_spread, far)
    value = plain + corrected * shared

    squared_bias, products = corrected * shared**2, 2 * n * of_x * of_w
    now = of_plain + squared_bias
    faster = _ratio(now - signal * uneven.clamp(min=1) / 4 + products + 3 * squared_bias, now).clamp(min=0.5).sqrt()
    few = min(n / 10, _FEWEST)
    jumpy = (3 * sum_bb**2 < few * fourth_b) | (3 * sum_aa**2 < few / 5 * fourth_a)
    coloured = _dot(b, b, 2).abs() > 5.5 * apart_b.sqrt()
    low, high = value - torch.where(side < 0, far, near), value + torch.where(side < 0, near, far)
    return Findings(
        value, low, high, of_x.sqrt(), of_w.sqrt(), corrected, faster, jumpy, coloured, torch.full_like(value, stride)
    )


def _thinned(x: Tensor, stride: int) -> Tensor:
    """Every so many readings, and the last."""
    return x if stride == 1 else torch.cat([x[:, :-1:stride], x[:, -1:]], -1)


@torch.no_grad()
def findings(x: Tensor, w: Tensor) -> Findings:
    """x and w are (records, n + 1), in float64. A record whose w mostly stands still is thinned until it does not."""
    found, waiting, stride = _found(x, w, 1), torch.arange(len(w), device=w.device), 1
    plain, part = found.value.clone() if not found.corrected.any() else _dot(x[:, :-1], w.diff()), w
    while part.shape[1] > _FEWEST:
        still = (part[:, 1:] == part[:, :-1]).count_nonzero(-1) > _STILL * part.shape[1]
        if not len(waiting := waiting[still]):
            break
        part = _thinned(w[waiting], stride := max(stride + 1, stride * 3 // 2))
        for whole, new in zip(found, _found(_thinned(x[waiting], stride), part, stride), strict=True):
            whole[waiting] = new
    if stride > 1:  # the plain sum stands unless the thinned record speaks against it
        found.corrected.logical_or_((plain < found.low) | (plain > found.high))
        found = found._replace(value=torch.where(found.corrected, found.value, plain))
    if w.shape[1] < 6:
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
            f"Noise that x and w share biases the plain sum, so the value is corrected{where(found.corrected)}."
        )
    if (thinned := found.stride > 1).any():
        notes.append(f"w often stands still, so one reading in {int(found.stride.max())} was used{where(thinned)}.")
    troubles = (
        (
            steps / found.stride <= _FEWEST,
            f"There are too few points at which w moves{{}}: the interval needs over {_FEWEST}.",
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
    found = findings(x.reshape(-1, steps + 1), w.reshape(-1, steps + 1))
    notes, cautions = remarks(found, steps)
    value, low, high, on_x, on_w, faster = (
        each.reshape(shape) if shape else float(each) for each in (*found[:5], found.faster)
    )
    if x.requires_grad or w.requires_grad:  # the gradient is that of the plain sum
        plain = (x[..., :-1] * w.diff()).sum(-1)
        value = value + (plain - plain.detach())
    corrected = found.corrected.reshape(shape) if shape else bool(found.corrected)
    return Measurement(value, low, high, on_x, on_w, corrected, faster, notes), cautions
