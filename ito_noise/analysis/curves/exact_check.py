"""Checks a declared exact solution against the sums, which must approach it."""

import torch

from ito_noise._base.checks import Caution
from ito_noise.analysis.curves import nested
from ito_noise.model.scheme import Problem
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh

_PATHS = 128
_RATIO = 16


@torch.no_grad()
def check(problem: Problem, largest: Mesh, settings: Settings, work: float) -> Caution | None:
    """From three nested meshes we know how far the finest sum still has to go. `exact` must be about that near."""
    n = min(max(_RATIO << (largest.n - 1).bit_length(), 2**10), 2**16)
    sums, drivers = nested.sums(problem, Mesh(n, largest.T), _RATIO, settings, _PATHS, work)
    exact = problem.exact_end(largest.T, drivers)
    pairs = ((exact, sums[0]), (sums[0], sums[1]), (sums[1], sums[2]), (exact, 0))
    gap, last, before, size = (nested.distance(a, b) for a, b in pairs)
    shrinks = min(max(last / before, 0.25), 0.9) if before > 0 else 0.9
    if not gap > 2.5 * last * shrinks / (1 - shrinks) + 200 * torch.finfo(settings.paths.dtype).eps * size:
        return None
    return Caution(
        "wrong exact",
        f"The sums do not approach `exact`: on {n:,} steps they are still {gap:.2g} away from it, and have moved by "
        f"only {last:.2g} since {n // _RATIO:,} steps. Is a term such as Itô's −T/2 missing, or does `exact` mean "
        "something else there? It was not used; the error is measured against a fine mesh.",
    )
