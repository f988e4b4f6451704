"""Error curves to a relative tolerance: each n gets a short reference, and as many paths as it needs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from ito_noise._base import progress
from ito_noise._base.checks import MAX_PATHS, MAX_STEPS, Caution, real
from ito_noise.analysis.curves.study import (
    FEW_PATHS,
    Result,
    Sampler,
    Study,
    Tally,
    results,
    rounding_error,
    with_exact_first,
)
from ito_noise.analysis.samples import intervals
from ito_noise.backends import costs
from ito_noise.model.noises import Noises
from ito_noise.paths.mesh import Mesh

REFINE = 4  # a reference is at least so many times finer
_LEAST_FINE = 256  # on fewer steps the reference has not yet settled to its order
_FIRST_PATHS = 1024
_LONGEST_SEARCH = 2**16  # paths, for an error that none has shown so far


def _refinement(study: Study, mesh: Mesh, rtol: float) -> int:
    """Makes the reference so fine that the uncertainty of its extrapolation takes at most a quarter of the interval."""
    extrapolation = study.extrapolation
    if extrapolation is None:
        return REFINE
    for_the_interval = (4 * extrapolation.uncertainty / (study.r or 1) / rtol) ** (1 / extrapolation.rate)
    wanted = max(for_the_interval, _LEAST_FINE / mesh.n)
    power_of_two = 2 ** math.ceil(math.log2(wanted) - 1e-9)
    largest = min(1024, MAX_STEPS // mesh.n // 2 * 2)
    return max(REFINE, min(power_of_two, largest))


class _Point:
    """One n of a curve, with paths and a reference of its own."""

    def __init__(self, study: Study, mesh: Mesh, noises: Sequence[Noises], rtol: float) -> None:
        self.study = replace(study, meshes=(mesh,), refine=_refinement(study, mesh, rtol), reuse=None, stopped=True)
        self.rtol, self.count = rtol, 0
        self.paths, self.fine = study.settings.paths.apart(mesh.n), self.study.passes()[0].fine.n
        self.sampler = Sampler(self.study, noises, costs.OPEN_ENDED)
        self.tallies: dict[int, Tally] = {}

    def cost(self, noises: int) -> float:
        """Gives the cost of one path. A step over recorded paths counts as half."""
        steps = self.fine * (1.25 if self.study.extrapolation else 1) + noises * self.study.meshes[0].n / 2
        return steps * costs.of_step(self.sampler.backend, self.study.problem.state.size)

    def add(self, count: int, active: Sequence[int]) -> None:
        settings = self.study.settings.having(self.paths, self.count, count)
        progress.expect(settings.own_paths.count * self.fine)
        for i, tally in zip(active, self.sampler.total(settings, active), strict=True):
            self.tallies[i] = self.tallies[i] + tally if i in self.tallies else tally
        self.count += count

    def shortfall(self, i: int) -> float:
        """Tells how many times its paths the curve under noise i needs here."""
        errors = self.tallies[i].errors
        error, exact = intervals.size(errors, 0), intervals.size(self.tallies[0].errors, 0)
        if math.isnan(error.value):
            return 0
        if error.value <= rounding_error(self.study, self.tallies[0]):
            return _LONGEST_SEARCH / errors.count if self.study.payoff or error.value == 0 else 0
        margin = self.study.margin(self.study.meshes[0].n, exact.value, error.value)
        room = max(self.rtol * error.value - margin, margin)
        down, up = intervals.stopping(errors, 0)
        needed = (max(error.high + up - error.value, error.value - error.low + down) / room) ** 2
        return max(needed, 2) if intervals.few_paths_dominate(errors, 0) else needed


class _Round(NamedTuple):
    """More paths that a point could take next."""

    point: _Point
    paths: int
    active: list[int]  # the noises that need them


@torch.no_grad()
def measure(study: Study, noises: Sequence[Noises], rtol: object, budget: object) -> list[Result]:
    """Measures a curve for each of the noises, adding paths until each point is known to `rtol`."""
    share, left = real("rtol", rtol, above=0, at_most=1), real("budget", budget, above=0)
    kinds, study = with_exact_first(noises), study.with_short_reference()
    wanted = range(0 if any(each.exact for each in noises) else 1, len(kinds))
    points = [_Point(study, mesh, kinds, share) for mesh in study.meshes]
    progress.allow(left * points[-1].fine / points[-1].cost(len(kinds)))
    usual, fewest = (FEW_PATHS, FEW_PATHS) if study.is_costly else (_FIRST_PATHS, 64)
    first = int(min(usual, max(left / 2 / sum(point.cost(len(kinds)) for point in points), fewest)))
    for point in points:
        point.add(first, range(len(kinds)))
        left -= first * point.cost(len(kinds))
    while True:
        rounds = []
        for point in points:
            # A noise that has been resolved takes no more paths, and is not looked at again.
            needs = {i: point.shortfall(i) for i in wanted if point.tallies[i].errors.count == point.count}
            short = [i for i, need in needs.items() if need > 1]
            if short:
                # Aiming beyond the need keeps us from stopping just when the sample happens to look tame.
                count = int(point.count * (min(1.3 * max(needs.values()), 8) - 1))
                active = sorted({0, *short})
                count = int(min(count, left / point.cost(len(active)), MAX_PATHS - point.count))
                if count >= point.count // 8:
                    rounds.append(_Round(point, count, active))
        if not rounds:
            break
        progress.status(f"{len(points) - len(rounds)} of {len(points)} values of n are resolved")
        point, count, active = min(rounds, key=lambda each: each.point.count * each.point.cost(len(each.active)))
        point.add(count, active)
        left -= count * point.cost(len(active))
    parts = [(point.study, [point.tallies[i] for i in range(len(kinds))]) for point in points]
    return [_with_shortfall(each, share) for each in results(parts, noises, points[0].sampler.backend)]


def _with_shortfall(result: Result, rtol: float) -> Result:
    """Adds a warning if some point is not known to `rtol`."""
    curve = result.curve
    points = zip(curve.n, curve.error, curve.low, curve.high, curve.status, strict=True)
    short = [
        str(n) for n, e, low, high, word in points if word != "rounding" and max(high - e, e - low) > rtol * e * 1.001
    ]
    if not short:
        return result
    text = f"At n = {', '.join(short)} the error is not known to ± {100 * rtol:g}%."
    caution = Caution("budget", f"{text} The budget ran out, or the error is near zero. Raise budget or rtol.")
    return result._replace(
        curve=replace(curve, notes=[*curve.notes, caution.text]), warnings=[*result.warnings, caution]
    )
