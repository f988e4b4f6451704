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
    """Warns if `exact` is further from the finest of three nested sums than that sum still has to go."""
    n = min(max(_RATIO << (largest.n - 1).bit_length(), 2**10), 2**16)
    sums, drivers = nested.sums(problem, Mesh(n, largest.T), _RATIO, settings, _PATHS, work)
    exact = problem.exact_end(largest.T, drivers)
    fine, middle, coarse = sums
    gap = nested.distance(exact, fine)
    last, before = nested.distance(fine, middle), nested.distance(middle, coarse)
    ratio = min(max(last / before, 0.25), 0.9) if before > 0 else 0.9
    to_go = last * ratio / (1 - ratio)  # the moves to come, as a geometric series
    rounding = 200 * torch.finfo(settings.paths.dtype).eps * nested.distance(exact, 0)
    if not gap > 2.5 * to_go + rounding:
        return None
    return Caution(
        "wrong exact",
        f"The sums do not approach `exact`: on {n:,} steps they are still {gap:.2g} away from it, and have moved by "
        f"only {last:.2g} since {n // _RATIO:,} steps. Is a term such as Itô's −T/2 missing, or does `exact` mean "
        "something else there? It was not used; the error is measured against a fine mesh.",
    )
