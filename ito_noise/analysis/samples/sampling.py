"""Adds up statistics over batches of paths, and over ranks."""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import torch

from ito_noise._base.checks import InputError
from ito_noise.model.settings import Settings
from ito_noise.paths.philox import Paths


def batch_size(paths: Paths, outputs: int = 1) -> int:
    """Fewer where each path has many outputs, as with dates."""
    usual = 2**16 if paths.device.type == "cpu" else 2**20
    return max(usual >> ((outputs - 1) // 64).bit_length(), 128)


_Found = TypeVar("_Found")
_Sums = TypeVar("_Sums", bound=tuple)


def _added(parts: Iterable[_Sums]) -> _Sums:
    sums: tuple = ()
    for part in filter(None, parts):  # a rank may have no paths
        sums = tuple(a + b for a, b in zip(sums, part, strict=True)) if sums else part
    return cast(_Sums, sums)


def shared(find: Callable[[], _Found], settings: Settings) -> _Found:
    """What the last rank finds, since a decision must be the same on all. That rank always has paths."""
    if (group := settings.group) is None:
        return find()
    found = [find() if group.rank() == group.size() - 1 else None]
    torch.distributed.broadcast_object_list(found, torch.distributed.get_global_rank(group, group.size() - 1), group)
    return cast(_Found, found[0])


def total(sample: Callable[[Paths], _Sums], settings: Settings, size: int) -> _Sums:
    """The sum of sample(batch) over all batches on all ranks, item by item and in order."""
    batches = settings.own_paths.batches(size)
    if settings.group is None:
        return _added(map(sample, batches))
    sums: _Sums | InputError
    try:
        sums = _added(map(sample, batches))
    except InputError as error:  # only some paths may show it, and the other ranks must not be left waiting
        sums = error
    own = (settings.paths.seed, settings.paths.count, sums)
    gathered = [own] * settings.group.size()
    torch.distributed.all_gather_object(gathered, own, settings.group)
    for _, _, each in gathered:
        if isinstance(each, InputError):
            raise each
    if len({each[:2] for each in gathered}) > 1:
        raise InputError("The ranks of group= differ in seed or paths. Give all the same; each takes its own share.")
    return _added(cast(_Sums, each[2]) for each in gathered)
