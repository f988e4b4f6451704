"""The path within a step: for each component that is watched, a Brownian bridge on the scale of its method."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise._noise.site import Site
from ito_noise.model.methods.method import Scale, tiny


@dataclass
class Bridge:
    """From a to b. On its scale it goes from 0 to `end`, with that variance."""

    a: Tensor
    b: Tensor
    variance: Tensor
    scale: Scale
    site: Site
    component: int

    def distance(self, y: Tensor) -> Tensor:
        """From a to y on its scale. It grows with y."""
        if self.scale == "log":
            return self.a.sign() * (y / torch.where(self.a == 0, 1.0, self.a)).clamp(min=tiny(y)).log()
        return self._root(y) - self._root(self.a) if self.scale == "root" else y - self.a

    def _root(self, y: Tensor) -> Tensor:
        return (y.relu() + tiny(y)).sqrt()

    def at(self, distance: Tensor) -> Tensor:
        if self.scale == "log":
            return self.a * (self.a.sign() * distance).exp()
        return (self._root(self.a) + distance).relu().square() if self.scale == "root" else self.a + distance

    @cached_property
    def end(self) -> Tensor:
        return self.distance(self.b)

    def _drawn(self, sign: int) -> Tensor:
        """The extremes are (end ± √(end² − 2 v log U)) / 2."""
        uniform = self.site.draws(2 * self.component + (sign > 0), False)
        reach = (self.end.square() - 2 * self.variance * uniform.log() + 1e-30).sqrt()  # at 0 it has no derivative
        return 0.5 * (self.end + reach if sign > 0 else self.end - reach)

    @cached_property
    def highest(self) -> Tensor:
        return torch.maximum(self.at(self._drawn(1)), torch.maximum(self.a, self.b))

    @cached_property
    def lowest(self) -> Tensor:
        return torch.minimum(self.at(self._drawn(-1)), torch.minimum(self.a, self.b))


class Stretch(NamedTuple):
    """Steps of the path. before and after have the components on a further, last axis."""

    t: Tensor
    dt: Tensor
    end: Tensor
    before: Tensor
    after: Tensor
    bridges: Mapping[int, Bridge]
