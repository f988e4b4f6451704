"""A block is a set of components whose coefficients have one form, so that a fitted step can take them all at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ito_noise.compiler.either import columns, joined


@dataclass(frozen=True, eq=False)
class Blocks:
    """In a small state each component is a block of its own."""

    of_component: np.ndarray  # the block of each component; blocks are numbered in the order of their first ones

    @classmethod
    def singles(cls, size: int) -> "Blocks":
        return cls(np.arange(size))

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The components of each block, in order."""
        order = np.argsort(self.of_component, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.of_component))[:-1])

    @property
    def are_singles(self) -> bool:
        return bool(self.of_component[-1] == len(self.of_component) - 1)

    def components(self, blocks: Sequence[int]) -> list[int]:
        return [component for block in blocks for component in self.members[block].tolist()]

    def place(self, component: int) -> tuple[int, int]:
        """Returns the block of a component, and its place within that."""
        block = int(self.of_component[component])
        return block, int(np.searchsorted(self.members[block], component))

    def split(self, x: Tensor) -> list[Tensor]:
        """Gives the part of each block, of a vector or of a matrix that has a row for each component.

        A matrix of single components is given entry by entry instead, row by row.
        """
        if self.are_singles:
            return columns(x)
        return [x] if len(self.members) == 1 else [x[:, _index(each)] for each in self.members]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Gives the vector that has these parts. A part may be one value for its whole block, or for all paths."""
        if self.are_singles:
            return joined(parts)
        rows = max(map(len, parts))
        full = [part.expand(rows, len(each)) for part, each in zip(parts, self.members, strict=True)]
        if len(full) == 1:
            return full[0]
        return torch.cat(full, -1)[:, _index(np.argsort(np.concatenate(self.members)))]


def _index(components: np.ndarray) -> slice | Tensor:
    steps = np.unique(np.diff(components))
    if len(steps) > 1:
        return torch.from_numpy(components)
    return slice(int(components[0]), int(components[-1]) + 1, int(steps[0]) if len(steps) else 1)
