"""Finds a proposal for importance sampling, by the cross-entropy method with a mixture of normal laws.

No path may reach the event, so the noise is first amplified until many do. That favours no direction, and so shows
every route to the event. The amplification is then taken back in stages. At each stage the weighted paths are grouped
by route, and each route's mean becomes the mean of one law of the next mixture. A route whose paths differ much, as in
the time at which they cross a barrier, is split in two.

R. Rubinstein and D. Kroese, The Cross-Entropy Method (2004). The weights are clipped as by E. Koblents and J. Míguez,
A population Monte Carlo scheme with transformed weights (2015).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.analysis.answers.means import Valuation
from ito_noise.analysis.rare import proposal
from ito_noise.analysis.rare.proposal import Knots, Normals, Proposal
from ito_noise.backends import costs
from ito_noise.backends.engine import engine, walker
from ito_noise.backends.outcome import Replay
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh

PATHS = 4096  # at each stage
KNOTS = 16  # intervals between them, where no dates ask for more
_MOST_COORDINATES = 128  # a mean that is fitted in more is mostly noise
_AMPLIFICATIONS = (1, 1.5, 2.25, 3.5, 5, 8, 12)  # the last makes an event common that is 18 standard deviations away
_COMMON = 0.08  # of the paths: enough to see the routes, and few enough for them to stand apart
_ELITE = 0.1  # of a route's paths: so many share its largest weight, so that no few paths decide its mean
_FEWEST = 10  # paths that show a route
_STAGES, _STAGES_TO_SETTLE = 24, 2
_STRIDE = 1.0  # standard deviations by which a stage moves the farthest route
_MOST_ROUTES = 32
_NEGLIGIBLE = 1e-6  # of the mean; a route that carries less is given up
_WIDE = 0.25  # by which a variance must exceed what chance explains
_UNMOVED, _UNMOVED_WITH_JUMPS = 0.1, 0.5  # of the paths; only those find the routes that a jump opens
_BROAD = 0.1  # of the paths come from one broad law around zero, which reaches what lies between the routes
_WORTHWHILE = 4  # the least gain in variance, since a moved path costs several plain ones and spoils Sobol points


class _Stage(NamedTuple):
    points: Tensor  # (paths, coordinates), before amplification
    values: Tensor  # of the payoff, (values, paths)
    ratios: Tensor  # (paths,)


class _Routes(NamedTuple):
    means: Tensor  # (routes, coordinates)
    masses: Tensor  # (routes,): they add up to 1
    within: Tensor  # the covariance about the means, where it is clearly larger than the identity


def _effective_size(weights: Tensor) -> float:
    weights = weights / weights.max()
    return float(weights.sum().square() / weights.square().sum())


def _clipped(weights: Tensor) -> Tensor:
    """Clips positive weights at the least of their elite, and makes them add up to 1."""
    elite = min(max(int(_ELITE * len(weights)), _FEWEST), len(weights))
    weights = weights.clamp(max=weights.topk(elite).values[-1])
    return weights / weights.sum()


def _wide_directions(covariance: Tensor, sample_size: float) -> tuple[Tensor, Tensor]:
    """Gives the directions in which a sample is clearly wider than a standard normal one, and its variances there.

    By chance alone a variance reaches the edge of the law of Marchenko and Pastur (1967).
    """
    variances, directions = torch.linalg.eigh(covariance)
    wide = variances > (1 + (len(covariance) / sample_size) ** 0.5) ** 2 + _WIDE
    return directions[:, wide], variances[wide]


def _moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ points
    return mean, (points - mean).T @ (weights[:, None] * (points - mean))


def _split(points: Tensor, weights: Tensor, room: int) -> list[tuple[Tensor, Tensor]]:
    """Halves a route along its widest direction until each part is narrow, or until there are `room` parts."""
    clipped = _clipped(weights)
    mean, covariance = _moments(points, clipped)
    directions, _ = _wide_directions(covariance, _effective_size(clipped))
    if room < 2 or not directions.numel():
        return [(points, weights)]
    side = (points - mean) @ directions[:, -1] > 0
    if min(int(side.sum()), int((~side).sum())) < _FEWEST:
        return [(points, weights)]
    return [part for half in (side, ~side) for part in _split(points[half], weights[half], room // 2)]


def _fitted(points: Tensor, weights: Tensor, means: Tensor) -> _Routes | None:
    """Assigns the paths to the nearest of the earlier routes, and fits those again. None if no route is seen."""
    points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
    nearest = torch.cdist(points, means).argmin(-1)
    groups = [(points[nearest == j], weights[nearest == j]) for j in range(len(means))]
    groups = [group for group in groups if len(group[1]) >= _FEWEST and group[1].sum() > _NEGLIGIBLE]
    if not groups:
        return None
    parts: list[tuple[Tensor, Tensor]] = []
    for place, group in enumerate(sorted(groups, key=lambda group: -float(group[1].sum()))):
        parts += _split(*group, room=_MOST_ROUTES - len(parts) - (len(groups) - place - 1))
    clipped = [_clipped(own) for _, own in parts]
    fits = [_moments(own, x) for (own, _), x in zip(parts, clipped, strict=True)]
    sizes = points.new_tensor([_effective_size(x) for x in clipped])
    pooled = torch.tensordot(sizes / sizes.sum(), torch.stack([covariance for _, covariance in fits]), 1)
    directions, variances = _wide_directions(pooled, float(sizes.sum()))
    masses = torch.stack([own.sum() for _, own in parts])
    found = _Routes(
        torch.stack([mean for mean, _ in fits]), masses / masses.sum(), directions * (variances - 1) @ directions.T
    )
    return found._replace(means=_denoised(found.means, sizes))


def _denoised(means: Tensor, sizes: Tensor) -> Tensor:
    """Projects the means on the directions in which they stand out from their own sampling error."""
    scaled = means * sizes.sqrt()[:, None]  # each entry then has a standard error of 1
    _, strengths, directions = torch.linalg.svd(scaled, full_matrices=False)
    kept = directions[strengths > len(means) ** 0.5 + means.shape[1] ** 0.5]
    return means @ kept.T @ kept


def _normals(shares: Tensor, means: Tensor, excess: Tensor) -> Normals:
    """Gives the laws whose covariance exceeds the identity by that much."""
    variances, directions = torch.linalg.eigh(excess)
    kept = variances > _WIDE
    return Normals(shares, means, directions[:, kept], (1 + variances[kept]).sqrt())


def _mixture(routes: _Routes, unmoved: float, even: float) -> list[Normals]:
    """Gives each route paths by its mass, but shares the part `even` of them equally, so that no route dies out."""
    means, masses = routes.means, routes.masses
    shares = (1 - unmoved - _BROAD) * ((1 - even) * masses + even / len(masses))
    about_zero = routes.within + means.T @ (masses[:, None] * means)
    broad = _normals(means.new_full((1,), _BROAD), torch.zeros_like(means[:1]), about_zero)
    return [Normals.standard(unmoved, means.shape[1], means), broad, _normals(shares, means, routes.within)]


class _Pilot:
    """It runs the scheme on the problem's device, and fits the routes on the CPU, since they are small."""

    def __init__(self, valued: Valuation, mesh: Mesh, times: Tensor) -> None:
        self.valued, self.mesh, self.runs = valued, mesh, 0
        self.drivers = valued.scheme.problem.processes.drivers
        self.paths = paths = replace(valued.settings.paths.apart(0), first=0, count=PATHS, sobol=False)
        self.engine = engine(valued.scheme, mesh, replace(valued.settings, paths=paths), costs.OPEN_ENDED, "replay")
        self.walk = walker(self.drivers, mesh, paths, costs.OPEN_ENDED)
        self.knots = Knots(times, mesh, self.drivers, paths.device)
        self.standard = [Normals.standard(1, (len(times) - 1) * len(self.knots.wieners), times)]
        self.plain = self.run(self.standard, 1)
        self.usual = self.plain.values.nanmedian(-1).values

    def run(self, mixture: list[Normals], amplification: float) -> _Stage:
        paths, self.runs = replace(self.paths, first=self.runs * PATHS), self.runs + 1
        record = self.walk(paths, 0, self.mesh.n, walk.origin(self.drivers, self.mesh, paths)).values.mT
        normals = self.knots.normals(record).cpu()
        points, ratios = proposal.drawn(mixture, normals, paths)
        record = self.knots.moved(record, (amplification * points - normals).to(paths.device))
        replay = Replay(record, torch.arange(self.mesh.n + 1, device=paths.device))
        return _Stage(points, self.valued(self.engine.run(paths, replay=replay).outputs).double().cpu(), ratios)

    def unusual(self, stage: _Stage) -> Tensor:
        """Gives the distance of each value from its usual one. A path that broke down counts as usual."""
        return (stage.values - self.usual[:, None]).abs().nan_to_num(0, 0)

    def amplified(self, rare: Tensor) -> tuple[_Stage, float]:
        """Finds the least amplification at which the rare values are commonly unusual, or else most often so."""
        tried = []
        for amplification in _AMPLIFICATIONS:
            try:
                stage = self.plain if amplification == 1 else self.run(self.standard, amplification)
            except InputError:  # so far out, a table may have no entry
                break
            hits = (self.unusual(stage)[rare] > 0).double().mean(-1)
            tried.append((float(hits.clamp(max=_COMMON).sum()), stage, amplification))
            if (hits >= _COMMON).all():
                break
        return max(tried, key=lambda each: each[0])[1:]

    def weights(self, stage: _Stage, rare: Tensor) -> Tensor:
        """Gives each path's part in the means of the rare values, which all count the same."""
        parts = self.unusual(stage)[rare] * stage.ratios
        totals = parts.sum(-1, keepdim=True)
        return (parts / torch.where(totals > 0, totals, 1)).sum(0)

    def routes(self, rare: Tensor) -> _Routes | None:
        stage, amplification = self.amplified(rare)
        means, settled = self.standard[0].means, 0
        for _ in range(_STAGES):
            routes = _fitted(stage.points, self.weights(stage, rare), means)
            if routes is None:
                return None
            moves = torch.cdist(routes.means, means).amin(-1)
            settled += bool(amplification == 1 and routes.masses @ moves < _STRIDE)
            if settled == _STAGES_TO_SETTLE:
                break
            # Less noise must be made up for by a larger shift, in the same direction (Freidlin and Wentzell, 1984).
            farthest = float((routes.means.square().sum(-1).max() + routes.within.trace()).sqrt())
            factor = min(amplification, 1 + _STRIDE / max(farthest, _STRIDE))
            amplification /= factor
            routes = routes._replace(means=routes.means * factor, within=routes.within * factor**2)
            stage, means = self.run(_mixture(routes, _UNMOVED, even=0.8), amplification), routes.means
        return routes if amplification == 1 else None


def _knot_times(valued: Valuation, coarsest: Mesh) -> Tensor | None:
    """Spreads the knots evenly over the nodes, with one for each date if there is room. None if there is no room."""
    room = _MOST_COORDINATES // len(valued.scheme.problem.processes.drivers)
    count = min(max(KNOTS, len(valued.scheme.dates(coarsest.T)) + 1), coarsest.n, room)
    return coarsest.at(torch.arange(count + 1, device="cpu") * coarsest.n // count) if count else None


@torch.no_grad()
def search(
    valued: Valuation, coarsest: Mesh, mesh: Mesh, rare: np.ndarray, variances: np.ndarray
) -> tuple[Proposal | None, int]:
    """Gives a proposal if one pays, and the number of paths that the search has taken on `mesh`.

    The knots are nodes of the `coarsest` mesh. `rare` tells which of the payoff's values need help. `variances` are
    what a path has of each without it, or NaN where too few paths have shown that.
    """
    if (times := _knot_times(valued, coarsest)) is None:
        return None, 0
    pilot, problem = _Pilot(valued, mesh, times), valued.scheme.problem
    try:
        routes = pilot.routes(torch.from_numpy(rare))
        if routes is None:
            return None, pilot.runs * PATHS
        mixture = _mixture(routes, _UNMOVED_WITH_JUMPS if problem.rarest_jump < np.inf else _UNMOVED, even=0.3)
        trial = pilot.run(mixture, 1)
    except InputError:
        return None, pilot.runs * PATHS
    unusual = pilot.unusual(trial)
    parts = unusual * trial.ratios
    masses, squares = parts.mean(-1).numpy(), (parts * unusual).mean(-1).numpy()
    without = np.where(np.isnan(variances), squares - masses**2, variances)
    if not (without > _WORTHWHILE * parts.var(-1).numpy())[rare].any():
        return None, pilot.runs * PATHS
    sizes = np.divide(squares, masses, out=np.zeros_like(masses), where=masses > 0)
    return Proposal(times, mixture, pilot.usual, sizes, masses), pilot.runs * PATHS
