"""Poisson paths, exact in law on any mesh. Rare jumps are drawn one by one, frequent ones counted by the step."""

import math

import torch
from torch import Tensor

from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths, Purpose

MAX_JUMPS = 1e9  # a count costs about the root of its mean


def counted(rate: float, mesh: Mesh) -> bool:
    """Whether this driver is drawn as a count for each step, and not jump by jump."""
    return rate * mesh.T > mesh.n / 4


def arrivals(paths: Paths, stream: int, clock: Tensor, count: Tensor, due: Tensor) -> tuple[Tensor, Tensor]:
    """N at the times clock = rate · t, and the time of its next jump, from count jumps so far and the next one due.

    The gap that follows jump k is the k-th exponential of the stream. A path begins with count = −1, due = 0.
    """
    jumps = torch.zeros(paths.count, len(clock) + 1, dtype=torch.float64, device=paths.device)
    jumps[:, 0] = count
    span = float(clock[-1] - clock[0])
    ahead = torch.arange(1, 3 + int(span + 3 * math.sqrt(span)), device=paths.device)
    while bool((due <= clock[-1]).any()):
        gaps = -paths.fine_uniforms(count.long()[:, None] + ahead, stream, Purpose.POISSON_GAPS).log()
        times = torch.cat([due[:, None], gaps], -1).cumsum(-1)
        node = torch.searchsorted(clock, times[:, :-1].contiguous())  # the first node that sees the jump
        jumps.scatter_add_(1, node, torch.ones_like(gaps))
        seen = (node < len(clock)).sum(-1)
        count, due = count + seen, times.gather(1, seen[:, None])[:, 0]
    return jumps[:, :-1].cumsum(-1), due


def peak(mean: Tensor) -> Tensor:
    """The probability of the most likely count, m = floor(mean)."""
    m = mean.floor()
    direct = torch.xlogy(m, mean) - mean - torch.lgamma(m + 1)
    # Those three terms cancel when they are large; in Stirling's series they have cancelled already.
    series = m * torch.log1p((mean - m) / m) - (mean - m) - torch.log(2 * math.pi * m) / 2
    return torch.exp(torch.where(m < 200, direct, series - 1 / (12 * m) + 1 / (360 * m**3)))


# The search stops where a count is less likely than this, which only rounding in the sum can bring about.
NEGLIGIBLE = 1e-20


def counts(paths: Paths, stream: int, mean: Tensor, start: int) -> Tensor:
    """The jumps in steps start, start + 1, ..., by inversion in the order m, m + 1, m − 1, m + 2, ..."""
    left = paths.fine_uniforms(start + torch.arange(len(mean), device=paths.device), stream, Purpose.POISSON_COUNTS)
    up = down = mean.floor()
    above = below = peak(mean)
    result, left = up.expand_as(left), left - above
    while bool(((left > 0) & (above > NEGLIGIBLE)).any()):
        up = up + 1
        above = above * mean / up
        result, left = torch.where(left > 0, up, result), left - above
        below = torch.where(down > 0, below * down / mean, 0)
        down = (down - 1).clamp(min=0)
        result, left = torch.where((left > 0) & (below > 0), down, result), left - below
    return result
