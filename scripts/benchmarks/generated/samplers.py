"""Draws equations with a random start, on a shifted or reversed interval, whose truths have closed forms.

With s the elapsed time, each component solves dX = −k(t) X ds + b(t) dW from a normal start, where k and b depend on
the user's time t. X is then normal. The state is X itself, or exp(X) with the equation that Itô's formula gives.
"""

import math
from functools import partial

import numpy as np
import torch
from scipy import integrate, stats
from torch import Tensor

import ito_noise as ito
from scripts.benchmarks.generated.draws import log_uniform, streams, uniform, weighted
from scripts.benchmarks.generated.record import TOLERANCES, Problem, draw_rtol

SHAPES = {(): 4, (3,): 2, (12,): 1, (2, 4, 5): 1}
PAYOFFS = {"square": 2, "call": 2, "digital": 1}


def _payoff(kind: str, strike: float, x: Tensor) -> Tensor:
    values = x * x if kind == "square" else (x - strike).relu() if kind == "call" else (x > strike).to(x.dtype)
    return values.reshape(len(x), -1).mean(-1)


def _mean_and_spread(kind: str, strike: float, mean: float, deviation: float) -> tuple[float, float]:
    """Gives the mean and the standard deviation of the payoff of one normal."""
    gap = (mean - strike) / deviation
    above, density = stats.norm.cdf(gap), stats.norm.pdf(gap)
    first, second = {
        "square": (mean**2 + deviation**2, mean**4 + 6 * (mean * deviation) ** 2 + 3 * deviation**4),
        "call": (deviation * (gap * above + density), deviation**2 * ((gap**2 + 1) * above + gap * density)),
        "digital": (above, above),
    }[kind]
    return float(first), math.sqrt(second - first**2)


def problem(seed: int) -> Problem:
    """Returns the problem that belongs to the seed, which is the same in every call."""
    form, rng = streams(seed)
    shape, kind, sign = weighted(form, SHAPES), weighted(form, PAYOFFS), weighted(form, {1: 1, -1: 1})
    is_exponential, is_random = form.random() < 0.3, form.random() < 0.8
    length = log_uniform(rng, 0.01, 100)
    t0 = length * uniform(rng, -20, 20) * (rng.random() < 0.8)
    rate, wave, pace = log_uniform(rng, 0.1, 10), uniform(rng, 0, 1), uniform(rng, 0, 6)
    noise, mean, spread = uniform(rng, 0.1, 0.6), uniform(rng, -1, 1), uniform(rng, 0.05, 0.6) * is_random

    def coefficients(t: Tensor) -> tuple[Tensor, Tensor]:
        phase = pace * t / length
        return rate / length * (1 + wave * phase.sin()), noise / math.sqrt(length) * (1 + wave / 2 * phase.cos())

    def moments(share: float, y: np.ndarray) -> list[float]:
        k, b = map(float, coefficients(torch.tensor(t0 + sign * share * length, dtype=torch.float64)))
        return [-length * k * y[0], length * (b * b - 2 * k * y[1])]

    def drift(t: Tensor, y: Tensor) -> Tensor:
        k, b = coefficients(t)
        return sign * (y * (b * b / 2 - k * y.clamp(min=1e-9).log()) if is_exponential else -k * y)

    def diffusion(t: Tensor, y: Tensor) -> Tensor:
        return coefficients(t)[1] * y if is_exponential else coefficients(t)[1]

    def start(z: Tensor) -> Tensor:
        return (mean + spread * z).exp() if is_exponential else mean + spread * z

    def payoff(y: Tensor) -> Tensor:
        return _payoff(kind, strike, y.clamp(min=1e-9).log() if is_exponential else y)

    centre, variance = integrate.solve_ivp(moments, (0, 1), [mean, spread**2], rtol=1e-10, atol=1e-13).y[:, -1]
    strike = float(centre + uniform(rng, -1.5, 1.5) * math.sqrt(variance))
    truth, deviation = _mean_and_spread(kind, strike, centre, math.sqrt(variance))
    tolerance = log_uniform(rng, *TOLERANCES) * deviation
    y0 = ito.RandomStart(start, shape) if is_random else start(torch.zeros(1, *shape) if shape else torch.zeros(()))
    features = (
        f"time: {'forward' if sign > 0 else 'backward'}",
        f"start: {'random' if is_random else 'fixed'}",
        f"shape: {shape}",
        f"payoff: {kind}",
        f"state: {'lognormal' if is_exponential else 'normal'}",
    )
    call = partial(ito.expectation, ito.SDE(drift, diffusion, y0, t0=t0), payoff, T=t0 + sign * length)
    statement = f"value; {'; '.join(features)}; t0 = {t0:g}, length = {length:g}, rate = {rate:g}"
    rtol = draw_rtol(rng, tolerance, truth)
    return Problem(seed, statement, features, truth, 1e-6 * abs(truth), tolerance, rtol, call)
