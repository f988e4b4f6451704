"""Runs a few chains once more from y0, for the figure of their running mean and their stationary law."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ito_noise.analysis.long_run.levels import NORMAL_QUANTILE
from ito_noise.analysis.long_run.process import mesh_of
from ito_noise.analysis.long_run.request import Found
from ito_noise.backends import costs
from ito_noise.backends.engine import engine

_POINTS = 256
_CHAINS, _FEWEST_CHAINS, _COMPONENTS_IN_ALL = 256, 16, 1024
_MOST_STEPS = 2**17


class RunningMean(NamedTuple):
    chains: int
    times: np.ndarray
    means: np.ndarray  # of the payoff's first value over the chains, and over the second half of the time so far
    halves: np.ndarray  # the half-widths of their 95% intervals
    states: np.ndarray  # the first component, on all chains and at many times in the second half of the run


def of(found: Found) -> RunningMean | None:
    """Takes the answer's step. None if too few chains stay finite."""
    process = found.process.alone()
    size = process.equation.state.size
    count = min(max(_COMPONENTS_IN_ALL // size, _FEWEST_CHAINS), _CHAINS)
    steps = min((found.burn_in + found.length) / found.step, _MOST_STEPS / costs.of_size(size))
    mesh = mesh_of(found.step, _POINTS * math.ceil(steps / _POINTS))
    evaluator, paths = process.evaluator(mesh.T), replace(process.settings.paths, first=0, count=count)
    # The early records lie closer together, so that the way from y0 shows on a logarithmic axis.
    early = torch.logspace(0, math.log2(mesh.n), _POINTS, 2, dtype=torch.float64, device="cpu").round().long()
    nodes = torch.cat([early, torch.arange(1, _POINTS + 1, device="cpu") * (mesh.n // _POINTS)]).unique()
    ready = engine(evaluator.scheme, mesh, process.settings, costs.OPEN_ENDED, "chosen")
    outputs = ready.run(paths, nodes=nodes).outputs
    values = evaluator(outputs.flatten(1))[0].reshape(count, -1).double().cpu().numpy()
    if (is_finite := np.isfinite(values).all(-1)).sum() < 2:
        return None
    times = mesh.at(nodes).numpy()
    lengths = np.diff(times, prepend=0)
    weights = lengths * ((times <= times[:, None]) & (times > times[:, None] / 2))
    running = values[is_finite] @ (weights / weights.sum(-1, keepdims=True)).T
    halves = NORMAL_QUANTILE * running.std(0, ddof=1) / math.sqrt(len(running))
    states = outputs[0].double().cpu().numpy()[is_finite][:, times > mesh.T / 2]
    return RunningMean(len(running), process.sde.t0 + times, running.mean(0), halves, states.flatten())
