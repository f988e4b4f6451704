"""Conditional Monte Carlo: a payoff that jumps or bends is replaced by its mean over a part of the noise.

P. Glasserman, Monte Carlo Methods in Financial Engineering (2004), sections 6.4 and 7.2.3.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from ito_noise.model.checks import discontinuities, probe, thresholds
from ito_noise.model.checks.thresholds import Reading
from ito_noise.model.equation import Equation
from ito_noise.model.path.statistics import Average, Extreme, NormalPart, Survival
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Problem, Statistic

_MOST_STRIKES, _MOST_BARRIERS = 16, 3  # the payoff is called once for each piece between them
# A normal part that is below this share of the end's spread leaves a step too steep for the first paths to sample.
_NARROW = 1e-3
_UNRESOLVED = torch.finfo(torch.float64).eps  # of the end: a normal part that is smaller cannot move it


class Smoothed(Protocol):
    statistics: tuple[Statistic, ...]
    continuous: bool  # no jump is left, as far as the paths so far have shown
    certain: bool  # nor is anything random
    underflows: bool  # an end was too small for its dtype, and its mean may not be
    how: str

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor: ...


def _inside_pieces(levels: Tensor, logarithmic: bool) -> Tensor:
    """A value in each piece into which the levels cut the line.

    Those of the outer pieces are far out, so that no rounding brings them back, whatever the units. On a logarithmic
    scale the lowest keeps the level's sign, since the payoff may take its logarithm.
    """
    levels, far = levels.detach(), torch.finfo(levels.dtype).max ** 0.5
    below, above = levels - levels.abs() - far, levels + levels.abs() + far
    if logarithmic:
        below = torch.where(levels > 0, levels / 2, below)
    return torch.cat([below[:1], 0.5 * (levels[1:] + levels[:-1]), above[-1:]])


def _may_be_certain(problem: Problem, k: int) -> bool:
    """Whether nothing random can reach component k but its own noise. Only its form can show that: a sample may
    have missed a rare event."""
    if not isinstance(problem, Equation) or problem.rows:
        return False
    if problem.state.size == 1:
        return True
    if problem.structure is None:
        return False
    forms = problem.structure.forms
    noiseless = {form.k for form in forms if not form.diffusion}
    random = {form.k for form in forms if form.diffusion}
    while reached := {j for j in noiseless if forms[j].reads & random}:
        noiseless, random = noiseless - reached, random | reached
    return not forms[k].reads & (random - {k})


def _noise_at(problem: Problem, k: int, levels: Tensor) -> bool:
    """Whether component k has noise at each of these levels, at the start and at some likely states and times.

    A path that touches a level then crosses it at once. Otherwise an extreme may equal the level, and it matters
    whether the comparison is strict.
    """
    if not isinstance(problem, Equation):
        return bool((levels != 0).all())  # an integral may rest at its start
    diffusion, likely = problem.coefficients.diffusion, problem.sample
    times = torch.cat([likely.new_zeros(1, 1), probe.sample_times(problem.T, likely.dtype, likely.device)], 1)
    states = torch.cat([problem.centre[None], likely]).repeat(len(levels), 1)
    states[:, k] = levels.detach().repeat_interleave(len(likely) + 1)
    with torch.no_grad():
        loads = [
            diffusion(t.reshape(1, 1), states)[:, k] for t in times[0, : None if diffusion.transcript.reads_time else 1]
        ]
    return bool((torch.cat(loads).reshape(len(loads) * len(states), -1) != 0).any(-1).all())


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

    def __init__(self, payoff: Payoff, reading: Reading, problem: Problem, k: int) -> None:
        scale, normal = problem.normal_part(k)
        logarithmic, accumulated = scale == "log", normal == "all"
        self.jumps = discontinuities.may_jump(payoff.transcript.names)
        self.how = f"with the {'normal steps' if accumulated else 'last normal step'} integrated out"
        self.payoff, self.k, self.levels, self.logarithmic = payoff, k, reading.levels[k].double(), logarithmic
        self.insides = _inside_pieces(reading.levels[k], logarithmic)
        self.statistics: tuple[Statistic, ...] = (
            NormalPart(k, accumulated, "normal_part"),
            NormalPart(k, accumulated, "normal_variance"),
            NormalPart(k, True, "normal_variance"),  # of all the steps, which shows whether any but the last had noise
        )
        self.continuous = not reading.jumps_elsewhere and not (self.jumps and reading.tied)
        self.constant, self.affine = k not in reading.freely, reading.affine and accumulated
        self.certain = (self.constant or self.affine) and _may_be_certain(problem, k)
        self.accumulated, self.underflows = accumulated, False

    def _look_at(self, start: Tensor, variance: Tensor, whole: Tensor) -> None:
        """start is the end without the kick."""
        if self.jumps and self.continuous:
            on_scale = start.abs().log() if self.logarithmic else start
            rest = on_scale[on_scale.isfinite()].var(correction=0).nan_to_num(0) if on_scale.isfinite().any() else 0
            self.continuous = not (variance <= _NARROW**2 * rest).any()
        if self.certain:  # an earlier step's noise is not integrated out with the last
            self.certain = self.accumulated or bool((variance == whole).all())

    def _moments(self, start: Tensor, spread: Tensor, cuts: Tensor, chances: list[Tensor]) -> list[Tensor]:
        """For each piece, the mean of the end times whether it lies there."""
        if self.logarithmic:
            mean = start * (0.5 * spread * spread).exp()
            return [mean * each for each in _chances(cuts - spread)]
        densities = torch.nn.functional.pad((-0.5 * cuts * cuts).exp() / math.sqrt(2 * math.pi), (0, 0, 1, 1))
        return [start * each - spread * rise for each, rise in zip(chances, densities.diff(dim=0), strict=True)]

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor:
        state, (kick, variance, whole) = outputs[:-3] * nudge, outputs[-3:].double()
        y, levels = state[self.k].double(), self.levels[:, None]
        noiseless = variance <= (_UNRESOLVED * (1 if self.logarithmic else y.abs())) ** 2
        spread = torch.where(noiseless, 1, variance).sqrt()
        start = y * (-kick).exp() if self.logarithmic else y - kick
        if nudge != 1:  # the levels are rounded too, and a narrow window feels that most when its ends move apart
            levels = torch.stack([x / nudge if i % 2 == 0 else x for i, x in enumerate(levels)])
        else:
            self._look_at(start.detach(), torch.where(noiseless, 0, variance.detach()), whole)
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
        for i, (low, high, inside) in enumerate(zip([-far, *cuts], [*cuts, far], self.insides, strict=True)):
            chance = torch.where(chances[i] > 1e-290, chances[i], 0)
            if straight:  # its mean on the piece is its value at the piece's mean
                inside = torch.where(chance == 0, y, moments[i] / (chance + 1e-300))
            elif not self.constant:  # the path's own normal says where in the piece it lies
                side = torch.where(low + high > 0, -1.0, 1.0)
                near, beyond = (0.5 * torch.erfc(-side * x / 2**0.5) for x in (low, high))
                place = torch.lerp(near, beyond, torch.special.ndtr(turned * kick / spread))
                moved = turned * side * torch.special.ndtri(place.clamp(1e-300, 1 - 1e-16)) * spread - kick
                inside = y * moved.exp() if self.logarithmic else y + moved
            total = total + torch.where(chance == 0, 0, chance * self.payoff(_with(state, {self.k: inside})))
        if noiseless.any():  # such an end may lie on a level, and only the payoff knows to which side that counts
            total = torch.where(noiseless, self.payoff(state), total)
        return total + 0 * y  # an end that is not finite must show


class _OverTheBridges:
    """The extremes of one component are only compared with barriers. The chance to stay between each pair of those
    gives the chance of each piece of the payoff."""

    how, certain, underflows = "with the chance of survival between the nodes", False, False

    def __init__(
        self, payoff: Payoff, reading: Reading, places: dict[int, int], component: int, logarithmic: bool
    ) -> None:
        self.payoff, self.places = payoff, places  # of the minimum, under −1, and of the maximum, under 1
        self.continuous = not (reading.jumps_elsewhere or reading.tied) and set(reading.levels) == set(places.values())
        self.levels = {sign: reading.levels[place] for sign, place in places.items()}
        insides = {sign: _inside_pieces(levels, logarithmic) for sign, levels in self.levels.items()}
        self.insides = {sign: x.flip(0) if sign > 0 else x for sign, x in insides.items()}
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
        terms = []
        for i, j in itertools.product(range(len(self.lows)), range(len(self.highs))):
            changed = {place: self.insides[sign][i if sign < 0 else j] for sign, place in self.places.items()}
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


def smooth_payoff(payoff: Payoff, problem: Problem, kinks: bool) -> Smoothed | None:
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
            if not _noise_at(problem, component, torch.cat([reading.levels[i] for i in extremes])):
                return None
            reading = reading._replace(jumps_elsewhere=reading.jumps_elsewhere or bool(problem.events))
            return _OverTheBridges(payoff, reading, places, component, problem.normal_part(component)[0] == "log")
    elif not payoff.statistics and len(reading.reads) == 1 and set(reading.levels) == reading.reads:
        (k,) = reading.reads
        scale, normal = problem.normal_part(k)
        useful = kinks or jumps or (reading.affine and normal == "all")
        stays_at_zero = scale == "log" and isinstance(problem, Equation) and problem.centre[k] == 0
        if normal and useful and len(reading.levels[k]) <= _MOST_STRIKES and not stays_at_zero:
            return _OverTheKick(payoff, reading, problem, k)
    return None
