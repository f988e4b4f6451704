"""Tells where an exponential integrator may serve the long run, and how long its step may be."""

from collections.abc import Callable

import torch
from torch import Tensor

from ito_noise.analysis.long_run.process import Process
from ito_noise.model.methods.linearised import MOST_COUPLED

_ROUNDS = 6  # of the power method
_NUDGE = 2**-6  # of the spread of the states, in a difference quotient
_LARGEST_CORRECTION = 1 / 2  # of a move. On a slow mode that is half of the limit of stability.
_LEAST_PHI2 = 1 / 4  # It is φ₂(−2.6). A longer step than that resolves no mode at all.


def may_serve(process: Process) -> bool:
    """Only under constant noise, and without walls or jumps, does it know the law of modes that it does not resolve."""
    equation = process.equation
    return equation.state.size > MOST_COUPLED and equation.coefficients.is_additive and not equation.events


def _spectral_radius(apply: Callable[[Tensor], Tensor], rows: Tensor) -> float:
    """Each row has its own matrix, and the median counts. The rows keep their lengths."""
    lengths = rows.norm(dim=1, keepdim=True)
    for _ in range(_ROUNDS):
        image = apply(rows)
        growth = image.norm(dim=1, keepdim=True) / lengths
        rows = (image / growth).nan_to_num(0, 0, 0)
    return float(growth.nanmedian())


def is_too_long(process: Process, step: float, states: Tensor) -> bool:
    """True if the step resolves no mode of the linear part, or not the rest of the drift at these states."""
    propagator, drift = process.equation.methods[0].propagator, process.equation.coefficients.drift
    assert propagator is not None
    h, time = states.new_tensor(step), states.new_zeros(1, 1)
    moves, plain = _NUDGE * (states - states.roll(1, 0)), drift(time, states)
    phi2 = _spectral_radius(lambda x: propagator.correction(h, x, torch.zeros_like(x)) / step, moves)
    correction = _spectral_radius(lambda x: propagator.correction(h, drift(time, states + x) - plain, x), moves)
    return phi2 < _LEAST_PHI2 or correction > _LARGEST_CORRECTION
