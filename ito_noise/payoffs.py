"""Payoffs f for E f(∫ X dW). Any function from a tensor to a tensor of its shape will do as well."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._checks import parameter
from ito_noise._types import Scalar

__all__ = ["Call", "Put"]


@dataclass(frozen=True)
class _Option:
    strike: Scalar = 2.0

    def __post_init__(self) -> None:
        parameter("strike", self.strike)


@dataclass(frozen=True)
class Put(_Option):
    """f(y) = max(strike − y, 0), in the shape of y. strike is a number, or a tensor that may carry a gradient.

    >>> Put(strike=2.0)(torch.tensor([0.5, 3.0]))
    tensor([1.5000, 0.0000])
    """

    def __call__(self, y: Tensor) -> Tensor:
        return torch.relu(self.strike - y)


@dataclass(frozen=True)
class Call(_Option):
    """f(y) = max(y − strike, 0), in the shape of y. strike is a number, or a tensor that may carry a gradient.

    >>> Call(strike=2.0)(torch.tensor([0.5, 3.0]))
    tensor([0., 1.])
    """

    def __call__(self, y: Tensor) -> Tensor:
        return torch.relu(y - self.strike)
