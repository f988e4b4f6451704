"""Conditional Monte Carlo replaces a payoff that jumps or bends by its mean over a part of the noise.

The levels with which the payoff compares an output cut the line into pieces. The estimator is the sum over the pieces
of the conditional probability of the piece times the payoff on it. A payoff of the end state is conditioned on all but
the normal part of the steps. A payoff with barriers is conditioned on the nodes, which leaves the Brownian bridges.

P. Glasserman, Monte Carlo Methods in Financial Engineering (2004), sections 6.4 and 7.2.3.
"""

import itertools
import math
from typing import Protocol

import torch
from torch import Tensor

from ito_noise.compiler.passes.algebra import OTHERS
from ito_noise.compiler.passes.lowering import MOST_ELEMENTS
from ito_noise.model.checks import probe, thresholds
from ito_noise.model.checks.thresholds import Reading
from ito_noise.model.equation import Equation
from ito_noise.model.path.statistics import Average, Extreme, NormalPart, Survival
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Problem, Statistic

# The payoff is called once for each piece, so the number of levels is limited.
_MOST_STRIKES = 16
_MOST_BARRIERS = 3
# A normal part that is below this share of the end's spread leaves a step too steep for the first paths to sample.
_NARROW = 1e-3
_UNRESOLVED = torch.finfo(torch.float64).eps  # A normal part below this share of the end cannot move it.
_FARTHEST_CUT = 37  # Beyond this many standard deviations a normal tail would underflow in float64.


class Smoothed(Protocol):
    """A smoothed payoff is a function of the end state and of its own statistics of the path."""

    statistics: tuple[Statistic, ...]
    continuous: bool  # No jump is left in the payoff, as far as the paths so far have shown.
    certain: bool  # Nothing random is left in it either.
    underflows: bool  # An end state was too small for its dtype, although its conditional mean may not be.
    how: str  # the words that describe it in a result's `method`

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor:
        """Returns the value on each path. A nudge other than 1 scales the state, to show what rounding could do."""


def _points_in_pieces(levels: Tensor, logarithmic: bool) -> Tensor:
    """Returns a point in each piece into which the levels cut the line.

    Those of the outer pieces are far out, so that no rounding brings them back, whatever the units. On a logarithmic
    scale the lowest keeps the level's sign, since the payoff may take its logarithm.
    """
    levels = levels.detach()
    far = torch.finfo(levels.dtype).max ** 0.5
    below = levels - levels.abs() - far
    above = levels + levels.abs() + far
    if logarithmic:
        below = torch.where(levels > 0, levels / 2, below)
    midpoints = 0.5 * (levels[1:] + levels[:-1])
    return torch.cat([below[:1], midpoints, above[-1:]])


def _may_be_certain(problem: Problem, k: int) -> bool:
    """True if nothing random can reach component k but its own noise.

    Only the form of the equation can show that, since a sample may have missed a rare event.
    """
    if not isinstance(problem, Equation) or not problem.starts_alike:
        return False
    if problem.state.size == 1:
        return True
    if problem.structure is None:
        return False
    forms, k = problem.structure.forms, problem.structure.form_of(k).k
    random = {form.k for form in forms if form.diffusion}
    while True:
        reached = {form.k for form in forms if form.reads & random}
        if reached <= random:
            return not forms[k].reads & {OTHERS, *(random - {k})}
        random |= reached


def _has_noise_at(problem: Problem, k: int, levels: Tensor) -> bool:
    """True if component k has noise at each of these levels, at the start and at some likely states and times.

    A path that touches a level then crosses it at once. Otherwise an extreme may equal the level, and it matters
    whether the comparison is strict.
    """
    if not isinstance(problem, Equation):
        return bool((levels != 0).all())  # An integral may rest at its start.
    diffusion = problem.coefficients.diffusion
    likely = problem.sample
    times = torch.cat([likely.new_zeros(1, 1), probe.sample_times(problem.T, likely.dtype, likely.device)], 1)
    states = torch.cat([problem.centre[None], likely]).repeat(len(levels), 1)
    states[:, k] = levels.detach().repeat_interleave(len(likely) + 1)
    with torch.no_grad():
        rows = [
            diffusion(t.reshape(1, 1), states)[:, k] for t in times[0, : None if diffusion.traced.reads_time else 1]
        ]
    entries = torch.cat(rows).reshape(len(rows) * len(states), -1)
    return bool((entries != 0).any(-1).all())


def _replace_rows(outputs: Tensor, replaced: dict[int, Tensor]) -> Tensor:
    rows = list(outputs)
    for place, value in replaced.items():
        rows[place] = value.to(rows[place]).expand_as(rows[place])
    return torch.stack(rows)


def _signs(negative: Tensor, like: Tensor) -> Tensor:
    """Returns −1 where the condition holds and 1 elsewhere, with the shape and the dtype of `like`."""
    return torch.where(negative, -1.0, torch.ones_like(like))


def _chances(cuts: Tensor) -> list[Tensor]:
    """Returns the probabilities that a standard normal lies below, between and above the cuts.

    Each is taken from the nearer tail, where it keeps its digits.
    """
    x = cuts * 2**-0.5
    lower, upper = x[:-1], x[1:]
    tail = _signs(lower + upper <= 0, lower)
    below = torch.erfc(-x[0])
    between = tail * (torch.erfc(tail * lower) - torch.erfc(tail * upper))
    above = torch.erfc(x[-1])
    return [0.5 * doubled for doubled in (below, *between, above)]


def _truncated_normal(low: Tensor, high: Tensor, normal: Tensor) -> Tensor:
    """Maps a standard normal Z to one that is conditioned to lie between low and high, by inversion at Φ(Z)."""
    mirror = _signs(low + high > 0, low)  # A piece on the right is mirrored to the left, where Φ keeps its digits.
    cdf_low = 0.5 * torch.erfc(-mirror * low / 2**0.5)
    cdf_high = 0.5 * torch.erfc(-mirror * high / 2**0.5)
    cdf = torch.lerp(cdf_low, cdf_high, torch.special.ndtr(normal))
    return mirror * torch.special.ndtri(cdf.clamp(1e-300, 1 - 1e-16))


class _OverNormalPart:
    """This smooths a payoff that reads the end Y of one component, which is normal on its scale given all the rest.

    That is, Y = centre + σ Z, or Y = centre exp(σ Z) on the scale of logarithms, where σ Z is the normal part.
    """

    def __init__(self, payoff: Payoff, reading: Reading, problem: Problem, k: int) -> None:
        scale, normal_steps = problem.normal_part(k)
        self.payoff = payoff
        self.k = k
        self.logarithmic = scale == "log"
        self.all_steps = normal_steps == "all"
        self.jumps = payoff.traced.may_jump
        steps = "normal steps" if self.all_steps else "last normal step"
        self.how = f"conditional Monte Carlo with the {steps} integrated out"
        self.levels = reading.levels[k].double()
        self.points = _points_in_pieces(reading.levels[k], self.logarithmic)
        self.statistics: tuple[Statistic, ...] = (
            NormalPart(k, adds=self.all_steps, part="normal_part"),
            NormalPart(k, adds=self.all_steps, part="normal_variance"),
            NormalPart(k, adds=True, part="normal_variance"),  # This shows whether any step but the last had noise.
        )
        self.piecewise_constant = k not in reading.freely
        self.piecewise_affine = reading.affine and self.all_steps and not self.piecewise_constant
        self.continuous = not reading.jumps_elsewhere and not (self.jumps and reading.tied)
        self.certain = (self.piecewise_constant or self.piecewise_affine) and _may_be_certain(problem, k)
        self.underflows = False

    def _revise_claims(self, centre: Tensor, variance: Tensor, total_variance: Tensor) -> None:
        """Withdraws `continuous` and `certain` if these paths contradict them."""
        if self.jumps and self.continuous:
            on_scale = centre.abs().log() if self.logarithmic else centre
            finite = on_scale[on_scale.isfinite()]
            variance_of_centre = finite.var(correction=0).nan_to_num(0) if len(finite) else 0
            self.continuous = not (variance <= _NARROW**2 * variance_of_centre).any()
        if self.certain:  # An earlier step's noise is not integrated out with the last.
            self.certain = self.all_steps or bool((variance == total_variance).all())

    def _note_underflow(self, y: Tensor, normal_part: Tensor, variance: Tensor) -> None:
        """Sets `underflows` if a lognormal Y has underflowed, although its conditional mean is far above it."""
        smallest = torch.finfo(self.payoff.sample[0].dtype).tiny
        underflowed = y.abs() < smallest
        if underflowed.any():
            log_mean_over_y = 0.5 * variance - normal_part
            self.underflows |= bool((underflowed & (log_mean_over_y > -0.5 * math.log(smallest))).any())

    def _distances(self, y: Tensor, nudge: float) -> Tensor:
        """Returns the distance from Y to each level, on the component's scale."""
        levels = self.levels[:, None]
        if nudge != 1:  # The levels are rounded too, and a narrow window feels that most when its ends move apart.
            levels = torch.stack([level / nudge if i % 2 == 0 else level for i, level in enumerate(levels)])
        if not self.logarithmic:
            return levels - y
        ratios = levels / torch.where(y == 0, 1e-300, y)
        return ratios.clamp(1e-300, 1e300).log()

    def _partial_means(self, centre: Tensor, sigma: Tensor, cuts: Tensor, chances: list[Tensor]) -> list[Tensor]:
        """Returns E[Y; l < Z < u] for each piece (l, u) between the cuts."""
        if self.logarithmic:  # centre exp(σ²/2) (Φ(u − σ) − Φ(l − σ))
            mean = centre * (0.5 * sigma * sigma).exp()
            return [mean * shifted for shifted in _chances(cuts - sigma)]
        # centre (Φ(u) − Φ(l)) − σ (φ(u) − φ(l)), where the density φ is 0 at both infinite ends
        densities = (-0.5 * cuts * cuts).exp() / math.sqrt(2 * math.pi)
        rises = torch.nn.functional.pad(densities, (0, 0, 1, 1)).diff(dim=0)
        return [centre * chance - sigma * rise for chance, rise in zip(chances, rises, strict=True)]

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor:
        state = outputs[:-3] * nudge
        normal_part, variance, total_variance = outputs[-3:].double()
        y = state[self.k].double()
        resolution = _UNRESOLVED if self.logarithmic else _UNRESOLVED * y.abs()
        noiseless = variance <= resolution**2
        sigma = torch.where(noiseless, 1, variance).sqrt()
        centre = y * (-normal_part).exp() if self.logarithmic else y - normal_part
        if nudge == 1:
            self._revise_claims(centre.detach(), torch.where(noiseless, 0, variance.detach()), total_variance)
        if self.logarithmic:
            self._note_underflow(y, normal_part, variance)

        # The cuts are the values of Z at which Y meets the levels. A negative lognormal Y falls as its normal part
        # grows, so there Z is given the opposite sign.
        orientation = _signs(y < 0, y) if self.logarithmic else torch.ones_like(y)
        cuts = orientation * (self._distances(y, nudge) + normal_part) / sigma
        cuts = cuts.clamp(-_FARTHEST_CUT, _FARTHEST_CUT)
        infinity = torch.full_like(y, _FARTHEST_CUT + 1)
        edges = [-infinity, *cuts, infinity]
        chances = _chances(cuts)
        partial_means = self._partial_means(centre, orientation * sigma, cuts, chances) if self.piecewise_affine else []

        state = state.to(self.payoff.sample[0].dtype)
        total = y.new_zeros(())
        for piece, chance in enumerate(chances):
            chance = torch.where(chance > 1e-290, chance, 0)
            if self.piecewise_constant:
                point = self.points[piece]
            elif self.piecewise_affine:  # The payoff's mean on the piece is its value at the piece's mean.
                point = torch.where(chance == 0, y, partial_means[piece] / (chance + 1e-300))
            else:  # The path's own Z says where in the piece the payoff is sampled.
                z = _truncated_normal(edges[piece], edges[piece + 1], orientation * normal_part / sigma)
                shift = orientation * z * sigma - normal_part
                point = y * shift.exp() if self.logarithmic else y + shift
            value = self.payoff(_replace_rows(state, {self.k: point}))
            total = total + torch.where(chance == 0, 0, chance * value)
        if noiseless.any():  # Such an end may lie on a level, and only the payoff knows to which side that counts.
            total = torch.where(noiseless, self.payoff(state), total)
        return total + 0 * y  # An end that is not finite must show in the result.


class _OverBridges:
    """This smooths a payoff that only compares the extremes of one component with barriers.

    Given the nodes, the probability of staying between a lower and an upper barrier is a product over the bridges.
    Its differences over neighbouring barriers give the probability of each pair of pieces for the two extremes.
    """

    how = "conditional Monte Carlo with the chance of survival between the nodes"
    certain = False
    underflows = False

    def __init__(
        self, payoff: Payoff, reading: Reading, places: dict[int, int], component: int, logarithmic: bool
    ) -> None:
        self.payoff = payoff
        self.places = places  # where among the outputs the minimum (−1) and the maximum (1) are
        compares_only_extremes = set(reading.levels) == set(places.values())
        self.continuous = compares_only_extremes and not (reading.jumps_elsewhere or reading.tied)

        # On each side the barriers and the pieces are listed from the outside inwards, and None is no barrier.
        levels = {sign: reading.levels[place] for sign, place in places.items()}
        self.lows = [None, *levels.get(-1, ())]
        self.highs = [None, *reversed(list(levels.get(1, ())))]
        self.points = {}
        for sign in places:
            points = _points_in_pieces(levels[sign], logarithmic)
            self.points[sign] = points.flip(0) if sign > 0 else points

        _, *pairs = itertools.product(self.lows, self.highs)  # The first pair has no barrier at all.
        survivals = [Survival(component, low, high) for low, high in pairs]
        self.others = [statistic for statistic in payoff.statistics if not isinstance(statistic, Extreme)]
        self.statistics: tuple[Statistic, ...] = (*self.others, *survivals)

    def _piece_chances(self, log_survivals: Tensor) -> Tensor:
        """Returns the probability that the minimum is in piece i and the maximum in piece j, as (i, j, paths)."""
        without_barriers = torch.zeros_like(log_survivals[:1])
        table = torch.cat([without_barriers, log_survivals]).unflatten(0, (len(self.lows), -1))
        if len(log_survivals) == 1:  # The probability of hitting a single barrier keeps its digits, however small.
            hit = -table[-1, -1].expm1()
            survived = table[-1, -1].exp()
            return torch.stack([hit, survived]).reshape(table.shape)
        # The padding stands for a further barrier on the inside, which no path survives.
        survivals = torch.nn.functional.pad(table.exp(), (0, 0, 0, 1, 0, 1))
        return survivals.diff(dim=0).diff(dim=1)

    def __call__(self, outputs: Tensor, nudge: float) -> Tensor:
        count = self.payoff.state.size + len(self.others)
        rows = list((outputs[:count] * nudge).to(self.payoff.sample[0].dtype))
        for place in sorted(self.places.values()):
            rows.insert(place, rows[0])  # This holds the place of an extreme.
        chances = self._piece_chances(outputs[count:].double())
        terms = []
        for i, j in itertools.product(range(len(self.lows)), range(len(self.highs))):
            piece = {-1: i, 1: j}
            extremes = {place: self.points[sign][piece[sign]] for sign, place in self.places.items()}
            terms.append(chances[i, j] * self.payoff(_replace_rows(torch.stack(rows), extremes)))
        return sum(terms[1:], terms[0])


def _starts_above_zero(problem: Problem, k: int) -> bool:
    is_random = isinstance(problem, Equation) and problem.start.draw is not None
    return not is_random and bool(problem.sample[0, k] > 0)


def read_thresholds(payoff: Payoff, problem: Problem, kinks: bool) -> Reading | None:
    """Finds the levels at which the payoff jumps, and with `kinks` those at which it bends too."""
    if not all(isinstance(each, Average | Extreme) and not each.shape for each in payoff.statistics):
        return None
    # An output is positive if it is the end or an extreme of a lognormal component that starts above zero.
    component_at = {k: k for k in range(payoff.state.size)}
    component_at |= {place: extreme.component for place, extreme in _extremes(payoff).items()}
    positive = [
        place
        for place, k in component_at.items()
        if problem.normal_part(k)[0] == "log" and _starts_above_zero(problem, k)
    ]
    return thresholds.read(payoff, positive, kinks)


def _extremes(payoff: Payoff) -> dict[int, Extreme]:
    """Returns the extremes that the payoff reads, by their places among its arguments."""
    places = enumerate(payoff.statistics, start=payoff.state.size)
    return {place: statistic for place, statistic in places if isinstance(statistic, Extreme)}


def _over_bridges(payoff: Payoff, problem: Problem, reading: Reading) -> Smoothed | None:
    """Smooths a payoff that reads the minimum or the maximum of one component, or both, and only compares them."""
    extremes = _extremes(payoff)
    components = {extreme.component for extreme in extremes.values()}
    places = {extreme.sign: place for place, extreme in extremes.items()}
    if len(components) != 1 or len(places) != len(extremes):
        return None
    for place in extremes:
        if place in reading.freely or not 0 < len(reading.levels.get(place, ())) <= _MOST_BARRIERS:
            return None
    (k,) = components
    if not _has_noise_at(problem, k, torch.cat([reading.levels[place] for place in extremes])):
        return None
    if problem.events:  # A jump of the state may cross a barrier, which no bridge smooths.
        reading = reading._replace(jumps_elsewhere=True)
    scale, _ = problem.normal_part(k)
    return _OverBridges(payoff, reading, places, k, logarithmic=scale == "log")


def _over_normal_part(payoff: Payoff, problem: Problem, reading: Reading, needed: bool) -> Smoothed | None:
    """Smooths a payoff of the end of one component, if that is `needed` or the mean has a closed form."""
    if len(reading.reads) != 1 or set(reading.levels) != reading.reads:
        return None
    (k,) = reading.reads
    scale, normal_steps = problem.normal_part(k)
    if not normal_steps or len(reading.levels[k]) > _MOST_STRIKES:
        return None
    has_closed_form = reading.affine and normal_steps == "all"
    stays_at_zero = scale == "log" and isinstance(problem, Equation) and problem.centre[k] == 0
    if stays_at_zero or not (needed or has_closed_form):
        return None
    return _OverNormalPart(payoff, reading, problem, k)


def smooth_payoff(payoff: Payoff, problem: Problem, kinks: bool) -> Smoothed | None:
    """Returns the payoff's conditional mean, or None where that is of no use or its graph does not allow it.

    The scheme must have no noise. A second derivative needs the `kinks` smoothed as well as the jumps.
    """
    if problem.state.size > MOST_ELEMENTS:  # its graph is not unrolled
        return None
    jumps = payoff.traced.may_jump
    needed = kinks or jumps
    reads_end_only = not payoff.statistics
    # Where all steps can be integrated out, smoothing a kink pays by itself, since it removes most of the variance.
    pays = reads_end_only and any(problem.normal_part(k)[1] == "all" for k in range(problem.state.size))
    if not (needed or pays) or "wall" in problem.events:
        return None
    reading = read_thresholds(payoff, problem, kinks=pays or (kinks and reads_end_only))
    if reading is None:
        return None
    if reads_end_only:
        return _over_normal_part(payoff, problem, reading, needed)
    return _over_bridges(payoff, problem, reading)
