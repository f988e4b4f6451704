"""Random choices, with numbers rounded so that a description states them exactly."""

import math
from collections.abc import Mapping
from typing import TypeVar

from numpy.random import Generator, default_rng

Option = TypeVar("Option")

# So many consecutive seeds share the form of their functions, and differ in all numbers. Compiling the kernels of a new
# form takes longer than most answers do.
VARIANTS = 4


def streams(seed: int) -> tuple[Generator, Generator]:
    """Returns the generator `form`, for choices that change the functions, and `rng`, for the numbers in them."""
    return default_rng([0, seed // VARIANTS]), default_rng([1, seed])


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def uniform(rng: Generator, low: float, high: float) -> float:
    return rounded(rng.uniform(low, high))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return rounded(math.exp(rng.uniform(math.log(low), math.log(high))))


def weighted(rng: Generator, weights: Mapping[Option, float]) -> Option:
    """Returns one of the keys, with a probability in proportion to its weight."""
    total = sum(weights.values())
    index = rng.choice(len(weights), p=[weight / total for weight in weights.values()])
    return list(weights)[index]
