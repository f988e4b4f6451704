"""Finds the shifts of the Wiener processes that lead to a rare event, by the cross-entropy method.

No path may reach the event, so the payoff cannot lead the way. Each thing that it reads is driven up, and down, in a
ladder of ever rarer values. A rung on which the payoff is well seen starts a search for the best shift.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.analysis.answers.means import Valuation
from ito_noise.backends import costs
from ito_noise.backends.engine import engine, walker
from ito_noise.backends.outcome import Replay
from ito_noise.drivers import Poisson
from ito_noise.model.tilt import Tilt
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh

_PATHS, _KNOTS = 4096, 16
_ELITE = 0.1  # of the paths on a rung, which set the next, about 1.4 standard deviations further out
_RUNGS = 10  # the last lies at a probability near 10⁻⁴⁰
_SEEN = 20  # paths, in effect
_ROUNDS = 3
_SAME = 1.5  # standard deviations: a shift serves those that are so near it
_NEGLIGIBLE = 1e-6  # of the largest way's part of a value
_MOST_SHIFTS, _MOST_DRIVERS, _MOST_VALUES = 32, 32, 16
_WIDE = 1.25  # of a shifted path's variance: where an event's paths spread so widely, the weights have heavy tails
_MOST_PARTS = 6  # into which such a way is cut
_WORTHWHILE = 2  # the gain in variance, beyond what running each shift costs

Score = Callable[[Tensor], Tensor]  # from the outputs to a number for each path


class _Round(NamedTuple):
    outputs: Tensor
    unusual: Tensor  # (values, paths): how far the payoff is from its usual value
    weights: Tensor
    moves: Tensor  # (paths, coordinates): each path's standardised increments between the knots


class _Way(NamedTuple):
    """In which one of the payoff's values can be unusual."""

    shift: Tensor
    value: int
    mass: float
    gain: float
    side: Score  # whether a path is on it


def _effective(weights: Tensor) -> Tensor:
    weights = weights / weights.amax(-1, keepdim=True).clamp(min=1e-300)
    return weights.sum(-1).square() / weights.square().sum(-1).clamp(min=1e-300)


def _halves(weights: Tensor, moves: Tensor, may_split: bool) -> list[Tensor]:
    """Their mean; or a point on either side of it, along a direction in which they are too wide."""
    outliers = _effective(weights) < _SEEN  # they would set the mean by themselves, and show that one shift is too few
    weights = weights.clamp(max=weights.topk(_SEEN).values[-1]) if outliers else weights
    centre = (weights := weights / weights.sum()) @ moves
    variances, directions = torch.linalg.eigh((off := moves - centre).T @ (weights[:, None] * off))
    by_chance = (1 + (len(centre) / _effective(weights)).sqrt()) ** 2 if not outliers else 1
    if not may_split or variances[-1] < _WIDE - 1 + by_chance:
        return [centre]
    return [centre + sign * (variances[-1] - 1).sqrt() * directions[:, -1] for sign in (-1, 1)]


def _summed(rows: list[int], weights: Tensor, outputs: Tensor) -> Tensor:
    return weights @ outputs[rows]


def _reduced(rows: list[int], sign: int, reduce: Callable[[Tensor, int], Tensor], outputs: Tensor) -> Tensor:
    return reduce(sign * outputs[rows], 0)


class _Pilot:
    def __init__(self, valued: Valuation, mesh: Mesh) -> None:
        self.valued, drivers = valued, valued.scheme.problem.processes.drivers
        self.paths = paths = replace(valued.settings.paths.apart(0), first=0, count=_PATHS, sobol=False)
        self.engine = engine(valued.scheme, mesh, replace(valued.settings, paths=paths), costs.OPEN_ENDED, "replay")
        self.record = walker(drivers, mesh, paths, _PATHS * mesh.n)(
            paths, 0, mesh.n, walk.origin(drivers, mesh, paths)
        ).values.mT
        self.times, count = mesh.times(0, mesh.n, paths.device), min(_KNOTS, mesh.n)
        places = torch.arange(count + 1, device=paths.device) * mesh.n // count
        self.knots = self.times[places]
        self.reach = self.knots.diff().sqrt() * self.knots.new_tensor([[not isinstance(x, Poisson)] for x in drivers])
        self.normals = (
            (self.record[:, places].diff(dim=1) * (self.reach / self.knots.diff())[..., None]).flatten(0, 1).T
        )
        self.usual, self.none = self.knots.new_zeros(1), self.knots.new_zeros(self.reach.numel())
        self.plain = self.run(self.none)
        self.usual = valued(self.plain.outputs).double().nanmedian(-1).values
        self.ways: list[_Way] = []

    def tilt(self, shifts: list[Tensor]) -> Tilt:
        paths = torch.stack([(each.reshape(self.reach.shape) * self.reach).cumsum(-1).T for each in shifts], 1)
        return Tilt(self.knots, torch.cat([torch.zeros_like(paths[:1]), paths]), self.usual)

    def run(self, shift: Tensor) -> _Round:
        record = self.record + self.tilt([shift]).at(self.times[None])[0].T[..., None].to(self.record)
        outputs = self.engine.run(
            self.paths, replay=Replay(record, torch.arange(len(self.times), device=shift.device))
        ).outputs
        unusual = (self.valued(outputs) - self.usual[:, None]).abs().nan_to_num(0, 0)
        return _Round(outputs, unusual, torch.exp(-self.normals @ shift - shift @ shift / 2), self.normals + shift)

    def _known(self, shift: Tensor) -> bool:
        return any((shift - way.shift).norm() < _SAME for way in self.ways)

    def _settled(self, shift: Tensor, value: int, side: Score) -> _Way:
        for _ in range(_ROUNDS):
            found = self.run(shift)
            parts = (unusual := found.unusual[value] * side(found.outputs)) * found.weights
            if _effective(parts) < _SEEN:
                break
            shift = parts @ found.moves / parts.sum()
        plain = (unusual * parts).mean() - parts.mean().square()
        return _Way(shift, value, float(parts.mean()), float(plain / parts.var().clamp(min=1e-300)), side)

    def climb(self, score: Score) -> None:
        """Only the side that it climbs counts, since the mean of two ways would lie between them."""
        middle, shift = score(self.plain.outputs).nanmedian(), self.none

        def side(outputs: Tensor) -> Tensor:
            return score(outputs) >= middle

        for _ in range(_RUNGS):
            parts = (found := self.run(shift)).unusual * (found.weights * side(found.outputs))
            seen = torch.nonzero(_effective(parts) >= _SEEN)[:, 0].tolist()
            for value in seen[:: 1 + len(seen) // _MOST_VALUES]:
                if not self._known(start := parts[value] @ found.moves / parts[value].sum()):
                    way = self._settled(start, value, side)
                    self.ways += [way] * (not self._known(way.shift))
            scores = score(found.outputs).nan_to_num(-torch.inf)
            if not scores.max() > scores.min():
                return
            elite = scores.topk(int(_ELITE * _PATHS)).indices
            shift = found.weights[elite] @ found.moves[elite] / found.weights[elite].sum()

    def parts(self, way: _Way) -> list[Tensor]:
        """The shifts that serve it: several where its paths differ much, as in the time at which they cross a hill."""
        shifts = [way.shift]
        for _ in range(2 * _ROUNDS):
            rounds, table = [self.run(shift) for shift in shifts], torch.stack(shifts)
            moves = torch.cat([each.moves for each in rounds])
            logs = table @ moves.T - table.square().sum(-1, keepdim=True) / 2
            unusual = torch.cat([each.unusual[way.value] * way.side(each.outputs) for each in rounds])
            shares, found = logs.softmax(0) * (unusual * (-logs.logsumexp(0)).exp()), list[Tensor]()
            for place, own in enumerate(shares):
                room = len(found) + len(shifts) - place < _MOST_PARTS
                found += _halves(own, moves, room) if own.count_nonzero() > 2 * _SEEN else [shifts[place]]
            if len(shifts := found) == 1:
                break
        return shifts

    def scores(self, rows: list[list[int]], together: bool) -> Iterator[Score]:
        """Each output by itself; or pairs of them, and all of them, for an event that needs several."""
        scale = self.plain.outputs.nan_to_num(0, 0, 0).std(-1, keepdim=True).clamp(min=1e-30)
        if together:
            groups = [*itertools.islice(itertools.combinations(sum(rows, []), 2), 6), sum(rows, [])]
            for group, first, others in itertools.product(groups, (1, -1), (1, -1)):
                signs = scale.new_tensor([first] + [others] * (len(group) - 1))
                yield partial(_summed, list(group), signs / scale[list(group), 0])
            return
        for group, sign in itertools.product(rows, (1, -1)):
            for reduce in (torch.mean, torch.amax)[: len(group)]:
                yield partial(_reduced, group, sign, reduce)


@torch.no_grad()
def tilt(valued: Valuation, mesh: Mesh, rows: list[list[int]]) -> Tilt | None:
    """None if no change of measure pays. rows are the outputs that the payoff reads, grouped by what they are of."""
    if len(valued.scheme.problem.processes.drivers) > _MOST_DRIVERS:
        return None
    pilot = _Pilot(valued, mesh)
    for together in (False, True)[: sum(map(len, rows))]:
        for score in pilot.scores(rows, together):
            with contextlib.suppress(InputError):  # so far out, a table may have no entry
                pilot.climb(score)
        if pilot.ways and len(rows) > 3:  # pairs would be many
            break
    largest = {way.value: way.mass for way in sorted(pilot.ways, key=lambda way: way.mass)}
    ways = [way for way in pilot.ways if way.mass > _NEGLIGIBLE * largest[way.value] and way.shift.norm() > _SAME]
    if not 0 < len(ways) <= _MOST_SHIFTS or max(way.gain for way in ways) < _WORTHWHILE * (len(ways) + 1):
        return None
    return pilot.tilt([pilot.none, *(shift for way in ways for shift in pilot.parts(way))])
