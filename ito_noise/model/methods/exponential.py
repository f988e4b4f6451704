"""An exponential integrator solves a linear part A of the drift exactly, with its noise, and so is stable when stiff.

The predictor is P = Y + φ₁(h A) a(Y) h + N, where N is the noise that dY = A Y dt + b dW builds up within the step. It
is exact for a linear drift with constant noise. Any other drift gets the corrector

    Y′ = P + φ₂(h A) (a(P) − a(Y) − A (P − Y)) h,

which is Heun's step if A = 0. The time is read at t + h/2. `model/linear` finds A and applies the functions of it.

If only the stationary law of a gradient system with white noise is wanted, the Leimkuhler–Matthews step is taken, with
φ₁(h A) as a preconditioner:

    Y′ = Y + φ₁(h A) a(Y) h + √φ₁(h A) b (ΔW + the last ΔW) / 2.

Since φ₁(h A) tends to the identity as h shrinks, this too converges for any drift and any A.

S. Cox and P. Matthews, Exponential time differencing for stiff systems (2002).
A. Jentzen and P. Kloeden, Overcoming the order barrier in the numerical approximation of stochastic partial
differential equations with additive space-time noise (2009).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ito_noise.compiler.either import by_torch
from ito_noise.kernel.operations import Continuity
from ito_noise.model.checks import stiffness
from ito_noise.model.linear import splitting
from ito_noise.model.linear.modes import Modes
from ito_noise.model.linear.propagators import DensePropagator, ModalPropagator, Preconditioner, Propagator
from ito_noise.model.linear.splitting import Linearisation
from ito_noise.model.methods import langevin
from ito_noise.model.methods.linearised import LARGEST_EXPONENT
from ito_noise.model.methods.method import Coefficients, Method, Step, apply_diffusion
from ito_noise.paths.philox import Purpose

_MOST_DENSE = 1024  # components. The functions of so large a matrix take some seconds for each length of step.
_MOST_DENSE_IF_STIFF = 2048  # Heun's step would then take longer still.
_NEAR = 1 / 64  # of the Jacobian may be left out of A. What is left is then stiff only if the drift is very much so.
_STEADY = 1 / 4  # A Jacobian that varies more with the state is no linear part, and A would soon be out of date.
_VERY_STIFF = 16 * stiffness.STIFF  # Even such an A then costs less than the steps that it saves.


def _without_autocast(function: Callable[..., Tensor], *args: Tensor) -> Tensor:
    if not torch.is_autocast_enabled(args[-1].device.type):
        return function(*args)
    with torch.autocast(args[-1].device.type, enabled=False):
        return function(*args)


def _change(propagator: Propagator, corrects: bool, step: Step) -> Tensor:
    shape, a = tuple(step.y.shape[1:]), step.drift(step.midpoint, step.y)
    if isinstance(propagator, DensePropagator) and propagator.principal:
        noise = step.dw
    else:
        noise = apply_diffusion(step.diffusion(step.midpoint, step.y), step.dw)
    count = propagator.further_normals
    normals = [step.sites(Purpose.WITHIN_STEPS).draws(range(count), True)] if count else []
    predicted = by_torch(partial(_without_autocast, propagator.predicted), shape, step.dt, a, noise, *normals)
    if not corrects:
        return predicted
    difference = step.drift(step.midpoint, step.y + predicted) - a
    return predicted + by_torch(
        partial(_without_autocast, propagator.correction), shape, step.dt, difference, predicted
    )


def _method(propagator: Propagator, exact: bool, rate: float) -> Method:
    # On modes that a step does not resolve, the corrector falls short of its order 2.
    return Method(
        "an exponential integrator",
        partial(_change, propagator, not exact),
        strong_order=0.5,
        weak_order=1,
        exact=exact,
        continuous_if=Continuity.LIPSCHITZ,
        solved_rate=rate,
        propagator=propagator,
    )


class _Noise:
    """A diffusion that is constant, as a diagonal (d,) or a matrix (d, m), with the correlation of its processes."""

    def __init__(self, equation: Coefficients, centre: Tensor) -> None:
        self.b = equation.diffusion(centre.new_zeros(1, 1), centre[None])[0].double()
        processes = equation.processes
        self.rho = None if processes.factor is None else processes.correlations(torch.float64, centre.device)
        self.is_independent = self.b.ndim == 1 and self.rho is None
        self.is_white = self.is_independent and bool((self.b == self.b[0]).all())

    def covariance_times(self, rows: Tensor) -> Tensor:
        on_processes = rows * self.b if self.b.ndim == 1 else rows @ self.b
        mixed = on_processes if self.rho is None else on_processes @ self.rho
        return mixed * self.b if self.b.ndim == 1 else mixed @ self.b.T

    def covariance(self) -> Tensor:
        return self.covariance_times(torch.eye(len(self.b), dtype=self.b.dtype, device=self.b.device))


def _modal(modes: Modes, centre: Tensor, exact: bool, white: bool) -> Method:
    propagator = ModalPropagator(modes, len(centre), centre.dtype, math.inf if exact else LARGEST_EXPONENT, white)
    return _method(propagator, exact, float(modes.eigenvalues.abs().max()))


def _preconditioned_change(preconditioner: Preconditioner, step: Step) -> Tensor:
    shape, noise = tuple(step.y.shape[1:]), langevin.averaged_noise(step)
    return by_torch(partial(_without_autocast, preconditioner.predicted), shape, step.dt, step.a, noise)


def _preconditioned(modes: Modes, centre: Tensor) -> Method:
    preconditioner = Preconditioner(modes, len(centre), centre.dtype, LARGEST_EXPONENT, True)
    return replace(
        langevin.LEIMKUHLER_MATTHEWS,
        name="the Leimkuhler–Matthews step with an exponential preconditioner",
        change=partial(_preconditioned_change, preconditioner),
        solved_rate=float(modes.eigenvalues.abs().max()),
        propagator=preconditioner,
    )


@torch.no_grad()
def method(
    equation: Coefficients, centre: Tensor, T: float, if_stiff: bool, law_only: bool, stationary: bool = False
) -> Method | None:
    """Returns the method if it is exact for this equation, or if a linear part makes that stiff; otherwise None.

    With `if_stiff`, to be exact is not enough. With `law_only`, the paths need not follow their Wiener processes.
    With `stationary`, only the law that they settle into is wanted.
    """
    drift, diffusion = equation.drift.traced, equation.diffusion.traced
    if (equation.stratonovich and not equation.is_additive) or equation.drift.arguments:
        return None
    # A and Q carry no gradient, so with parameters the step is not exact.
    has_parameters = diffusion.has_parameters or equation.processes.needs_gradient
    is_constant = equation.is_additive and not diffusion.reads_time
    is_linear = drift.degree <= 1
    may_be_exact = is_linear and is_constant and not (drift.reads_time or drift.has_parameters or has_parameters)
    rate = stiffness.rate(equation.drift, T / math.e, equation.drift.sample[1][:, 0])
    is_stiff = rate * T > stiffness.STIFF
    if not (is_stiff or (may_be_exact and not if_stiff)):
        return None

    spreads = equation.sizes(T / math.e, centre[None])[1][0].nan_to_num(0, 0) * math.sqrt(T / max(rate * T, 1))
    jacobian = Linearisation(equation.drift, T / math.e, centre, torch.maximum(centre.abs(), spreads), is_linear)
    if not is_linear and rate * T < _VERY_STIFF and jacobian.variation > _STEADY:
        return None
    noise = _Noise(equation, centre) if is_constant else None
    may_turn = law_only and noise is not None and not has_parameters
    white = may_turn and noise is not None and noise.is_white
    fits_dense = len(centre) <= (_MOST_DENSE_IF_STIFF if is_stiff else _MOST_DENSE)

    def dense(exact: bool) -> Method | None:
        if not (fits_dense and (a := jacobian.matrix()).isfinite().all()):
            return None
        principal = exact and may_turn and not if_stiff and noise is not None and noise.is_independent
        propagator = DensePropagator(a, noise.covariance() if noise else None, centre.dtype, not exact, principal)
        return _method(propagator, exact, rate)

    if may_be_exact:
        assert noise is not None
        is_diagonal = noise.is_white or jacobian.commutes_with(noise.covariance_times)
        modes = jacobian.modes(splitting.ROUNDING) if is_diagonal else None
        exact = _modal(modes, centre, True, white) if modes else dense(True)
        if exact or not is_stiff:
            return exact
    # A nonlinear drift lets a slow mode add up an error in the covariance of the fast ones, whatever the step.
    needs_covariance = may_turn and not is_linear and (fits_dense or stationary)
    if needs_covariance and noise and not (noise.is_white or jacobian.commutes_with(noise.covariance_times)):
        return dense(False)
    modes = jacobian.modes(_NEAR)
    if modes and white and stationary and jacobian.is_symmetric:
        return _preconditioned(modes, centre)
    return _modal(modes, centre, False, white) if modes else dense(False)
