"""Draws stationary means of fields on a ring. The transfer operator gives the truth, as it does for large systems.

Some of the fields only resemble gradient systems with white noise. An antisymmetric matrix times the force is added to
their drift, or their mobility varies along the ring. Both keep Boltzmann's law.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from scripts.benchmarks.generated import large
from scripts.benchmarks.generated.draws import log_uniform, streams, weighted
from scripts.benchmarks.generated.record import Problem

DYNAMICS = {"overdamped": 2, "rotating": 1, "uneven mobility": 1}


def problem(seed: int) -> Problem:
    """Returns the problem that belongs to the seed, which is the same in every call."""
    form, rng = streams(seed)
    case, dynamics, spin = large.ring(form, rng), weighted(form, DYNAMICS), log_uniform(rng, 0.003, 0.5)

    def rotating(t: Tensor, u: Tensor) -> Tensor:
        force = case.drift(t, u)
        return force + spin * (force.roll(1, -1) - force.roll(-1, -1))

    stationary = replace(case, horizon=math.inf, features=[*case.features[:-1], f"dynamics: {dynamics}"])
    if dynamics == "rotating":
        stationary = replace(stationary, drift=rotating, numbers={**case.numbers, "spin": spin})
    if dynamics == "uneven mobility":
        mobility = torch.from_numpy(rng.uniform(0.3, 3, case.start.shape[1]))
        stationary = replace(
            stationary,
            drift=lambda t, u: mobility.to(u) * case.drift(t, u),
            diffusion=lambda t, u: mobility.to(u).sqrt() * case.diffusion(t, u),
        )
    return large.in_random_units(stationary, seed, rng)
