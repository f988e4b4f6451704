"""Checks an answer that rests on a shortcut against plain Monte Carlo, which shares none of its reasoning.

The plain computation takes Euler's steps of the equation as it was written, on pseudo-random paths, and applies the
payoff as it was written. It has a bias of its own, so a gap counts only if finer and finer meshes do not close it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise.analysis.answers.levels import PAYOFF, Level
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.analysis.rare import unseen
from ito_noise.analysis.samples import intervals, sampling
from ito_noise.backends import costs
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

STEPS = 64  # the first plain mesh has at least so many
_MOST_PATHS = 2**14  # they show a gap of about 4% of a standard deviation
_FEWEST_PATHS = 2**8
_WORK = 2**20  # path-steps for a sample, which take a few milliseconds
_SHARE = 1 / 16  # of the search's own work, where that is more
_REFINEMENT = 4  # from one plain mesh to the next
_MOST_MESHES = 4
_BIAS_LEFT = 1 / (_REFINEMENT**0.25 - 1)  # times the last change, if the bias falls no slower than n^(−1/4)
_FIRST_STREAM = 2**40  # of random numbers; no level of a search has so high a one
_ROUNDING = 2**10  # last bits of float64, which matter where no path differs from another


class Claim(NamedTuple):
    """An answer, with an entry for each of the payoff's values."""

    values: np.ndarray
    half_widths: np.ndarray


class PlainCheck:
    """A check samples the plain quantity on one mesh after another. It counts its work, and stays within a budget."""

    def __init__(self, plain: Quantity, budget: float, searched: float) -> None:
        self.plain, self.budget, self.work = plain, budget, max(_WORK, _SHARE * searched)
        self.cost = self._rounds = 0

    def _sampled(self, quantity: Quantity, mesh: Mesh, count: int | None = None) -> Level | None:
        """Takes as many paths as the work allows, or as are given, within the budget. None if that allows too few."""
        self._rounds += 1
        paths = replace(quantity.evaluator.settings.paths.apart(_FIRST_STREAM + self._rounds), sobol=False)
        level = Level(quantity, mesh, None, paths, costs.OPEN_ENDED)
        if count is None:
            count = min(int(min(1.5 * self.work, self.budget / 2) / level.cost), _MOST_PATHS)
        count = min(count, int(self.budget / level.cost))
        count = max(count // UNIT, _FEWEST_PATHS // UNIT) * UNIT
        if level.work(count) > self.budget:
            return None
        with progress.unseen():
            level.add(count)
        self.budget -= level.work(count)
        self.cost += count * level.steps
        return level

    @torch.no_grad()
    def claim_of(self, shortcut: Quantity, mesh: Mesh) -> Claim | None:
        """Samples the shortcut, for a comparison that no answer is at hand for."""
        level = self._sampled(shortcut, mesh)
        if level is None or level.failed:
            return None
        return Claim(level.mean(PAYOFF), intervals.CONTRADICTION * _standard_errors(level))

    @torch.no_grad()
    def agrees(self, claim: Claim, mesh: Mesh, refines: bool) -> bool | None:
        """Compares on that mesh and, if it `refines`, on finer ones. None if the plain steps give no answer there."""
        earlier: Level | None = None
        for _ in range(_MOST_MESHES if refines else 2):
            level = self._sampled(self.plain, mesh, earlier.count if earlier else None)
            if level is None or level.failed:
                return False if earlier else None
            if not _contradicts(level, claim, earlier if refines else None):
                return True
            earlier = level
            if refines:
                mesh = mesh.refined(_REFINEMENT)
        return False


def _standard_errors(level: Level) -> np.ndarray:
    return level.moments.values.spreads / np.sqrt(level.moments.values.count)


def _contradicts(level: Level, claim: Claim, coarser: Level | None) -> bool:
    """True if the gap between a plain sample and the claim is more than noise, bias and unseen tails can explain."""
    mean, error, values = level.mean(PAYOFF), _standard_errors(level), level.moments.values
    gap = claim.values - mean
    rounding = _ROUNDING * torch.finfo(level.paths.dtype).eps * abs(mean)
    allowed = claim.half_widths + intervals.CONTRADICTION * error + rounding
    if coarser:  # if the finer mesh has clearly come nearer to the claim, still finer ones will go on to
        approach = np.sign(gap) * (mean - coarser.mean(PAYOFF))
        noise = 2 * np.hypot(error, _standard_errors(coarser))
        allowed = allowed + _BIAS_LEFT * (approach - noise).clip(0)

    # Where a few paths dominate the mean, or none differs, the tail that they have missed may hold any amount more.
    heavy_tailed = np.array([intervals.few_paths_dominate(values, j) for j in range(len(mean))])
    toward_the_tail = np.sign(gap) == np.sign(values.cubes)
    can_tell = ~(values.constant | (heavy_tailed & toward_the_tail))
    if not (can_tell & (abs(gap) > allowed)).any():
        return False
    missed = sampling.shared(lambda: unseen.examine(level.evaluator, level.outputs, None), level.evaluator.settings)
    return bool((can_tell & (abs(gap) > allowed + missed.bound(level.count))).any())
