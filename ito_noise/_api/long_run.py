"""What the functions of `estimates` do with their arguments if T is infinite."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch

from ito_noise._base.checks import MAX_PATHS, MAX_STEPS, InputError, real, warn, whole
from ito_noise._base.types import Device, Group
from ito_noise.analysis.answers.preparation import Goal
from ito_noise.analysis.curves import planner, stationary, stationary_plans
from ito_noise.analysis.curves.planner import Plan
from ito_noise.analysis.curves.reading import ErrorCurve
from ito_noise.analysis.curves.stationary import Biases
from ito_noise.analysis.long_run import process
from ito_noise.analysis.long_run.process import Process
from ito_noise.analysis.long_run.request import LongRun
from ito_noise.analysis.samples.intervals import LongRunAnswer
from ito_noise.model.noises import Noises
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import meshes
from ito_noise.paths.philox import Paths


class Call(NamedTuple):
    """The arguments that all of those functions have."""

    f: object
    payoff: object
    seed: int
    dtype: torch.dtype | None
    device: Device
    backend: str
    group: Group
    noises: tuple[object, object, object, object]  # on X, W, the sum and the drift

    def _noises_for(self, paths: Paths) -> Noises:
        return Noises.from_arguments(*self.noises, T=1.0, paths=paths)

    def process(self, ours: bool = False) -> Process:
        if self.payoff is None:
            raise InputError("T=inf needs a payoff, since only the law of a path has a limit. Give torch.square, say.")
        sde = process.posed(self.f)
        settings = Settings.for_problem(sde, 1, 0, self.seed, self.dtype, self.device, self.backend, self.group)
        return Process(sde, self.payoff, self._noises_for, settings, ours)

    def biases(self, reference: object, budget: object) -> Biases:
        truth = self if reference is None else self._replace(f=reference)
        return Biases(truth.process(True).without_noise(), real("budget", budget, above=0), self.dtype is None)


def require_left_out(**given: bool) -> None:
    if names := [f"{name}=" for name, is_given in given.items() if is_given]:
        raise InputError(
            f"T=inf runs independent pseudo-random chains with equal steps, and chooses their length. Leave out "
            f"{' and '.join(names)}."
        )


def expectation(call: Call, n: object, goal: Goal | None) -> LongRunAnswer:
    if goal is None:
        raise InputError("T=inf chooses the number and the length of the chains, so it needs tolerance= or rtol=.")
    steps = None if n is None else whole("n", n, 1, MAX_STEPS)
    found = LongRun(call.process(n is None), steps, goal, call.dtype is None).run()
    mean = found.mean
    for caution in mean.cautions:
        warn(caution)
    return LongRunAnswer(
        mean.estimate.value, mean.estimate.low, mean.estimate.high, mean.n, mean.paths, mean.method, mean.cost,
        found.is_biased, step=found.step, burn_in=found.burn_in, length=found.length,
        effective_sample_size=found.effective_sample_size,
    )  # fmt: skip


def weak_error(
    call: Call, n: int | Iterable[int] | None, paths: object, rtol: object, budget: object, reference: object
) -> ErrorCurve:
    own, steps = call.process(), [mesh.n for mesh in meshes(n, 1.0, None, 1.0)]
    share = None if rtol is None else real("rtol", rtol, above=0, at_most=1)
    count = whole("paths", paths, 1, MAX_PATHS)
    (found,) = stationary.measure(call.biases(reference, budget), own.without_noise(), [own], steps, count, share)
    for caution in found.cautions:
        warn(caution)
    return found.curve


def plan(
    call: Call, tolerance: object, formats: object, stored: object, mode: str, budget: object,
    variants: Mapping[str, object],
) -> Plan:  # fmt: skip
    own, places = call.process(), stationary_plans.stored_in_the_long_run(stored)
    options = stationary_plans.options_of(own, planner.candidates(own.noises, formats, places, mode))
    rounded = planner.what_is_rounded(places, True) if len(options) > 1 else ""
    for name, f in variants.items():
        planner.require_new_name(name, options)
        options[name] = replace(own, sde=process.posed(f)), options["exact"][1]
    search = stationary_plans.Planner(call.biases(None, budget), options, tolerance)
    found = search.run(rounded)
    for caution in search.cautions[found.best.format if found.best else "exact"]:
        warn(caution)
    return found
