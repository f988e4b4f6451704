"""Equations in two to four dimensions, in natural units. Each component has its own Wiener process."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from scripts.benchmarks.generated.draws import log_uniform, uniform, weighted
from scripts.benchmarks.generated.spelling import NUMPY, Spelling, Value

State = Sequence[Value]

# The weights are percentages of the systems.
MODELS = {
    ("coupled wells", 2): 14,
    ("coupled wells", 3): 12,
    ("coupled wells", 4): 10,
    ("competing species", 2): 12,
    ("competing species", 3): 12,
    ("stochastic volatility", 2): 22,
    ("Duffing oscillator", 2): 18,
}
SHARE_WITH_JUMPS = 0.35  # of the systems whose first component may take either sign


@dataclass(frozen=True)
class System:
    """A model with its parameters. A jump adds jump_mean + jump_width · z to the first component."""

    name: str
    start: tuple[float, ...]
    horizon: float
    kappa: tuple[float, ...]
    sigma: tuple[float, ...]
    coupling: float
    correlation: list[list[float]]
    jump_rate: float = 0.0
    jump_mean: float = 0.0
    jump_width: float = 0.0

    @property
    def positive(self) -> bool:
        """Whether zero is a natural limit of some component."""
        return self.name in ("competing species", "stochastic volatility")

    def drift(self, m: Spelling, x: State) -> State:
        kappa, coupling = self.kappa, self.coupling
        if self.name == "stochastic volatility":
            # The components are the logarithm of a price, and its variance as a multiple of the long-run mean.
            return [0.03 - self.sigma[0] ** 2 * x[1] / 2, 2 * kappa[1] * (1 - x[1])]
        if self.name == "Duffing oscillator":
            return [x[1], kappa[0] * x[0] * (1 - m.square(x[0])) - coupling * x[1]]
        if self.name == "competing species":
            return [kappa[i] * x[i] * (1 - x[i] - coupling * x[i - 1]) for i in range(len(x))]
        wells = [kappa[i] * x[i] * (1 - m.square(x[i])) for i in range(len(x))]
        return [wells[i] + coupling * m.library.sin(x[i - 1] - x[i]) for i in range(len(x))]

    def diffusion(self, m: Spelling, x: State) -> State:
        sigma = self.sigma
        if self.name == "stochastic volatility":
            return [sigma[0] * m.root(x[1]), 2 * sigma[1] * m.root(x[1])]
        if self.name == "Duffing oscillator":
            return [m.library.zeros_like(x[0]), sigma[1] * m.library.sqrt(1 + m.square(x[0]))]
        if self.name == "competing species":
            return [sigma[i] * x[i] for i in range(len(x))]
        return [sigma[i] * (1.5 + m.library.cos(x[i - 1])) for i in range(len(x))]

    def simulate(self, rng: Generator, paths: int, steps: int) -> np.ndarray:
        """Returns Euler paths of the shape (steps + 1, components, paths)."""
        dt, factor = self.horizon / steps, np.linalg.cholesky(self.correlation)
        states = [np.repeat(np.array(self.start)[:, None], paths, axis=1)]
        for _ in range(steps):
            x = states[-1]
            increments = factor @ rng.normal(0, math.sqrt(dt), x.shape)
            moved = x + np.array(self.drift(NUMPY, x)) * dt + np.array(self.diffusion(NUMPY, x)) * increments
            counts = rng.poisson(self.jump_rate * dt, paths)
            moved[0] += rng.normal(counts * self.jump_mean, np.sqrt(counts) * self.jump_width)
            states.append(moved)
        return np.array(states)


def draw_system(form: Generator, rng: Generator) -> System:
    name, size = weighted(form, MODELS)

    def row(low: float, high: float) -> tuple[float, ...]:
        return tuple(uniform(rng, low, high) for _ in range(size))

    # One common factor with loadings below 1 always gives a valid correlation matrix.
    loadings = row(-0.9, 0.9)
    correlation = [[1.0 if i == j else round(loadings[i] * loadings[j], 3) for j in range(size)] for i in range(size)]
    horizon = weighted(rng, {0.5: 25, 1.0: 50, 2.0: 25})
    system = System(name, row(0.3, 1.3), horizon, row(0.5, 2), row(0.2, 0.6), uniform(rng, 0.2, 1), correlation)
    if name == "competing species" or form.random() >= SHARE_WITH_JUMPS:
        return system
    rate, mean, width = log_uniform(rng, 0.3, 3), uniform(rng, -0.3, 0.3), uniform(rng, 0.1, 0.4)
    return replace(system, jump_rate=rate, jump_mean=mean, jump_width=width)
