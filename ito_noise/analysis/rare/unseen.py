"""Bounds what rare jumps, and tails of the state, that no path has met may add to a mean.

The payoff is evaluated at outputs that are made up to be rare: far out in a normal tail, or after a jump with an
extreme mark. Its excess there, times the chance of getting there, is what a sample without such a path lacks.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples import intervals
from ito_noise.model.equation import Equation
from ito_noise.model.path.bridge import PathSegment
from ito_noise.model.path.statistics import Average, Dated, NormalPart
from ito_noise.model.scheme import Scheme

_MARKS, _FARTHEST_MARK = 134, 6.65  # the generator draws no normal beyond it
_STATES = 64
_TAIL = 1 / 16  # of the paths; their mean shows the direction and the scale of a tail to about 2%
_TAIL_MEAN = 1.968  # standard deviations, where that mean lies under a normal law
_NEAREST, _FARTHEST, _POINTS = 3, 7.5, 46  # standard deviations, and the points between them at which a tail is tried
_SAFETY = 4  # an error of 2% in the scale changes the chance of a far tail by about that factor
_ORDINARY = 4  # times the largest deviation in the sample: a square grows so much at twice the distance
_MOST_RAYS = 32
_CLEAR = 4  # standard errors, which few of a thousand outputs pass by chance
_SEEN = 3  # a sample that should hold so many marks from a tail has none only once in twenty times


class Unseen(NamedTuple):
    """Ways in which a rare path can change the payoff, with their effects on the mean and the paths that show them."""

    effects: np.ndarray  # (values, ways)
    paths: np.ndarray  # (ways,): a sample of so many paths is unlikely to miss that way
    routes: np.ndarray  # (values,): what unknown routes to a rare event may add, times the number of paths
    scale: np.ndarray  # (values,): the size of the payoff's mean, beside which these count

    def bound(self, paths: int) -> np.ndarray:
        """Gives what a sample of so many paths may have missed of each value."""
        may_be_missed = self.paths > paths
        return self.effects @ may_be_missed + self.routes / paths


def _after_a_jump(scheme: Scheme, equation: Equation, outputs: Tensor, change: Tensor) -> Tensor:
    """Estimates the outputs of paths that had one more jump, halfway to T, whose change then lasted."""
    size, half = equation.state.size, outputs.new_full((1, 1), equation.T / 2)
    before = outputs[:size]
    after = torch.stack([equation.walls.clamp(k, x) for k, x in enumerate(before + change)])
    rows, kept = list(after), iter(outputs[size:])
    for statistic in scheme.statistics:
        if isinstance(statistic, Dated):
            shift = (after - before)[statistic.state_index]
            rows += [next(kept) + (shift if date >= equation.T / 2 else 0) for date in statistic.times.tolist()]
        elif isinstance(statistic, Average):
            old, new = (
                statistic.term(PathSegment(half, half, half, y.T[:, None], y.T[:, None], {})) for y in (before, after)
            )
            rows += [next(kept) + change for change in (new - old).flatten(1).T]
        else:
            rows.append(statistic.after_jump(next(kept), half[0], list(after)))
    return torch.stack(rows)


def _excess(far: Tensor, values: Tensor) -> Tensor:
    """Gives by how much the payoff's `far` values, (values, ...), exceed all that its ordinary `values` foretell."""
    mean = values.double().nanmean(-1, keepdim=True)
    ordinary = _ORDINARY * (values - mean).abs().nan_to_num(0, 0).amax(-1, keepdim=True)
    excess = ((far.flatten(1) - mean).abs() - ordinary).nan_to_num(0, 0, 0).clamp(min=0)
    return excess.reshape(far.shape).cpu()


def _far_marks(evaluator: Evaluator, equation: Equation, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Tries each source's change with marks from the whole range of the generator, on a few paths.

    Gives the `effects` and the `paths` of `Unseen`, with one way for each source and mark.
    """
    values = evaluator(outputs)
    marks = torch.linspace(-_FARTHEST_MARK, _FARTHEST_MARK, _MARKS, dtype=torch.float64, device="cpu")
    chances = torch.exp(-marks.square() / 2) / math.sqrt(2 * math.pi) * (marks[1] - marks[0])
    outputs = outputs[:, :_STATES].to(evaluator.settings.paths.dtype)
    repeated = outputs.repeat(1, _MARKS)
    z = marks.to(outputs).repeat_interleave(outputs.shape[1])[:, None]
    effects, paths = [], []
    for source in (each for each in equation.sources if each.expected_jumps > 0):
        change = source.change(torch.full_like(z, equation.T / 2), repeated[: equation.state.size].T, z).T
        far = evaluator(_after_a_jump(evaluator.scheme, equation, repeated, change)).unflatten(-1, (_MARKS, -1))
        effects.append(source.expected_jumps * chances * _excess(far, values).mean(-1))
        paths.append(_SEEN / (source.expected_jumps * torch.special.ndtr(-marks.abs())))
    return torch.cat(effects, -1), torch.cat(paths)


def _far_tails(evaluator: Evaluator, outputs: Tensor) -> tuple[Tensor, Tensor] | None:
    """Tries the payoff far out in the tails of the outputs, as if those were normal.

    Gives the `effects` and the `paths` of `Unseen`, with one way for each distance. None if there is no tail to try.
    """
    payoff, smoothed = evaluator.payoff, evaluator.smoothed
    integrated = evaluator.has_no_variance or any(
        isinstance(each, NormalPart) and each.adds and each.part == "normal_part"
        for each in evaluator.scheme.statistics
    )
    if integrated or payoff.passages or (smoothed and payoff.statistics):  # there is no tail, or none to extend
        return None
    outputs = (outputs[: payoff.state.size] if smoothed else outputs).to(evaluator.settings.paths.dtype)

    # A ray leads from the median toward the mean of the paths on which one output is least, or largest.
    stride = math.ceil(2 * len(outputs) / _MOST_RAYS)
    order = outputs[::stride].argsort(-1)
    count = int(_TAIL * outputs.shape[1])
    tails = outputs[:, torch.cat([order[:, :count], order[:, -count:]])]
    middle = outputs.median(-1, keepdim=True).values[..., None]
    rays = (tails - middle).mean(-1) / _TAIL_MEAN  # each is one standard deviation long
    if len(outputs) > _MOST_RAYS:
        # Among many outputs the noise of a ray adds up, and the median lies far from every path. Both look like a tail.
        noise = outputs.std(-1, keepdim=True) / math.sqrt(count) / _TAIL_MEAN
        rays, middle = torch.where(rays.abs() > _CLEAR * noise, rays, 0), outputs[:, :1, None]

    distances = torch.linspace(_NEAREST, _FARTHEST, _POINTS, dtype=torch.float64, device="cpu")
    points = middle + rays[..., None] * distances[1:].to(rays)
    beyond = torch.special.ndtr(-distances)  # the chance of lying further out
    try:
        far = payoff(points.flatten(1)).unflatten(1, points.shape[1:])
    except (InputError, IndexError, RuntimeError):  # so far out, a table may have no entry
        return None
    effects = (_excess(far, payoff(outputs)) * -beyond.diff()).sum(1)
    return _SAFETY * effects, _SAFETY * _SEEN / beyond[:-1]


@torch.no_grad()
def examine(evaluator: Evaluator, outputs: Tensor, proposal: Proposal | None) -> Unseen:
    """Finds the ways in which a rare path could change the payoff, given the outputs of some ordinary paths."""
    problem, has_jumps = evaluator.scheme.problem, evaluator.traits.has_jumps
    count = evaluator.payoff.values
    found = Unseen(np.zeros((count, 0)), np.zeros(0), np.zeros(count), np.zeros(count))
    if proposal:
        if not has_jumps:
            return found
        # A jump may lead to the event with no help from the Wiener processes, and only unmoved paths would show that.
        routes = proposal.sizes * -math.log(intervals.TAIL) / proposal.unmoved
        return found._replace(routes=routes, scale=proposal.masses)
    ways = [_far_tails(evaluator, outputs)]
    if has_jumps and isinstance(problem, Equation):
        ways.append(_far_marks(evaluator, problem, outputs))
    if not any(ways):
        return found
    effects, paths = zip(*filter(None, ways), strict=True)
    scale = evaluator(outputs).double().square().nanmean(-1).sqrt().cpu().numpy()
    return found._replace(effects=torch.cat(effects, -1).numpy(), paths=torch.cat(paths).numpy(), scale=scale)
