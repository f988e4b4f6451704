"""Finds what in an equation or its noises changes with the time, so that it may have no stationary law."""

import torch

from ito_noise import noise
from ito_noise._base.checks import Caution
from ito_noise.analysis.long_run.process import Process
from ito_noise.model.checks.probe import Checked

_OCTAVES = 40  # A function is compared at times from 2 to the minus this to 2 to this power.
# Under these noises the law of a step does not depend on the time, nor on the value that W has reached.
_STEADY = (noise.Absolute, noise.Relative, noise.Gaussian, noise.Oscillating, noise.Alternating)
_STEADY_ON_W = (*_STEADY, noise.Drift)
_STEADY_ELSEWHERE = (*_STEADY, noise.Rounding)


def _changes(function: Checked) -> bool:
    """The graph may read t and not use it, as in ones_like(t), so values decide."""
    if function.traced.refusal is None and not function.traced.reads_time:
        return False
    time, *others = function.sample
    first = function.all(time, *others)[0].nan_to_num()
    times = (torch.full_like(time, 1.1 * 2.0**octave) for octave in range(-_OCTAVES, _OCTAVES + 1, 2))
    return any(not function.all(each, *others)[0].nan_to_num().equal(first) for each in times)


def _cause(process: Process) -> str | None:
    noises = process.noises
    for function in [*process.equation.functions, *noises.functions]:
        if _changes(function):
            return f"The {function.role} depends on t"
    if not all(isinstance(part, _STEADY_ON_W) for part in noises.w):
        return "noise_w depends on t, or on W itself, which grows without bound. noise.Increments would not"
    for part in (*noises.x, *noises.drift, *noises.dw):
        if not (isinstance(part, _STEADY_ELSEWHERE) or getattr(part, "p", part) in noises.functions):
            return f"The noise {type(part).__name__} depends on t"
    return None


def cautions(process: Process) -> list[Caution]:
    if process.stops or (cause := _cause(process)) is None:
        return []
    text = f"{cause}. There may then be no stationary law, and the value is only a mean over the time that was run."
    return [Caution("time dependence", f"{text} Give a finite T, with Average for a mean over time.")]
