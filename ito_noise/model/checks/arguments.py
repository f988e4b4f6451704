"""The further arguments of a drift and a diffusion, which have a row for each path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.torch_internals import readable
from ito_noise.paths.philox import Paths, Purpose


@dataclass(frozen=True, eq=False)
class Arguments:
    """A step carries a path's row of all of them as one vector in the working precision, which it never changes."""

    rows: Tensor  # (rows, values)
    parts: Sequence[tuple[tuple[int, ...], torch.dtype]]  # the shape of each one's row, and its dtype

    @classmethod
    def from_tensors(cls, given: Sequence[Tensor], paths: Paths) -> "Arguments":
        flat = [x.reshape(len(x), -1).to(paths.device, paths.dtype) for x in given]
        for x, held in zip(given, flat, strict=True):
            if not x.is_floating_point() and readable(x) and not held.to(x).equal(x.reshape(held.shape)):
                raise InputError(f"args has integers that {paths.dtype} cannot hold. Use dtype=torch.float64.")
        rows = max(map(len, flat))
        # A float64 tensor takes the working precision, as y0 does.
        dtypes = [paths.dtype if x.dtype in (torch.float32, torch.float64) else x.dtype for x in given]
        parts = [(tuple(x.shape[1:]), dtype) for x, dtype in zip(given, dtypes, strict=True)]
        return cls(torch.cat([x.expand(rows, -1) for x in flat], -1), parts)

    @property
    def names(self) -> list[str]:
        return [f"args[{place}]" for place in range(len(self.parts))] if len(self.parts) > 1 else ["args"]

    def unpacked(self, rows: Tensor) -> list[Tensor]:
        pieces = rows.split([math.prod(shape) for shape, _ in self.parts], -1)
        return [x.reshape(len(x), *shape).to(dtype) for x, (shape, dtype) in zip(pieces, self.parts, strict=True)]

    def drawn(self, paths: Paths) -> Tensor:
        """Gives each path one of the rows, at random."""
        index = torch.zeros(1, dtype=torch.int64, device=paths.device)
        return self.rows[(paths.fine_uniforms(index, 1, Purpose.STARTS)[:, 0] * len(self.rows)).long()]
