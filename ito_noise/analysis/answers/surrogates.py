"""The multifidelity estimator: most paths run on a cheap surrogate S, and a few on both problems remove its bias.

    E P = E S + E (P − S)

The two terms have paths of their own, and each is found as any other expectation is. So the interval holds whatever
the surrogate is, and only the time depends on it. B. Peherstorfer, K. Willcox and M. Gunzburger, Optimal model
management for multifidelity Monte Carlo estimation (2016).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise._base.checks import InputError
from ito_noise.analysis.answers import estimator
from ito_noise.analysis.answers.expectations import Expectation
from ito_noise.analysis.answers.levels import Level
from ito_noise.analysis.answers.means import Mean
from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.answers.quantities import DifferenceQuotients, Quantity, Term
from ito_noise.analysis.rare.proposal import Proposal
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.backends import costs
from ito_noise.model import problems
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

# The costs are not measured, since an answer must not depend on a clock. The shares are the best for a surrogate
# that costs this much of the problem itself.
_ASSUMED_COST = 1 / 10
_USEFUL = 1 / 8  # The difference must have less than this share of the payoff's variance.
_SHARES = (0.7, 0.92)  # of the tolerance go to the surrogate's mean, at least and at most
_HEADROOM = 0.9  # for the difference's bias and rounding, and for what it changes of the value that rtol refers to
_PILOT_PATHS, _PILOT_STEPS = 2 * UNIT, 32
_PILOT_STREAM, _DIFFERENCE_STREAM = 2**41, 2**41 + 1
_Asked = TypeVar("_Asked", bound=Expectation)


def _as(kind: Callable[..., _Asked], asked: Expectation, **changes: object) -> _Asked:
    return kind(**{each.name: getattr(asked, each.name) for each in fields(Expectation)} | changes)


@dataclass(frozen=True)
class _Difference(Expectation):
    """The mean of P − S."""

    surrogate: object = None

    @cached_property
    def other(self) -> Expectation:
        return _as(Expectation, self, f=self.surrogate)

    def quantity(self, proposal: Proposal | None) -> Quantity:
        weights = torch.tensor([1.0, 0, 0], dtype=torch.float64, device="cpu")  # it has no bias of a quotient
        return DifferenceQuotients(
            [Term(super().quantity(proposal), weights), Term(self.other.quantity(proposal), -weights)]
        )


def _pilot(asked: Expectation, quantity: Quantity) -> Level:
    mesh = asked.mesh or asked.evaluator.scheme.dated(Mesh(_PILOT_STEPS, asked.T))
    paths = replace(asked.evaluator.settings.paths.apart(_PILOT_STREAM), sobol=False)
    level = Level(quantity, mesh, None, paths, costs.OPEN_ENDED if asked.goal else _PILOT_PATHS * mesh.n)
    with torch.no_grad(), progress.unseen():
        level.add(_PILOT_PATHS)
    return level


def _sum(asked: Expectation, cheap: Mean, difference: Mean) -> Mean:
    """The errors of sampling are independent, and so add in squares. The bounds on the biases add plainly."""
    means = []
    biases = np.broadcast_arrays(cheap.bias, difference.bias, np.zeros(len(cheap.means)))
    for a, b, *bounds in zip(cheap.means, difference.means, *biases[:2], strict=True):
        ends = [
            sum(bounds) + math.hypot(*(max(gap - bound, 0) for gap, bound in zip(gaps, bounds, strict=True)))
            for gaps in ((a.value - a.low, b.value - b.low), (a.high - a.value, b.high - b.value))
        ]
        means.append(
            Estimate(a.value + b.value, a.value + b.value - float(ends[0]), a.value + b.value + float(ends[1]))
        )
    terms = {"On the surrogate": cheap, "For the difference between the problem and the surrogate": difference}
    total = cheap.estimate.value + difference.estimate.value
    has_gradient = isinstance(total, torch.Tensor) and total.requires_grad
    return cheap._replace(
        estimate=asked.evaluator.as_estimate(means, torch.as_tensor(total).flatten() if has_gradient else 0.0),
        means=means,
        cautions=[
            each._replace(text=f"{term}: {each.text}") for term, found in terms.items() for each in found.cautions
        ],
        n=max(cheap.n, difference.n),
        paths=cheap.paths + difference.paths,
        method=f"{cheap.method}; on the surrogate, corrected on {difference.paths:,} paths of both",
        cost=cheap.cost + difference.cost,
        level_estimates=(),
    )


def _variance_ratio(of_difference: Level, of_payoff: Level) -> float:
    """Gives the largest ratio among the payoff's values, or infinity if the pilot cannot tell."""
    if of_payoff.failed or of_difference.failed or of_payoff.moments.values.constant.any():
        return math.inf
    return float((of_difference.moments.values.spreads / of_payoff.moments.values.spreads).max() ** 2)


def _to_a_goal(asked: Expectation, cheap: Expectation, paired: _Difference, ratio: float) -> Mean:
    """Finds the surrogate's mean first, since its value tells what `rtol` asks of the difference."""
    goal = cast(Goal, asked.goal)
    # The work is least if the variance of each term is in proportion to √(its variance on one path × its cost).
    of_difference, of_surrogate = math.sqrt(ratio * (1 + _ASSUMED_COST)), math.sqrt(_ASSUMED_COST)
    share = np.clip(math.sqrt(of_surrogate / (of_surrogate + of_difference)), *_SHARES)
    found = replace(cheap, goal=Goal(share * goal.tolerance, share * goal.rtol, goal.budget)).run()
    values, halves = np.array([(each.value, (each.high - each.low) / 2) for each in found.means]).T
    wanted = goal.half_width(values)
    own = replace(paired, goal=Goal(float(wanted.min()), 0, max(goal.budget - found.cost, goal.budget / 4)))

    # The difference's bias is not known yet. If it proves large, its interval must add plainly to the other.
    in_squares = np.sqrt(((wanted - found.bias) ** 2 - (halves - found.bias) ** 2).clip(0))
    for room in (_HEADROOM * in_squares, wanted - halves):
        tolerance = float(np.fmax(room, (1 - share) * wanted).min())
        correction = own.searched(cast(Goal, own.goal)._replace(tolerance=tolerance))
        total = _sum(asked, found, correction)
        if total.cautions or all((each.high - each.low) / 2 <= x for each, x in zip(total.means, wanted, strict=True)):
            break
    return total


def run(asked: Expectation, surrogate: object) -> Mean:
    """Answers with the surrogate's help, unless a pilot shows that it would give none."""
    settings = replace(asked.settings, paths=asked.settings.paths.apart(_DIFFERENCE_STREAM))
    paired = _as(_Difference, asked, settings=settings, paired=True, surrogate=surrogate)
    problem = paired.evaluator.scheme.problem
    problems.require_alike("surrogate", paired.other.evaluator.scheme.problem, problem)
    if problem.rows:
        raise InputError(
            "surrogate= gives each problem paths of its own, so y0 and args cannot have a row for each path. Give "
            "one start or a RandomStart; and for args a tolerance, with which each path draws its row."
        )

    of_payoff, of_difference = _pilot(asked, paired.other.quantity(None)), _pilot(asked, paired.quantity(None))
    ratio = _variance_ratio(of_difference, of_payoff)
    if not ratio < _USEFUL:
        found = asked.run()
        found = found._replace(method=f"{found.method}; the surrogate is not close enough to help")
    elif asked.goal:
        found = _to_a_goal(asked, replace(asked, f=surrogate), paired, ratio)
    else:
        count = max(round(settings.paths.count * math.sqrt(ratio * _ASSUMED_COST)), 4 * UNIT)
        few = replace(paired, settings=replace(settings, paths=replace(settings.paths, count=count)))
        correction = estimator.in_groups(few.quantity(None), cast(Mesh, asked.mesh))
        found = _sum(asked, replace(asked, f=surrogate).run(), correction)
    return found._replace(cost=found.cost + sum(level.count * level.steps for level in (of_payoff, of_difference)))
