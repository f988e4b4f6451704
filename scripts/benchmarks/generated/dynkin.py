"""Draws problems in two to four dimensions, whose truths come from Dynkin's formula.

For any smooth u that grows slowly enough, E[u(T, X(T)) − ∫ (∂/∂t + L) u dt] = u(0, x0), where L is the generator.
We take u(t, x) = exp(growth · t) h(weights · x), with a cosine or a square as h, so that Lu has a closed form.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import ito_noise as ito
from ito_noise import payoffs
from scripts.benchmarks.generated.draws import log_uniform, rounded, uniform, weighted
from scripts.benchmarks.generated.record import TOLERANCES, Problem, draw_rtol
from scripts.benchmarks.generated.spelling import NUMPY, SPELLINGS, Spelling, Value
from scripts.benchmarks.generated.systems import State, System, draw_system
from scripts.benchmarks.generated.units import Units, draw_units

PILOT_PATHS, PILOT_STEPS = 500, 100  # enough to scale the weights and the tolerance


@dataclass(frozen=True)
class Observable:
    """The function u. Its profile h is "cosine" or "square"."""

    profile: str
    weights: tuple[float, ...]
    shift: float
    growth: float

    def argument(self, x: State) -> Value:
        return sum(weight * each for weight, each in zip(self.weights, x, strict=True)) + self.shift

    def value(self, m: Spelling, t: float, x: State) -> Value:
        p = self.argument(x)
        return math.exp(self.growth * t) * (m.library.cos(p) if self.profile == "cosine" else m.square(p))

    def generator(self, m: Spelling, system: System, t: Value, x: State) -> Value:
        """Returns (∂/∂t + L) u."""
        p = self.argument(x)
        velocity = sum(weight * each for weight, each in zip(self.weights, system.drift(m, x), strict=True))
        noise = [weight * each for weight, each in zip(self.weights, system.diffusion(m, x), strict=True)]
        variance = sum(m.square(each) for each in noise)
        variance += sum(2 * system.correlation[i][j] * noise[i] * noise[j] for i in range(len(x)) for j in range(i))
        if self.profile == "cosine":
            value, slope, curvature = m.library.cos(p), -m.library.sin(p), -m.library.cos(p)
        else:
            value, slope, curvature = m.square(p), 2 * p, 2.0
        total = self.growth * value + slope * velocity + curvature * variance / 2
        if system.jump_rate:
            total = total + system.jump_rate * (self._mean_after_jump(m, system, p) - value)
        return m.library.exp(self.growth * t) * total

    def _mean_after_jump(self, m: Spelling, system: System, p: Value) -> Value:
        """Returns the mean of h after a jump, which adds a normal variable to the argument p."""
        mean, width = self.weights[0] * system.jump_mean, self.weights[0] * system.jump_width
        if self.profile == "cosine":
            return math.exp(-(width**2) / 2) * m.library.cos(p + mean)
        return m.square(p + mean) + width**2


def sampled_payoffs(system: System, u: Observable, paths: np.ndarray) -> np.ndarray:
    """Returns the payoff on paths of the shape (steps + 1, components, paths)."""
    times = np.linspace(0, system.horizon, len(paths))
    rates = u.generator(NUMPY, system, times[:, None], list(paths.swapaxes(0, 1)))
    return u.value(NUMPY, system.horizon, list(paths[-1])) - np.trapezoid(rates, times, axis=0)


def draw_observable(form: Generator, rng: Generator, paths: np.ndarray) -> Observable:
    """Returns a u whose argument is of order one at the ends of the paths."""
    spreads = paths[-1].std(axis=1) * math.sqrt(paths.shape[1])
    weights = tuple(rounded(rng.choice([-1, 1]) * rng.uniform(0.5, 1.2) / spread) for spread in spreads)
    u = Observable(weighted(form, {"cosine": 60, "square": 40}), weights, 0.0, uniform(rng, -0.5, 0.5))
    return replace(u, shift=rounded(rng.uniform(-1, 1) - u.argument(list(paths[-1])).mean()))


def draw(seed: int, form: Generator, rng: Generator) -> Problem:
    system = draw_system(form, rng)
    paths = system.simulate(rng, PILOT_PATHS, PILOT_STEPS)
    u = draw_observable(form, rng, paths)
    truth = float(u.value(NUMPY, 0.0, system.start))
    tolerance = log_uniform(rng, *TOLERANCES) * float(sampled_payoffs(system, u, paths).std())
    units = draw_units(form, rng, paths[-1].std(axis=1).min(), may_shift=not system.positive)
    spelling = weighted(form, SPELLINGS)
    if spelling.state == "number":
        spelling = replace(spelling, state="tuple")
    features = [f"family: {system.name}", "task: value", "kind: ordinary", "payoff: Dynkin's formula", units.feature]
    features += [f"spelling: {spelling}", f"dimensions: {len(system.start)}"]
    if system.jump_rate:
        features.append("jumps: normal")
    return Problem(
        seed,
        f"value; {system}; Dynkin's formula for {u}; {units}; {spelling}",
        tuple(features),
        truth * units.payoff,
        0.0,
        tolerance * units.payoff,
        draw_rtol(rng, tolerance, truth),
        partial(_ask, system, u, units, spelling),
    )


def _ask(system: System, u: Observable, units: Units, m: Spelling, **keywords: object) -> ito.Estimate:
    as_tensor, size = m.state == "tensor", len(system.start)

    def natural(y: Sequence[Tensor]) -> State:
        components = [y[0][..., i] for i in range(size)] if as_tensor else y
        return [units.natural_state(each) for each in components]

    def packed(values: State, convert: Callable[[Value], Value]) -> Tensor | tuple[Value, ...]:
        converted = tuple(convert(each) for each in values)
        return torch.stack(converted, -1) if as_tensor else converted

    def change(t: Tensor, *state_and_mark: Tensor) -> Tensor | tuple[Value, ...]:
        mark = state_and_mark[-1][..., 0] if as_tensor else state_and_mark[-1]
        others = [torch.zeros_like(mark)] * (size - 1)
        return packed([system.jump_mean + system.jump_width * mark, *others], units.of_change)

    def payoff(*state_and_mean: Tensor) -> Value:
        *y, mean = state_and_mean
        return units.of_payoff(u.value(m, system.horizon, natural(y)) - system.horizon * mean)

    start = tuple(units.of_state(each) for each in system.start)
    sde = ito.SDE(
        lambda t, *y: packed(system.drift(m, natural(y)), units.of_drift),
        lambda t, *y: packed(system.diffusion(m, natural(y)), units.of_diffusion),
        torch.tensor(start, dtype=units.dtype) if as_tensor else start,
        correlation=system.correlation,
        jumps=ito.Jumps(units.of_rate(system.jump_rate), change) if system.jump_rate else None,
    )
    average = payoffs.Average(lambda t, *y: u.generator(m, system, units.natural_time(t), natural(y)))
    return ito.expectation(sde, payoffs.OfPath(payoff, average), T=system.horizon * units.time, **keywords)
