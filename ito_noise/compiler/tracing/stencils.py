"""Writes a difference or a small convolution as a sum of shifted slices, which a kernel can compute.

Each function takes the whole shape of its first operand, and then the arguments of torch's function of that name. It
returns NotImplemented for a call that is left to torch.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ito_noise.kernel.program import Shape

_MOST_TERMS = 49  # of a convolution, as for 7 × 7 points. The kernel has code for each.
_MOST_CHANNELS = 8  # A convolution with more is a layer of a network, which torch computes faster.
_Sizes = int | Sequence[int]


def _for_each_axis(sizes: _Sizes, axes: int) -> list[int]:
    listed = [sizes] if isinstance(sizes, int) else list(sizes)
    return listed * axes if len(listed) == 1 else listed


def _convolution(
    shape: Shape,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: _Sizes = 1,
    padding: _Sizes | str = 0,
    dilation: _Sizes = 1,
    groups: int = 1,
) -> Tensor:
    outputs, inputs, *points = weight.shape
    is_small = inputs * math.prod(points) <= _MOST_TERMS and outputs <= _MOST_CHANNELS
    is_plain = x.dtype in (torch.float32, torch.float64) and not torch.is_autocast_enabled(x.device.type)
    if not (is_small and is_plain and len(shape) == weight.ndim):
        return NotImplemented
    strides, dilations = (_for_each_axis(each, len(points)) for each in (stride, dilation))
    spans = [step * (count - 1) for step, count in zip(dilations, points, strict=True)]
    if isinstance(padding, str):
        margins = [(span // 2, span - span // 2) if padding == "same" else (0, 0) for span in spans]
    else:
        margins = [(size, size) for size in _for_each_axis(padding, len(points))]
    padded = torch.nn.functional.pad(x, [size for pair in reversed(margins) for size in pair])
    lengths = [size + sum(pair) - span for size, pair, span in zip(shape[2:], margins, spans, strict=True)]

    def for_each_output(values: Tensor) -> Tensor:
        return values[(None, slice(None), *[None] * len(points))]

    terms = [] if bias is None else [for_each_output(bias)]
    for channel, *point in itertools.product(*map(range, (inputs, *points))):
        channels = [output // (outputs // groups) * inputs + channel for output in range(outputs)]
        firsts = [place * step for place, step in zip(point, dilations, strict=True)]
        window = [slice(a, a + length, step) for a, length, step in zip(firsts, lengths, strides, strict=True)]
        weights = weight[:, channel].movedim(0, -1)[tuple(point)]
        terms.append(padded[:, channels][(slice(None), slice(None), *window)] * for_each_output(weights))
    return sum(terms[1:], terms[0])


def _difference(
    shape: Shape, x: Tensor, n: int = 1, dim: int = -1, prepend: Tensor | None = None, append: Tensor | None = None
) -> Tensor:
    if x.dtype == torch.bool or not 0 < n < _MOST_TERMS:
        return NotImplemented
    x = torch.cat([part for part in (prepend, x, append) if part is not None], dim)
    before = [slice(None)] * (dim % len(shape))
    for _ in range(n):
        x = x[(*before, slice(1, None))] - x[(*before, slice(-1))]
    return x


EXPANSIONS: dict[str, Callable[..., Tensor]] = {
    "diff": _difference,
    "conv1d": _convolution,
    "conv2d": _convolution,
    "conv3d": _convolution,
}
