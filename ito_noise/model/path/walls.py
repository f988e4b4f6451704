"""Walls reflect or absorb the state. The Brownian bridge within a step tells whether and when one is met.

D. Lépingle, Euler scheme for reflected stochastic differential equations (1995).
E. Gobet, Weak approximation of killed diffusion using Euler schemes (2000).
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.torch_internals import readable
from ito_noise.compiler.either import column, with_columns
from ito_noise.events import Walls
from ito_noise.model.methods.method import Step
from ito_noise.model.methods.numerics import underflow_guard
from ito_noise.model.path.bridge import NEVER, Barrier, Bridge, barriers_of, more_extreme
from ito_noise.model.scheme import Side

_ROUNDING = 2e-7  # A start that is meant to be on a wall may miss it by this share of the wall's value.


def _regression_slopes(step: Step, k: int) -> Tensor:
    """Returns the slope of the regression of each component's diffusion increment on that of component k."""
    b, processes = step.b, step.equation.processes
    if b.ndim == 2:
        covariances = b * column(b, k) * processes.correlations_with(k, b.dtype, b.device)
    else:
        own = b[:, k : k + 1]
        if processes.factor is not None:
            own = (own * processes.correlations(b.dtype, b.device)).sum(-1)[:, None]
        covariances = (b * own).sum(-1)
    return covariances / (column(covariances, k) + underflow_guard(step.y))


def _drawn_extremes(bridge: Bridge, sides: Sequence[Side]) -> dict[int, Tensor]:
    """Returns, by their signs, those extremes of the bridge that a wall or a statistic reads."""
    signs = {sign for component, sign, _ in sides if component == bridge.component}
    return {sign: bridge.extreme(sign) for sign in sorted(signs)}


@dataclass(frozen=True, eq=False)
class Boundary:
    """The boundary holds all the walls of an equation."""

    absorbing: Sequence[Barrier] = ()
    reflecting: Sequence[Barrier] = ()

    @property
    def barriers(self) -> list[Barrier]:
        return [*self.reflecting, *self.absorbing]

    @property
    def sides(self) -> list[Side]:
        """Returns the extremes that the walls need. Only an absorbing wall needs the time of its passage too."""
        untimed = [(barrier.component, barrier.sign, None) for barrier in self.reflecting]
        return [*self.absorbing, *untimed]

    def clamp(self, k: int, x: Tensor) -> Tensor:
        """Puts the value x of component k back on any wall that it has passed."""
        for barrier in self.barriers:
            if barrier.component == k:
                x = barrier.clamp(x)
        return x

    def clamped(self, y: Tensor) -> Tensor:
        """Does the same for a whole state."""
        return with_columns(y, {k: self.clamp(k, column(y, k)) for k, _, _ in self.barriers})

    def absorbs(self, y: Tensor) -> Tensor:
        """Tells for each path whether this state is on an absorbing wall, or beyond one."""
        reached = (barrier.reached_by(column(y, barrier.component)) for barrier in self.absorbing)
        return functools.reduce(torch.logical_or, reached)

    def _reflect(self, bridge: Bridge, sides: Sequence[Side]) -> Tensor:
        """Returns the end of the reflected path, and revises the bridge's extremes.

        By Skorokhod's formula the end is pushed back by as much as the free path's extreme went beyond the wall.
        """
        k = bridge.component
        push = torch.zeros_like(bridge.b)
        for barrier in self.reflecting:
            if barrier.component == k:
                extreme = bridge.extreme(barrier.sign)
                push = push + (bridge.distance(barrier.clamp(extreme)) - bridge.distance(extreme))
        pushed = torch.where(push == 0, bridge.b, bridge.value_at(bridge.end + push))
        end = self.clamp(k, pushed)
        for sign, extreme in _drawn_extremes(bridge, sides).items():
            bridge.set_extreme(sign, self.clamp(k, more_extreme(sign, extreme, end)))
        return end

    def _state_at_passage(
        self, step: Step, free_end: Tensor, barrier: Barrier, share: Tensor, keep_sign: Sequence[int]
    ) -> Tensor:
        """Returns the state at the moment when the barrier is met, after this share of the step.

        The other components are interpolated linearly. They then follow the barrier's component from its own straight
        line to the wall, as far as their diffusions are correlated with it.
        """
        k = barrier.component
        wall = torch.zeros_like(share) + barrier.value
        if free_end.shape[1] == 1:
            return wall
        interpolated = step.y + share.clamp(max=1) * (free_end - step.y)
        state = interpolated + _regression_slopes(step, k) * (wall - column(interpolated, k))
        if keep_sign:
            may_cross = torch.ones(free_end.shape[1], dtype=torch.bool, device=free_end.device)
            may_cross[list(keep_sign)] = False
            state = torch.where(may_cross | (state * interpolated > 0), state, interpolated)
        return with_columns(self.clamped(state), {k: wall})

    def _absorb(
        self,
        step: Step,
        free_end: Tensor,
        bridges: Mapping[int, Bridge],
        sides: Sequence[Side],
        keep_sign: Sequence[int],
    ) -> Tensor:
        """Stops each path at the first absorbing wall that it meets, and revises the extremes of its bridges."""
        shares = [bridges[barrier.component].passage(barrier) for barrier in self.absorbing]
        first_share = functools.reduce(torch.minimum, shares)
        stops = first_share < NEVER
        end = free_end
        for barrier, share in zip(self.absorbing, shares, strict=True):
            at_wall = self._state_at_passage(step, free_end, barrier, share, keep_sign)
            stops_here = stops & (share == first_share)
            end = torch.where(stops_here, at_wall, end)
        for k, bridge in bridges.items():
            bridge.stopped_at = first_share
            for sign, extreme in _drawn_extremes(bridge, sides).items():
                bridge.set_extreme(sign, torch.where(stops, more_extreme(sign, bridge.a, column(end, k)), extreme))
        return end

    def apply(
        self,
        step: Step,
        free_end: Tensor,
        bridges: Mapping[int, Bridge],
        sides: Sequence[Side],
        keep_sign: Sequence[int],
    ) -> Tensor:
        """Returns the state at the end of the step, given where it would end without walls.

        The extremes that `sides` names are revised in the bridges. The components in `keep_sign` cannot cross zero.
        """
        reflected = {barrier.component for barrier in self.reflecting}
        end = with_columns(free_end, {k: self._reflect(bridges[k], sides) for k in sorted(reflected)})
        return self._absorb(step, end, bridges, sides, keep_sign) if self.absorbing else end


def build_boundary(given: Sequence[Walls], least: Tensor, largest: Tensor) -> Boundary:
    """Checks the user's walls against the least and the largest start of each component."""
    by_kind: dict[str, list[Barrier]] = {"absorbing": [], "reflecting": []}
    for walls in given:
        k = walls.component
        if k >= len(least):
            raise InputError(f"Walls names component {k}, which the state lacks: it has {len(least)}, from 0.")
        for barrier, value in barriers_of(walls).items():
            start = largest[k] if barrier.sign > 0 else least[k]
            if readable(start) and barrier.sign * (start - value) > _ROUNDING * abs(value):
                raise InputError(
                    f"y0 starts beyond a wall: component {k} is {float(start):g}, and "
                    f"{'high' if barrier.sign > 0 else 'low'} is {value:g}. Start between the walls, or on one."
                )
            by_kind[walls.kind].append(barrier)
    return Boundary(absorbing=by_kind["absorbing"], reflecting=by_kind["reflecting"])
