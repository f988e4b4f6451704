"""One step of an equation: its methods move the state, which is then stored, and seen by the statistics.

Walls act within the step, and its jumps follow it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise._noise.site import Site
from ito_noise.compiler.either import by_component, columns, combinable, joined, one_step, stacked
from ito_noise.model.checks import batches
from ito_noise.model.methods import choice
from ito_noise.model.methods.method import Coefficients, Method, Move, Step
from ito_noise.model.methods.structure import Structure
from ito_noise.model.noises import Noises, with_noise
from ito_noise.model.path.bridge import Bridge, PathSegment
from ito_noise.model.path.jumps import JumpSource
from ito_noise.model.path.statistics import bridged_components, needs_joint_extremes, sides_of, track_statistic
from ito_noise.model.path.walls import Boundary
from ito_noise.model.scheme import Side, Statistic
from ito_noise.model.steps import Arrivals, Events, Sites, Start, Steps, Track
from ito_noise.paths.philox import Purpose

_FEW_JUMPS = 16  # each loses at most half of a last bit, and intervals allow for eight last bits


class _Parts(NamedTuple):
    """Of the recurrence's state."""

    kept: Sequence[Tensor]  # see Stepper._kept
    statistics: Sequence[Tensor]
    clocks: Sequence[Tensor]  # the time of each source's next tick
    counts: Sequence[Tensor]  # and its index
    stopped: Sequence[Tensor]  # one, if a wall absorbs

    def flat(self) -> list[Tensor]:
        return [x for part in self for x in part]


def _chosen(condition: Tensor, a: Tensor, b: Tensor, vector: bool) -> Tensor:
    return torch.where(joined([condition]) if vector else condition, a, b)


def _compensated_sum(total: Tensor, lost: Tensor, term: Tensor) -> list[Tensor]:
    """Kahan's summation: the new total, and what rounding has taken from it."""
    term = term - lost
    following = total + term
    return [following, ((following - total) - term).detach()]


@dataclass(frozen=True)
class Stepper:
    coefficients: Coefficients
    methods: Sequence[Method]
    structure: Structure | None
    noises: Noises
    statistics: Sequence[Statistic]
    steps: Steps
    walls: Boundary
    sources: Sequence[JumpSource]

    @cached_property
    def _fitted(self) -> dict[int, Method]:
        return {k: method for method in self.methods for k in method.components or ()}

    @cached_property
    def _kept(self) -> int:
        """How many vectors hold the state: itself, and what rounding has taken from it."""
        if self.noises.sum:
            return self.noises.sum_parts
        if self._adds_many_jumps:
            return 2
        return 1 + (self.steps.compensates and (self.steps.many or not self._fitted))

    @cached_property
    def _adds_many_jumps(self) -> bool:
        """Whether jumps need compensated summation. Equal jumps are all rounded alike, so their errors add up."""
        short = self.coefficients.drift.sample[1].dtype == torch.float32
        return short and sum(each.expected_candidates for each in self.sources) > _FEW_JUMPS

    @cached_property
    def _inside(self) -> list[Statistic]:
        """The statistics that go along with the state. The others are sums over the steps, which are taken later."""
        return [each for each in self.statistics if each.component is not None]

    @cached_property
    def _sides(self) -> list[Side]:
        return [*sides_of(self._inside), *self.walls.sides]

    def _parts(self, state: Sequence[Tensor]) -> _Parts:
        ends = [0, *accumulate([self._kept, len(self._inside), *[len(self.sources)] * 2]), None]
        return _Parts(*(state[start:stop] for start, stop in pairwise(ends)))

    def _moves(self, step: Step) -> list[Move]:
        assert self.structure is not None
        may_leave = not self.noises.scale_coefficients or self.noises.sum
        positive = [k for k in sorted(self.structure.relied_on) if may_leave or any(x.moves(k) for x in self.sources)]
        return choice.moves(self.methods, step, positive)

    def _rounded(self, site: Site, state: Sequence[Tensor], change: Tensor) -> list[Tensor]:
        return by_component(lambda *x: self.noises.add_to_sum(site, x[:-1], x[-1]), *state, change)

    def _stored(self, sites: Sites, state: Sequence[Tensor], change: Tensor) -> list[Tensor]:
        if self.noises.sum:
            return self._rounded(sites(Purpose.NOISE_SUM), state, change)
        if len(state) == 1:
            return [state[0] + change]
        return _compensated_sum(state[0], state[1], change)

    def _bridge(self, step: Step, k: int, move: Move | None, after: Tensor) -> Bridge:
        place, both = (step.sites, k), needs_joint_extremes(self._sides, k, self.steps)
        if move and move.variance is not None:
            normal_part, scale = (move.normal_part, move.normal_variance), self._fitted[k].scale
            return Bridge(step.parts[k], after, move.variance, scale, *place, *normal_part, both, move.travelled)
        b = step.b
        rate = b[:, k].square() if b.ndim == 2 else self.coefficients.processes.variance(b[:, k].unbind(-1))
        variance = columns(rate[:, None])[0] * step.dt
        return Bridge(
            step.parts[k], after, variance, "plain", *place, columns(step.diffusion_increment)[k], variance, both
        )

    def _advance(self, sites: Sites, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        y, (t, dt, end, dw) = state[0], inputs
        step = Step(self.coefficients, self.noises, sites, t, combinable(dt, y), end, y, dw)
        moves = self._moves(step) if self._fitted else []
        if moves and self._kept == 1 and not self.noises.sum:
            pairs = zip(moves, step.parts, strict=True)
            following = [joined([x + move.change if move.value is None else move.value for move, x in pairs])]
        else:
            change = joined([move.change for move in moves]) if moves else cast(Tensor, self.methods[0].change(step))
            following = self._stored(sites, state[: self._kept], change)
            if moves and not (self.steps.many or self.noises.sum):
                pairs = zip(moves, columns(following[0]), strict=True)
                following = self._put(following, [x if move.value is None else move.value for move, x in pairs])
        if not (self._inside or self.walls.barriers or self.sources):
            return following
        parts, after = self._parts(state), columns(following[0])
        watching = sorted({*bridged_components(self._inside), *(each.component for each in self.walls.barriers)})
        bridges = {k: self._bridge(step, k, moves[k] if moves else None, after[k]) for k in watching}
        if self.walls.barriers:
            signed = [k for k, method in self._fitted.items() if method.scale != "plain"]
            following = self._put(following, after := self.walls.met(step, after, bridges, self._sides, signed))
        segment = PathSegment(t, step.dt, end, one_step(y), one_step(following[0]), bridges)
        folded = [
            each.accumulate(x, each.term(segment)) for each, x in zip(self._inside, parts.statistics, strict=True)
        ]
        clocks = [each.watched(self.steps, t, y, x) for each, x in zip(self.sources, parts.clocks, strict=True)]
        moved = _Parts(following, folded, clocks, parts.counts, self._stopped(after))
        return (self._where(parts.stopped[0] == 0, moved, parts) if parts.stopped else moved).flat()

    def _put(self, kept: Sequence[Tensor], components: Sequence[Tensor]) -> list[Tensor]:
        """Where the state is put somewhere else, what rounding had taken from it no longer counts."""
        y = joined(components)
        return [y, *(torch.where(y == kept[0], lost, 0.0) for lost in kept[1:])]

    def _stopped(self, components: Sequence[Tensor]) -> list[Tensor]:
        return [self.walls.stops(components).to(components[0].dtype)] if self.walls.absorbing else []

    def _where(self, condition: Tensor, a: _Parts, b: _Parts) -> _Parts:
        pairs = enumerate(zip(a.flat(), b.flat(), strict=True))
        return self._parts([x if x is y else _chosen(condition, x, y, i < self._kept) for i, (x, y) in pairs])

    def _due(self, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
        parts = self._parts(state)
        due = reduce(torch.minimum, parts.clocks) <= inputs[2]
        return due & (parts.stopped[0] == 0) if parts.stopped else due

    def _jumped(self, site: Site, parts: _Parts, change: Tensor) -> _Parts:
        change = with_noise(self.noises.x, site, change) if self.noises.x else change
        if self.noises.sum:
            kept = self._rounded(site, parts.kept, change)
        elif self._adds_many_jumps:
            y, lost = parts.kept
            # A jump as large as the state, such as one to zero, must land where it was aimed.
            kept = _compensated_sum(y, torch.where(2 * change.abs() < y.abs(), lost, 0.0), change)
        else:
            kept = self._put(parts.kept, columns(parts.kept[0] + change))
        after = columns(kept[0])
        if self.walls.barriers:
            kept = self._put(kept, after := [self.walls.clamp(k, x) for k, x in enumerate(after)])
        statistics = [each.after_jump(x, site.t, after) for each, x in zip(self._inside, parts.statistics, strict=True)]
        return parts._replace(kept=kept, statistics=statistics, stopped=self._stopped(after))

    def _react(self, arrivals: Arrivals, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        """The next tick of all."""
        found = parts = self._parts(state)
        soonest, clocks, counts = reduce(torch.minimum, parts.clocks), [], []
        t, waiting = torch.minimum(soonest, inputs[2]), soonest == soonest
        for place, (source, clock, index) in enumerate(zip(self.sources, parts.clocks, parts.counts, strict=True)):
            waiting = waiting & ~(own := waiting & (clock == soonest))
            tick = source.tick(self.steps, arrivals(Purpose.JUMPS, place, index, t).draws, t, parts.kept[0], index, own)
            change = tick.change if source.refusal is None else tick.change + source.refusal
            jumped = self._jumped(arrivals(Purpose.NOISE_JUMPS, place, index, t), parts, change)
            found = self._where(tick.jumps, jumped, found)
            clocks.append(torch.where(own, tick.following, clock))
            counts.append(torch.where(own, index + 1, index))
        return found._replace(clocks=clocks, counts=counts).flat()

    def tracks(self, start: Start, size: int) -> list[Track]:
        steps, noises, absorbs = self.steps, self.noises, bool(self.walls.absorbing)
        times = [steps.site(Purpose.NOISE_X).t, steps.lengths(), steps.ends()]
        inputs = [*times, stacked(self.coefficients.processes.observed_increments(steps, noises))]
        starts: list[Start | float] = [start, *[Start([0.0] * size)] * (self._kept - 1)]
        starts += [*(each.start for each in self._inside), *[0.0] * (2 * len(self.sources) + absorbs)]
        skips = absorbs and not any(map(batches.is_bound, (self.coefficients.drift, self.coefficients.diffusion)))
        events = Events(self._due if self.sources else None, self._react, len(starts) - 1 if skips else None)
        state, *others = steps.recur(starts, self._advance, inputs, events if self.sources or skips else None)
        inside = iter(others[self._kept - 1 :])

        def track(statistic: Statistic) -> Track:
            if any(statistic is each for each in self._inside):
                return next(inside)
            return track_statistic(
                statistic, steps, PathSegment(times[0], times[1], times[2], state.before, state.after, {})
            )

        return [state, *map(track, self.statistics)]
