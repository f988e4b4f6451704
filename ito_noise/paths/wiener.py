"""Wiener paths: block ends first, then a sequential Brownian bridge through each block."""

import torch
from torch import Tensor

from ito_noise.paths.mesh import BLOCK, Mesh, by_block
from ito_noise.paths.philox import Paths, Purpose, box_muller


def wiener(
    paths: Paths, stream: int | Tensor, mesh: Mesh, start: int, stop: int, origin: Tensor
) -> tuple[Tensor, Tensor]:
    """W at nodes start, ..., stop and its increments, in float64, from origin = W(t_start).

    Several streams give a further, first axis.
    """
    pull, spread, reach = mesh.bridge(start, stop, paths.device)
    blocks = start // BLOCK + torch.arange(len(reach), device=paths.device)
    total = reach * box_muller(*paths.words(blocks, stream, Purpose.BLOCK_ENDS)[:2], paths.dtype)[0]
    ends = origin[..., None] + total.cumsum(-1)

    # What remains to the block's end obeys R ← (1 − pull) R − kick. Divided by the running product of the
    # factors 1 − pull, that recursion is a cumulative sum.
    kick = by_block(spread * paths.draws(start, stop, stream, Purpose.STEPS, normal=True))
    pull = by_block(pull)
    shrink = (1 - pull).cumprod(-1)
    after = shrink * (total[..., None] - (kick * torch.where(shrink > 0, 1 / shrink, 0)).cumsum(-1))
    before = torch.cat([total[..., None], after[..., :-1]], -1)

    values = (ends[..., None] - after).flatten(-2)[..., : stop - start]
    return torch.cat([origin[..., None], values], -1), (pull * before + kick).flatten(-2)[..., : stop - start]
