"""The arrays in which a group of paths is computed, as (block, row, element, path within the block)."""

from torch import Tensor

from ito_noise.backends.looped.layout import Layout
from ito_noise.backends.outcome import Arguments
from ito_noise.kernel.loops import stored_as
from ito_noise.kernel.program import TYPES


def by_path(blocks: Tensor) -> Tensor:
    """Turns an array of blocks into (elements, rows, paths). It is a view if each block is a single path."""
    return blocks.permute(2, 1, 0, 3).flatten(2)


def fill(blocks: Tensor, values: Tensor) -> None:
    """Writes values, (elements, rows, paths), to an array of blocks. Any of the three may be a single one for all.

    Lanes that have no path get the values of the last one, so that they compute nothing unusual.
    """
    target, count = blocks.permute(2, 1, 0, 3), values.shape[-1]
    if count == 1:
        target.copy_(values[..., None])
        return
    whole, rest = divmod(count, blocks.shape[-1])
    target[:, :, :whole] = values[..., : count - rest].unflatten(-1, (whole, blocks.shape[-1]))
    if rest:
        target[:, :, whole, :rest] = values[..., count - rest :]
        target[:, :, whole, rest:] = values[..., -1:]


class Memory:
    """It holds the states, the intermediate results and the random draws of so many blocks."""

    def __init__(self, layout: Layout, blocks: int, paths_in_block: int, like: Tensor) -> None:
        self.layout = layout
        self.values = {
            dtype: like.new_zeros(blocks, 2, extent, paths_in_block, dtype=dtype)
            for dtype, extent in layout.extents.items()
        }
        self.draws = like.new_empty(blocks, layout.numbers["extent_draws"], paths_in_block)

    @property
    def arguments(self) -> Arguments:
        return {"draws": self.draws, **{f"values_{TYPES[dtype]}": x for dtype, x in self.values.items()}}

    def of(self, index: int, step: int, blocks: int) -> Tensor:
        """Gives the place of a node during a step, for the first blocks. It has one row."""
        address, row = self.layout.addresses[index], step % 2
        values = self.values[stored_as(self.layout.nodes[index].dtype)]
        return values[:blocks, row : row + 1, address : address + self.layout.size(index)]
