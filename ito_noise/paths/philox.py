"""Philox4x32-10 on tensors, and the layout of its counters. docs/paths.md is the specification.

Users store seeds, so nothing here may change: tests/paths/test_paths.py pins it with golden values.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

# Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10
WORD = 0xFFFFFFFF
BELOW_ONE = 1 - 2.0**-24


class Purpose(IntEnum):
    """The fourth word of the counter (path, index, stream, purpose)."""

    STEPS = 0
    BLOCK_ENDS = 1
    POISSON_GAPS = 2
    POISSON_COUNTS = 3
    NOISE_X = 4
    NOISE_W = 5
    NOISE_DW = 6
    NOISE_SUM = 7
    NOISE_DRIFT = 8
    DRIFT_TIMES = 9
    EXTREMES = 10
    WITHIN_STEPS = 11
    JUMPS = 12
    NOISE_JUMPS = 13
    PASSAGES = 14
    STARTS = 15
    BROWNIAN_PATH = 16


def philox(
    counter: tuple[Tensor, Tensor, Tensor, Tensor], key: tuple[int, int]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Four 32-bit words for each counter. Words are held in int64, where a product wraps to the right bits."""
    a, b, c, d = counter
    for turn in range(ROUNDS):
        first, second = ((part + turn * step) & WORD for part, step in zip(key, KEY_STEPS, strict=True))
        left, right = a * MULTIPLIERS[0], c * MULTIPLIERS[1]
        a, b, c, d = (
            ((right >> 32) ^ b ^ first) & WORD,
            right & WORD,
            ((left >> 32) ^ d ^ second) & WORD,
            left & WORD,
        )
    return a, b, c, d


def split_mix(words: np.ndarray) -> np.ndarray:
    """The hash of SplitMix64, on unsigned 64-bit words."""
    x = (words + 1) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x >> shift) * factor
    return x ^ x >> 31


def box_muller(first: Tensor, second: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Two standard normals from two words.

    The radius's uniform is rounded to float32 in every dtype, so that all dtypes start from the same number. It
    keeps its relative precision near 0, and so the tails reach 6.66.
    """
    uniform = (first | 1).to(torch.float32).to(dtype) * 2.0**-32
    radius = torch.sqrt(-2 * torch.log(uniform)) * (1 - 2 * (first & 1))
    angle = ((second ^ 2**31) - 2**31).to(dtype) * (math.pi * 2.0**-32)
    return radius * torch.cos(angle), radius * torch.sin(angle)


@dataclass(frozen=True)
class Paths:
    """The paths first, ..., first + count − 1 of a seed, and where and how precisely they are computed."""

    seed: int
    first: int
    count: int
    dtype: torch.dtype
    device: torch.device
    sobol: bool = False  # the Wiener processes come from scrambled Sobol points

    @property
    def key(self) -> tuple[int, int]:
        return self.seed & WORD, self.seed >> 32

    @property
    def signed_seed(self) -> int:
        """The same 64 bits, as a kernel takes them."""
        return self.seed - 2**64 * (self.seed >= 2**63)

    def apart(self, name: int) -> "Paths":
        """Paths that are independent of these, and of those with any other name."""
        return replace(self, seed=int(split_mix(split_mix(np.array([self.seed], np.uint64)) + name)[0]))

    def batches(self, size: int) -> Iterator["Paths"]:
        for start in range(0, self.count, size):
            count = min(size, self.count - start)
            yield self if count == self.count else replace(self, first=self.first + start, count=count)

    def words(self, index: Tensor, stream: int | Tensor, purpose: Purpose) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Four (count, k) tensors for an index of shape (k,) or (count, k). Streams (s, 1, 1) give (s, count, k)."""
        path = torch.arange(self.first, self.first + self.count, device=self.device)[:, None]
        last = torch.full_like(path, int(purpose))
        return philox((path, index & WORD, torch.zeros_like(path) + stream, last), self.key)

    def streams(self, streams: range) -> Tensor:
        """Gives several streams in the form that `words` and `draws` take."""
        return torch.arange(streams.start, streams.stop, streams.step, device=self.device)[:, None, None]

    def draws(self, start: int, stop: int, stream: int | Tensor, purpose: Purpose, normal: bool) -> Tensor:
        """Draws start, ..., stop − 1 of a stream, (count, stop − start): normals, or uniforms in (0, 1).

        Several streams give a further, first axis.
        """
        a, b, c, d = self.words(torch.arange(start // 4, (stop + 3) // 4, device=self.device), stream, purpose)
        if normal:
            quad = [*box_muller(a, b, self.dtype), *box_muller(c, d, self.dtype)]
        else:
            quad = [((word >> 8) | 1).to(self.dtype) * 2.0**-24 for word in (a, b, c, d)]
        return torch.stack(quad, -1).flatten(-2)[..., start % 4 : start % 4 + stop - start]

    def marks(self, rows: Tensor, index: Tensor, streams: range, purpose: Purpose, normal: bool) -> Tensor:
        """Draws that belong to a jump and not to a step, (rows, streams), for the jump of that index on those paths."""
        path, stream = rows[:, None] + self.first, self.streams(streams)[:, 0].T
        a, b, c, d = philox((path, index.long(), stream >> 1, torch.full_like(path, int(purpose))), self.key)
        is_even = stream % 2 == 0
        if normal:
            return torch.where(is_even, *box_muller(a, b, self.dtype))
        return ((torch.where(is_even, c, d) | 1).to(self.dtype) * 2.0**-32).clamp(max=BELOW_ONE)

    def fine_uniforms(self, index: Tensor, stream: int, purpose: Purpose) -> Tensor:
        """One float64 uniform in (0, 1), of 52 bits, for each index."""
        high, low, _, _ = self.words(index, stream, purpose)
        return (high.double() * 2.0**21 + ((low >> 11) | 1).double()) * 2.0**-53
