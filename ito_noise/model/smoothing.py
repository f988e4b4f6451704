"""A payoff that jumps or bends, replaced by its mean over a part of the noise. That keeps its mean."""

import itertools
import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from ito_noise.model.checks import discontinuities, thresholds
from ito_noise.model.checks.thresholds import Reading
from ito_noise.model.path.statistics import Average, Extreme, Kick, Survival
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Problem, Statistic

_MOST_STRIKES, _MOST_BARRIERS = 16, 3  # the payoff is called once for each piece between them
_BESIDE = 2**-10  # of a level: a value so far from it is on that side in any precision
_SAME = 1e-3  # of the spread: rounding makes the paths differ by less, and a random variance by more
_DEGENERATE = 1e-3  # a spread below this share of the usual step smooths nothing


class Smoothed(Protocol):
    statistics: tuple[Statistic, ...]
    continuous: bool  # no jump is left, as far as the paths so far have shown
    certain: bool  # nor is anything random
    underflows: bool  # an end was too small for its dtype, and its mean may not be
    how: str

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor: ...


def _inside_pieces(levels: Tensor) -> Tensor:
    """A value in each piece into which the levels cut the line."""
    levels = levels.detach()
    room = torch.where(levels == 0, _BESIDE, _BESIDE * levels.abs())
    return torch.cat([(levels - room)[:1], 0.5 * (levels[1:] + levels[:-1]), (levels + room)[-1:]])


def _with(outputs: Tensor, changed: dict[int, Tensor]) -> Tensor:
    return torch.stack([changed[i].to(row).expand_as(row) if i in changed else row for i, row in enumerate(outputs)])


def _chances(cuts: Tensor) -> list[Tensor]:
    """Of a standard normal, below, between and above the cuts. Each is taken from the nearer tail, which is exact."""
    x = cuts * 2**-0.5
    side = torch.where(x[:-1] + x[1:] > 0, 1, -1).to(x)
    inner = side * (torch.erfc(side * x[:-1]) - torch.erfc(side * x[1:]))
    return [0.5 * each for each in (torch.erfc(-x[0]), *inner, torch.erfc(x[-1]))]


class _OverTheKick:
    """The end of one component is normal on its scale, given the rest. Each piece of the payoff gets its chance."""

    def __init__(self, payoff: Payoff, reading: Reading, k: int, logarithmic: bool, accumulated: bool) -> None:
        self.jumps = discontinuities.may_jump(payoff.transcript.names)
        self.how = f"with the {'normal steps' if accumulated else 'last normal step'} integrated out"
        self.payoff, self.k, self.levels, self.logarithmic = payoff, k, reading.levels[k].double(), logarithmic
        self.statistics: tuple[Statistic, ...] = tuple(
            Kick(k, accumulated, part) for part in ("kick", "kick_variance", "variance")
        )
        self.continuous, self.constant = not reading.jumps_elsewhere, k not in reading.freely
        self.affine = reading.affine and accumulated
        self.certain, self.underflows = self.constant or self.affine, False

    def _look_at(self, start: Tensor, variance: Tensor, whole: Tensor) -> None:
        """start is the end without the kick."""
        if self.jumps and self.continuous:
            self.continuous = bool((variance > _DEGENERATE**2 * whole).double().mean() > 0.99)
        if self.certain:
            room = _SAME * (variance.sqrt() * (start.abs() if self.logarithmic else 1) + _SAME * start.abs())
            self.certain = bool(
                ((start - start[0]).abs() <= room).all() and ((variance - variance[0]).abs() < _SAME * variance).all()
            )

    def _moments(self, start: Tensor, spread: Tensor, cuts: Tensor, chances: list[Tensor]) -> list[Tensor]:
        """For each piece, the mean of the end times whether it lies there."""
        if self.logarithmic:
            mean = start * (0.5 * spread * spread).exp()
            return [mean * each for each in _chances(cuts - spread)]
        densities = torch.nn.functional.pad((-0.5 * cuts * cuts).exp() / math.sqrt(2 * math.pi), (0, 0, 1, 1))
        return [start * each - spread * rise for each, rise in zip(chances, densities.diff(dim=0), strict=True)]

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor:
        state, (kick, variance, whole) = outputs[:-3] * nudge, outputs[-3:].double()
        y, spread, levels = state[self.k].double(), (variance + 1e-200).sqrt(), self.levels[:, None]
        start = y * (-kick).exp() if self.logarithmic else y - kick
        if nudge == 1:
            self._look_at(start.detach(), variance.detach(), whole)
        if self.logarithmic and (lost := y.abs() < (least := torch.finfo(self.payoff.sample[0].dtype).tiny)).any():
            self.underflows |= bool((lost & (0.5 * variance - kick > -0.5 * math.log(least))).any())
        if self.logarithmic:
            distances = (levels / torch.where(y == 0, 1e-300, y)).clamp(1e-300, 1e300).log()
        else:
            distances = levels - y
        turned = 1 - 2.0 * ((y < 0) & self.logarithmic)  # the normal then lowers y as it grows
        cuts, far = (turned * (distances + kick) / spread).clamp(-37, 37), torch.full_like(y, 38)
        state, total = state.to(self.payoff.sample[0].dtype), torch.zeros((), device=y.device)
        chances, straight = _chances(cuts), self.affine and not self.constant
        moments = self._moments(start, turned * spread, cuts, chances) if straight else []
        for i, (low, high, inside) in enumerate(
            zip([-far, *cuts], [*cuts, far], _inside_pieces(self.levels), strict=True)
        ):
            chance = torch.where(chances[i] > 1e-290, chances[i], 0)
            if straight:  # its mean on the piece is its value at the piece's mean
                inside = torch.where(chance == 0, inside, moments[i] / (chance + 1e-300))
            elif not self.constant:  # the path's own normal says where in the piece it lies
                side = torch.where(low + high > 0, -1.0, 1.0)
                near, beyond = (0.5 * torch.erfc(-side * x / 2**0.5) for x in (low, high))
                place = torch.lerp(near, beyond, torch.special.ndtr(turned * kick / spread))
                moved = turned * side * torch.special.ndtri(place.clamp(1e-300, 1 - 1e-16)) * spread - kick
                inside = y * moved.exp() if self.logarithmic else y + moved
            total = total + torch.where(chance == 0, 0, chance * self.payoff(_with(state, {self.k: inside})))
        return total + 0 * y  # an end that is not finite must show


class _OverTheBridges:
    """The extremes of one component are only compared with barriers. The chance to stay between each pair of those
    gives the chance of each piece of the payoff."""

    how, certain, underflows = "with the chance of survival between the nodes", False, False

    def __init__(self, payoff: Payoff, reading: Reading, places: dict[int, int], component: int) -> None:
        self.payoff, self.places = payoff, places  # of the minimum, under −1, and of the maximum, under 1
        self.continuous = not reading.jumps_elsewhere and set(reading.levels) == set(places.values())
        self.levels = {sign: reading.levels[place] for sign, place in places.items()}
        # From no barrier to the nearest.
        self.lows, self.highs = [None, *self.levels.get(-1, ())], [None, *reversed([*self.levels.get(1, ())])]
        survivals = [Survival(component, *pair) for pair in itertools.product(self.lows, self.highs)][1:]
        self.others = [each for each in payoff.statistics if not isinstance(each, Extreme)]
        self.statistics: tuple[Statistic, ...] = (*self.others, *survivals)

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor:
        count = self.payoff.state.size + len(self.others)
        rows, logs = list((outputs[:count] * nudge).to(self.payoff.sample[0].dtype)), outputs[count:].double()
        for place in sorted(self.places.values()):
            rows.insert(place, rows[0])
        logs = torch.cat([torch.zeros_like(logs[:1]), logs]).unflatten(0, (len(self.lows), -1))
        chances = torch.nn.functional.pad(logs.exp(), (0, 0, 0, 1, 0, 1)).diff(dim=0).diff(dim=1)
        if len(logs.flatten(0, 1)) == 2:  # a single barrier, whose chance to be hit keeps its digits however small
            chances = torch.stack([-logs[-1, -1].expm1(), logs[-1, -1].exp()]).reshape(logs.shape)
        insides = {
            sign: _inside_pieces(levels).flip(0) if sign > 0 else _inside_pieces(levels)
            for sign, levels in self.levels.items()
        }
        terms = []
        for i, j in itertools.product(range(len(self.lows)), range(len(self.highs))):
            changed = {place: insides[sign][i if sign < 0 else j] for sign, place in self.places.items()}
            terms.append(chances[i, j] * self.payoff(_with(torch.stack(rows), changed)))
        return sum(terms[1:], terms[0])


def reading_of(payoff: Payoff, problem: Problem, kinks: bool = False) -> Reading | None:
    size, sample = payoff.state.size, payoff.sample[0]
    if not all(isinstance(each, Average | Extreme) for each in payoff.statistics):
        return None
    of = [*range(size), *(each.component if isinstance(each, Extreme) else None for each in payoff.statistics)]
    positive = [
        i for i, k in enumerate(of) if k is not None and problem.normal_part(k)[0] == "log" and problem.sample[0, k] > 0
    ]
    with torch.no_grad():
        values = payoff.all(sample)[0][:, 0]
    return thresholds.read(payoff.function, payoff.state, sample[:, 0], values, positive, kinks)


def _extremes(statistics: Sequence[Statistic], size: int) -> dict[int, Extreme]:
    return {size + i: each for i, each in enumerate(statistics) if isinstance(each, Extreme)}


def of(payoff: Payoff, problem: Problem, kinks: bool) -> Smoothed | None:
    """None where the graph does not allow it. The scheme must have no noise. A second derivative needs the kinks
    smoothed too."""
    jumps = discontinuities.may_jump(payoff.transcript.names)
    pays = not payoff.statistics and any(problem.normal_part(k)[1] == "all" for k in range(problem.state.size))
    if (
        not (kinks or jumps or pays)
        or "wall" in problem.events
        or not (reading := reading_of(payoff, problem, pays or (kinks and not payoff.statistics)))
    ):
        return None
    if extremes := _extremes(payoff.statistics, payoff.state.size):
        places, (component, *others) = (
            {each.sign: i for i, each in extremes.items()},
            {x.component for x in extremes.values()},
        )
        compared = all(
            0 < len(reading.levels.get(i, ())) <= _MOST_BARRIERS and i not in reading.freely for i in extremes
        )
        if compared and not others and len(places) == len(extremes):
            reading = reading._replace(jumps_elsewhere=reading.jumps_elsewhere or bool(problem.events))
            return _OverTheBridges(payoff, reading, places, component)
    elif not payoff.statistics and len(reading.reads) == 1 and set(reading.levels) == reading.reads:
        (k,) = reading.reads
        scale, normal = problem.normal_part(k)
        useful = kinks or jumps or (reading.affine and normal == "all")
        if normal and useful and len(reading.levels[k]) <= _MOST_STRIKES:
            return _OverTheKick(payoff, reading, k, scale == "log", normal == "all")
    return None
