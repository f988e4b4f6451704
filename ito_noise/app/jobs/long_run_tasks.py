"""task=expectation, task=weak and task=plan for T=inf."""

import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise._base.checks import InputError
from ito_noise._base.types import Group
from ito_noise.analysis.answers import expectations
from ito_noise.analysis.curves import planner, stationary, stationary_plans
from ito_noise.analysis.long_run import process, running_mean
from ito_noise.analysis.long_run.process import Process
from ito_noise.analysis.long_run.request import LongRun
from ito_noise.app.config import targets
from ito_noise.app.config.settings import noise_sets
from ito_noise.app.jobs import answer_tasks, tasks
from ito_noise.app.jobs.series import Series
from ito_noise.app.jobs.tasks import Found, Panels
from ito_noise.model.checks import probe
from ito_noise.model.settings import Settings
from ito_noise.storage.schema import Answer, History

_BINS = 60


def _history(shown: running_mean.RunningMean) -> History:
    low, high = np.quantile(shown.states, [0.0005, 0.9995])
    values = np.unique(shown.states)
    bins: int | np.ndarray = _BINS
    if 1 < len(values) <= 2 * _BINS:  # Counts, and the numbers of a short format, get a bar each.
        ends = 1.5 * values[[0, -1]] - 0.5 * values[[1, -2]]
        bins = np.concatenate([ends[:1], (values[1:] + values[:-1]) / 2, ends[1:]])
    counts, edges = np.histogram(shown.states, bins, (low, max(high, low + 1e-6 * abs(low))))
    return {
        "chains": shown.chains, "times": shown.times.tolist(), "means": shown.means.tolist(),
        "halves": shown.halves.tolist(), "edges": edges.tolist(), "counts": counts.tolist(),
    }  # fmt: skip


class LongRuns:
    def __init__(self, panels: Panels, group: Group) -> None:
        self.config = config = panels[0][1]
        if config["task"] == "sensitivity":
            raise InputError(process.NO_SENSITIVITY)
        has_payoff = "_target_" in config["payoff"]
        if config["task"] == "strong" or not (has_payoff or config["task"] == "expectation"):
            raise InputError("T=inf is for task=expectation, or for task=weak or task=plan with a payoff.")
        if config["grading"] != 1 or config["sampler"] == "sobol":
            raise InputError("T=inf takes equal steps and pseudo-random paths. Leave out grading= and sampler=.")
        if "T" in config["payoff"] and (config["payoff"].get("dates") or config["payoff"]["name"] == "bond"):
            raise InputError(f"payoff={config['payoff']['name']} needs a finite T.")
        self.goal = expectations.goal(config["tolerance"], config["rtol"], config["budget"])
        if config["task"] == "expectation" and self.goal is None:
            raise InputError("T=inf chooses the number and the length of the chains, so it needs tolerance= or rtol=.")
        sde, dtype = process.posed(targets.build(config["problem"])), getattr(torch, config["dtype"])
        settings = Settings.from_keywords(
            1, 0, config["seed"], dtype, tasks.device_of(config), config["backend"], group
        )
        self.series = [
            Series.of(i, each, specs, settings.paths, 1.0) for i, each in panels for specs in noise_sets(each)
        ]
        if config["task"] == "plan" and len(self.series) > 1:
            raise InputError("task=plan takes one noise level. Sweep delta with -m.")
        payoff = targets.build(config["payoff"]) if has_payoff else answer_tasks.end_state
        self.processes = [Process(sde, payoff, each.noises.for_any, settings, False) for each in self.series]
        self.behaviour()  # This checks the user's functions.

    @torch.no_grad()
    def behaviour(self) -> object:
        first = self.processes[0]
        functions = [first.payoff, *(x for each in self.processes for x in each.evaluator(1.0).scheme.functions)]
        return first.equation.constants, [probe.imprint(each.all, each.sample) for each in functions]

    def _answers(self) -> Found:
        assert self.goal is not None
        answers: list[Answer] = []
        for series, own in zip(self.series, self.processes, strict=True):
            for n in cast(list[int | None], self.config["n"] or [None]):
                found = LongRun(replace(own, ours=n is None), n, self.goal, True).run()
                rows = answer_tasks.stored(series, found.mean, own.payoff.row, found.is_biased)
                for row in rows:
                    row["long_run"] = {
                        "step": found.step, "burn_in": found.burn_in, "length": found.length,
                        "effective_sample_size": found.effective_sample_size,
                    }  # fmt: skip
                is_stationary = not own.stops and math.isfinite(found.mean.means[0].high)
                if is_stationary and series is self.series[0] and n == max(self.config["n"], default=None):
                    with progress.unseen():
                        if shown := running_mean.of(found):
                            rows[0]["history"] = _history(shown)
                answers += rows
        return Found(found.mean.backend, answers=answers)

    @torch.no_grad()
    def run(self) -> Found:
        config, exact = self.config, self.processes[0].without_noise()
        if config["task"] == "expectation":
            return self._answers()
        biases = stationary.Biases(replace(exact, ours=True), config["budget"], True)
        if config["task"] == "weak":
            found = stationary.measure(biases, exact, self.processes, config["n"], config["paths"], config["rtol"])
            pairs = zip(self.series, found, strict=True)
            return Found(found[0].backend, [tasks.stored_curve(series, each.curve) for series, each in pairs])
        stored = stationary_plans.stored_in_the_long_run(config["stored"])
        candidates = planner.candidates(self.series[0].noises, config["formats"], stored, config["rounding"])
        search = stationary_plans.Planner(
            biases, stationary_plans.options_of(self.processes[0], candidates), config["tolerance"]
        )
        plan, rounded = search.run(), planner.what_is_rounded(stored, True)
        return Found(search.backend, tasks.planned_curves(self.series[0], plan, search.points, rounded))
