"""The ways in which people write the same formula. Formulas take a `Spelling`, and so serve NumPy and torch alike."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
import torch

Value = float | np.ndarray | torch.Tensor


@dataclass(frozen=True)
class Spelling:
    """An array library, with one way each to write a floor, a square and the state."""

    floors: str
    squares: str
    state: str

    def __str__(self) -> str:
        return f"{self.floors}, {self.squares}, {self.state} state"

    @property
    def library(self) -> ModuleType:
        return np if self.floors == "numpy" else torch

    def at_least(self, x: Value, floor: float) -> Value:
        if self.floors == "numpy":
            return np.maximum(x, floor)
        if self.floors == "relu":
            return torch.relu(x - floor) + floor if floor else torch.relu(x)
        if self.floors == "clamp":
            return x.clamp(min=floor)
        if self.floors == "where":
            return torch.where(x > floor, x, floor)
        return torch.maximum(x, torch.full_like(x, floor))

    def positive_part(self, x: Value) -> Value:
        return self.at_least(x, 0.0)

    def between(self, x: Value, low: float, high: float) -> Value:
        if self.floors == "clamp":
            return x.clamp(low, high)
        return -self.at_least(-self.at_least(x, low), -high)

    def root(self, x: Value) -> Value:
        """Returns the square root of the positive part."""
        return self.library.sqrt(self.positive_part(x))

    def square(self, x: Value) -> Value:
        if self.squares == "x*x":
            return x * x
        return x**2 if self.squares == "x**2" else self.library.square(x)


NUMPY = Spelling("numpy", "x*x", "number")

# Each new spelling of a model costs a compilation, so these four stand for all the combinations.
SPELLINGS = {
    Spelling("relu", "x*x", "number"): 0.4,
    Spelling("clamp", "x**2", "number"): 0.3,
    Spelling("where", "square", "tuple"): 0.15,
    Spelling("maximum", "x**2", "tensor"): 0.15,
}
