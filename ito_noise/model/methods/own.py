"""A user's own step is a function of (drift, diffusion, t, dt, y, dw) that returns the next state."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.types import Function, Scalar
from ito_noise.compiler.either import for_each_path
from ito_noise.compiler.tracing import parameters
from ito_noise.model.checks import fields, probe
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.methods.method import Coefficients, Method, Step

_ROLE = "method"
_ARGUMENTS = ("drift", "diffusion", "t", "dt", "y", "dw")
_TRIAL_STEP = 2**-6  # of T


def _shown(state: State, x: Tensor, is_matrix: bool = False) -> Tensor:
    """Gives a flat state or coefficient in the form of the user's state. A number has no axis of components."""
    if state.form == "number":
        return x[:, 0]
    return x if is_matrix else x.unflatten(1, state.shape)


def _flat(state: State, x: object, paths: int) -> Tensor:
    if not isinstance(x, Tensor):
        raise InputError(f"The {_ROLE} must pass and return states as tensors; it gave {type(x).__name__}.")
    return for_each_path(x, paths, () if state.form == "number" else state.shape).reshape(paths, state.size)


def _change(function: Function, step: Step) -> Tensor:
    state, paths = step.equation.drift.state, len(step.y)
    clock = state.clock
    is_diagonal = len(step.equation.diffusion.shape) == 1

    def coefficient(name: str, t: Scalar, y: Tensor) -> Tensor:
        time = clock.elapsed(t.reshape(1, 1) if isinstance(t, Tensor) else torch.full_like(step.t, t))
        value = (step.drift if name == "drift" else step.diffusion)(time, _flat(state, y, paths))
        value = -value if name == "drift" and clock.sign < 0 else value
        return _shown(state, value, is_matrix=value.ndim > 2)

    given = clock.shown(step.t).to(step.y.dtype), step.dt if clock.sign > 0 else -step.dt, step.y, step.dw
    t, dt, y, dw = (x.clone() for x in given)  # it may write to them
    drift, diffusion = partial(coefficient, "drift"), partial(coefficient, "diffusion")
    increments = _shown(state, dw) if is_diagonal else dw
    following = function(drift, diffusion, t.reshape(()), dt.reshape(()), _shown(state, y), increments)
    return _flat(state, following, paths).to(step.y.dtype) - step.y


def _on_trial(function: Function, equation: Coefficients, T: float) -> Field:
    """Checks a short step as a function of the time and the state, with increments that are made up from the state."""
    drift, diffusion, state = equation.drift, equation.diffusion, equation.drift.state

    def coefficient(field: Field, t: Scalar, y: Tensor) -> Tensor:
        # The user's function itself is called, since its graph can only be copied to that of a single path.
        untraced = replace(field, graph=None, sign=1)
        time = t.reshape(1, 1) if isinstance(t, Tensor) else torch.full((1, 1), t, dtype=y.dtype, device=y.device)
        value = untraced(state.clock.elapsed(time), _flat(state, y, len(y)))
        return _shown(state, value, is_matrix=value.ndim > 2)

    def short_step(t: Tensor, y: Tensor) -> Tensor:
        dw = math.sqrt(_TRIAL_STEP * T) * y.sin()
        if len(diffusion.shape) > 1:
            first = _flat(state, dw, len(y))[:, :1]
            dw = first * torch.linspace(-1, 0.5, diffusion.shape[-1], dtype=y.dtype, device=y.device)
        dt = torch.full_like(t, state.clock.sign * _TRIAL_STEP * T)
        following = function(partial(coefficient, drift), partial(coefficient, diffusion), t, dt, y, dw)
        if not isinstance(following, Tensor) or following.shape != y.shape:
            got = tuple(following.shape) if isinstance(following, Tensor) else type(following).__name__
            raise InputError(f"The {_ROLE} must return the next state, of the shape {tuple(y.shape)}; it gave {got}.")
        return following

    return fields.check_field(short_step, _ROLE, state, drift.sample, state.size, forms=["number"])


def method(function: Function, equation: Coefficients, T: float) -> Method:
    if equation.drift.state.form == "tuple":
        raise InputError("A function as method= takes a number or a tensor as the state. Make y0 a tensor.")
    probe.check_signature(function, _ROLE, _ARGUMENTS)
    bound = parameters.bound(function)
    trial = _on_trial(bound, equation, T)
    return Method(f"the step {probe.name_of(function)}", partial(_change, bound), 0.5, weak_order=1, function=trial)
