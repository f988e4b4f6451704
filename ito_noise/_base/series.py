"""Brings measured data, as tensors, arrays, lists or pandas objects, to tensors with time last."""

import sys
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ito_noise._base.checks import InputError, refuse_masked, whole

if TYPE_CHECKING:
    import pandas

Data = Tensor | ArrayLike


def _axes(data: object) -> "list[pandas.Index]":
    if isinstance(data, Tensor) or (library := sys.modules.get("pandas")) is None:
        return []
    return data.axes if isinstance(data, library.Series | library.DataFrame) else []


def _dated(index: "pandas.Index") -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "time")


def _as_tensor(name: str, data: Data) -> Tensor:
    if not isinstance(data, Tensor):
        refuse_masked(name, data)
        try:
            array = np.asarray(data)
            if array.dtype == object and hasattr(data, "to_numpy"):  # pandas has a missing value of its own
                array = data.to_numpy(dtype=float, na_value=np.nan)
            # A copy, since torch takes no reversed, read-only or byte-swapped array.
            data = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must be a tensor or a rectangular array of numbers ({error}).") from None
    if data.is_complex():
        raise InputError(f"{name} is complex. Integrate its real and imaginary parts one at a time.")
    if data.ndim == 0:
        raise InputError(f"{name} is a single number, and needs a time axis as its last.")
    return data


def _check_labels(x: "list[pandas.Index]", path: "list[pandas.Index]", name: str) -> None:
    """Each has its time axis last. An increment may carry the label of either end of its step."""
    for index in (*x[-1:], *path[-1:]):
        if _dated(index) and not index.is_monotonic_increasing:
            raise InputError("The dates of the index are not in order, oldest first. Use .sort_index().")
    if not x or not path:
        return
    a, b = x[-1], path[-1]
    pairs = [(a, b), (a, b[:-1])] if name == "w" else [(a, b), (a[1:], b), (a[:-1], b), (a[1:], b[:-1])]
    if not any(first.equals(second) for first, second in pairs) or (
        len(x) == len(path) == 2 and not x[0].equals(path[0])
    ):
        raise InputError(
            f"The indexes or columns of x and {name} differ, so pairing them by position would be wrong. "
            f"Use x.align({name}, join='inner'), or pass .to_numpy() if the positions are what you mean."
        )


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


def paired(x: Data, path: Data, name: str, dim: int | None) -> tuple[Tensor, Tensor]:
    """x and the path w, or its increments dw, on one device, in one float type, and with time last."""
    devices = [data.device for data in (x, path) if isinstance(data, Tensor)]
    if len(devices) == 2 and devices[0] != devices[1]:
        raise InputError(f"x is on {devices[0]} but {name} is on {devices[1]}. Move one with .to().")
    labels, tensors = [_axes(x), _axes(path)], [_as_tensor("x", x), _as_tensor(name, path)]
    if dim is None and any(len(axes) == 2 and _dated(axes[0]) for axes in labels):
        dim = 0
    if dim is not None:
        most = max(each.ndim for each in tensors)
        dim = whole("dim", dim, -most, most - 1)
        if dim >= 0 and any(1 < each.ndim < most for each in tensors):
            raise InputError(f"x and {name} differ in their number of axes, so count dim from the end, as in dim=-2.")
        tensors = [each.movedim(dim, -1) if each.ndim > 1 else each for each in tensors]
        labels = [axes[::-1] if dim in (0, -2) else axes for axes in labels]
    first, second = tensors
    if labels[0] or labels[1]:
        _check_labels(labels[0], labels[1], name)
    _check_shapes(first.shape, second.shape, increments=name == "dw")
    # Integers go to float64, which holds a large count or a price in ticks exactly.
    wide = any(data.dtype == torch.float64 or not data.is_floating_point() for data in tensors)
    dtype, device = torch.float64 if wide else torch.float32, devices[0] if devices else first.device
    return first.to(device, dtype), second.to(device, dtype)
