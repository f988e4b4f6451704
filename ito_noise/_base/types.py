"""The types of what users pass."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

# A number, or a tensor that may carry a gradient.
Scalar: TypeAlias = float | Tensor
# What a user's function gives back: one value, or one for each component, or a row for each component.
Returned: TypeAlias = Scalar | Sequence[Scalar] | Sequence[Sequence[Scalar]]
# A function of tensors. How many it takes depends on the drivers and states that are declared with it.
Function: TypeAlias = Callable[..., Returned]
Times: TypeAlias = Sequence[float] | NDArray[np.floating] | Tensor
Matrix: TypeAlias = Sequence[Sequence[Scalar]] | NDArray[np.floating] | Tensor
Device: TypeAlias = torch.device | str | None
Group: TypeAlias = "ProcessGroup | None"
