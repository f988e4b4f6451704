"""Evidence drifts between two walls, and a decision falls when it meets one. How long does that take?"""

import math
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

import ito_noise as ito
from ito_noise import payoffs

DRIFT, LONGEST = 0.5, 4.0
evidence = ito.SDE(lambda t, y: DRIFT, lambda t, y: 1.0, 0.0, walls=ito.Walls(low=-1, high=1))
edges = torch.linspace(0, LONGEST, 41)


def by_choice(y: torch.Tensor, when: torch.Tensor) -> torch.Tensor:
    """The density of the time in each bin, for the upper wall and then for the lower one."""
    in_bin = ((edges[:-1] < when[:, None]) & (when[:, None] <= edges[1:])) / edges.diff()
    return torch.cat([in_bin * (y[:, None] > 0), in_bin * (y[:, None] < 0)], -1)


def true_density(t: torch.Tensor, wall: int) -> torch.Tensor:
    """By the method of images."""
    images = 1 + 4 * torch.arange(-8, 9)[:, None]
    free = (images * torch.exp(-images.square() / (2 * t))).sum(0) / (2 * math.pi * t**3).sqrt()
    return free * torch.exp(wall * DRIFT - DRIFT**2 * t / 2)


def main(picture: Path, paths: int = 400_000) -> tuple[ito.Estimate, torch.Tensor]:
    """The mean time, and the densities."""
    passage = payoffs.FirstPassage(low=-1, high=1)
    mean = ito.expectation(evidence, payoffs.OfPath(lambda y, when: when.clamp(max=12), passage), T=12, tolerance=0.01)
    density = ito.expectation(evidence, payoffs.OfPath(by_choice, passage), n=64, paths=paths, T=LONGEST).value
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes, t = figure.subplots(), torch.linspace(0.01, LONGEST, 400)
    for wall, name, found in zip((1, -1), ("upper", "lower"), density.chunk(2), strict=True):
        axes.stairs(found, edges, fill=True, alpha=0.6, label=f"{name} wall, simulated")
        axes.plot(t, true_density(t, wall), "k", lw=1, label="true density" if wall < 0 else None)
    axes.set(xlabel="time of the decision", ylabel="density", xlim=(0, LONGEST))
    axes.legend(frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    return mean, density


if __name__ == "__main__":
    mean, _ = main(picture := Path(sys.argv[1] if sys.argv[1:] else "outputs/decision_times.png"))
    print(f"mean time {mean.value:.3f} ± {mean.high - mean.value:.3f}; true {math.tanh(DRIFT) / DRIFT:.3f}")
    print(f"the distribution is in {picture}")
