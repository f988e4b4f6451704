"""Checks a `RandomStart`, and draws the start of any paths from their own normals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.first_call import with_gradients
from ito_noise.compiler.graph import leaves_of
from ito_noise.model.checks import fields, probe
from ito_noise.model.checks.fields import State
from ito_noise.model.checks.recorder import Recorder
from ito_noise.paths import sobol
from ito_noise.paths.philox import Paths, Purpose
from ito_noise.sde import RandomStart

_ROLE = "function of RandomStart"
_TRIAL_ROWS, _SAMPLE_VALUES = 13, 2**12  # the sample that stands for all starts has about so many values


def normals(paths: Paths, count: int, drivers: int) -> Tensor:
    """Gives so many normals for each path. Sobol points give them from coordinates that no process uses."""
    first = sobol.first_free_coordinate(drivers)
    if paths.sobol and first + count <= sobol.MOST_PROCESSES:
        return sobol.normals(paths, first + count, slice(first, None)).to(paths.dtype)
    return paths.draws(0, count, 0, Purpose.STARTS, normal=True)


def _form(result: object, rows: int) -> State:
    for x in leaves_of(result):
        if isinstance(x, complex) or (isinstance(x, Tensor) and x.is_complex()):
            raise InputError(f"The {_ROLE} returned complex values. {fields.TWO_COMPONENTS}")
    if isinstance(result, tuple | list) and result:
        if all(isinstance(x, int | float) or getattr(x, "shape", None) in ((), (rows,)) for x in result):
            return State(len(result), "tuple")
    elif isinstance(result, Tensor) and result.shape[:1] == (rows,) and result.numel():
        shape = tuple(result.shape[1:])
        return State(math.prod(shape), "tensor", shape if len(shape) > 1 else ()) if shape else State()
    got = [tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in leaves_of(result)]
    raise InputError(
        f"The {_ROLE} must return a tensor with a row for each path, or a tuple with one value for each path in each "
        f"part. For {rows} paths it returned {got}."
    )


@dataclass(frozen=True)
class StartFunction(probe.UserFunction):
    shape: tuple[int, ...]
    sample: Sequence[Tensor]  # one tensor of normals, (paths, 1, their number)

    def all(self, *args: Tensor) -> list[Tensor]:
        z = args[0][:, 0]
        result = self.call(z.clone().reshape(len(z), *self.shape))
        if isinstance(result, tuple | list):
            result = torch.stack([torch.zeros_like(z[:, 0]) + x for x in result], -1)
        assert isinstance(result, Tensor)
        return [result.reshape(len(z), 1, -1).to(z)]

    def __call__(self, paths: Paths, drivers: int) -> Tensor:
        """Gives the start of these paths, as (paths, d)."""
        with probe.explaining(_ROLE, self.sample[0]):
            return self.all(normals(paths, math.prod(self.shape), drivers)[:, None])[0][:, 0]


def checked(given: RandomStart, paths: Paths) -> tuple[State, StartFunction, Tensor]:
    """Gives the form of the state, the checked function, and a sample of starts that depends on no seed."""
    probe.check_signature(given.function, _ROLE, ["z"])
    fixed, count = replace(paths, seed=0, first=0, count=_TRIAL_ROWS, sobol=False), math.prod(given.shape)
    z, recorder = normals(fixed, count, 0), Recorder(given.function, rank=1, takes_time=False)
    with torch.no_grad(), probe.explaining(_ROLE, z):
        state = _form(with_gradients(lambda: recorder(z.clone().reshape(len(z), *given.shape))), len(z))
    traced = recorder.traced()
    function = StartFunction(traced.function, _ROLE, given.shape, [z[:, None]], graph=traced)
    probe.require_elementwise(function, function.sample)
    sample = function(replace(fixed, count=max(_SAMPLE_VALUES // max(count, state.size), _TRIAL_ROWS)), 0)
    return state, function, sample
