"""Adds up statistics over batches of paths."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ito_noise._checks import InputError
from ito_noise.backends import probe
from ito_noise.paths.philox import Paths


def batch_size(paths: Paths) -> int:
    return 2**16 if paths.device.type == "cpu" else 2**20


def total(sample: Callable[[Paths], list[Any]], paths: Paths, size: int) -> list[Any]:
    """The sum of sample(batch) over all batches, item by item and in order."""
    first, *others = paths.batches(size)
    sums = sample(first)
    for batch in others:
        sums = [a + b for a, b in zip(sums, sample(batch), strict=True)]
    return sums


def checked_payoff(payoff: Any, paths: Paths) -> Callable[[Tensor], Tensor]:
    if isinstance(payoff, type) or not callable(payoff):
        raise InputError(
            f"payoff must be a function of a tensor, such as payoffs.Put(strike=2.0); got {payoff!r}."
        )
    probe.check_signature(payoff, "payoff", ["y"])
    checked = probe.elementwise(payoff, "payoff", [probe.sample_values(0, 3, paths.dtype, paths.device)], like=0)
    # A payoff such as the put would turn an infinite integral into an innocent zero.
    return lambda y: torch.where(y.isfinite(), checked(y[:, None])[:, 0], torch.nan)
