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

STEPS = 64  # at least, on the first plain mesh
_MOST_PATHS, _WORK = 2**14, 2**20  # a few milliseconds; they show a gap of about 4% of a standard deviation
_FEWEST_PATHS = 2**8
_SHARE = 1 / 16  # of the search's own work, where that is more
_FINER, _ROUNDS = 4, 4
_SURPRISING = 4.5  # standard errors; chance gives that once in 150,000 values
_BIAS_LEFT = 1 / (_FINER**0.25 - 1)  # times the last change, if the bias falls no slower than n^(−1/4)
_FIRST_NAME = 2**40  # of the paths, which no level of a search has
_ROUNDING = 2**10  # last bits of float64, which matter where no path differs from another


class Claim(NamedTuple):
    """An answer, with an entry for each of the payoff's values."""

    values: np.ndarray
    halves: np.ndarray


class PlainCheck:
    """It keeps count of its work, and stays within a budget."""

    def __init__(self, plain: Quantity, budget: float, searched: float) -> None:
        self.plain, self.budget, self.work = plain, budget, max(_WORK, _SHARE * searched)
        self.cost = self._rounds = 0

    def _sampled(self, quantity: Quantity, mesh: Mesh, count: int | None = None) -> Level | None:
        """Takes as many paths as the work allows, or as are given, within the budget. None if that allows too few."""
        self._rounds += 1
        paths = replace(quantity.evaluator.settings.paths.apart(_FIRST_NAME + self._rounds), sobol=False)
        level = Level(quantity, mesh, None, paths, costs.OPEN_ENDED)
        if count is None:
            count = min(int(min(1.5 * self.work, self.budget / 2) / level.cost), _MOST_PATHS)
        count = max(min(count, int(self.budget / level.cost)) // UNIT, _FEWEST_PATHS // UNIT) * UNIT
        if level.work(count) > self.budget:
            return None
        with progress.unseen():
            level.add(count)
        self.budget, self.cost = self.budget - level.work(count), self.cost + count * level.steps
        return level

    @torch.no_grad()
    def claim_of(self, shortcut: Quantity, mesh: Mesh) -> Claim | None:
        """Samples the shortcut, for a comparison that no answer is at hand for."""
        level = self._sampled(shortcut, mesh)
        if level is None or level.failed:
            return None
        return Claim(level.mean(PAYOFF), _SURPRISING * _standard_errors(level))

    @torch.no_grad()
    def agrees(self, claim: Claim, mesh: Mesh, refines: bool) -> bool | None:
        """Compares on that mesh and, if it `refines`, on finer ones. None if the plain steps give no answer there."""
        earlier: Level | None = None
        for _ in range(_ROUNDS if refines else 2):
            level = self._sampled(self.plain, mesh, earlier.count if earlier else None)
            if level is None or level.failed:
                return False if earlier else None
            if not _contradicts(level, claim, earlier if refines else None):
                return True
            earlier, mesh = level, mesh.refined(_FINER) if refines else mesh
        return False


def _standard_errors(level: Level) -> np.ndarray:
    return level.moments.values.spreads / np.sqrt(level.moments.values.count)


def _contradicts(level: Level, claim: Claim, coarser: Level | None) -> bool:
    mean, error, values = level.mean(PAYOFF), _standard_errors(level), level.moments.values
    gap = claim.values - mean
    allowed = claim.halves + _SURPRISING * error + _ROUNDING * torch.finfo(level.paths.dtype).eps * abs(mean)
    if coarser:
        approach = np.sign(gap) * (mean - coarser.mean(PAYOFF)) - 2 * np.hypot(error, _standard_errors(coarser))
        allowed = allowed + _BIAS_LEFT * approach.clip(0)
    # Where few paths carry the mean, or none, the tail that they have missed may hold any amount more.
    thin = np.array([intervals.carriers(values, j) is not None for j in range(len(mean))])
    blind = values.constant | (thin & (np.sign(gap) == np.sign(values.cubes)))
    if not ((abs(gap) > allowed) & ~blind).any():
        return False
    missed = sampling.shared(lambda: unseen.examined(level.evaluator, level.outputs, None), level.evaluator.settings)
    return bool(((abs(gap) > allowed + missed.bound(level.count)) & ~blind).any())
