"""Under absorbing walls each path runs until it stops. A pilot finds the step, and a time by which all have."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise._base.checks import Caution
from ito_noise.analysis.long_run.levels import Level, Sums
from ito_noise.analysis.long_run.pilot import MOST_ADJUSTMENTS, SHARE, in_components
from ito_noise.analysis.long_run.process import Process, mesh_of
from ito_noise.analysis.samples import breakdown, sampling
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends import costs
from ito_noise.backends.engine import engine
from ito_noise.backends.outcome import Engine, Outcome
from ito_noise.paths.philox import Paths

_PATHS = 1024
_FIRST_STEPS, _TRIAL_STEPS = 4, 64
_FEW_LEFT = 1 / 64  # If fewer outlast a trial, a path takes too few steps for their bias to be near its leading term.
_QUIET_DOUBLINGS = 4  # If no path stops in so many, the others are taken never to.
_FULL_TILE = 64  # So many paths cost no more than one does.
_MOST_STEPS = 2**21  # for the last few paths, which take as long as a full tile does


class Horizon(NamedTuple):
    """What the pilot has found."""

    step: float
    steps: int
    lifetime: float  # the mean number of steps that are computed for a path
    left: int  # of its paths had not stopped
    is_final: bool  # No further path would stop on a longer run, as far as the pilot can tell.
    spent: float


def _is_moving(process: Process, outputs: Tensor) -> Tensor:
    ends = outputs[: process.equation.state.size].T.to(process.settings.paths.dtype)
    return ~process.equation.walls.absorbs(ends)[:, 0] & ends.isfinite().all(-1)


def _engine(process: Process, step: float, steps: int) -> Engine:
    mesh = mesh_of(step, steps)
    return engine(process.evaluator(mesh.T).scheme, mesh, process.settings, costs.OPEN_ENDED)


def _trial(process: Process, step: float, steps: int) -> tuple[Tensor, str]:
    """Gives the states of the pilot's paths that are still moving after so many steps, and the back end."""
    ready = _engine(process, step, steps)
    outputs = ready.run(replace(process.settings.paths.apart(0), first=0, count=_PATHS)).outputs
    return outputs[: process.equation.state.size, _is_moving(process, outputs)].T, ready.backend


def _resolving_step(process: Process) -> float:
    step, longest = process.first_step, math.inf
    for _ in range(MOST_ADJUSTMENTS):
        moving = _trial(process, step, _TRIAL_STEPS)[0]
        # From a start beside a wall most paths stop at once whatever the step, so the others are what counts.
        begun = len(_trial(process, step, _FIRST_STEPS)[0]) if len(moving) < _FEW_LEFT * _PATHS else 0
        is_too_long = not len(moving) or len(moving) < begun * _FEW_LEFT * _FIRST_STEPS
        stable = math.inf if is_too_long or process.is_exact else process.stable_step(moving)
        if is_too_long or step > stable:
            step = longest = step / (4 if is_too_long else 2)
        elif len(moving) == _PATHS and 4 * step <= min(stable, longest):
            step *= 4
        else:
            break
    return step


def horizon(process: Process, step: float | None, budget: float) -> Horizon:
    step, steps = step or _resolving_step(process), _TRIAL_STEPS
    counts, lifetime, spent = [_PATHS], 0.0, 0.0
    while True:
        moving, backend = _trial(process, step, steps)
        lifetime += counts[-1] / _PATHS * (steps / 2 if lifetime else steps)
        counts.append(len(moving))
        cost = process.cost(backend, mesh_of(step, steps), max(_PATHS * lifetime / steps, _FULL_TILE))
        spent += cost
        if not len(moving):  # The time to stop has an exponential tail as a rule, so twice as long leaves very few.
            return Horizon(step, 2 * steps, lifetime, 0, True, spent)
        is_quiet = len(counts) > _QUIET_DOUBLINGS and counts[-1 - _QUIET_DOUBLINGS] == counts[-1] < _PATHS
        if is_quiet and len(moving) > _FEW_LEFT * _PATHS:
            return Horizon(step, steps, lifetime, len(moving), True, spent)
        if in_components(process, 2 * cost) > SHARE * budget or (steps >= _MOST_STEPS and len(moving) < _FULL_TILE):
            return Horizon(step, steps, lifetime, len(moving), False, spent)
        steps *= 2


class UntilStopped(Level):
    def __init__(self, process: Process, found: Horizon, halvings: int) -> None:
        super().__init__(process, halvings)
        self.mesh = mesh_of(math.ldexp(found.step, -halvings), found.steps << halvings)
        self.evaluator, self.engines = process.evaluator(self.mesh.T), [_engine(process, self.step, self.mesh.n)]
        self.backend, self.steps_of_a_path = self.engines[0].backend, math.ldexp(found.lifetime, halvings)
        self.batch_size = sampling.batch_size(self.paths, self.evaluator.scheme.outputs + process.payoff.values)
        affordable = max((_MOST_STEPS // found.steps).bit_length() - 1, 1)
        self.doublings = 0 if found.left else affordable

    def cost(self, count: int) -> float:
        return self.process.cost(self.backend, self.mesh, max(count * self.steps_of_a_path / self.mesh.n, _FULL_TILE))

    def _run(self, paths: Paths, doublings: int) -> Outcome:
        if doublings == len(self.engines):
            self.engines.append(_engine(self.process, self.step, self.mesh.n << doublings))
        return self.engines[doublings].run(paths)

    def _sample(self, paths: Paths) -> Sums:
        outcome = self._run(paths, 0)
        outputs = outcome.outputs.clone()
        # A path is the same on a longer mesh with the same step, so one that outlasts the horizon is run again alone.
        for doublings in range(1, self.doublings + 1):
            if not (late := torch.nonzero(_is_moving(self.process, outputs))[:, 0].tolist()):
                break
            spans = [(row, 1) for row in late] if len(late) * _FULL_TILE < paths.count else [(0, paths.count)]
            for row, count in spans:
                again = replace(paths, first=paths.first + row, count=count)
                outputs[:, row : row + count] = self._run(again, doublings).outputs
        ends = outputs[: self.process.equation.state.size]
        values, states = (Moments.from_samples(x, None, joint=False) for x in (self.evaluator(outputs), ends))
        broken = breakdown.broken(self.process.equation, ends, self.mesh)
        return Sums(values, states, broken, int(outcome.overflows), int(_is_moving(self.process, outputs).sum()))


def not_stopped(level: UntilStopped, found: Horizon) -> Caution:
    time = level.mesh.T * 2**level.doublings
    left, count = (level.sums.unstopped, level.count) if level.sums.unstopped else (found.left, _PATHS)
    text = f"{left:,} of {count:,} paths had not stopped by t = {time:.3g}"
    if found.is_final and found.left:
        why = "Hardly any stopped late, so these may never stop"
    else:
        why = "The time to stop is very long, or has no mean; a larger budget allows longer runs"
    return Caution("not stopped", f"{text}, and count with their state then and a FirstPassage of inf. {why}.")
