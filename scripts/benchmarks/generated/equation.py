"""An equation in one dimension and in natural units, with its jumps and walls, and a plain simulation of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import special

from scripts.benchmarks.generated.families import Family
from scripts.benchmarks.generated.spelling import NUMPY, Spelling, Value


@dataclass(frozen=True)
class JumpLaw:
    """Jumps of a compound Poisson process.

    kind: "normal" adds mean + width · z, "proportional" multiplies by the exponential of that, and "exponential"
        adds an exponential variable of that mean.
    slope: if it is not zero, the rate at x is rate · (1 + tanh(slope · (x − centre))).
    """

    kind: str
    rate: float
    mean: float
    width: float = 0.0
    slope: float = 0.0
    centre: float = 0.0

    def intensity(self, m: Spelling, x: Value) -> Value:
        if not self.slope:
            return self.rate
        return self.rate * (1 + m.library.tanh(self.slope * (x - self.centre)))

    def change(self, m: Spelling, x: Value, z: Value) -> Value:
        """Returns what a jump with the standard normal mark z adds to the state x."""
        if self.kind == "normal":
            return self.mean + self.width * z
        if self.kind == "proportional":
            return x * m.library.expm1(self.mean + self.width * z)
        erfc = special.erfc if m is NUMPY else torch.erfc
        return -self.mean * m.library.log(erfc(z / math.sqrt(2)) / 2)

    def distribution(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Returns the probability that a jump from x ends at or below the target."""
        if self.kind == "normal":
            return special.ndtr((target - x - self.mean) / self.width)
        if self.kind == "proportional":
            return special.ndtr((np.log(target) - np.log(x) - self.mean) / self.width)
        return -np.expm1(-np.maximum(target - x, 0) / self.mean)


@dataclass(frozen=True)
class Wall:
    level: float
    kind: str


@dataclass(frozen=True)
class Equation:
    """A member of a family. Its parameters include the start x0 and the horizon T."""

    family: Family
    parameters: Mapping[str, float]
    jumps: JumpLaw | None = None
    low: Wall | None = None
    high: Wall | None = None

    def __str__(self) -> str:
        numbers = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        walls = [f"{wall.kind} wall at {wall.level:g}" for wall in (self.low, self.high) if wall]
        jumps = [str(self.jumps)] if self.jumps else []
        return "; ".join([f"{self.family.name} ({numbers})", *jumps, *walls])

    @property
    def start(self) -> float:
        return self.parameters["x0"]

    @property
    def horizon(self) -> float:
        return self.parameters["T"]

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the largest value that the state can take."""
        natural_limit = -math.inf if self.family.coordinate == "linear" else 0.0
        return self.low.level if self.low else natural_limit, self.high.level if self.high else math.inf

    def drift(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.family.drift(NUMPY, self.parameters, t, x) + np.zeros_like(x)

    def diffusion(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.family.diffusion(NUMPY, self.parameters, t, x) + np.zeros_like(x)

    def with_parameter(self, name: str, value: float) -> "Equation":
        return replace(self, parameters={**self.parameters, name: value})


def simulate(equation: Equation, rng: Generator, paths: int, steps: int) -> np.ndarray:
    """Returns Euler paths of the shape (steps + 1, paths). Walls act at the nodes only, so the paths are rough."""
    dt = equation.horizon / steps
    absorbing = [wall.level for wall in (equation.low, equation.high) if wall and wall.kind == "absorbing"]
    states = [np.full(paths, equation.start)]
    for step in range(steps):
        t, x = (step + 0.5) * dt, states[-1]
        moved = x + equation.drift(t, x) * dt + equation.diffusion(t, x) * rng.normal(0, math.sqrt(dt), paths)
        if equation.jumps:
            hit = rng.random(paths) < equation.jumps.intensity(NUMPY, x) * dt
            moved[hit] += equation.jumps.change(NUMPY, moved[hit], rng.normal(size=hit.sum()))
        for level in absorbing:
            moved[x == level] = level
        states.append(moved.clip(*equation.limits))
    return np.array(states)
