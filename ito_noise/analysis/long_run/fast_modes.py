"""Estimates the bias of the preconditioned Leimkuhler–Matthews step on modes that are much faster than the step.

That bias is the same for every step, so the levels cannot show it. Such modes are nearly normal. Let C(ρ) be the mean
change of the payoff at a state X when X is displaced by the force at a state whose fast modes have the correlation ρ
with those of X. To first order, a nonlinear force changes the stationary mean by the integral of C from 0 to 1. The
step gives C(½), which is the midpoint rule. Simpson's rule then gives its error as (C(0) − 2 C(½) + C(1)) / 6.
"""

import math

import torch
from torch import Tensor

from ito_noise.analysis.long_run.process import Process, rows_in_turn
from ito_noise.model.linear.propagators import Preconditioner
from ito_noise.paths.philox import Paths

_MARGIN = 2  # for what the first order leaves out


def bias(process: Process, step: float, paths: Paths, ends: Tensor, typical: Tensor) -> Tensor:
    """Gives a sample of it, (values, chains), from the chains' end states and from independent typical ones."""
    preconditioner, typical = process.equation.methods[0].propagator, typical.to(ends)
    assert isinstance(preconditioner, Preconditioner)
    h, time = ends.new_tensor(step), ends.new_zeros(1, 1)
    own, other = (preconditioner.fast_part(h, x - typical.mean(0)) for x in (ends, rows_in_turn(typical, paths)))

    def force(correlation: float) -> Tensor:
        kept, fresh = ends - (1 - correlation) * own, math.sqrt(1 - correlation**2) * other
        drift = process.equation.coefficients.drift
        return (drift(time, kept + fresh) + drift(time, kept - fresh)) / 2

    error = _MARGIN * (force(0) - 2 * force(0.5) + force(1)) / 6
    shift = preconditioner.fast_part(h, preconditioner.predicted(h, error, torch.zeros_like(error)))
    return (process.payoff((ends + shift).T).double() - process.payoff((ends - shift).T).double()) / 2
