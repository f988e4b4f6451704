"""The path within a step: for each component that is watched, a Brownian bridge on the scale of its method."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise._base.checks import levels
from ito_noise._base.types import Scalar
from ito_noise.events import Walls
from ito_noise.model.methods.method import Scale, underflow_guard
from ito_noise.model.steps import Sites
from ito_noise.paths.philox import Purpose
from ito_noise.payoffs import FirstPassage

NEVER = 2.0  # as a share of a step
LOST = -1e4  # the logarithm of no chance
_LEAST = 2e-7  # a smaller chance of survival would be none in float32, and have no derivative
_FAR = 50  # standard deviations; a bridge that ends further away is as good as a straight line
_HALVINGS = 5  # and then a straight line, which leaves the tied law right to about 10⁻³
_OUT_OF_REACH = 1e6  # on the scale of logarithms: the distance from zero, where a path stays, to any other value
_STRAIGHT = 1e-3  # of the product of both ends' distances from a barrier: no lower variance changes the chance
_NARROW = 0.7  # of the variance over the squared width. Either series below then gives seven digits.


def _nonzero(x: Tensor) -> Tensor:
    """Replaces 0 by 1, for a quotient or a root whose value is not used there."""
    return torch.where(x == 0, 1.0, x)


def _sqrt(x: Tensor) -> Tensor:
    """The square root, with a derivative of 0 and not of infinity at 0."""
    return torch.where(x == 0, 0.0, _nonzero(x).sqrt())


def _below_given_top(low: Tensor, top: Tensor, end: Tensor) -> Tensor:
    """The chance that a bridge of variance 1 goes below low, given its top: the image series' derivative in the top."""
    width, own, total = top - low, 2 * top * (top - end), torch.zeros_like(end)
    for k in (-3, -2, -1, 1, 2, 3):
        for sign, x in ((1, k * width), (-1, k * width - low))[: 1 + (k not in (-1, 3))]:
            total = total + (sign * k) * (2 * x + end) * (own - 2 * x * (x + end)).exp()
    return total / (2 * top - end)


def _log_between(start: Tensor, end: Tensor, width: Tensor, variance: Tensor) -> Tensor:
    """start and end are distances from one barrier. By images where the barriers are far apart, and else by sines."""
    ratio = (variance / width.square()).clamp(max=1e6)
    a, b, short, long = start / width, end / width, -2 / ratio.clamp(1e-12, _NARROW), ratio.clamp(min=_NARROW)
    lost = [(short * (a + k) * (b + k)).exp() for k in range(-3, 3)]
    lost += [-(short * k * (k + b - a)).exp() for k in (-2, -1, 1, 2)]
    images = (-sum(lost[1:], lost[0]).clamp(max=1 - _LEAST)).log1p()
    second = 1 + 4 * (math.pi * a).cos() * (math.pi * b).cos() * (-1.5 * math.pi**2 * long).exp()
    sines = ((math.pi * a).sin() * (math.pi * b).sin()).clamp(min=1e-30) * second * (8 * math.pi * long).sqrt()
    return torch.where(ratio < _NARROW, images, sines.log() + (b - a).square() / (2 * long) - math.pi**2 / 2 * long)


class Barrier(NamedTuple):
    """Of one component, which comes to it from above if the sign is −1, and from below if it is 1."""

    component: int
    sign: int
    value: Scalar

    def reached_by(self, x: Tensor) -> Tensor:
        return x >= self.value if self.sign > 0 else x <= self.value

    def kept(self, x: Tensor) -> Tensor:
        """x, or the level if x is beyond it."""
        return torch.where(self.reached_by(x), torch.zeros_like(x) + self.value, x)


def barriers_of(given: Walls | FirstPassage) -> dict[Barrier, float]:
    """Each with its value as a number."""
    found = levels(type(given).__name__, given.low, given.high).items()
    return {Barrier(given.component, sign, cast(Scalar, given.high if sign > 0 else given.low)): x for sign, x in found}


def outer(sign: int, a: Tensor, b: Tensor) -> Tensor:
    return (torch.maximum if sign > 0 else torch.minimum)(a, b)


@dataclass
class Bridge:
    """From a to b. On its scale it goes from 0 to `end`, with that variance."""

    a: Tensor
    b: Tensor
    variance: Tensor
    scale: Scale
    sites: Sites
    component: int
    normal_part: Tensor | None = None  # as for a `Move`
    normal_variance: Tensor | None = None
    tied: bool = False  # its lowest is drawn given its highest
    travelled: Tensor | None = None  # as for a `Move`
    until: Tensor | None = None  # the share of the step after which a wall has stopped it

    def distance(self, y: Tensor) -> Tensor:
        """From a to y on its scale. It grows with y."""
        if self.scale == "log":
            ratio = (y / _nonzero(self.a)).clamp(underflow_guard(y), 1 / underflow_guard(y))
            return torch.where(self.a == 0, _OUT_OF_REACH * y.sign(), self.a.sign() * ratio.log())
        return self._root(y) - self._root(self.a) if self.scale == "root" else y - self.a

    def _root(self, y: Tensor) -> Tensor:
        return (y.relu() + underflow_guard(y)).sqrt()

    def at(self, distance: Tensor) -> Tensor:
        if self.scale == "log":
            return self.a * (self.a.sign() * distance).exp()
        return (self._root(self.a) + distance).relu().square() if self.scale == "root" else self.a + distance

    @cached_property
    def end(self) -> Tensor:
        measured = self.distance(self.b)
        if self.travelled is None:
            return measured
        underflowed = self.b.abs() <= underflow_guard(self.b) * self.a.abs().clamp(min=1)
        return torch.where(underflowed, self.a.sign() * self.travelled, measured)

    def _uniform(self, sign: int) -> Tensor:
        return self.sites(Purpose.EXTREMES).draws(2 * self.component + (sign > 0), False)

    def _drawn(self, sign: int) -> Tensor:
        """The extremes are (end ± √(end² − 2 v log U)) / 2."""
        uniform = self._uniform(sign)
        reach = _sqrt(self.end.square() - 2 * self.variance * uniform.log())
        return 0.5 * (self.end + reach if sign > 0 else self.end - reach)

    @cached_property
    def highest(self) -> Tensor:
        return torch.maximum(self.at(self._drawn(1)), torch.maximum(self.a, self.b))

    @cached_property
    def lowest(self) -> Tensor:
        drawn = self._lowest_given_highest() if self.tied else self._drawn(-1)
        return torch.minimum(self.at(drawn), torch.minimum(self.a, self.b))

    def extreme(self, sign: int) -> Tensor:
        return self.highest if sign > 0 else self.lowest

    def revise(self, sign: int, extreme: Tensor) -> None:
        """For a path that a wall has changed."""
        setattr(self, "highest" if sign > 0 else "lowest", extreme)

    def passage(self, level: Barrier) -> Tensor:
        """The share of the step after which it first reaches the level; NEVER if it does not.

        With c and d the distances of the level from both ends, share / (1 − share) is inverse Gaussian, with the mean
        c / d and the shape c² / v. It is drawn as by Michael, Schucany and Haas (1976).
        """
        site, stream = self.sites(Purpose.PASSAGES), 2 * self.component
        there = self.distance(torch.zeros_like(self.a) + level.value)
        c, d = (level.sign * there).relu(), (self.end - there).abs()
        # Fourth powers of lengths follow, so they are taken in a unit that keeps them within the dtype's range.
        unit = 1 / _nonzero(c + d + _sqrt(self.variance))
        c, d = c * unit, d * unit
        q, cd = 0.5 * site.draws(stream, True).square() * (self.variance * unit * unit), c * d
        r = cd + q + (q * (q + 2 * cd) + underflow_guard(q)).sqrt()
        share = torch.where(site.draws(stream + 1, False) * (r + cd) <= r, c * c / (c * c + r), r / (r + d * d))
        share = share if self.until is None else torch.minimum(share, self.until)
        return torch.where(level.reached_by(self.extreme(level.sign)), share, NEVER)

    def _lowest_given_highest(self) -> Tensor:
        """By inversion. The search is in the uniform that would give the same value if the two were independent."""
        spread, uniform = _sqrt(self.variance), self._uniform(-1)
        end = (self.end / _nonzero(spread)).clamp(-_FAR, _FAR)
        top = 0.5 * (end + (end.square() - 2 * self._uniform(1).log()).sqrt())

        def depth(x: Tensor) -> Tensor:
            return 0.5 * (end - (end.square() - 2 * x.log() + 1e-30).sqrt())

        x, below, above = 0.5 + torch.zeros_like(end), torch.zeros_like(end), torch.ones_like(end)
        for halving in range(_HALVINGS):
            higher = (chance := _below_given_top(depth(x), top, end)) < uniform
            below, above = torch.where(higher, chance, below), torch.where(higher, above, chance)
            x = x + torch.where(higher, 2.0 ** -(halving + 2), -(2.0 ** -(halving + 2)))
        x = x + ((uniform - below) / (above - below) - 0.5) * 2.0**-_HALVINGS
        return (depth(x.clamp(1e-9, 1)) - end.clamp(max=0)) * spread + self.end.clamp(max=0)

    def log_survival(self, low: Scalar | None, high: Scalar | None) -> Tensor:
        """Of the chance that it stays between these."""
        sides = [
            (sign, self.distance(torch.zeros_like(self.variance) + x))
            for sign, x in ((-1, low), (1, high))
            if x is not None
        ]
        rooms = [(sign * x, sign * (x - self.end)) for sign, x in sides]  # at the start and at the end
        inside = functools.reduce(torch.logical_and, (room > 0 for pair in rooms for room in pair))
        (start, end), *other = ([torch.where(inside, room, 1.0) for room in pair] for pair in rooms)
        products = [first * last for first, last in [(start, end), *other]]
        variance = torch.maximum(
            self.variance, _STRAIGHT * functools.reduce(torch.minimum, products) + underflow_guard(start)
        )
        if other:
            return torch.where(inside, _log_between(start, end, start + other[0][0], variance), LOST)
        return torch.where(inside, (-(-2 * start * end / variance).clamp(max=-_LEAST).exp()).log1p(), LOST)


class PathSegment(NamedTuple):
    """Steps of the path. before and after have the components on a further, last axis."""

    t: Tensor
    dt: Tensor
    end: Tensor
    before: Tensor
    after: Tensor
    bridges: Mapping[int, Bridge]
