"""Walls, checked, and what they do to a step. The bridge within the step tells whether and when one is met."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.torch_internals import readable
from ito_noise.compiler.either import columns
from ito_noise.events import Walls
from ito_noise.model.methods.method import Step, underflow_guard
from ito_noise.model.path.bridge import NEVER, Barrier, Bridge, barriers_of, outer
from ito_noise.model.scheme import Side

_ROUNDING = 2e-7  # by which a start that is meant to be on a wall may miss it


def _slopes(step: Step, k: int) -> list[Tensor]:
    """The regression of each component's noise on that of component k."""
    b, shape = columns(step.b), step.equation.diffusion.shape
    rows = [step.row(b, j, range(shape[1]) if len(shape) > 1 else [j]) for j in range(shape[0])]
    own = step.covariance(rows[k], rows[k]) + underflow_guard(step.y)
    return [step.covariance(row, rows[k]) / own for row in rows]


@dataclass(frozen=True, eq=False)
class Boundary:
    absorbing: Sequence[Barrier] = ()
    reflecting: Sequence[Barrier] = ()

    @property
    def barriers(self) -> list[Barrier]:
        return [*self.reflecting, *self.absorbing]

    @property
    def sides(self) -> list[Side]:
        return [*self.absorbing, *((k, sign, None) for k, sign, _ in self.reflecting)]

    def clamp(self, k: int, x: Tensor) -> Tensor:
        """Component k, put back on any wall that it has passed."""
        return functools.reduce(lambda x, level: level.kept(x) if level.component == k else x, self.barriers, x)

    def stops(self, parts: Sequence[Tensor]) -> Tensor:
        return functools.reduce(torch.logical_or, (each.reached_by(parts[each.component]) for each in self.absorbing))

    def _reflected(self, bridge: Bridge, sides: Sequence[Side]) -> Tensor:
        """It is pushed back by as much as its bridge went beyond (Lépingle, 1995)."""
        k, push = bridge.component, torch.zeros_like(bridge.b)
        for level in (each for each in self.reflecting if each.component == k):
            extreme = bridge.extreme(level.sign)
            push = push + (bridge.distance(level.kept(extreme)) - bridge.distance(extreme))
        end = self.clamp(k, torch.where(push == 0, bridge.b, bridge.at(bridge.end + push)))
        for sign, extreme in [(sign, bridge.extreme(sign)) for sign in _signs(sides, k)]:
            bridge.revise(sign, self.clamp(k, outer(sign, extreme, end)))
        return end

    def _landed(
        self, step: Step, after: Sequence[Tensor], level: Barrier, share: Tensor, signed: Sequence[int]
    ) -> list[Tensor]:
        """The state as the wall is met. The other components move with this one as far as their noises do."""
        k, value = level.component, torch.zeros_like(share) + level.value
        if len(after) == 1:
            return [value]
        line = [a + share.clamp(max=1) * (b - a) for a, b in zip(step.parts, after, strict=True)]
        found = [x + slope * (value - line[k]) for x, slope in zip(line, _slopes(step, k), strict=True)]
        found = [torch.where(x * line[j] > 0, x, line[j]) if j in signed else x for j, x in enumerate(found)]
        return [value if j == k else self.clamp(j, x) for j, x in enumerate(found)]

    def met(
        self,
        step: Step,
        after: Sequence[Tensor],
        bridges: Mapping[int, Bridge],
        sides: Sequence[Side],
        signed: Sequence[int],
    ) -> list[Tensor]:
        """The components at the step's end. The bridges are revised on those sides. The `signed` keep their signs."""
        reflected = {each.component for each in self.reflecting}
        ends = after = [self._reflected(bridges[k], sides) if k in reflected else x for k, x in enumerate(after)]
        if not self.absorbing:
            return ends
        shares = [bridges[each.component].passage(each) for each in self.absorbing]
        stops = (first := functools.reduce(torch.minimum, shares)) < NEVER
        for level, share in zip(self.absorbing, shares, strict=True):
            pairs = zip(self._landed(step, after, level, share, signed), ends, strict=True)
            ends = [torch.where(stops & (share == first), *pair) for pair in pairs]
        for k, bridge in bridges.items():
            bridge.until = first
            for sign, extreme in [(sign, bridge.extreme(sign)) for sign in _signs(sides, k)]:
                bridge.revise(sign, torch.where(stops, outer(sign, bridge.a, ends[k]), extreme))
        return ends


def _signs(sides: Sequence[Side], k: int) -> list[int]:
    return sorted({sign for component, sign, _ in sides if component == k})


def build_boundary(given: Sequence[Walls], least: Tensor, largest: Tensor) -> Boundary:
    """least and largest are those of each component's starts."""
    kinds: dict[str, list[Barrier]] = {"absorbing": [], "reflecting": []}
    for walls in given:
        if (k := walls.component) >= len(least):
            raise InputError(f"Walls names component {k}, which the state lacks: it has {len(least)}, from 0.")
        for level, value in barriers_of(walls).items():
            start = (largest if level.sign > 0 else least)[k]
            if readable(start) and level.sign * (start - value) > _ROUNDING * abs(value):
                raise InputError(
                    f"y0 starts beyond a wall: component {k} is {float(start):g}, and "
                    f"{'high' if level.sign > 0 else 'low'} is {value:g}. Start between the walls, or on one."
                )
            kinds[walls.kind].append(level)
    return Boundary(**kinds)
