"""Adds up statistics over batches of paths, and over ranks."""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import torch
from torch import Tensor

from ito_noise._checks import InputError
from ito_noise.model import probe
from ito_noise.model.settings import Settings
from ito_noise.paths.philox import Paths


def batch_size(paths: Paths) -> int:
    return 2**16 if paths.device.type == "cpu" else 2**20


_Sums = TypeVar("_Sums", bound=tuple)


def _added(parts: Iterable[_Sums]) -> _Sums:
    sums: tuple = ()
    for part in filter(None, parts):  # a rank may have no paths
        sums = tuple(a + b for a, b in zip(sums, part, strict=True)) if sums else part
    return cast(_Sums, sums)


def total(sample: Callable[[Paths], _Sums], settings: Settings, size: int) -> _Sums:
    """The sum of sample(batch) over all batches on all ranks, item by item and in order."""
    sums = _added(map(sample, settings.own_paths.batches(size)))
    if settings.group is None:
        return sums
    own = (settings.paths.seed, settings.paths.count, sums)
    gathered = [own] * settings.group.size()
    torch.distributed.all_gather_object(gathered, own, settings.group)
    if len({each[:2] for each in gathered}) > 1:
        raise InputError("The ranks of group= differ in seed or paths. Give all the same; each takes its own share.")
    return _added(each[2] for each in gathered)


def checked_payoff(payoff: object, paths: Paths) -> Callable[[Tensor], Tensor]:
    if isinstance(payoff, type) or not callable(payoff):
        raise InputError(f"payoff must be a function of a tensor, such as payoffs.Put(strike=2.0); got {payoff!r}.")
    probe.check_signature(payoff, "payoff", ["y"])
    checked = probe.elementwise(payoff, "payoff", [probe.sample_values(0, 3, paths.dtype, paths.device)], like=0)
    # A payoff such as the put would turn an infinite integral into an innocent zero.
    return lambda y: torch.where(y.isfinite(), checked(y[:, None])[:, 0], torch.nan)
