"""Draws gradient systems with random potentials, whose stationary law is Boltzmann's, with the density e^(−U/θ).

U is a sum of one random function of each coordinate, and the coordinates are the components' mirror image in a random
plane. The truth is then a quadrature in one dimension. The dynamics differ, but all keep that law.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

import ito_noise as ito
from scripts.benchmarks.generated.draws import log_uniform, streams, uniform, weighted
from scripts.benchmarks.generated.record import TOLERANCES, Problem, draw_rtol

DYNAMICS = {"overdamped": 4, "underdamped": 2, "rotating": 1, "varying mobility": 1, "reflected": 1}
SIZES = {1: 4, 2: 2, 3: 1, 12: 1}
PAYOFFS = {"mean": 2, "square": 2, "cosine": 1, "call": 1, "digital": 1}
_GRID = 400_001


def _observed(kind: str, strike: float, x: Tensor) -> Tensor:
    if kind in ("call", "digital"):
        return (x - strike).relu() if kind == "call" else (x > strike).to(x.dtype)
    return x if kind == "mean" else x * x if kind == "square" else (2 * x).cos()


def problem(seed: int) -> Problem:
    """Returns the problem that belongs to the seed, which is the same in every call."""
    form, rng = streams(seed)
    dynamics, size, kind = weighted(form, DYNAMICS), weighted(form, SIZES), weighted(form, PAYOFFS)
    size = {"rotating": max(size, 2), "varying mobility": 1, "reflected": 1}.get(dynamics, size)
    is_quartic, has_ripples, has_units = form.random() < 0.7, form.random() < 0.5, form.random() < 0.3
    quartic, quadratic = log_uniform(rng, 0.1, 2), uniform(rng, -1.2, 1.2) if is_quartic else uniform(rng, 0.3, 2)
    tilt, ripple, waves = uniform(rng, -0.5, 0.5), uniform(rng, 0, 0.5), uniform(rng, 1, 6)
    heat, friction, spin = log_uniform(rng, 0.2, 2), log_uniform(rng, 0.2, 5), uniform(rng, 0.2, 1.5)
    length, time = (log_uniform(rng, 1e-4, 1e4) if has_units else 1.0 for _ in range(2))
    wall, start = uniform(rng, -1, 0.5), rng.uniform(-3, 3, size)
    normal = torch.nn.functional.normalize(torch.tensor(rng.normal(size=size)), dim=0)

    def mirrored(y: Tensor) -> Tensor:
        return y - 2 * normal.to(y) * (y * normal.to(y)).sum(-1, keepdim=True) if size > 1 else y

    def potential(x: Tensor) -> Tensor:
        polynomial = quadratic * x**2 / 2 - tilt * x + (quartic * x**4 / 4 if is_quartic else 0)
        return polynomial + (ripple * (waves * x).cos() if has_ripples else 0)

    def force(y: Tensor) -> Tensor:
        x = mirrored(y)
        found = tilt - quadratic * x - (quartic * x**3 if is_quartic else 0)
        found = found + ripple * waves * (waves * x).sin() if has_ripples else found
        return mirrored(found)

    def drift(t: Tensor, state: Tensor) -> Tensor:
        y = state / length
        if dynamics == "underdamped":
            found = torch.cat([y[..., size:], force(y[..., :size]) - friction * y[..., size:]], -1)
        elif dynamics == "varying mobility":  # It is 1 + sin(y) / 2, and its derivative enters Itô's drift.
            found = (1 + y.sin() / 2) * force(y) + heat * y.cos() / 2
        else:
            found = force(y)
        if dynamics == "rotating":  # An antisymmetric matrix times the force moves along the level sets of U.
            found = found + spin * torch.cat([found[..., 1:2], -found[..., :1], 0 * found[..., 2:]], -1)
        return found * (length / time)

    def diffusion(t: Tensor, state: Tensor) -> Tensor | float:
        sigma = length * math.sqrt(2 * heat / time)
        if dynamics == "underdamped":
            return sigma * math.sqrt(friction) * (torch.arange(2 * size) >= size).to(state)
        return sigma * (1 + (state / length).sin() / 2).sqrt() if dynamics == "varying mobility" else sigma

    def payoff(state: Tensor) -> Tensor:
        y = state[..., :size] / length
        return _observed(kind, strike, mirrored(y)[..., 0])

    x = torch.linspace(wall if dynamics == "reflected" else -30, 30, _GRID, dtype=torch.float64)
    density = torch.softmax(-potential(x) / heat, 0)
    density[0] /= 2
    density /= density.sum()
    strike = float(x[torch.searchsorted(density.cumsum(0), torch.tensor(uniform(rng, 0.1, 0.9)))] + (x[1] - x[0]) / 2)
    values = _observed(kind, strike, x)
    truth = float(density @ values)
    tolerance = log_uniform(rng, *TOLERANCES) * math.sqrt(density @ (values - truth) ** 2)

    walls = {"walls": ito.Walls(low=wall * length, kind="reflecting")} if dynamics == "reflected" else {}
    start = wall + abs(start) if walls else np.append(start, np.zeros(size * (dynamics == "underdamped")))
    sde = ito.SDE(drift, diffusion, torch.tensor(start * length, dtype=torch.float32), **walls)
    shape = ("quartic" if is_quartic else "quadratic") + " with ripples" * has_ripples
    features = f"dynamics: {dynamics}", f"size: {size}", f"payoff: {kind}", f"potential: {shape}", f"units: {has_units}"
    statement = f"long run; {'; '.join(features)}; U = {quartic:g}, {quadratic:g}, {tilt:g}; θ = {heat:g}"
    call = partial(ito.expectation, sde, payoff, T=math.inf)
    return Problem(seed, statement, features, truth, 1e-7, tolerance, draw_rtol(rng, tolerance, truth), call)
