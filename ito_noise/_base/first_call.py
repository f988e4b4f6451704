"""The mode in which a user's function is called for the first time."""

from collections.abc import Callable
from typing import TypeVar

import torch

_Result = TypeVar("_Result")


def with_gradients(call: Callable[[], _Result]) -> _Result:
    """Makes the call with gradients on, unless it only works without them.

    A function may fill a cache when it is first called, as torch's parametrizations do. What it stored there under
    no_grad would be cut off from its parameters in all later calls.
    """
    try:
        with torch.enable_grad():
            return call()
    except RuntimeError:
        with torch.no_grad():
            return call()
