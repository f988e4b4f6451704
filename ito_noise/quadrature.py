"""The Riemann–Maruyama sum of given values."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ito_noise._checks import InputError

Data = Tensor | ArrayLike


def riemann_maruyama(x: Data, w: Data | None = None, *, dw: Data | None = None) -> Tensor:
    """A_n = Σ x_i (w_{i+1} − w_i), with time on the last axis.

    Args:
        x: the integrand's values, (..., n) or (..., n + 1). The value at the last node is not used.
        w: the path, (..., n + 1). Leading axes broadcast. Tensors, NumPy arrays and lists are accepted.
        dw: the path's increments, (..., n), in place of w.

    Returns:
        A tensor of shape (...). Input narrower than float32 is summed, and returned, in float32.

    >>> riemann_maruyama([1.0, 2.0], [0.0, 0.5, 2.0])
    tensor(3.5000, dtype=torch.float64)
    """
    if (w is None) == (dw is None):
        raise InputError("Give either the path w or its increments dw=, and not both.")
    given = w if dw is None else dw
    assert given is not None
    x, path = _as_floats(x, given, "w" if dw is None else "dw")
    _check_shapes(x.shape, path.shape, increments=dw is not None)
    dw = path[..., 1:] - path[..., :-1] if dw is None else path
    return (x[..., : dw.shape[-1]] * dw).sum(-1)


def _as_tensor(name: str, data: Data) -> Tensor:
    if not isinstance(data, Tensor):
        if np.ma.is_masked(data):
            raise InputError(f"{name} has masked values. Fill them, or drop those times from both x and w.")
        try:
            array = np.asarray(data)
            # A copy, since torch takes no reversed, read-only or byte-swapped array.
            data = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must be a tensor or a rectangular array of numbers ({error}).") from None
    if data.is_complex():
        raise InputError(f"{name} is complex. Integrate its real and imaginary parts one at a time.")
    if data.ndim == 0:
        raise InputError(f"{name} is a single number, and needs a time axis as its last.")
    return data


def _as_floats(x: Data, path: Data, name: str) -> tuple[Tensor, Tensor]:
    devices = [data.device for data in (x, path) if isinstance(data, Tensor)]
    if len(devices) == 2 and devices[0] != devices[1]:
        raise InputError(f"x is on {devices[0]} but {name} is on {devices[1]}. Move one with .to().")
    x, path = _as_tensor("x", x), _as_tensor(name, path)
    # Integers go to float64, which holds a large count or a price in ticks exactly.
    wide = any(data.dtype == torch.float64 or not data.is_floating_point() for data in (x, path))
    dtype, device = torch.float64 if wide else torch.float32, devices[0] if devices else x.device
    return x.to(device, dtype), path.to(device, dtype)


def _check_shapes(x: torch.Size, path: torch.Size, increments: bool) -> None:
    name, steps = ("dw", path[-1]) if increments else ("w", path[-1] - 1)
    if steps < 1:
        raise InputError(
            f"{name} has shape {tuple(path)}, with no step in it. Time is the last axis: flatten or transpose a column."
        )
    if x[-1] not in (steps, steps + 1):
        unit, hint = (
            ("increments", "If this is the path, pass w=.")
            if increments
            else ("points", "If these are increments, pass dw=.")
        )
        raise InputError(f"{name} has {path[-1]} {unit} but x has {x[-1]}; x needs {steps} or {steps + 1}. {hint}")
    if any(a != b and a != 1 and b != 1 for a, b in zip(x[-2::-1], path[-2::-1], strict=False)):
        raise InputError(
            f"The leading axes of x {tuple(x)} and {name} {tuple(path)} do not broadcast. Time must be the last axis."
        )
