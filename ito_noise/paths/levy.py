"""A Brownian motion at every real time, as a weighted sum of a few normals. docs/paths.md is the specification.

This is Lévy's construction, on the bits of the time as a float. W at a power of two is found by bisecting the range of
the exponents, and W between two of them by bisecting the mantissa. Each middle has a normal of its own, which makes it
the Brownian bridge between its two neighbours. So nothing is stored, and the work is the same at any time.

Users store seeds, so nothing here may change: tests/paths/test_brownian.py pins it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.paths.philox import WORD, Purpose, box_muller, philox

_LOWEST, _HIGHEST = -1025, 1023  # The first exponent stands for the time 0. There are 2¹¹ steps between them.
_DEPTH = 32  # bits of the mantissa. W is linear between times that differ by less, which is 2 · 10⁻¹⁰ of their size.
_NEGLIGIBLE = 2.0**-60  # of the largest weight


class _Middle(NamedTuple):
    node: int
    share: float  # of the way from its left neighbour to its right one
    spread: float  # of the bridge there
    is_left: bool  # of the time, which lies between it and its right neighbour


def _node(exponent: int, place: int) -> int:
    """Numbers a power of two, with the place 0, or the middle at that place in the binary heap of its octave."""
    return (exponent - _LOWEST) << (_DEPTH + 1) | place


def _time(exponent: int) -> float:
    return 0.0 if exponent == _LOWEST else math.ldexp(1, exponent)


def _weights_at(t: float) -> dict[int, float]:
    """Gives the weight of each node's normal in W(t), for t ≥ 0."""
    t, low, high, middles = min(t, _time(_HIGHEST)), _LOWEST, _HIGHEST, []
    while high - low > 1:
        exponent = (low + high) // 2
        left, middle, right = _time(low), _time(exponent), _time(high)
        spread = math.sqrt(middle - left) * math.sqrt((right - middle) / (right - left))
        middles.append(_Middle(_node(exponent, 0), (middle - left) / (right - left), spread, middle <= t))
        low, high = (exponent, high) if middle <= t else (low, exponent)
    left, width, place = _time(low), _time(high) - _time(low), 1
    while place < 2**_DEPTH and t > left:
        width /= 2
        is_left = left + width <= t
        middles.append(_Middle(_node(low, place), 0.5, math.sqrt(width / 2), is_left))
        left, place = left + width * is_left, 2 * place + is_left

    # Going back up, each middle passes its weight on to its two neighbours.
    of_right = (t - left) / width
    of_left, weights = 1 - of_right, {}
    for node, share, spread, is_left in reversed(middles):
        own = of_left if is_left else of_right
        weights[node] = own * spread
        of_left, of_right = (0, of_right) if is_left else (of_left, 0)
        of_left, of_right = of_left + own * (1 - share), of_right + own * share
    weights[_node(_HIGHEST, 0)] = of_right * math.sqrt(_time(_HIGHEST))
    return weights


def weights(start: float, end: float) -> dict[int, float]:
    """Gives those in W(end) − W(start), the smallest first. Negative times have nodes of their own."""
    found: dict[int, float] = {}
    for t, sign in ((end, 1), (start, -1)):
        side = (t < 0) << (_DEPTH + 13)
        for node, weight in _weights_at(abs(t)).items():
            found[node | side] = found.get(node | side, 0.0) + sign * weight
    least = _NEGLIGIBLE * max(map(abs, found.values()))
    return dict(sorted((each for each in found.items() if abs(each[1]) > least), key=lambda each: abs(each[1])))


def counter_words(node: int) -> tuple[int, int]:
    """Gives the last two words of a node's counters."""
    return node & WORD, node >> 32 << 8 | Purpose.BROWNIAN_PATH


def summed(terms: dict[int, float], seed: int, rows: int, quads: int, like: Tensor) -> Tensor:
    """Gives Σ weight · normal as tensor code, in the shape (4, rows, quads). Element 4 q + r of a row is at (r, q)."""
    row, quad = (torch.arange(count, device=like.device) for count in (rows, quads))
    total = like.new_zeros(4, rows, quads)
    for node, weight in terms.items():
        third, fourth = (row.new_full((1, 1), word) for word in counter_words(node))
        a, b, c, d = philox((row[:, None], quad[None], third, fourth), (seed & WORD, seed >> 32))
        total += weight * torch.stack([*box_muller(a, b, like.dtype), *box_muller(c, d, like.dtype)])
    return total
