"""One step of an equation: its methods move the state, which is then stored, and seen by the statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from torch import Tensor

from ito_noise.compiler.either import by_component, columns, combinable, joined, one_step, stacked
from ito_noise.model.methods import choice
from ito_noise.model.methods.method import Coefficients, Method, Move, Step
from ito_noise.model.methods.structure import Structure
from ito_noise.model.noises import Noises
from ito_noise.model.path.bridge import Bridge, Stretch
from ito_noise.model.path.statistics import tied, tracked, watched
from ito_noise.model.scheme import Statistic
from ito_noise.model.steps import Sites, Start, Steps, Track
from ito_noise.paths.philox import Purpose


@dataclass(frozen=True)
class Stepper:
    coefficients: Coefficients
    methods: Sequence[Method]
    structure: Structure | None
    noises: Noises
    statistics: Sequence[Statistic]
    steps: Steps

    @cached_property
    def _fitted(self) -> dict[int, Method]:
        return {k: method for method in self.methods for k in method.components or ()}

    @cached_property
    def _kept(self) -> int:
        """How many vectors hold the state: itself, and what rounding has taken from it."""
        if self.noises.sum:
            return self.noises.sum_parts
        return 1 + (self.steps.compensates and (self.steps.many or not self._fitted))

    @cached_property
    def _inside(self) -> list[Statistic]:
        """The statistics that go along with the state. The others are sums over the steps, which are taken later."""
        return [each for each in self.statistics if each.component is not None]

    def _moves(self, step: Step) -> list[Move]:
        assert self.structure is not None
        may_leave = not self.noises.scale_coefficients or self.noises.sum
        return choice.moves(self.methods, step, sorted(self.structure.relied_on) if may_leave else [])

    def _stored(self, sites: Sites, state: Sequence[Tensor], change: Tensor) -> list[Tensor]:
        if self.noises.sum:
            site = sites(Purpose.NOISE_SUM)
            return by_component(lambda *x: self.noises.added(site, x[:-1], x[-1]), *state, change)
        if len(state) == 1:
            return [state[0] + change]
        change = change - state[1]
        return [total := state[0] + change, ((total - state[0]) - change).detach()]

    def _bridge(self, step: Step, k: int, move: Move | None, after: Tensor) -> Bridge:
        place, both = (step.sites(Purpose.EXTREMES), k), tied(self.statistics, k, self.steps)
        if move and move.variance is not None:
            return Bridge(
                step.parts[k], after, move.variance, self._fitted[k].scale, *place, move.kick, move.kick_variance, both
            )
        b = step.b
        rate = b[:, k].square() if b.ndim == 2 else self.coefficients.processes.variance(b[:, k].unbind(-1))
        variance = columns(rate[:, None])[0] * step.dt
        return Bridge(step.parts[k], after, variance, "plain", *place, columns(step.kick)[k], variance, both)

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
        if not self._inside:
            return following
        after = columns(following[0])
        bridges = {k: self._bridge(step, k, moves[k] if moves else None, after[k]) for k in watched(self._inside)}
        stretch = Stretch(t, step.dt, end, one_step(y), one_step(following[0]), bridges)
        folded = zip(self._inside, state[self._kept :], strict=True)
        return following + [each.joined(kept, each.term(stretch)) for each, kept in folded]

    def tracks(self, start: Start, size: int) -> list[Track]:
        steps, noises = self.steps, self.noises
        times = [steps.site(Purpose.NOISE_X).t, steps.lengths(), steps.ends()]
        inputs = [*times, stacked(self.coefficients.processes.seen_increments(steps, noises))]
        starts = [start, *[Start([0.0] * size)] * (self._kept - 1), *(each.start for each in self._inside)]
        state, *others = steps.recur(starts, self._advance, inputs)
        inside = iter(others[self._kept - 1 :])

        def track(statistic: Statistic) -> Track:
            if any(statistic is each for each in self._inside):
                return next(inside)
            return tracked(statistic, steps, Stretch(times[0], times[1], times[2], state.before, state.after, {}))

        return [state, *map(track, self.statistics)]
