"""Keeps reference passes for the later jobs of a sweep, on disk so that memory stays flat."""

import contextlib
import functools
import shutil
import tempfile
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import IO

import torch
from torch import Tensor

from ito_noise.analysis.curves.study import Reuse

_MOST_BYTES = 2**33
_MOST_FILES = 256


class References:
    """The files have no name, so they vanish with the process however it ends. The least recently used go first."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: dict[Hashable, tuple[IO[bytes], int]] = {}

    def of(self, settings: str) -> Reuse:
        return lambda key, compute: self._get((settings, key), compute)

    def _get(self, key: Hashable, compute: Callable[[], list[Tensor]]) -> list[Tensor]:
        if key in self.files:
            file, _ = self.files[key] = self.files.pop(key)
            file.seek(0)
            return torch.load(file, weights_only=True)
        tensors = compute()
        with contextlib.suppress(OSError, RuntimeError):  # a full disk only costs another pass
            self._keep(key, tensors)
        return tensors

    def _keep(self, key: Hashable, tensors: list[Tensor]) -> None:
        size, used = sum(each.nbytes for each in tensors), sum(size for _, size in self.files.values())
        room = min(_MOST_BYTES, (shutil.disk_usage(self.folder).free + used) // 4)
        while self.files and (used + size > room or len(self.files) >= _MOST_FILES):
            file, freed = self.files.pop(next(iter(self.files)))
            file.close()
            used -= freed
        if size <= room:
            file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            weakref.finalize(self, file.close)
            torch.save(tensors, file)
            self.files[key] = file, size


@functools.lru_cache(maxsize=1)
def shared(folder: Path, token: str) -> References:
    """One for each process of a launch, which a worker keeps from job to job."""
    return References(folder)
