"""Draws systems of 6 to 400 components, whose truths come from linear algebra.

A linear system is normal, with the covariance of Lyapunov's equation. A gradient system on a ring has Boltzmann's law
once it has run for long enough, and the transfer operator gives its means. Uncoupled assets have closed forms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from scipy import linalg, stats
from torch import Tensor
from torch.nn.functional import conv1d, conv2d, pad

import ito_noise as ito
from scripts.benchmarks.generated.draws import log_uniform, streams, uniform, weighted
from scripts.benchmarks.generated.record import Problem, draw_rtol

TOLERANCES = (0.01, 0.08)  # as shares of the payoff's standard deviation
BUDGET = 2e9
RELAXATION_TIMES = 6  # An even function of a ring that starts at zero is then within e⁻¹² of its stationary mean.
GRID = 900  # points of the transfer operator, which has at least four in the width of its kernel


@dataclass
class Case:
    """A problem in natural units. `spread` is roughly the standard deviation of the payoff."""

    drift: Callable[[Tensor, Tensor], Tensor]
    diffusion: Callable[[Tensor, Tensor], Tensor]
    start: np.ndarray  # (1, *shape)
    horizon: float
    payoff: Callable[[Tensor], Tensor]
    truth: float
    spread: float
    features: list[str]
    correlation: np.ndarray | None = None
    numbers: dict[str, float] = field(default_factory=dict)


def _like(values: np.ndarray, y: Tensor) -> Tensor:
    return torch.tensor(values, dtype=y.dtype)


def laplacian(u: Tensor, boundary: str, spelling: str) -> Tensor:
    """Returns the sum of the second differences along all axes after the first."""
    axes, mode = u.ndim - 1, {"periodic": "circular", "fixed": "constant", "free": "replicate"}[boundary]
    if spelling == "roll" and boundary == "periodic":
        return sum(u.roll(1, axis) + u.roll(-1, axis) - 2 * u for axis in range(1, u.ndim))
    padded = pad(u[:, None], [1, 1] * axes, mode=mode)
    if spelling == "convolution":
        stencil = [1.0, -2, 1] if axes == 1 else [[0.0, 1, 0], [1, -4, 1], [0, 1, 0]]
        return (conv1d, conv2d)[axes - 1](padded, torch.tensor([[stencil]], dtype=u.dtype))[:, 0]
    p = padded[:, 0]
    if axes == 1:
        return p[:, 2:] - 2 * u + p[:, :-2]
    return p[:, 2:, 1:-1] + p[:, :-2, 1:-1] + p[:, 1:-1, 2:] + p[:, 1:-1, :-2] - 4 * u


def _operator(form: Generator, rng: Generator) -> tuple[Callable[[Tensor], Tensor], tuple[int, ...], list[str]]:
    """Returns a stable linear map, the shape of its state, and its features."""
    family = weighted(form, {"heat": 35, "transport": 15, "uneven medium": 10, "oscillators": 15, "mean field": 10,
                             "random matrix": 15})  # fmt: skip
    boundary = weighted(form, {"periodic": 2, "fixed": 1, "free": 1})
    spelling = weighted(form, {"roll": 2, "slices": 1, "convolution": 1, "matrix": 1})
    size, coupling, decay = 2 * round(log_uniform(rng, 3, 100)), log_uniform(rng, 1, 5000), log_uniform(rng, 0.3, 3)
    shape = (rng.integers(4, 20), rng.integers(4, 20)) if family == "heat" and form.random() < 0.4 else (size,)
    second = partial(laplacian, boundary=boundary, spelling=spelling)
    speed, weights, matrix = rng.uniform(0, 30), rng.uniform(0.3, 2, size), rng.normal(size=(size, size))
    skew = (matrix - matrix.T) / math.sqrt(size) - coupling * matrix @ matrix.T / size

    def oscillators(y: Tensor) -> Tensor:
        x, v = y.chunk(2, -1)
        return torch.cat([v, math.sqrt(coupling) * second(x) - x - decay * v], -1)

    maps = {
        "heat": lambda u: coupling * second(u) - decay * u,
        "transport": lambda u: coupling * second(u) + speed * (u.roll(1, -1) - u) - decay * u,
        "uneven medium": lambda u: coupling * _like(weights, u) * second(u) - decay * u,
        "oscillators": oscillators,
        "mean field": lambda u: coupling * (u.mean(-1, keepdim=True) - u) - decay * u,
        "random matrix": lambda u: u @ _like(skew, u) - decay * u,
    }
    features = [f"family: {family}", f"spelling: {spelling}", f"boundary: {boundary}"]
    return maps[family], tuple(map(int, shape)), features


def _normal_claim(
    form: Generator, rng: Generator, mean: np.ndarray, covariance: np.ndarray
) -> tuple[str, Callable[[Tensor], Tensor], float, float]:
    """Returns the name of a payoff of the flat state, the payoff, its mean and its standard deviation."""
    size = len(mean)
    name = weighted(form, {"mean square": 40, "differences": 20, "cosine": 15, "call": 15, "digital": 10})
    if name in ("mean square", "differences"):
        share = float(name == "differences")
        q = np.eye(size) - share * np.roll(np.eye(size), 1, 0)
        m, c = q @ mean, q @ covariance @ q.T
        spread = math.sqrt(2 * np.sum(c * c) + 4 * m @ c @ m) / size
        return name, lambda y: (y - share * y.roll(1, -1)).square().mean(-1), (m @ m + np.trace(c)) / size, spread
    w = rng.normal(size=size) * (rng.random(size) < rng.choice([0.05, 1])) + np.eye(size)[-1]
    w = w / math.sqrt(w @ covariance @ w)
    shift = uniform(rng, -1, 1)
    claims = {
        "cosine": (torch.cos, math.cos(shift) * math.exp(-0.5), 0.5),
        "call": (torch.relu, shift * stats.norm.cdf(shift) + stats.norm.pdf(shift), 0.6),
        "digital": (lambda x: x > 0, stats.norm.cdf(shift), 0.45),
    }
    function, truth, spread = claims[name]
    offset = float(shift - w @ mean)
    return name, lambda y: function((y * _like(w, y)).sum(-1) + offset), truth, spread


def linear(form: Generator, rng: Generator) -> Case:
    function, shape, features = _operator(form, rng)
    size, horizon = math.prod(shape), log_uniform(rng, 0.2, 3)
    a = function(torch.eye(size, dtype=torch.float64).reshape(size, *shape)).reshape(size, size).T.numpy()
    if "spelling: matrix" in features:
        a = a.astype(np.float32).astype(float)  # so that it is the same matrix in either precision

        def function(u: Tensor) -> Tensor:
            return (u.flatten(1) @ _like(a.T, u)).reshape(u.shape)

    noise = weighted(form, {"white": 50, "uneven": 25, "correlated": 25})
    sigma = rng.uniform(0.2, 2, size) if noise == "uneven" else np.ones(size)
    places = np.arange(size)
    correlation = rng.uniform(0.2, 0.9) ** abs(places - places[:, None]) if noise == "correlated" else None
    q = np.outer(sigma, sigma) * (np.eye(size) if correlation is None else correlation)
    start = rng.choice([0, 1]) * np.sin(places * rng.choice([6.3 / size, 1.0]))

    # A force f cos(ω t) makes the steps inexact. The mean is then the real part of a complex exponential's.
    is_forced = form.random() < 0.4
    force, frequency = is_forced * rng.normal(size=size), uniform(rng, 0, 8)
    flow, stationary = linalg.expm(horizon * a), linalg.solve_continuous_lyapunov(a, -q)
    response = np.linalg.solve(1j * frequency * np.eye(size) - a, force)
    mean = flow @ start + (np.exp(1j * frequency * horizon) * response - flow @ response).real
    name, payoff, truth, spread = _normal_claim(form, rng, mean, stationary - flow @ stationary @ flow.T)

    def drift(t: Tensor, u: Tensor) -> Tensor:
        return function(u) + (frequency * t).cos() * _like(force.reshape(shape), u) if is_forced else function(u)

    features += [f"noise: {noise}", f"payoff: {name}", "drift: linear" + ", forced" * is_forced]
    return Case(
        drift, lambda t, u: _like(sigma.reshape(shape), u), start.reshape(1, *shape), horizon,
        lambda u: payoff(u.flatten(1)), truth, spread, features, correlation, numbers={"rate": abs(a).max()},
    )  # fmt: skip


def ring_means(size: int, coupling: float, potential: Callable, variance: float, reach: float) -> dict[str, float]:
    """Returns stationary means of du = (coupling Δu − potential′(u)) dt + √variance dW on a ring."""
    x = np.linspace(-reach, reach, GRID)
    gaps, on_site = (x - x[:, None]) ** 2, potential(x)
    transfer = np.exp(-(coupling * gaps + on_site + on_site[:, None]) / variance)
    values, vectors = linalg.eigh(transfer)
    rest = (vectors * (values / values[-1]) ** (size - 1)) @ vectors.T
    pairs = transfer * rest / np.sum(transfer * rest)  # the joint law of two neighbours
    return {"mean square": pairs.sum(0) @ x**2, "differences": np.sum(pairs * gaps), "cosine": pairs.sum(0) @ np.cos(x)}


def ring(form: Generator, rng: Generator) -> Case:
    size, coupling = round(log_uniform(rng, 6, 160)), log_uniform(rng, 0.3, 3000)
    spelling, strength = weighted(form, {"roll": 2, "slices": 1, "convolution": 1}), log_uniform(rng, 0.1, 2)
    family, extra, extra_slope = {
        0: ("quartic", lambda x: x**4 / 4, lambda u: u**3),
        1: ("pendulum", lambda x: x**2 / 2 - np.cos(x), lambda u: u + u.sin()),
        2: ("saturating", lambda x: np.log(np.cosh(x)), lambda u: u.tanh()),
    }[form.integers(3)]
    rates = 1 + 4 * coupling * np.sin(np.pi * np.arange(size) / size) ** 2  # of the modes, without the nonlinear term
    spread_of_site = log_uniform(rng, 0.4, 1.2)
    variance = spread_of_site**2 / np.mean(0.5 / rates)
    name = weighted(form, {"mean square": 50, "differences": 25, "cosine": 25})
    truth = ring_means(size, coupling, lambda x: x**2 / 2 + strength * extra(x), variance, 7 * spread_of_site)[name]
    payoff = {
        "mean square": lambda u: u.square().mean(-1),
        "differences": lambda u: (u - u.roll(1, -1)).square().mean(-1),
        "cosine": lambda u: u.cos().mean(-1),
    }[name]
    shares = (rates - 1) / rates if name == "differences" else 1 / rates
    spread = (1 - truth if name == "cosine" else truth) * math.sqrt(2 * np.sum(shares**2)) / np.sum(shares)
    return Case(
        lambda t, u: coupling * laplacian(u, "periodic", spelling) - u - strength * extra_slope(u),
        lambda t, u: math.sqrt(variance),
        np.zeros((1, size)), RELAXATION_TIMES, payoff, truth, spread,
        [f"family: {family} ring", f"spelling: {spelling}", f"payoff: {name}", "drift: gradient"],
        numbers={"coupling": coupling, "strength": strength, "variance": variance},
    )  # fmt: skip


def assets(form: Generator, rng: Generator) -> Case:
    size, horizon, rho = round(log_uniform(rng, 9, 200)), log_uniform(rng, 0.3, 3), uniform(rng, 0, 0.8)
    sigma, start = rng.uniform(0.1, 0.5, size), rng.uniform(0.5, 1.5, size)
    correlation = rho + (1 - rho) * np.eye(size)
    if form.random() < 0.5:
        mean = np.mean(np.log(start) + (0.03 - sigma**2 / 2) * horizon)
        deviation = math.sqrt(sigma @ correlation @ sigma * horizon) / size
        strike = math.exp(mean + uniform(rng, -1, 1) * deviation)
        d = (mean - math.log(strike)) / deviation
        truth = math.exp(mean + deviation**2 / 2) * stats.norm.cdf(d + deviation) - strike * stats.norm.cdf(d)
        return Case(
            lambda t, s: 0.03 * s, lambda t, s: _like(sigma, s) * s, start[None], horizon,
            lambda s: torch.relu(s.log().mean(-1).exp() - strike), truth, 0.6 * deviation * strike,
            ["family: basket", "payoff: call", "drift: uncoupled"], correlation,
        )  # fmt: skip
    kappa, xi = rng.uniform(0.5, 3, size), 4 * sigma
    decay = np.exp(-kappa * horizon)
    mean, variance = 1 + (start - 1) * decay, xi**2 / kappa * (1 - decay) * (start * decay + (1 - decay) / 2)
    spread = math.sqrt(np.mean(variance * mean**2) * (rho + (1 - rho) / size)) * 3
    return Case(
        lambda t, v: _like(kappa, v) * (1 - v), lambda t, v: _like(xi, v) * v.relu().sqrt(), start[None], horizon,
        lambda v: v.square().mean(-1), np.mean(mean**2 + variance), spread,
        ["family: square roots", "payoff: mean square", "drift: uncoupled"], correlation,
    )  # fmt: skip


def _ask(case: Case, length: float, time: float, **keywords: object) -> ito.Estimate:
    sde = ito.SDE(
        lambda t, y: case.drift(t / time, y / length) * (length / time),
        lambda t, y: case.diffusion(t / time, y / length) * (length / math.sqrt(time)),
        torch.tensor(case.start * length, dtype=torch.float32),
        correlation=case.correlation,
    )
    keywords |= {"budget": BUDGET, "T": case.horizon * time}
    return ito.expectation(sde, lambda y: case.payoff(y / length), **keywords)


def problem(seed: int) -> Problem:
    """Returns the large problem that belongs to the seed, which is the same in every call."""
    form, rng = streams(seed)
    return in_random_units(weighted(form, {linear: 50, ring: 38, assets: 12})(form, rng), seed, rng)


def in_random_units(case: Case, seed: int, rng: Generator) -> Problem:
    length, time = (log_uniform(rng, 1e-3, 1e3) if rng.random() < 0.4 else 1.0 for _ in range(2))
    tolerance, truth = log_uniform(rng, *TOLERANCES) * case.spread, float(case.truth)
    numbers = {"T": case.horizon, "unit of length": length, "unit of time": time, **case.numbers}
    listed = ", ".join(f"{name} = {value:.3g}" for name, value in numbers.items())
    return Problem(
        seed,
        f"value; {'; '.join(case.features)}; shape {case.start.shape[1:]}; {listed}",
        tuple(case.features),
        truth,
        1e-5 * abs(truth),  # y0 is rounded to float32, and a ring has not quite forgotten it
        tolerance,
        draw_rtol(rng, tolerance, truth),
        partial(_ask, case, length, time),
    )
