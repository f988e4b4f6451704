"""The sums on three nested meshes of a few paths, which show how fast they settle."""

from dataclasses import replace

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise.backends.engine import engine
from ito_noise.backends.outcome import Replay
from ito_noise.model.noises import Noises
from ito_noise.model.scheme import Problem, Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh


@torch.no_grad()
def sums(
    problem: Problem, fine: Mesh, ratio: int, settings: Settings, count: int, work: float
) -> tuple[list[Tensor], Tensor]:
    """Gives the end states on the three meshes, finest first, and the drivers at T. Every rank takes the same paths."""
    paths = replace(settings.paths, count=min(problem.rows or count, count))
    scheme = Scheme(problem, Noises())
    with progress.unseen():
        nodes = torch.arange(0, fine.n + 1, ratio, device="cpu")
        first = engine(scheme, fine, settings, work, "record").run(paths, nodes=nodes)
        found = [first.outputs]
        for stride in (1, ratio):
            replay = Replay(first.record, torch.arange(0, len(nodes), stride, device=paths.device))
            coarse = engine(scheme, replace(fine, n=fine.n // ratio // stride), settings, work, "replay")
            found.append(coarse.run(paths, replay=replay).outputs)
    return found, first.position[:, 0]


def distance(a: Tensor, b: Tensor | int) -> float:
    """Gives the mean distance between two sets of end states, each (d, paths)."""
    return float((a - b).norm(dim=0).nanmean())
