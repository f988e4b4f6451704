"""Finds a proposal for importance sampling that covers every route to a rare event.

No path may reach the event, so the noise is amplified until many do. That favours no direction, and so it shows every
route. Some of those paths become seeds. Each seed moves, by the cross-entropy method, to the most likely point of its
own route, and that point becomes the mean of one normal law in a mixture. Then fresh amplified paths are drawn. Those
to which the mixture would give a huge weight lie on routes that it lacks, and are the next seeds. The search ends when
no such route matters.

R. Rubinstein and D. Kroese, The Cross-Entropy Method (2004). J. Sadowsky and J. Bucklew, On large deviations theory
and asymptotically efficient Monte Carlo estimation (1990), show why each route needs a law of its own.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.rare import proposal
from ito_noise.analysis.rare.proposal import Knots, Normals, Proposal
from ito_noise.backends import costs
from ito_noise.backends.engine import engine, walker
from ito_noise.backends.outcome import Replay
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh

PATHS = 4096  # in a run that looks for seeds or tries a mixture
KNOTS = 16  # intervals between them, where no dates ask for more
_MOST_COORDINATES = 128  # the paths that a seed needs grow with their number
_AMPLIFICATIONS = (1, 1.5, 2.25, 3.5, 5, 8, 12)  # the last makes an event common that is 17 standard deviations away
_COMMON = 0.08  # of the paths: enough to see all routes, and few enough that a path is seldom on two
_SEEDS, _ROUNDS = 32, 8
_ELITE = 0.1  # of a seed's paths: they share the largest weight, so that no few paths decide its move
_FOR_A_COORDINATE = 8  # paths of a seed. Its elite then fixes its mean to about one standard deviation in all.
_MOST_MOVES, _AVERAGED_MOVES = 32, 3
_SAME = 1.5  # standard deviations: one law serves the means that are so near to its own
_UNCOVERED = 300  # times the mean: a path that would contribute more is not served by the mixture
_NEGLIGIBLE = 1e-4  # of the mean, for the part of it that such paths carry
_NOTICEABLE = 3  # times the squared mean, for the variance that they add; a well covered event has about twice that
_HIDDEN = 10**4  # times the mean: paths that contribute so much are too few for a sample to show them
_UNMOVED, _UNMOVED_WITH_JUMPS = 0.1, 0.5  # of the paths; only those find the routes that a jump opens
_BROAD = 0.1  # of the paths come from one broad law around zero, which reaches what lies between the routes
_EVEN = 0.3  # of the remaining paths are shared equally among the routes, and the rest by their masses
# The least gain in variance. A moved path costs about four plain ones, and the changes between levels gain far less.
_WORTHWHILE = 16


class _Routes(NamedTuple):
    """The ways to the event that are known, each by its most likely point: a dominating point, in large deviations."""

    means: Tensor  # (routes, coordinates)
    masses: Tensor  # (routes,): each is its share of the mean of one of the payoff's values

    def merged(self, other: "_Routes") -> "_Routes":
        """Adds the other routes. Those that nearly coincide become one, whose mean is then known better."""
        means, masses, waiting = [*self.means], [*self.masses], other.masses.argsort(descending=True)
        while len(waiting):
            near = (other.means[waiting] - other.means[waiting[0]]).norm(dim=-1) < _SAME
            means.append(other.means[waiting[near]].mean(0))
            masses.append(other.masses[waiting[near]].mean())
            waiting = waiting[~near]
        return _Routes(torch.stack(means), torch.stack(masses))

    def mixture(self, unmoved: float) -> list[Normals]:
        """Gives the standard normal law, the broad law, and a law for each route."""
        masses = self.masses / self.masses.sum()
        standard = Normals.standard(unmoved, self.means.shape[1])
        variances, directions = torch.linalg.eigh(self.means.T @ (masses[:, None] * self.means))
        wide = variances > 1
        broad = Normals(masses.new_full((1,), _BROAD), standard.means, directions[:, wide], variances[wide].sqrt())
        shares = (1 - unmoved - _BROAD) * ((1 - _EVEN) * masses + _EVEN / len(masses))
        return [standard, broad, standard._replace(shares=shares, means=self.means)]


class _Settled(NamedTuple):
    """Where the seeds ended, and what the uncovered paths around each of them add."""

    means: Tensor
    masses: Tensor  # to the mean of the seed's value
    squares: Tensor  # to the mean square of a weighted path


class _Trial(NamedTuple):
    """What a mixture gives. Each array has an entry for each of the payoff's values."""

    masses: Tensor  # the mean distance from the usual value
    squares: Tensor  # its mean square
    variances: Tensor  # of a weighted path


class _Found(NamedTuple):
    """The mixture that a pilot ends with."""

    mixture: list[Normals]
    trial: _Trial
    complete: bool  # it covers all the routes that were found


class _Pilot:
    """A pilot runs the scheme on the problem's device, and does all else on the CPU, since that work is small."""

    def __init__(self, evaluator: Evaluator, mesh: Mesh, times: Tensor) -> None:
        # A smoothed payoff notes what its paths show, and amplified paths must not count for the answer.
        self.evaluator = Evaluator(
            evaluator.scheme, evaluator.payoff, evaluator.settings, copy.copy(evaluator.smoothed)
        )
        self.mesh, self.taken = mesh, 0
        self.drivers = evaluator.scheme.problem.processes.drivers
        self.paths = paths = replace(evaluator.settings.paths.apart(0), sobol=False)
        self.engine = engine(
            evaluator.scheme, mesh, replace(evaluator.settings, paths=paths), costs.OPEN_ENDED, "replay"
        )
        self.walk = walker(self.drivers, mesh, paths, costs.OPEN_ENDED)
        self.knots = Knots(times, mesh, self.drivers, paths.device)
        self.coordinates = (len(times) - 1) * len(self.knots.wieners)
        self.random = torch.Generator("cpu").manual_seed(paths.seed)
        self.usual = self._values(self._normals(PATHS)).nanmedian(-1).values

    def _normals(self, *shape: int) -> Tensor:
        return torch.randn(*shape, self.coordinates, generator=self.random, dtype=torch.float32, device="cpu").double()

    def _values(self, points: Tensor) -> Tensor:
        """Gives the payoff, (values, paths), on fresh paths whose normals between the knots are these rows."""
        found = []
        for part in points.split(PATHS):
            paths = replace(self.paths, first=self.taken, count=len(part))
            self.taken += len(part)
            record = self.walk(paths, 0, self.mesh.n, walk.origin(self.drivers, self.mesh, paths)).values.mT
            record = self.knots.moved(record, part.to(paths.device) - self.knots.normals(record))
            replay = Replay(record, torch.arange(self.mesh.n + 1, device=paths.device))
            found.append(self.evaluator(self.engine.run(paths, replay=replay).outputs).double().cpu())
        return torch.cat(found, -1)

    def deviations(self, points: Tensor) -> Tensor:
        """Gives the distance of each value from its usual one. A path that broke down counts as usual."""
        return (self._values(points) - self.usual[:, None]).abs().nan_to_num(0, 0)

    def find_amplification(self, rare: Tensor) -> float:
        """Finds the least amplification at which the rare values are commonly unusual, or else most often so."""
        tried = {}
        for amplification in _AMPLIFICATIONS:
            try:
                hits = (self.deviations(amplification * self._normals(PATHS // 4))[rare] > 0).double().mean(-1)
            except InputError:  # so far out, a table may have no entry
                break
            tried[amplification] = float(hits.clamp(max=_COMMON).sum())
            if (hits >= _COMMON).all():
                break
        return max(tried, key=tried.__getitem__, default=1)

    def find_seeds(
        self, amplification: float, rare: Tensor, mixture: list[Normals], masses: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Gives amplified paths that reach the event where the mixture does not cover it, and the value of each."""
        points = amplification * self._normals(PATHS)
        # The broad law is left out, since it covers amplified paths far better than it covers likely ones.
        weighted = self.deviations(points) * proposal.likelihood_ratios(mixture[::2], points)
        found = torch.nonzero((weighted > _UNCOVERED * masses[:, None]) & rare[:, None])
        chosen = torch.randperm(len(found), generator=self.random, device="cpu")[:_SEEDS]
        values, rows = found[chosen].T
        return points[rows], values

    def cross_entropy_moves(self, means: Tensor, values: Tensor, mixture: list[Normals], masses: Tensor) -> _Settled:
        """Moves each seed to the most likely point near it that the mixture does not cover."""
        count = _FOR_A_COORDINATE * max(self.coordinates, KNOTS)
        elite = int(_ELITE * count)
        seeds = torch.arange(len(means), device="cpu")
        best = torch.full_like(means[:, 0], -math.inf)
        settled: list[_Settled] = []
        for move in range(_MOST_MOVES):
            # Each seed draws points from the unit normal law around it. All tensors below are (seeds, points).
            offsets = self._normals(len(means), count)
            points = means[:, None] + offsets
            rows = points.flatten(0, 1)
            deviations = self.deviations(rows).unflatten(1, points.shape[:2])[values, seeds]
            weighted = deviations * proposal.likelihood_ratios(mixture, rows).reshape(deviations.shape)

            # A point scores by what it adds to the mean, and less so if the mixture already covers it.
            log_ratios = (offsets.square().sum(-1) - points.square().sum(-1)) / 2
            log_contributions = deviations.log() + log_ratios
            exposure = (weighted / (_UNCOVERED * masses[values, None])).nan_to_num(0).clamp(max=1)
            uncovered = torch.where(exposure == 1, log_contributions.exp(), 0)
            scores = log_contributions + exposure.log()

            # The seed moves to the weighted mean of its points. The weights are capped at the least of the elite's.
            top = scores.topk(elite).values
            cap = torch.where(top.isfinite(), top, math.inf).amin(-1, keepdim=True)
            weights = scores.clamp(max=cap).softmax(-1).nan_to_num(0)  # a seed with no hit stays where it is
            means = means + (weights[..., None] * offsets).sum(1)

            # A seed that is still on its way gains several units of log-likelihood with each move.
            rising = top[:, 0] > best + 2
            best = torch.maximum(best, top[:, 0])
            if settled or rising.double().mean() <= _ELITE or move >= _MOST_MOVES - _AVERAGED_MOVES:
                settled.append(_Settled(means, uncovered.mean(-1), (uncovered * weighted).mean(-1)))
            if len(settled) == _AVERAGED_MOVES:
                break
        return _Settled(*(torch.stack(each).mean(0) for each in zip(*settled, strict=True)))

    def trial(self, mixture: list[Normals]) -> _Trial:
        """Samples the payoff under a mixture."""
        points, ratios = proposal.sample_mixture(
            mixture, self._normals(PATHS), replace(self.paths, first=0, count=PATHS)
        )
        deviations = self.deviations(points)
        weighted = deviations * ratios
        return _Trial(weighted.mean(-1), (weighted * deviations).mean(-1), weighted.var(-1))

    def find_mixture(self, rare: Tensor, unmoved: float) -> _Found | None:
        """Adds routes to a mixture until no amplified path shows another that matters. None if none is found."""
        amplification = self.find_amplification(rare)
        standard = Normals.standard(1, self.coordinates)
        mixture, routes = [standard], _Routes(standard.means[:0], standard.shares[:0])
        masses = torch.zeros_like(self.usual)
        trial = None
        complete = True
        for _ in range(_ROUNDS):
            seeds, values = self.find_seeds(amplification, rare, mixture, masses)
            if not len(seeds):
                break
            found = self.cross_entropy_moves(seeds, values, mixture, masses)
            largest_masses = masses.scatter_reduce(0, values, found.masses, "amax")
            shares = found.masses / largest_masses[values]
            kept = (shares > _NEGLIGIBLE) & (found.squares > _NOTICEABLE * masses[values].square())
            if not kept.any():
                break
            hidden = kept & (found.squares > _HIDDEN * found.masses * masses[values])
            routes = routes.merged(_Routes(found.means[kept], shares[kept]))
            mixture = routes.mixture(unmoved)
            trial = self.trial(mixture)
            masses = trial.masses
        else:  # routes were still turning up, which matters if a sample would not show the last ones
            complete = not hidden.any()
        return None if trial is None else _Found(mixture, trial, complete)


def _knot_times(evaluator: Evaluator, coarsest: Mesh) -> Tensor | None:
    """Spreads the knots evenly over the nodes, with one for each date if there is room. None if there is no room."""
    room = _MOST_COORDINATES // len(evaluator.scheme.problem.processes.drivers)
    count = min(max(KNOTS, len(evaluator.scheme.dates(coarsest.T)) + 1), coarsest.n, room)
    return coarsest.at(torch.arange(count + 1, device="cpu") * coarsest.n // count) if count else None


@torch.no_grad()
def search(
    evaluator: Evaluator,
    coarsest: Mesh,
    mesh: Mesh,
    rare: np.ndarray,
    variances: np.ndarray,
    wanted: Callable[[np.ndarray], np.ndarray],
) -> tuple[Proposal | None, int]:
    """Gives a proposal if one pays, and the number of paths that the search has taken on `mesh`.

    The knots are nodes of the `coarsest` mesh. `rare` tells which of the payoff's values need help. `variances` are
    what a path has of each without it, or NaN where too few paths have shown that. `wanted` gives the
    half-widths for any values.
    """
    times = _knot_times(evaluator, coarsest)
    if times is None:
        return None, 0
    pilot, has_jumps = _Pilot(evaluator, mesh, times), evaluator.traits.has_jumps
    try:
        found = pilot.find_mixture(torch.from_numpy(rare), _UNMOVED_WITH_JUMPS if has_jumps else _UNMOVED)
    except InputError:
        found = None
    if found is None:
        return None, pilot.taken
    mixture, trial, complete = found
    masses, squares = trial.masses.numpy(), trial.squares.numpy()
    plain_variances = np.where(np.isnan(variances), squares - masses**2, variances)
    half_widths = wanted(abs(pilot.usual.numpy()) + masses)
    scales = np.divide(1, half_widths, out=np.zeros_like(half_widths), where=half_widths > 0)

    def worst_spread(variances: np.ndarray) -> float:
        """Gives the largest standard deviation in half-widths. All values share the paths, so that one decides."""
        return np.max(np.sqrt(variances.clip(0)) * scales)

    if not worst_spread(plain_variances) > math.sqrt(_WORTHWHILE) * worst_spread(trial.variances.numpy()):
        return None, pilot.taken
    sizes = np.divide(squares, masses, out=np.zeros_like(masses), where=masses > 0)
    return Proposal(times, mixture, pilot.usual, sizes, masses, complete), pilot.taken
