"""Adds up statistics over batches of paths, and over ranks."""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import torch

from ito_noise._base.checks import InputError
from ito_noise.model.settings import Settings
from ito_noise.paths.philox import Paths


def batch_size(paths: Paths, outputs: int = 1) -> int:
    """Gives the number of paths in a batch, which is lower if each path has many outputs, as with dates."""
    usual = 2**16 if paths.device.type == "cpu" else 2**20
    halvings = ((outputs - 1) // 64).bit_length()  # one for each doubling of the outputs beyond 64
    return max(usual >> halvings, 128)


_Found = TypeVar("_Found")
_Sums = TypeVar("_Sums", bound=tuple)


def added(parts: Iterable[_Sums]) -> _Sums:
    """Adds tuples item by item. An item that is None in all of them stays None."""
    sums: tuple = ()
    for part in filter(None, parts):  # a rank may have no paths
        sums = tuple(None if a is None else a + b for a, b in zip(sums, part, strict=True)) if sums else part
    return cast(_Sums, sums)


def shared(find: Callable[[], _Found], settings: Settings) -> _Found:
    """Gives every rank what the last one finds, since all must decide alike. The last rank always has paths."""
    group = settings.group
    if group is None:
        return find()
    last = group.size() - 1
    found: list[_Found | InputError | None]
    try:
        found = [find() if group.rank() == last else None]
    except InputError as error:  # the other ranks must not be left waiting
        found = [error]
    torch.distributed.broadcast_object_list(found, torch.distributed.get_global_rank(group, last), group)
    if isinstance(found[0], InputError):
        raise found[0]
    return cast(_Found, found[0])


def total(sample: Callable[[Paths], _Sums], settings: Settings, size: int) -> _Sums:
    """Adds up sample(batch) over all batches on all ranks, item by item and in order."""
    batches = settings.own_paths.batches(size)
    if settings.group is None:
        return added(map(sample, batches))
    sums: _Sums | InputError
    try:
        sums = added(map(sample, batches))
    except InputError as error:  # only some paths may show it, and the other ranks must not be left waiting
        sums = error
    own = (settings.paths.seed, settings.paths.count, sums)
    gathered = [own] * settings.group.size()
    torch.distributed.all_gather_object(gathered, own, settings.group)
    for _, _, each in gathered:
        if isinstance(each, InputError):
            raise each
    if len({(seed, count) for seed, count, _ in gathered}) > 1:
        raise InputError("The ranks of group= differ in seed or paths. Give all the same; each takes its own share.")
    return added(cast(_Sums, each) for _, _, each in gathered)
