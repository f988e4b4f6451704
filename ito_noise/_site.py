"""What a noise may know and use besides the value that it disturbs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ito_noise._checks import InputError


@dataclass
class Site(ABC):
    """The nodes at which a quantity is observed. Times are tensors, or their stand-ins during tracing."""

    t: Any
    t64: Any  # the same times in float64
    n: int | None
    T: float

    @property
    def steps(self) -> int:
        if self.n is None:
            raise InputError("This noise depends on the number of steps: call it as noise(t, x, n=...).")
        return self.n

    @abstractmethod
    def draw(self, normal: bool) -> Tensor:
        """A standard normal, or a uniform in (0, 1), for each node, from a stream not used before."""
