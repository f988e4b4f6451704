"""Operations that are written in terms of others. Each takes the arguments of torch's function of that name.

They are applied to the single values of a kernel, which act like tensors.
"""

import math
from typing import Protocol, cast

import torch
from torch import Tensor


class _Bound(Protocol):
    @property
    def is_number(self) -> bool:
        """True if it was given as a Python number, which is then not NaN."""


def add(x: Tensor, other: Tensor, alpha: Tensor | None = None) -> Tensor:
    return NotImplemented if alpha is None else x + other * alpha


def sub(x: Tensor, other: Tensor, alpha: Tensor | None = None) -> Tensor:
    return NotImplemented if alpha is None else x - other * alpha


def clamp(x: Tensor, min: Tensor | None = None, max: Tensor | None = None) -> Tensor:
    """Unlike `maximum` and `minimum`, this passes the whole gradient to x at a tie."""
    for bound, is_beyond in ((min, torch.lt), (max, torch.gt)):
        if bound is None:
            continue
        takes_bound = is_beyond(x, bound)
        if not cast(_Bound, bound).is_number:
            takes_bound = takes_bound | bound.isnan()
        x = torch.where(takes_bound, bound, x)
    return x


def relu(x: Tensor) -> Tensor:
    return torch.where(x <= 0, 0, x)


def softplus(x: Tensor, beta: Tensor | float = 1.0, threshold: Tensor | float = 20.0) -> Tensor:
    return torch.where(x * beta > threshold, x, (x * beta).exp().log1p() / beta)


def trunc(x: Tensor) -> Tensor:
    return x.sign() * x.abs().floor()


def ndtr(x: Tensor) -> Tensor:
    return 0.5 * (x * -(0.5**0.5)).erfc()


def gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "none":
        return x * ndtr(x)
    return x * (math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x)).sigmoid()


def lerp(x: Tensor, end: Tensor, weight: Tensor) -> Tensor:
    return x + weight * (end - x)
