"""Within a step, a component is taken to be a Brownian bridge on the scale of its method: in Y, log Y or √Y.

This module converts between the component and that scale. `bridge_laws` has the formulas and their sources.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise._base.checks import levels
from ito_noise._base.types import Scalar
from ito_noise.events import Walls
from ito_noise.model.methods.method import Scale
from ito_noise.model.methods.numerics import underflow_guard
from ito_noise.model.path import bridge_laws
from ito_noise.model.steps import Sites
from ito_noise.paths.philox import Purpose
from ito_noise.payoffs import FirstPassage

NEVER = 2.0  # This share of a step stands for a passage that does not happen.
LOG_ZERO = -1e4  # This stands for the logarithm of a probability of zero.
_OUT_OF_REACH = 1e6  # On the scale of logarithms this is the distance from zero, where a path stays, to other values.
# A variance below this share of the product of both ends' distances from a barrier no longer changes the survival.
_NEGLIGIBLE_VARIANCE = 1e-3


class Barrier(NamedTuple):
    """A barrier is a level of one component. It is an upper one if the sign is 1, and a lower one if it is −1."""

    component: int
    sign: int
    value: Scalar

    def reached_by(self, x: Tensor) -> Tensor:
        return x >= self.value if self.sign > 0 else x <= self.value

    def clamp(self, x: Tensor) -> Tensor:
        """Returns x, or the barrier's value where x is beyond it."""
        return torch.where(self.reached_by(x), torch.zeros_like(x) + self.value, x)


def barriers_of(given: Walls | FirstPassage) -> dict[Barrier, float]:
    """Maps the lower and the upper barrier, where they are given, to their values as plain numbers."""
    barriers = {}
    for sign, number in levels(type(given).__name__, given.low, given.high).items():
        value = cast(Scalar, given.high if sign > 0 else given.low)
        barriers[Barrier(given.component, sign, value)] = number
    return barriers


def more_extreme(sign: int, a: Tensor, b: Tensor) -> Tensor:
    """Returns the larger value if the sign is 1, and the smaller if it is −1."""
    return torch.maximum(a, b) if sign > 0 else torch.minimum(a, b)


def _guarded_sqrt(y: Tensor) -> Tensor:
    return (y.relu() + underflow_guard(y)).sqrt()


@dataclass
class Bridge:
    """A bridge is the path of one component from a to b. On its scale it goes from 0 to `end`, with this variance."""

    a: Tensor
    b: Tensor
    variance: Tensor
    scale: Scale
    sites: Sites
    component: int
    normal_part: Tensor | None = None  # as in a `Move`
    normal_variance: Tensor | None = None  # as in a `Move`
    joint_extremes: bool = False  # The minimum is drawn given the maximum, and not independently.
    log_change: Tensor | None = None  # as in a `Move`
    stopped_at: Tensor | None = None  # the share of the step after which an absorbing wall has stopped the path

    def distance(self, y: Tensor) -> Tensor:
        """Returns the signed distance from a to y on the bridge's scale. It grows with y."""
        if self.scale == "log":
            guard = underflow_guard(y)
            ratio = (y / bridge_laws.nonzero(self.a)).clamp(guard, 1 / guard)
            return torch.where(self.a == 0, _OUT_OF_REACH * y.sign(), self.a.sign() * ratio.log())
        if self.scale == "root":
            return _guarded_sqrt(y) - _guarded_sqrt(self.a)
        return y - self.a

    def value_at(self, distance: Tensor) -> Tensor:
        """Returns the value of the component at this distance from a. It is the inverse of `distance`."""
        if self.scale == "log":
            return self.a * (self.a.sign() * distance).exp()
        if self.scale == "root":
            return (_guarded_sqrt(self.a) + distance).relu().square()
        return self.a + distance

    @cached_property
    def end(self) -> Tensor:
        """Returns the distance from a to b."""
        measured = self.distance(self.b)
        if self.log_change is None:
            return measured
        underflowed = self.b.abs() <= underflow_guard(self.b) * self.a.abs().clamp(min=1)
        return torch.where(underflowed, self.a.sign() * self.log_change, measured)

    def _uniform(self, sign: int) -> Tensor:
        """Returns the uniform from which the maximum (1) or the minimum (−1) is drawn."""
        stream = 2 * self.component + (1 if sign > 0 else 0)
        return self.sites(Purpose.EXTREMES).draws(stream, False)

    @cached_property
    def maximum(self) -> Tensor:
        uniform = self._uniform(1)
        distance = bridge_laws.draw_extreme(1, self.end, self.variance, uniform)
        return torch.maximum(self.value_at(distance), torch.maximum(self.a, self.b))

    @cached_property
    def minimum(self) -> Tensor:
        uniform = self._uniform(-1)
        if self.joint_extremes:
            distance = bridge_laws.draw_minimum_given_maximum(self.end, self.variance, uniform, self._uniform(1))
        else:
            distance = bridge_laws.draw_extreme(-1, self.end, self.variance, uniform)
        return torch.minimum(self.value_at(distance), torch.minimum(self.a, self.b))

    def extreme(self, sign: int) -> Tensor:
        return self.maximum if sign > 0 else self.minimum

    def set_extreme(self, sign: int, extreme: Tensor) -> None:
        """Replaces an extreme, after a wall has changed the path."""
        if sign > 0:
            self.maximum = extreme
        else:
            self.minimum = extreme

    def passage(self, barrier: Barrier) -> Tensor:
        """Returns the share of the step after which the path first reaches the barrier, or NEVER if it does not."""
        distance = self.distance(torch.zeros_like(self.a) + barrier.value)
        from_start = (barrier.sign * distance).relu()
        from_end = (self.end - distance).abs()
        site = self.sites(Purpose.PASSAGES)
        normal = site.draws(2 * self.component, True)
        uniform = site.draws(2 * self.component + 1, False)
        share = bridge_laws.draw_passage(from_start, from_end, self.variance, normal, uniform)
        if self.stopped_at is not None:
            share = torch.minimum(share, self.stopped_at)
        reached = barrier.reached_by(self.extreme(barrier.sign))
        return torch.where(reached, share, NEVER)

    def log_survival(self, low: Scalar | None, high: Scalar | None) -> Tensor:
        """Returns the logarithm of the probability that the path stays between the barriers. One may be None."""
        # Each barrier has a gap to the start and a gap to the end, which are positive on the inside.
        start_gaps, end_gaps = [], []
        for sign, value in ((-1, low), (1, high)):
            if value is not None:
                distance = self.distance(torch.zeros_like(self.variance) + value)
                start_gaps.append(sign * distance)
                end_gaps.append(sign * (distance - self.end))
        inside = functools.reduce(torch.logical_and, (gap > 0 for gap in (*start_gaps, *end_gaps)))

        # Harmless gaps on the outside, and a floor under the variance, keep the derivatives finite.
        start_gaps = [torch.where(inside, gap, 1.0) for gap in start_gaps]
        end_gaps = [torch.where(inside, gap, 1.0) for gap in end_gaps]
        products = [start * end for start, end in zip(start_gaps, end_gaps, strict=True)]
        floor = _NEGLIGIBLE_VARIANCE * functools.reduce(torch.minimum, products) + underflow_guard(start_gaps[0])
        variance = torch.maximum(self.variance, floor)

        if len(start_gaps) == 1:
            log_survival = bridge_laws.log_survival_one_barrier(start_gaps[0], end_gaps[0], variance)
        else:
            width = start_gaps[0] + start_gaps[1]
            log_survival = bridge_laws.log_survival_two_barriers(start_gaps[0], end_gaps[0], width, variance)
        return torch.where(inside, log_survival, LOG_ZERO)


class PathSegment(NamedTuple):
    """A segment is one or more steps of the path, each from t to end = t + dt."""

    t: Tensor
    dt: Tensor
    end: Tensor
    before: Tensor  # the state at t, with its components on a further, last axis
    after: Tensor  # the state at the end, in the same form
    bridges: Mapping[int, Bridge]  # by component, for those that need one
