"""Checks a declared exact solution against the sums, which must approach it."""

from dataclasses import replace

import torch

from ito_noise import _progress
from ito_noise._checks import Caution
from ito_noise.backends.engine import engine
from ito_noise.backends.outcome import Replay
from ito_noise.model.noises import Noises
from ito_noise.model.scheme import Problem, Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh

_PATHS = 128
_RATIO = 16


@torch.no_grad()
def objection(problem: Problem, largest: Mesh, settings: Settings, work: int) -> Caution | None:
    """From three nested meshes we know how far the finest sum still has to go. `exact` must be about that near."""
    n = min(max(_RATIO << (largest.n - 1).bit_length(), 2**10), 2**16)
    paths, scheme = replace(settings.paths, count=min(problem.rows or _PATHS, _PATHS)), Scheme(problem, Noises())
    with _progress.unseen():
        nodes = torch.arange(0, n + 1, _RATIO, device="cpu")
        fine = engine(scheme, Mesh(n, largest.T), settings, work, "record").run(paths, nodes=nodes)
        sums = [fine.outputs]
        for stride in (1, _RATIO):
            replay = Replay(fine.record, torch.arange(0, len(nodes), stride, device=paths.device))
            coarse = engine(scheme, Mesh(n // _RATIO // stride, largest.T), settings, work, "replay")
            sums.append(coarse.run(paths, replay=replay).outputs)
    exact = problem.exact_end(largest.T, fine.position[:, 0])
    pairs = ((exact, sums[0]), (sums[0], sums[1]), (sums[1], sums[2]), (exact, 0))
    gap, last, before, size = (float((a - b).norm(dim=0).nanmean()) for a, b in pairs)
    shrinks = min(max(last / before, 0.25), 0.9) if before > 0 else 0.9
    if not gap > 2.5 * last * shrinks / (1 - shrinks) + 200 * torch.finfo(paths.dtype).eps * size:
        return None
    return Caution(
        "wrong exact",
        f"The sums do not approach `exact`: on {n:,} steps they are still {gap:.2g} away from it, and have moved by "
        f"only {last:.2g} since {n // _RATIO:,} steps. Is a term such as Itô's −T/2 missing, or does `exact` mean "
        "something else there? It was not used; the error is measured against a fine mesh.",
    )
