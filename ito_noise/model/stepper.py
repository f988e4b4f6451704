"""The stepper states one step of an equation as a recurrence, which every back end can run.

The methods move the state, which is then stored with its rounding. The walls act within the step, the statistics take
their terms from it, and the jumps that fell in it follow at its end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise._noise.site import Site
from ito_noise.compiler.either import column, columns, in_kernel, one_step, stacked
from ito_noise.model.blocks import Blocks
from ito_noise.model.checks import batches
from ito_noise.model.methods import choice
from ito_noise.model.methods.method import Coefficients, Method, Move, Scale, Step
from ito_noise.model.methods.structure import Structure
from ito_noise.model.noises import Noises, with_noise
from ito_noise.model.path.bridge import Bridge, PathSegment
from ito_noise.model.path.jumps import JumpSource
from ito_noise.model.path.statistics import bridged_components, needs_joint_extremes, sides_of, track_statistic
from ito_noise.model.path.walls import Boundary
from ito_noise.model.scheme import Side, Statistic
from ito_noise.model.steps import Arrivals, Events, Sites, Start, Steps, Track
from ito_noise.paths.clock import Clock
from ito_noise.paths.philox import Purpose

_FEW_JUMPS = 16  # Each jump loses at most half of a last bit, and intervals allow for eight last bits.


class _Carry(NamedTuple):
    """The carry is all that the recurrence takes from one step to the next."""

    state: Sequence[Tensor]  # Y, and under compensated summation also what rounding has taken from it
    arguments: Sequence[Tensor]  # if the SDE has args, each path's row of them
    last_dw: Sequence[Tensor]  # the last step's Wiener increments, if the method remembers them
    statistics: Sequence[Tensor]  # the values so far of those that need a bridge
    clocks: Sequence[Tensor]  # the time of each source's next candidate jump
    counts: Sequence[Tensor]  # the index of that candidate
    stopped: Sequence[Tensor]  # if there are absorbing walls, one flag that is 1 on a path that has met one

    def flat(self) -> list[Tensor]:
        return [tensor for part in self for tensor in part]


class _Inputs(NamedTuple):
    """The back end gives these to each step of the recurrence."""

    t: Tensor
    dt: Tensor
    end: Tensor
    dw: Tensor
    # The methods take t and end as these give them. Near the end of shifted time, float32 would lose too much.
    precise_t: Tensor
    precise_end: Tensor


def _compensated_sum(total: Tensor, lost: Tensor, term: Tensor) -> list[Tensor]:
    """Adds a term by Kahan's summation, and returns the new total and what rounding has taken from it."""
    corrected = term - lost
    new_total = total + corrected
    new_lost = (new_total - total) - corrected
    return [new_total, new_lost.detach()]


def _overwrite(state: Sequence[Tensor], y: Tensor) -> list[Tensor]:
    """Sets Y to this vector. Where that changes it, what rounding had taken from it no longer counts."""
    compensation = [torch.where(y == state[0], lost, 0.0) for lost in state[1:]]
    return [y, *compensation]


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
    start: Start
    arguments: Sequence[Start]  # one if the SDE has args, and otherwise none

    @cached_property
    def _fitted(self) -> dict[int, Method]:
        """Maps each block that has a fitted step to its method."""
        return {k: method for method in self.methods for k in method.components or ()}

    @property
    def _clock(self) -> Clock:
        return self.coefficients.drift.state.clock

    @cached_property
    def _blocks(self) -> Blocks:
        return self.structure.blocks if self.structure else Blocks.singles(self.coefficients.drift.state.size)

    @cached_property
    def _state_vectors(self) -> int:
        """Returns 2 if the state is kept with what rounding has taken from it, and otherwise 1."""
        if self.noises.sum:
            return self.noises.sum_parts
        if self._compensates_jumps:
            return 2
        compensates_steps = self.steps.compensates and (self.steps.many or not self._fitted)
        return 2 if compensates_steps else 1

    @cached_property
    def _compensates_jumps(self) -> bool:
        """True if the jumps need compensated summation. Equal jumps are all rounded alike, so their errors add up."""
        is_float32 = self.coefficients.drift.sample[1].dtype == torch.float32
        return is_float32 and sum(source.expected_candidates for source in self.sources) > _FEW_JUMPS

    @cached_property
    def _first_memory(self) -> list[Start]:
        return [Start([0.0] * self.coefficients.processes.channels)] if self.methods[0].remembers else []

    @cached_property
    def _carried_statistics(self) -> list[Statistic]:
        """Returns the statistics that need a bridge. The others are taken from the states after the recurrence."""
        return [statistic for statistic in self.statistics if statistic.component is not None]

    @cached_property
    def _sides(self) -> list[Side]:
        return [*sides_of(self._carried_statistics), *self.walls.sides]

    def _unflatten(self, flat: Sequence[Tensor]) -> _Carry:
        remaining = iter(flat)
        return _Carry(
            state=list(islice(remaining, self._state_vectors)),
            arguments=list(islice(remaining, len(self.arguments))),
            last_dw=list(islice(remaining, len(self._first_memory))),
            statistics=list(islice(remaining, len(self._carried_statistics))),
            clocks=list(islice(remaining, len(self.sources))),
            counts=list(islice(remaining, len(self.sources))),
            stopped=list(remaining),
        )

    def _select(self, condition: Tensor, if_true: _Carry, if_false: _Carry) -> _Carry:
        """Chooses between two carries on each path."""
        pairs = zip(if_true.flat(), if_false.flat(), strict=True)
        return self._unflatten([a if a is b else torch.where(condition, a, b) for a, b in pairs])

    def _stopped_flag(self, y: Tensor) -> list[Tensor]:
        if not self.walls.absorbing:
            return []
        return [self.walls.absorbs(y).to(y.dtype)]

    def _fitted_moves(self, step: Step) -> list[Move]:
        assert self.structure is not None
        nonnegative = sorted(self.structure.relied_on)
        noise_keeps_signs = self.noises.scale_coefficients and not self.noises.sum
        if noise_keeps_signs and not self.start.draw:  # Only a jump can then take a component below zero.
            members = self._blocks.members
            nonnegative = [k for k in nonnegative if any(x.moves(i) for x in self.sources for i in members[k])]
        return choice.moves(self.methods, step, nonnegative)

    def _add(self, sites: Sites, state: Sequence[Tensor], change: Tensor) -> list[Tensor]:
        if self.noises.sum:
            return self.noises.add_to_state(sites(Purpose.NOISE_SUM), state, change)
        if len(state) == 1:
            return [state[0] + change]
        return _compensated_sum(state[0], state[1], change)

    def _free_state(self, step: Step, state: Sequence[Tensor], moves: Sequence[Move]) -> list[Tensor]:
        """Returns the state at the end of the step, before walls and jumps. Without moves, one method steps it all."""
        if self.noises.corrects_variance:
            rate = step.b.square() if step.b.ndim == 2 else self.coefficients.processes.variance(step.b)
            parts = step.y + step.a * step.dt, step.diffusion_increment, rate * step.dt
            return [self.noises.corrected_state(step.sites(Purpose.NOISE_SUM), *parts)]
        if not moves:
            return self._add(step.sites, state, cast(Tensor, self.methods[0].change(step)))
        if len(state) == 1 and not self.noises.sum:
            pairs = zip(moves, step.components, strict=True)
            return [step.blocks.join([y + move.change if move.value is None else move.value for move, y in pairs])]
        summed = self._add(step.sites, state, step.blocks.join([move.change for move in moves]))
        if self.steps.many or self.noises.sum:
            return summed
        # On few steps, a value that a method gives directly is more accurate than the compensated sum.
        pairs = zip(moves, step.blocks.split(summed[0]), strict=True)
        return _overwrite(summed, step.blocks.join([y if move.value is None else move.value for move, y in pairs]))

    def _bridge(self, step: Step, k: int, moves: Sequence[Move], y_end: Tensor) -> Bridge:
        """Returns the bridge of component k. Unless its move gives a variance, it is that of Euler's step."""
        scale: Scale
        block, place = step.blocks.place(k)
        move = moves[block].of_member(place) if moves else None
        if move and move.variance is not None:
            scale = self._fitted[block].scale
            variance = move.variance
            normal_part, normal_variance = move.normal_part, move.normal_variance
        else:
            row = step.b[:, k]
            rate = row.square() if step.b.ndim == 2 else self.coefficients.processes.variance(row)
            scale = "plain"
            variance = columns(rate[:, None])[0] * step.dt
            normal_part, normal_variance = column(step.diffusion_increment, k), variance
        return Bridge(
            a=column(step.y, k),
            b=column(y_end, k),
            variance=variance,
            scale=scale,
            sites=step.sites,
            component=k,
            normal_part=normal_part,
            normal_variance=normal_variance,
            joint_extremes=needs_joint_extremes(self._sides, k, self.steps),
            log_change=move.log_change if move else None,
        )

    def _advance(self, sites: Sites, flat: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        """Takes one step, without its jumps."""
        carry = self._unflatten(flat)
        y = carry.state[0]
        t, dt, end, dw, precise_t, precise_end = inputs
        coefficients = self.coefficients.on_rows(*carry.arguments) if carry.arguments else self.coefficients
        times = precise_t, in_kernel(dt), precise_end
        step = Step(coefficients, self.noises, sites, *times, y, dw, self._blocks, *carry.last_dw)
        last_dw = [dw] if carry.last_dw else []
        moves = self._fitted_moves(step) if self._fitted else []
        state = self._free_state(step, carry.state, moves)
        if not (self._carried_statistics or self.walls.barriers or self.sources):
            return [*state, *carry.arguments, *last_dw]

        walled = [barrier.component for barrier in self.walls.barriers]
        bridged = sorted({*bridged_components(self._carried_statistics), *walled})
        bridges = {k: self._bridge(step, k, moves, state[0]) for k in bridged}
        if self.walls.barriers:
            keep_sign = step.blocks.components([k for k, method in self._fitted.items() if method.scale != "plain"])
            state = _overwrite(state, self.walls.apply(step, state[0], bridges, self._sides, keep_sign))

        segment = PathSegment(t, step.dt, end, before=one_step(y), after=one_step(state[0]), bridges=bridges)
        statistics = [
            statistic.accumulate(so_far, statistic.term(segment))
            for statistic, so_far in zip(self._carried_statistics, carry.statistics, strict=True)
        ]
        clocks = [
            source.check_rate(self.steps, t, y, clock) for source, clock in zip(self.sources, carry.clocks, strict=True)
        ]
        stopped = self._stopped_flag(state[0])
        moved = carry._replace(state=state, last_dw=last_dw, statistics=statistics, clocks=clocks, stopped=stopped)
        if carry.stopped:
            moved = self._select(carry.stopped[0] == 0, moved, carry)
        return moved.flat()

    def _candidate_is_due(self, flat: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
        """Tells for each path whether a candidate jump falls before the end of the step."""
        carry = self._unflatten(flat)
        due = reduce(torch.minimum, carry.clocks) <= _Inputs(*inputs).end
        return due & (carry.stopped[0] == 0) if carry.stopped else due

    def _after_jump(self, site: Site, carry: _Carry, change: Tensor) -> _Carry:
        """Returns the carry after a jump that adds this change to the state."""
        seen = site.on(self._clock)
        if self.noises.x:
            change = with_noise(self.noises.x, seen, change)
        if self.noises.sum:
            state = self.noises.add_to_state(seen, carry.state, change)
        elif self._compensates_jumps:
            y, lost = carry.state
            # A jump as large as the state, such as one to zero, must land where it was aimed.
            is_small = 2 * change.abs() < y.abs()
            state = _compensated_sum(y, torch.where(is_small, lost, 0.0), change)
        else:
            state = _overwrite(carry.state, carry.state[0] + change)

        if self.walls.barriers:
            state = _overwrite(state, self.walls.clamped(state[0]))
        components = columns(state[0]) if self._carried_statistics else []
        statistics = [
            statistic.after_jump(so_far, site.t, components)
            for statistic, so_far in zip(self._carried_statistics, carry.statistics, strict=True)
        ]
        return carry._replace(state=state, statistics=statistics, stopped=self._stopped_flag(state[0]))

    def _take_candidate(self, arrivals: Arrivals, flat: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        """Takes the earliest candidate of all sources on each path. A tie goes to the source that is listed first."""
        carry = self._unflatten(flat)
        earliest = reduce(torch.minimum, carry.clocks)
        t = torch.minimum(earliest, _Inputs(*inputs).end)
        unclaimed = earliest == earliest  # This starts as true on every path.
        result = carry
        clocks, counts = [], []
        for place, (source, clock, index) in enumerate(zip(self.sources, carry.clocks, carry.counts, strict=True)):
            is_next = unclaimed & (clock == earliest)
            unclaimed = unclaimed & ~is_next
            draws = arrivals(Purpose.JUMPS, place, index, t).draws
            candidate = source.candidate(self.steps, draws, t, carry.state[0], index, is_next)
            change = candidate.change if source.refusal is None else candidate.change + source.refusal
            jumped = self._after_jump(arrivals(Purpose.NOISE_JUMPS, place, index, t), carry, change)
            result = self._select(candidate.accepted, jumped, result)
            clocks.append(torch.where(is_next, candidate.next_time, clock))
            counts.append(torch.where(is_next, index + 1, index))
        return result._replace(clocks=clocks, counts=counts).flat()

    def _starts(self) -> list[Start | float]:
        """Returns the first value of each tensor of the carry."""
        compensation = [Start([0.0] * self.start.size)] * (self._state_vectors - 1)
        statistics = [statistic.start for statistic in self._carried_statistics]
        clocks = counts = [0.0] * len(self.sources)
        stopped = [0.0] if self.walls.absorbing else []
        return [
            self.start,
            *compensation,
            *self.arguments,
            *self._first_memory,
            *statistics,
            *clocks,
            *counts,
            *stopped,
        ]

    def _events(self, last_place: int) -> Events | None:
        """Tells the back end of the jumps, and of the stopped flag, which has the last place in the carry."""
        functions = (self.coefficients.drift, self.coefficients.diffusion)
        skips_stopped = bool(self.walls.absorbing) and not any(map(batches.is_bound, functions))
        if not (self.sources or skips_stopped):
            return None
        return Events(
            due=self._candidate_is_due if self.sources else None,
            react=self._take_candidate,
            stopped=last_place if skips_stopped else None,
        )

    def tracks(self) -> list[Track]:
        """Runs the recurrence, and returns the track of the state followed by those of the statistics."""
        steps = self.steps
        t, end = steps.site(Purpose.NOISE_X).t, steps.ends()
        dw = stacked(self.coefficients.processes.observed_increments(steps, self.noises, self._clock))
        inputs = _Inputs(t, steps.lengths(), end, dw, *((t, end) if self._clock.is_plain else steps.precise_times()))
        starts = self._starts()
        carried = steps.recur(starts, self._advance, list(inputs), self._events(len(starts) - 1))
        state = carried[0]
        carried_statistics = iter(carried[self._state_vectors + len(self.arguments) + len(self._first_memory) :])

        tracks = [state]
        for statistic in self.statistics:
            if statistic.component is not None:
                tracks.append(next(carried_statistics))
            else:
                segment = PathSegment(inputs.t, inputs.dt, inputs.end, state.before, state.after, bridges={})
                tracks.append(track_statistic(statistic, steps, segment))
        return tracks
