"""Tells from the end states whether the working precision resolves a problem."""

import math

import numpy as np
import torch

from ito_noise._base.checks import Caution
from ito_noise.analysis.samples.moments import Moments
from ito_noise.model.equation import Equation
from ito_noise.model.scheme import Problem, Scheme

LAST_BITS = 8  # of the payoff and of the state, which rounding is allowed for
_RANGE = 2.0**20  # scales further from 1 than this have powers that float32 cannot hold, such as a variance squared
_COARSEST = 2.0**-12  # of a spread. With a coarser last bit, the steps of the finer levels would be lost in rounding.


def coarseness(state: Moments, dtype: torch.dtype) -> float:
    """Gives the last bit of a component as a share of its standard deviation, for the one where that is largest."""
    varies = ~state.constant & (state.spreads > 0)
    sizes = np.hypot(state.means, state.spreads)[varies]
    return float(torch.finfo(dtype).eps * np.max(sizes / state.spreads[varies], initial=0))


def _are_moderate(sizes: np.ndarray, spreads: np.ndarray, T: float) -> bool:
    scales = np.append(spreads, T)
    in_range = (scales > 1 / _RANGE) & (scales < _RANGE)
    resolved = torch.finfo(torch.float32).eps * sizes < _COARSEST * spreads
    return bool(in_range.all() and resolved.all())


def suits_float32(state: Moments, T: float) -> bool:
    """True if the components and the time have moderate scales, and no component's spread is lost beside its size."""
    if (state.constant & (state.means != 0)).any():  # its noise may have been rounded away
        return False
    varies = ~state.constant
    return _are_moderate(abs(state.means)[varies], state.spreads[varies], T)


def may_suit_float32(problem: Problem, T: float) -> bool:
    """Predicts `suits_float32` from the noise at the start, to spare the kernels of a search that would be given up."""
    if not isinstance(problem, Equation):
        return True
    spreads = problem.reach.noise.cpu().numpy()
    noisy = spreads > 0
    return _are_moderate(problem.centre.abs().cpu().numpy()[noisy], spreads[noisy], T)


def remedy(dtype: torch.dtype) -> str:
    shift = "measure the state and the payoff from an origin near their values."
    return f"Use dtype=torch.float64, or {shift}" if dtype == torch.float32 else shift.capitalize()


def cautions(scheme: Scheme, state: Moments, dtype: torch.dtype) -> list[Caution]:
    """Warns if rounding of the state may move a mean by more than its standard error does."""
    problem = scheme.problem
    if not scheme.noises.exact or not isinstance(problem, Equation):
        return []
    stuck = state.constant & (state.means != 0) & (dtype == torch.float32)
    noise_is_lost = stuck.any() and not problem.walls.absorbing and (stuck & problem.noisy_components).any()
    exceeds_standard_error = LAST_BITS * coarseness(state, dtype) > 1 / math.sqrt(state.count)
    if not (noise_is_lost or exceeds_standard_error):
        return []
    text = f"The state varies too little beside its size for {dtype} to resolve it, so rounding may bias the value."
    return [Caution("precision", f"{text} {remedy(dtype)}")]
