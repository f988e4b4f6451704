"""Keeps the modes of the caller's torch code away from ours. Autocast passes, as it is meant for their network."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import torch

from ito_noise._base import progress, torch_internals
from ito_noise._base.types import Device
from ito_noise.model.settings import checked_device

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _isolating_contexts(device: Device) -> list[contextlib.AbstractContextManager[object]]:
    found: list[contextlib.AbstractContextManager[object]] = []
    # Inference mode, and the inside of a torch.autograd.Function, forbid the derivatives that a step may take.
    if torch.is_inference_mode_enabled() or torch_internals.in_autograd_function():
        found.append(torch_internals.ordinary_autograd())
    # A checkpoint expects its second run to save what its first did, but that one may have had no kernel yet.
    if torch_internals.saved_tensors_are_hooked():
        found.append(torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda x: x))
    # device= wins over a default device, in the user's functions too.
    if device is not None and torch.empty(0).device.type not in ("cpu", (chosen := checked_device(device)).type):
        found.append(chosen)
    return found


def isolated_from_modes(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    def inside(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with progress.reported():
            if not (contexts := _isolating_contexts(cast(Device, keywords.get("device")))):
                return function(*args, **keywords)
            with contextlib.ExitStack() as stack:
                for each in contexts:
                    stack.enter_context(each)
                return function(*args, **keywords)

    uncompiled: list[Callable[_Arguments, _Result]] = []

    @functools.wraps(function)
    def entered(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if "torch._dynamo" not in sys.modules:  # then nobody compiles, and importing it would take seconds
            return inside(*args, **keywords)
        if not uncompiled:
            uncompiled.append(torch.compiler.disable(inside))
        return uncompiled[0](*args, **keywords)

    return entered
