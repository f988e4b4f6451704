"""A change of measure: the Wiener processes are shifted toward a rare event, and each path is weighted back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site
from ito_noise.drivers import Driver, Poisson
from ito_noise.model.steps import Steps, Track
from ito_noise.paths.philox import Purpose


@dataclass(frozen=True, eq=False)
class Tilt:
    """A mixture of shifts in equal parts, of which the first is none, so that no weight exceeds their number."""

    knots: Tensor  # times from 0 to T, between which a shift is linear
    shifts: Tensor  # (knots, shifts, drivers)
    usual: Tensor  # the payoff's values where nothing happens, which need no weight
    own: int = 0  # the shift that these paths have

    @property
    def ratios(self) -> int:
        """How many logarithms of likelihood ratios follow the other outputs."""
        return self.shifts.shape[1] - 1

    def at(self, t: Tensor) -> Tensor:
        """(1, times, shifts × drivers)."""
        table, cell = self.shifts.flatten(1), torch.bucketize(t.contiguous(), self.knots[1:-1])
        return table[cell] + (t - self.knots[cell])[..., None] * (table.diff(dim=0) / self.knots.diff()[:, None])[cell]

    def weighted(self, values: Tensor, ratios: Tensor) -> Tensor:
        """This shift's part of the estimate."""
        weights = torch.sigmoid(-ratios.detach().double().logsumexp(0))
        return self.usual[:, None] / (self.ratios + 1) + (values - self.usual[:, None]) * weights

    def applied(self, steps: Steps, drivers: Sequence[Driver]) -> tuple[Steps, Callable[[], list[Track]]]:
        """The shifted steps, and the way to the likelihood ratios."""
        wieners = [j for j, each in enumerate(drivers) if not isinstance(each, Poisson)]
        t, dt, count = steps.site(Purpose.EXTREMES).t64, steps.lengths(), len(drivers)
        moves = (self.at(t + dt) - (now := self.at(t))).to(dt.dtype)

        def shifted(values: Sequence[Tensor], by: Tensor) -> list[Tensor]:
            return [x + by[..., self.own * count + j].to(dt.dtype) if j in wieners else x for j, x in enumerate(values)]

        found = _Shifted(
            steps,
            shifted(steps.values, now),
            shifted(steps.increments, moves),
            lambda site, x: shifted(x, self.at(site.t64)),
        )

        def ratio(k: int) -> Track:
            pairs = ((moves[..., k * count + j], found.increments[j]) for j in wieners)
            first, *others = (move / dt * (dw - 0.5 * move) for move, dw in pairs)
            return steps.total(sum(others, first))

        return cast(Steps, found), lambda: [ratio(k + 1) for k in range(self.ratios)]


@dataclass(frozen=True)
class _Shifted:
    steps: Steps
    values: Sequence[Tensor]
    increments: Sequence[Tensor]
    at_nodes: Callable[[Site, Sequence[Tensor]], Sequence[Tensor]]

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Scalar]]) -> list[Tensor]:
        return self.steps.change(lambda site, values: observe(site, self.at_nodes(site, values)))

    def __getattr__(self, name: str) -> object:
        return getattr(self.steps, name)
