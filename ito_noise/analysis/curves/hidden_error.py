"""Estimates how much of an error is hidden because the reference is itself a sum on a finite mesh.

Write E for the true error at n, D for the measured one, and R for the error of the reference. With the order ρ,
R = κ E for κ = refine^(−ρ). With the correlation c of the two parts, E² = D² + R² + 2 c D R. So they add in squares
if c = 0, and plainly if c = 1, as the parts of a weak error always do.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.checks import Caution
from ito_noise.analysis.curves import nested
from ito_noise.analysis.curves.reading import ErrorCurve, Measured
from ito_noise.model.scheme import Problem
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh

_MOST_HIDDEN = 0.01  # the share of an error that may be hidden without a warning
_MOST_SHIFT = 0.25  # of a half-width. A 95% interval that is moved by so much still covers 92%.
_LOWEST_ORDER = 0.05  # it keeps the estimate finite where nothing converges
_HIGHEST_ORDER = 1.0  # a faster fall is often a passing one, so we do not count on it

# The pilot is a run of a few paths on three nested meshes, which begin where the curve ends.
_RATIO = 4  # between its meshes
_FEWEST_STEPS = 16  # of its coarsest mesh. On fewer, a slope says little about the order.
_MOST_STEPS = 256  # of its coarsest mesh, which bounds the cost
_PATHS, _FEWEST_PATHS = 1024, 64
_GROUPS = 16  # we take medians over groups of paths, so that no single path decides


class Convergence(NamedTuple):
    """How an error goes on beyond the end of its curve."""

    order: float
    correlation: float  # between the measured error and that of the reference

    def reference_error(self, measured: float, refine: int) -> float:
        """Solve E² = D² + (κ E)² + 2 c D κ E for E, and return κ E."""
        kappa = refine**-self.order
        aligned = self.correlation * kappa
        true = measured * (aligned + math.sqrt(aligned**2 + 1 - kappa**2)) / (1 - kappa**2)
        return kappa * true

    def hidden(self, measured: float, reference: float) -> float:
        """Return E − D, the amount by which the true error exceeds the measured one."""
        aligned = self.correlation * reference
        across = math.sqrt(1 - self.correlation**2) * reference
        return math.hypot(measured + aligned, across) - measured


def _norms(differences: Tensor, r: float) -> Tensor:
    """Return the L^r norm within each group of paths, given (components, paths)."""
    groups = differences.norm(dim=0).tensor_split(_GROUPS)
    return torch.stack([group.pow(r).nanmean() ** (1 / r) for group in groups])


def pilot(problem: Problem, last: Mesh, refine: int, settings: Settings, r: float | None, work: float) -> Convergence:
    """Measure the order and the correlation beyond the last mesh. For a weak error r is None."""
    # Its middle mesh is no finer than the reference, and it takes no more work unless too few paths are left.
    reference = last.n * refine
    steps = min(max(last.n, _FEWEST_STEPS), _MOST_STEPS, max(reference // _RATIO, 1)) * _RATIO**2
    count = min(max(settings.paths.count * reference // steps, _FEWEST_PATHS), _PATHS)
    with progress.unseen():
        sums, _ = nested.sums(problem, Mesh(steps, last.T, last.grading), _RATIO, settings, count, work)
    fine, middle, coarse = (each.double() for each in sums)
    power = min(r or 2, 2)  # so few paths cannot show a higher moment
    first, second, both = (_norms(each, power) for each in (coarse - middle, middle - fine, coarse - fine))
    rounding = torch.finfo(settings.paths.dtype).eps * math.sqrt(steps) * _norms(fine, power)
    clear = (first > rounding) & (second > rounding)
    if not clear.any():  # the sums have converged as far as these paths can show
        return Convergence(_HIGHEST_ORDER, 1.0)
    order = float((first / second)[clear].log().quantile(0.5)) / math.log(_RATIO)
    cosines = (both**2 - first**2 - second**2) / (2 * first * second)
    correlation = float(cosines[clear].quantile(0.5).clamp(0, 1))
    if r is None:
        # Orthogonal errors cancel in a mean, which doubles the order. Those that are fully correlated do not.
        order, correlation = order * (2 - correlation), 1.0
    return Convergence(min(max(order, _LOWEST_ORDER), _HIGHEST_ORDER), correlation)


def limited_by_curve(convergence: Convergence, measured: Measured, exact: ErrorCurve) -> Convergence:
    """Lower the order to the slope at the end of the curve, if that is lower by more than chance."""
    fitted = [j for j, word in enumerate(exact.status) if word == "fitted" and exact.n[j] >= _FEWEST_STEPS]
    slope = -measured.slope(fitted[-2:])
    if slope.high < convergence.order:
        return convergence._replace(order=max(slope.value, _LOWEST_ORDER))
    return convergence


def cautions(
    convergence: Convergence, curve: ErrorCurve, exact: ErrorCurve, refine: int, steps: Sequence[int]
) -> list[Caution]:
    """Warn if the reference hides too much at any point. steps holds the size of each point's reference."""
    # Where the error is lost in its interval, it may be as large as the upper end.
    last = exact.high[-1] if exact.status[-1] in ("unresolved", "marginal") else exact.error[-1]
    for j in reversed(range(len(curve.n))):
        error, status = curve.error[j], curve.status[j]
        reference = convergence.reference_error(last, refine) * (steps[-1] / steps[j]) ** convergence.order
        hidden = convergence.hidden(error, reference)
        allowed = _MOST_HIDDEN * (error + hidden)
        if status in ("unresolved", "marginal"):
            allowed = max(allowed, _MOST_SHIFT * (curve.high[j] - error))
        if hidden > allowed and status != "rounding":
            text = (
                f"The reference is itself off by about {reference:.2g}, so at n = {curve.n[j]} the true error may be "
                f"{error + hidden:.3g} and not {error:.3g}. Raise refine."
            )
            return [Caution("reference", text)]
    return []
