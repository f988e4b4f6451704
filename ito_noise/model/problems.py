"""The door for both kinds of problem."""

import torch
from torch import Tensor

from ito_noise._base.checks import Default
from ito_noise._base.types import Device
from ito_noise.model import equation, integrand, starts
from ito_noise.model.scheme import Problem
from ito_noise.paths.philox import Paths
from ito_noise.sde import SDE

PATHS = Default(2048)
REFINE = 1000


def defaults(
    f: object, paths: int, dtype: torch.dtype | None, device: Device
) -> tuple[int, torch.dtype | None, Device]:
    """Where they were not given, a tensor y0 sets the paths, the dtype and the device."""
    if isinstance(f, SDE):
        paths = (starts.rows_of(f) or paths) if paths is PATHS else paths
        if isinstance(f.y0, Tensor) and f.y0.ndim:
            dtype = f.y0.dtype if dtype is None and f.y0.dtype == torch.float64 else dtype
            device = f.y0.device if device is None and f.y0.is_cuda else device
    return paths, dtype, device


def build(f: object, T: float, paths: Paths, ours: bool = False, fitted: bool = True) -> Problem:
    """Checks either kind. If the choice of the step is `ours`, it is fitted to the equation unless told otherwise."""
    return (
        equation.from_sde(f, T, paths, ours, fitted)
        if isinstance(f, SDE)
        else integrand.from_function(f, T, paths.dtype, paths.device)
    )
