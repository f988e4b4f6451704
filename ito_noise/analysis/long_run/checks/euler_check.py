"""Checks a method that was fitted to an equation against Euler's step, over a short time from typical states.

Both converge to the same law, so a gap between them counts only if shorter steps do not close it.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ito_noise.analysis.long_run.process import Process, mesh_of, power_of_two_below
from ito_noise.analysis.samples.intervals import CONTRADICTION, for_many
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends import costs
from ito_noise.backends.engine import engine

_STEPS = 16  # stable ones, which last for eight of the fastest relaxation times
_REFINEMENTS = (4, 16, 64, 256)
_PATHS = 8192
_COMPONENTS_IN_ALL = 2**14
_CLOSING = 0.6  # A gap that closes shrinks to this share or less when the step is quartered. Order ½ gives one half.


def _observed(process: Process, states: Tensor | None, step: float, steps: int, count: int) -> Tensor:
    """Gives the mean of the components and of their squares at the end, and the payoff if it reads nothing else."""
    mesh = mesh_of(step, steps)
    evaluator, paths = process.evaluator(mesh.T, states), replace(process.settings.paths, first=0, count=count)
    if process.stops:
        found = engine(evaluator.scheme, mesh, process.settings, costs.OPEN_ENDED).run(paths).outputs
    else:  # The kernel that records has been compiled already.
        ready = engine(evaluator.scheme, mesh, process.settings, costs.OPEN_ENDED, "chosen")
        found = ready.run(paths, nodes=torch.tensor([steps], device="cpu")).outputs[..., 0]
    ends = found[: process.equation.state.size].double()
    rows = [ends.mean(0, keepdim=True), ends.square().mean(0, keepdim=True)]
    return torch.cat(rows if process.payoff.statistics else [*rows, evaluator(found).double()])


def agrees(process: Process, states: Tensor | None, step: float) -> tuple[bool, int]:
    """Tells whether Euler's step confirms the process's own, or cannot tell; and how many path-steps that took."""
    plain, size = replace(process, plain=True), process.equation.state.size
    typical = process.equation.sample if states is None else states.to(process.equation.centre)
    step = power_of_two_below(min(_REFINEMENTS[1] * step, process.stable_step(typical)))
    count, last, work = min(max(_COMPONENTS_IN_ALL // size, 64), _PATHS), None, 0
    for parts in _REFINEMENTS:
        own, euler = (_observed(each, states, step / parts, _STEPS * parts, count) for each in (process, plain))
        work += 2 * count * _STEPS * parts
        differences = Moments.from_samples(own - euler, None, joint=False)
        if differences.not_finite.any():
            continue
        gaps, sizes = abs(differences.means), own.abs().mean(-1).cpu().numpy()
        noise = for_many(CONTRADICTION, len(gaps)) * differences.spreads / np.sqrt(count) + 2.0**-12 * sizes
        if (gaps <= noise + (0 if last is None else _CLOSING * last)).all():
            return True, work
        last = gaps
    return last is None, work
