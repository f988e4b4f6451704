"""A request for the limit of a payoff's mean as T grows. It runs the pilot and the search, and words the answer."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise._base.checks import Caution, InputError
from ito_noise.analysis.answers.means import Mean
from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.long_run import pilot, stopping
from ito_noise.analysis.long_run.chains import BLOCKS, BURN_IN
from ito_noise.analysis.long_run.checks import diagnosis, euler_check, starts, time_dependence
from ito_noise.analysis.long_run.checks.diagnosis import Cause
from ito_noise.analysis.long_run.levels import NORMAL_QUANTILE, Level, OfChains
from ito_noise.analysis.long_run.pilot import Pilot
from ito_noise.analysis.long_run.process import Process, mesh_of, power_of_two_below
from ito_noise.analysis.long_run.search import Search, diverges, span_of
from ito_noise.analysis.long_run.stopping import UntilStopped
from ito_noise.analysis.samples import breakdown, intervals, precision, sampling
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.analysis.samples.moments import Moments
from ito_noise.model.methods import choice

# However loose the tolerance, the chains take so many steps of a component in all, so that a slow leak may show.
_LEAST_WORK = 2**25
_FEWEST_CHAINS, _FEWEST_IF_SHARED = 64, 256  # on a level; the second where more chains cost little more
_ENOUGH_CHAINS, _MANY_CHAINS = 128, 2**15  # for a kernel on a CPU, and to keep a GPU or torch busy
_MOST_STRETCHED = 2**12  # steps. On a longer chain the records of the finer levels would lie too far apart.
_FEWEST_STOPPED = 1024
_FINEST_IN_FLOAT32 = 2.0**-16  # of a value
_MOST_JUMPS_IN_FLOAT32 = 2**17  # on a chain. Their times then keep seven bits of the wait between them.
_DIVERGES = Caution(
    "no limit",
    "There seems to be no limit: the mean keeps changing as the step shrinks. The steps may reach a wall or a pole "
    "that the equation never reaches. Move the wall a little way in, or give n.",
)


class Found(NamedTuple):
    mean: Mean
    step: float
    burn_in: float
    length: float  # of a chain after its burn-in; or the time by which the paths were to stop
    effective_sample_size: float
    values: Moments  # of the finest level's paths
    spent: float
    process: Process  # as it was run
    states: torch.Tensor | None = None  # some that the chains reached

    @property
    def is_biased(self) -> bool:
        """True if the interval leaves out a bias of the step."""
        return not (self.process.ours or self.process.is_exact)


@dataclass(frozen=True)
class LongRun:
    process: Process
    n: int | None  # the steps in a unit of time; None for the limit of short steps
    goal: Goal
    may_widen: bool
    paths: int = 0  # the fewest that the answer is to rest on

    def __post_init__(self) -> None:
        if self.n is None and not self.process.noises.exact:
            raise InputError("Under noise the error does not vanish with more steps, so a tolerance needs n= too.")
        with torch.no_grad():
            self.process.evaluator(self.process.first_step)

    @property
    def _step(self) -> float | None:
        return self.n and 1 / self.n

    @torch.no_grad()
    @np.errstate(all="ignore")  # Chains that blow up are told of by a warning of ours.
    def run(self) -> Found:
        progress.allow(self.goal.budget)
        process, step = self.process, self.process.first_step
        is_moderate = precision.may_suit_float32(process.equation.over(step), step)
        found = (None if is_moderate else self._in_float64()) or self._found()
        mean, process = found.mean, found.process
        found = found._replace(mean=mean._replace(cautions=[*time_dependence.cautions(process), *mean.cautions]))
        euler = choice.named_method("euler", process.equation.coefficients.stratonovich)
        if not process.ours or process.equation.methods == (euler,) or not math.isfinite(mean.means[0].high):
            return found
        check = partial(euler_check.agrees, process.alone(), found.states, found.step)
        agrees, work = sampling.shared(check, process.settings)
        if agrees:
            return found._replace(mean=found.mean._replace(cost=mean.cost + work))
        again = replace(self, process=replace(self.process, plain=True)).run()
        method = f"{again.mean.method}; plain steps contradicted a shortcut, so none was taken"
        return again._replace(mean=again.mean._replace(method=method, cost=again.mean.cost + mean.cost + work))

    def _found(self) -> Found:
        return self._until_stopped() if self.process.stops else self._stationary()

    def _in_float64(self) -> Found | None:
        """Answers in float64, if the request is in float32 and the choice was left to us."""
        may_widen = self.may_widen and self.process.settings.paths.dtype == torch.float32
        if not (wider := self.process.in_float64() if may_widen else None):
            return None
        found = replace(self, process=wider)._found()
        return found._replace(mean=found.mean._replace(method=f"{found.mean.method}, in float64"))

    def _lacks_precision(self, values: np.ndarray, ends: Moments, step: float, length: float) -> bool:
        wanted = self.goal.half_width(values)
        is_too_fine = ((wanted < _FINEST_IN_FLOAT32 * abs(values)) & (wanted > 0)).any()
        has_many_jumps = self.process.jump_rate * length > _MOST_JUMPS_IN_FLOAT32
        is_resolved = self.process.stops or self.process.noises.sum or precision.suits_float32(ends, step)
        return bool(is_too_fine or has_many_jumps or not is_resolved)

    def _until_stopped(self) -> Found:
        process = self.process
        find = partial(stopping.horizon, process.alone(), self._step, self.goal.budget)
        horizon = sampling.shared(find, process.settings)
        refines = process.ours and not process.is_exact and horizon.is_final
        search = Search(partial(UntilStopped, process, horizon), refines, _FEWEST_STOPPED, self.goal.budget)
        search.budget -= horizon.spent
        search.begin(max(_FEWEST_STOPPED, self.paths))
        first = search.made[0]
        lacks_precision = self._lacks_precision(first.means, first.sums.ends, first.step, first.mesh.T)
        if horizon.is_final and (lacks_precision or first.sums.broken) and (wider := self._in_float64()):
            return wider
        while horizon.is_final and (horizon.left or not search.made[-1].sums.unstopped) and search.advance(self.goal):
            pass
        finest = search.levels[-1]
        assert isinstance(finest, UntilStopped)
        cautions = [stopping.not_stopped(finest, horizon)] if finest.sums.unstopped or horizon.left else []
        mean = self._mean(search, "paths that run until they stop", cautions, round(horizon.spent))
        spent = search.spent + horizon.spent
        return Found(mean, finest.step, 0.0, finest.mesh.T, finest.count, finest.sums.values, spent, process)

    def _stationary(self) -> Found:
        process, budget, settings = self.process, self.goal.budget, self.process.settings
        found = sampling.shared(partial(pilot.settle, process.alone(), self._step, budget), settings)
        assert found.summary is not None and found.ends is not None
        values = found.summary.means.means[: process.payoff.values]
        ends, length = (
            Moments.from_samples(found.ends.T, None, joint=False),
            found.step * max(found.steps, _MOST_STRETCHED),
        )
        has_limit = all(each.kind != "no limit" for each in found.cautions)
        lacks_precision = has_limit and self._lacks_precision(values, ends, found.step, length)
        if lacks_precision and (wider := self._in_float64()):
            return wider
        process = process.stiff_over(found.stiff_time)
        while not found.cautions:
            search, cause = self._search(process, found)
            longer = process.cost(found.backend, mesh_of(found.step, 4 * found.steps), pilot.chain_count(process))
            can_lengthen = pilot.in_components(process, longer) <= pilot.SHARE * budget
            if cause is None or not can_lengthen or found.spent + search.spent + longer > budget:
                return self._settled(process, found, search, cause)
            found.spent += search.spent
            found.path_steps += _path_steps(search)
            found = sampling.shared(partial(pilot.lengthened, process.alone(), found, budget), settings)
        return _unsettled(process, found)

    def _steps(self, process: Process, found: Pilot) -> int:
        """Makes the chains longer than the pilot's if many are needed. That hides less, and has a smaller variance."""
        if process.draws_rows:  # The rows differ, however long their chains are.
            return found.steps
        assert found.summary is not None
        means = found.summary.means.part(slice(process.payoff.values))
        for_each_value = np.nan_to_num(NORMAL_QUANTILE * means.spreads / self.goal.half_width(means.means)) ** 2
        needed = min(float(for_each_value.max()), self.goal.budget / found.steps / _FEWEST_CHAINS)
        enough = _MANY_CHAINS if process.wants_many_paths(found.backend) else _ENOUGH_CHAINS
        longer = power_of_two_below(max(needed / enough, 1))
        return max(min(found.steps * int(longer), _MOST_STRETCHED), found.steps)

    def _search(self, process: Process, found: Pilot) -> tuple[Search, Cause | None]:
        """Samples until the goal is met, or until the chains show that they are too short."""
        refines = process.ours and not process.is_exact
        fewest = _FEWEST_IF_SHARED if process.wants_many_paths(found.backend) else _FEWEST_CHAINS
        make = partial(OfChains, process, found, self._steps(process, found))
        search = Search(make, refines, fewest, self.goal.budget - found.spent)
        one_batch = pilot.in_components(process, make(0).cost(fewest))
        search.begin(
            max(fewest * math.ceil(min(_LEAST_WORK, 2 * pilot.SHARE * self.goal.budget) / one_batch), self.paths)
        )
        while (cause := _unsettled_cause(process, search.levels, self.goal)) is None and search.advance(self.goal):
            pass
        strays = [level.sums.strays for level in search.levels if level.sums.strays and not level.failed]
        if strays and cause is None and found.states is not None:
            found.strays = sum(strays[1:], strays[0]).states
            if sampling.shared(partial(pilot.strays_stay_away, process.alone(), found), process.settings):
                cause = "leaks"
        return search, cause

    def _settled(self, process: Process, found: Pilot, search: Search, cause: Cause | None) -> Found:
        finest = search.levels[-1]
        assert finest.sums.summary is not None
        cautions = [diagnosis.caution(cause, found.elapsed + finest.mesh.T)] if cause else []
        if found.collapsed:
            cautions.append(diagnosis.FROZEN if process.noises.sum else diagnosis.COLLAPSED)
        mean = self._mean(search, "independent chains", cautions, found.path_steps)
        burn_in = finest.mesh.T * BURN_IN / BLOCKS
        return Found(
            mean, finest.step, found.elapsed + burn_in, finest.mesh.T - burn_in,
            finest.sums.summary.effective_sample_size, finest.sums.values, found.spent + search.spent, process,
            found.states,
        )  # fmt: skip

    def _mean(self, search: Search, how: str, cautions: list[Caution], earlier_work: int) -> Mean:
        levels = search.levels
        finest, span = levels[-1], span_of(levels)
        sums, evaluator, process = finest.sums, finest.evaluator, finest.process
        centres = span.middle if len(levels) > 2 else finest.means
        means = [Estimate(*map(float, each)) for each in zip(centres, span.low, span.high, strict=True)]
        if sums.broken:
            settings = process.alone().settings.having(finest.paths, 0, finest.count)
            explain = partial(breakdown.explained, evaluator.scheme, finest.mesh, settings, sums.broken)
            cautions = [*cautions, pilot.blow_up(sampling.shared(explain, process.settings), finest.mesh, process.ours)]
            means = [intervals.UNKNOWN] * len(means)
        else:
            wanted = self.goal.half_width(centres)
            means, more = evaluator.with_cautions(means, sums.values, sums.ends, finest.mesh, 0, sums.overflows, wanted)
            cautions = [*cautions, *more, *([] if process.stops else evaluator.rounding_cautions(sums.ends))]
        if diverges(levels):
            means = [Estimate(each.value, -math.inf, math.inf) for each in means]
            cautions = [_DIVERGES, *cautions]
        elif not search.is_complete:
            cautions.append(_out_of_budget(search, span.is_in_line))
        if process.ours or process.sde.method == "auto":
            how += f"; {process.equation.steps_in_words}{', which is exact' if process.is_exact else ''}"
        n, paths = self.n or max(round(1 / finest.step), 1), sum(level.count for level in search.made)
        estimate, work = evaluator.as_estimate(means, 0.0), earlier_work + _path_steps(search)
        return Mean(estimate, means, cautions, finest.backend, n, paths, how, work)


def _path_steps(search: Search) -> int:
    return round(sum(level.count * level.steps_of_a_path for level in search.made))


def _out_of_budget(search: Search, is_in_line: bool) -> Caution:
    if search.refines and (len(search.levels) < 3 or not is_in_line):
        text = "The budget ran out before the bias of the step could be bounded, so the interval may miss it."
    else:
        text = "The budget ran out before the tolerance was met, so the interval is wider than was asked."
    return Caution("budget", f"{text} Raise budget, or loosen the tolerance.")


def _unsettled_cause(process: Process, levels: list[Level], goal: Goal) -> Cause | None:
    """Repeats the pilot's tests on the payoff, which far more chains may now show to be unsettled."""
    for level in levels[-3:]:
        if (summary := level.sums.summary) is None or level.failed:
            continue
        if cause := pilot.signs_of(process, summary).cause():
            return cause
        # Where chance hardly enters, more chains do not shrink this error, but longer ones do.
        if (level.burn_in_error > np.maximum(goal.half_width(level.means) / 4, 2 * level.errors)).any():
            return "leaks"
    with_starts = [level.sums.with_starts for level in levels if level.sums.with_starts and not level.failed]
    return "differs" if with_starts and starts.still_matter(sum(with_starts[1:], with_starts[0])) else None


def _unsettled(process: Process, found: Pilot) -> Found:
    """Gives what the pilot's last chains showed, with its warning. Without a limit there is no interval."""
    assert found.summary is not None
    values, length = found.summary.means.part(slice(process.payoff.values)), found.step * found.steps
    means = [intervals.mean(values, j) for j in range(process.payoff.values)]
    if any(each.kind in ("no limit", "not finite") for each in found.cautions):
        means = [Estimate(each.value, -math.inf, math.inf) for each in means]
    estimate, n = process.evaluator(length).as_estimate(means, 0.0), max(round(1 / found.step), 1)
    how = "independent chains, which have not settled"
    mean = Mean(estimate, means, found.cautions, found.backend, n, values.count, how, found.path_steps)
    kept = length * (1 - BURN_IN / BLOCKS)
    burn_in = max(found.elapsed, length) - kept
    return Found(mean, found.step, burn_in, kept, values.count, values, found.spent, process, found.states)
