"""A pilot run finds a step that resolves the process, and doubles the length of its chains until they have settled.

Each round goes on from the states in which the last one ended, and so will the chains that give the answer.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.checks import Caution
from ito_noise.analysis.long_run import exponential_step
from ito_noise.analysis.long_run.chains import FEWEST_STEPS, Batch, Chains, Summary
from ito_noise.analysis.long_run.checks import diagnosis, slow_modes, starts, time_dependence, wells
from ito_noise.analysis.long_run.checks.diagnosis import Cause, Signs
from ito_noise.analysis.long_run.process import Process, power_of_two_below
from ito_noise.analysis.samples import breakdown, precision
from ito_noise.backends import costs
from ito_noise.model.checks import stiffness
from ito_noise.paths.mesh import Mesh

SHARE = 1 / 16  # of the budget may go to one round
_MOST_CHAINS, _FEWEST_CHAINS, _COMPONENTS_IN_ALL = 512, 64, 4096
_WATCHED = 16  # components of a large state
MOST_ADJUSTMENTS = 24  # of the step, each by a factor of up to 4: enough for any unit of time
_MOST_BLOW_UPS = 10  # each of which halves the step
_NEW_REGIME = 8  # A step that proved too long is tried again only if the states allow one so many times as long.
_PATIENCE = 4  # A state that does not settle is given so many doublings more than its payoff and its drift needed.
_GROWTH = 1.5  # A spread that grows so much in two doublings has no bound. That of a Wiener process doubles.
_MOST_JUMPS = 2**22  # on one chain


@dataclass
class Pilot:
    """What the pilot has found so far. It holds no functions, so that ranks can share it."""

    step: float
    steps: int = FEWEST_STEPS
    stiff_time: float | None = None
    states: Tensor | None = None  # on the CPU; None if chains must begin at y0
    elapsed: float = 0.0  # the time at which they were reached
    summary: Summary | None = None  # of the last round: the payoff's values, then components, then sizes of the drift
    ends: Tensor | None = None  # the states in which that round ended
    strays: Tensor | None = None  # states that may lie in another well
    unmixed: list[int] = field(default_factory=list)  # components that have not settled, although the payoff has
    elsewhere: Tensor | None = None  # states that lie far out in those components, or in another well
    collapsed: bool = False  # A component that had noise has come to rest at one value on all chains.
    cautions: list[Caution] = field(default_factory=list)  # if there are any, the chains have not settled
    rounds: int = 0
    spent: float = 0.0
    path_steps: int = 0
    backend: str = "fused"


def chain_count(process: Process) -> int:
    return min(max(_COMPONENTS_IN_ALL // process.equation.state.size, _FEWEST_CHAINS), _MOST_CHAINS)


def in_components(process: Process, cost: float) -> float:
    """The budget counts a step of many components as one. Work that is not asked for is limited by its true size."""
    size = process.equation.state.size
    return cost * size / costs.of_size(size)


def _rounding(process: Process, summary: Summary) -> np.ndarray:
    info = torch.finfo(process.settings.paths.dtype)
    return precision.LAST_BITS * (info.eps * abs(summary.means.means) + info.tiny)


def signs_of(process: Process, summary: Summary) -> Signs:
    return diagnosis.signs(summary, process.payoff.values, _rounding(process, summary), not process.draws_rows)


class _Run:
    def __init__(self, process: Process, pilot: Pilot, budget: float) -> None:
        self.process, self.pilot, self.budget = process.stiff_over(pilot.stiff_time), pilot, budget
        equation = self.process.equation
        self.is_steady = not time_dependence.cautions(self.process)
        self.continues = self.is_steady and not process.draws_rows
        size, self.values = equation.state.size, self.process.payoff.values
        self.watched = torch.linspace(0, size - 1, min(size, _WATCHED), device="cpu").round().long().tolist()
        self.adjustments = 0 if process.ours and not pilot.rounds else MOST_ADJUSTMENTS
        self.longest_step, self.blow_ups, self.patience = math.inf, 0, _PATIENCE
        self.ranges: list[np.ndarray] = []
        self.began_at: Tensor | None = None  # the states from which the last round began, unless that was y0
        self.causes: list[Cause] = []

    def _drift(self, states: Tensor) -> Tensor:
        """Gives the drift of the watched components, from states that are (d, count)."""
        return self.process.drift(states.T).T[self.watched]

    def _observe(self, states: Tensor) -> Tensor:
        return torch.cat([self.process.payoff(states), states[self.watched], self._drift(states).abs()])

    def _longest_exponential_step(self, states: Tensor) -> float:
        """Tries the steps to which one adjustment can lead."""
        steps = (self.pilot.step * factor for factor in (4, 2, 1, 1 / 2))
        return next(
            (h for h in steps if not exponential_step.is_too_long(self.process, h, states)), self.pilot.step / 4
        )

    def _wanted_step(self, batch: Batch) -> float:
        """Gives the step over which the state and its drift change by about their standard deviation."""
        process, pilot = self.process, self.pilot

        def steps_for(before: Tensor, after: Tensor) -> Tensor:
            ratios = after.double().var(-1) / (after - before).double().square().mean(-1)
            return pilot.step * ratios[(ratios > 0) & ratios.isfinite()].clamp(min=1 / 4)

        for_state = steps_for(*batch.last_states[:, self.watched])
        typical = float(for_state.median()) if len(for_state) else math.inf
        if process.is_exact and len(for_state):
            return typical
        if process.equation.needs_torch and len(for_state):
            return min(typical, self._longest_exponential_step(batch.ends))
        if process.equation.is_fitted:  # Such steps are stable whatever the diffusion does.
            return min([process.stable_step(batch.ends, with_diffusion=False), *for_state.tolist()])
        stable = process.stable_step(batch.ends)
        is_stiff = stable * 2 * costs.OF_TRANSFORMS < typical < math.inf
        if is_stiff and pilot.stiff_time is None and exponential_step.may_serve(process):
            pilot.stiff_time = 4 * stiffness.STIFF * stable
            self.process = process.stiff_over(pilot.stiff_time)
            if self.process.equation.needs_torch:
                return self._wanted_step(batch)
        return min([stable, *for_state.tolist(), *steps_for(*map(self._drift, batch.last_states)).tolist()])

    def _adjusts_step(self, batch: Batch) -> bool:
        pilot = self.pilot
        if self.adjustments >= MOST_ADJUSTMENTS:
            return False
        if (wanted := self._wanted_step(batch)) == math.inf:  # Nothing moves that could tell.
            return False
        if wanted >= _NEW_REGIME * self.longest_step and self.blow_ups < _MOST_BLOW_UPS / 2:
            self.longest_step = math.inf
        wanted = min(wanted, self.longest_step, 4 * pilot.step)
        if 0.75 * pilot.step <= wanted < 2 * pilot.step:
            return False
        step = power_of_two_below(max(wanted, pilot.step / 4))
        if step < pilot.step:
            self.longest_step = step
        pilot.steps = max(round(pilot.steps * pilot.step / step), FEWEST_STEPS)
        pilot.step, self.adjustments = step, self.adjustments + 1
        return True

    def _cause(self, summary: Summary) -> Cause | None:
        """Tells why the chains of this round have not settled, if they have not."""
        if summary.means.not_finite.any() or summary.variances.not_finite.any():
            return "grows"
        signs = signs_of(self.process, summary)
        of_state = slice(self.values, self.values + len(self.watched))
        # An angle, or a component that nothing reads, may spread for ever while all that depends on it has settled.
        only_state = not np.delete(signs.any, of_state).any()
        self.patience = self.patience - 1 if only_state else _PATIENCE
        if not signs.any.any() or self.patience < 0:
            self._note_unmixed(np.compress(signs.any[of_state], self.watched).tolist())
            is_at_rest = (summary.deviations <= _rounding(self.process, summary))[of_state]
            self.pilot.collapsed = bool((is_at_rest & self.process.equation.noisy_components[self.watched]).any())
            return self._hidden_cause()
        grows = len(self.ranges) > 2 and (self.ranges[-1] > _GROWTH * self.ranges[-3]).any()
        return "grows" if grows else signs.cause(slice(self.values)) or signs.cause()

    def _note_unmixed(self, components: list[int]) -> None:
        pilot = self.pilot
        pilot.unmixed, pilot.elsewhere = components, None
        if components and pilot.states is not None:
            pilot.elsewhere = starts.outlying(pilot.states, components)

    def stay_away(self, states: Tensor | None) -> bool:
        """True if chains from some of these states stay away from the pilot's chains, with another mean of the payoff.

        If their payoff seems alike, their states are noted, so that the chains of the answer can test that further.
        """
        pilot, observables = self.pilot, slice(self.values + len(self.watched))
        if states is None or pilot.summary is None:
            return False
        finer = wells.FINER if self.process.noises.exact else 1  # Under noise another step has another law.
        chains = Chains(self.process, pilot.step, pilot.steps * wells.LONGER, states, finer)
        batch = self._run(chains, len(states))
        is_away, differs = wells.stay_away(
            batch.blocks[observables], pilot.summary.means.part(observables), self.values
        )
        if is_away.any():
            pilot.unmixed, pilot.elsewhere = self.watched, batch.ends.cpu()[is_away]
        return differs

    def _hidden_cause(self) -> Cause | None:
        if self.pilot.states is None:
            return None
        if self.began_at is None or slow_modes.still_move(self.process, self.began_at, self.pilot.states):
            return "creeps"
        if self.stay_away(self.pilot.strays):
            return "leaks"
        scouts = wells.scouts(self.process, self.pilot.states, self.pilot.step)
        return "other well" if self.stay_away(scouts) else None

    def _run(self, chains: Chains, count: int) -> Batch:
        pilot = self.pilot
        pilot.rounds += 1
        pilot.spent += chains.cost(count)
        pilot.path_steps += count * chains.mesh.n
        self.paths = replace(self.process.settings.paths.apart(pilot.rounds), first=0, count=count)
        return chains.run(self.paths, self._observe)

    def _blown_up(self, chains: Chains, broken: int) -> Caution:
        settings = replace(self.process.settings, paths=self.paths)
        found = breakdown.explained(chains.evaluator.scheme, chains.mesh, settings, broken)
        return blow_up(found, chains.mesh, self.process.ours)

    def _can_double(self, chains: Chains, count: int) -> bool:
        cost = in_components(self.process, 2 * chains.cost(count))
        # Without a stationary law the answer gets a warning anyway, so less is spent on it.
        allowed = SHARE * self.budget * (1 if self.is_steady else SHARE)
        return cost <= allowed and self.process.jump_rate * chains.mesh.T < _MOST_JUMPS

    def settle(self) -> Pilot:
        pilot, count = self.pilot, chain_count(self.process)
        while True:
            chains = Chains(self.process, pilot.step, pilot.steps, pilot.states)
            progress.status(f"burn-in, at t = {pilot.elapsed:.3g}")
            batch, pilot.backend = self._run(chains, count), chains.engine.backend
            pilot.summary, pilot.ends = Summary.of(batch), batch.ends.cpu()
            if batch.broken:
                self.blow_ups += 1
                if not self.process.ours or self.blow_ups > _MOST_BLOW_UPS:
                    return replace(pilot, cautions=[self._blown_up(chains, batch.broken)])
                pilot.step /= 2
                pilot.steps *= 2 if pilot.elapsed and self._can_double(chains, count) else 1
                self.longest_step = (
                    pilot.step if pilot.elapsed else math.inf
                )  # a start far out may be all that is stiff
                continue
            step, began, self.began_at = pilot.step, pilot.elapsed, pilot.states
            time = began + chains.mesh.T
            if self.continues:
                pilot.states, pilot.elapsed = pilot.ends, time
            self.ranges.append(batch.ends[:, self.watched].double().norm(dim=0).cpu().numpy())
            if pilot.summary.means.not_finite[: self.values].any():
                return pilot
            if self._can_double(chains, count) and self._adjusts_step(batch):
                self.patience = _PATIENCE
                if pilot.step < step:  # The step that was too long may have thrown chains far off a steep slope.
                    pilot.states, pilot.elapsed = self.began_at, began
                continue
            if (cause := self._cause(pilot.summary)) is None:
                return pilot
            self.causes.append(cause)
            if not self._can_double(chains, count):
                if cause == "differs" and "leaks" in self.causes[-3:]:  # A rare leak need not show in every round.
                    cause = "leaks"
                return replace(pilot, cautions=[diagnosis.caution(cause, time)])
            pilot.steps *= 2


def blow_up(found: Caution, mesh: Mesh, ours: bool) -> Caution:
    """Adds to the warning for paths that broke down, which speaks of one run and its steps, what it means for T = ∞."""
    step = f"That was on a run of {mesh.n:,} steps of {mesh.T / mesh.n:.3g}"
    if ours:
        return Caution("no limit", f"There seems to be no limit. {found.text} {step}, and longer ones did no better.")
    return found._replace(text=f"{found.text} {step}. There may be no limit at this n.")


def settle(process: Process, step: float | None, budget: float) -> Pilot:
    """Runs the pilot from y0, with this step if one is given."""
    stiff_time = step and stiffness.STIFF * step
    return _Run(process, Pilot(step or process.first_step, stiff_time=stiff_time), budget).settle()


def strays_stay_away(process: Process, pilot: Pilot) -> bool:
    return _Run(process, replace(pilot), math.inf).stay_away(pilot.strays)


def lengthened(process: Process, pilot: Pilot, budget: float) -> Pilot:
    """Goes on with four times the length, since the chains of the answer showed that the last was too short."""
    return _Run(process, replace(pilot, steps=4 * pilot.steps), budget).settle()
