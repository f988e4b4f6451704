"""Adds up statistics over batches of paths, and over ranks."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ito_noise._checks import InputError
from ito_noise.backends.engine import Settings
from ito_noise.model import probe
from ito_noise.paths.philox import Paths


def batch_size(paths: Paths) -> int:
    return 2**16 if paths.device.type == "cpu" else 2**20


def _added(parts: Iterable[list[Any]]) -> list[Any]:
    sums: list[Any] = []
    for part in filter(None, parts):
        sums = [a + b for a, b in zip(sums, part, strict=True)] if sums else part
    return sums


def total(sample: Callable[[Paths], list[Any]], settings: Settings, size: int) -> list[Any]:
    """The sum of sample(batch) over all batches on all ranks, item by item and in order."""
    sums = _added(map(sample, settings.own_paths.batches(size)))
    if settings.group is None:
        return sums
    gathered: list[Any] = [None] * settings.group.size()
    torch.distributed.all_gather_object(gathered, (settings.paths.seed, settings.paths.count, sums), settings.group)
    if len({each[:2] for each in gathered}) > 1:
        raise InputError("The ranks of group= differ in seed or paths. Give all the same; each takes its own share.")
    return _added(each[2] for each in gathered)


def checked_payoff(payoff: Any, paths: Paths) -> Callable[[Tensor], Tensor]:
    if isinstance(payoff, type) or not callable(payoff):
        raise InputError(f"payoff must be a function of a tensor, such as payoffs.Put(strike=2.0); got {payoff!r}.")
    probe.check_signature(payoff, "payoff", ["y"])
    checked = probe.elementwise(payoff, "payoff", [probe.sample_values(0, 3, paths.dtype, paths.device)], like=0)
    # A payoff such as the put would turn an infinite integral into an innocent zero.
    return lambda y: torch.where(y.isfinite(), checked(y[:, None])[:, 0], torch.nan)
