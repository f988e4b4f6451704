"""What a researcher would write in torch, with and without torchsde."""

import torch
import torchsde
from torch import Tensor

from scripts.benchmarks.problems import JUMPS, PATHS, TWO_WIENERS, Contestant, x_of


def _jump_times(dtype: torch.dtype) -> Tensor:
    return torch.empty(PATHS, JUMPS, dtype=dtype).exponential_(5).cumsum_(-1)


def eager(problem: str, n: int, dtype: torch.dtype, chunk: int) -> Contestant:
    def left_nodes(last: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        after = steps.cumsum(-1).add_(last)
        return after - steps, after[:, -1:]

    def run(seed: int) -> Tensor:
        torch.manual_seed(seed)
        total = torch.zeros(PATHS, dtype=dtype)
        w_last = other_last = other = torch.zeros(PATHS, 1, dtype=dtype)
        jump_steps = (_jump_times(dtype) * n).long()
        for start in range(0, n, chunk):
            dw = torch.randn(PATHS, chunk, dtype=dtype).mul_(n**-0.5)
            w, w_last = (dw, w_last) if problem in TWO_WIENERS else left_nodes(w_last, dw)  # those do not read W
            if problem in TWO_WIENERS:
                other, other_last = left_nodes(other_last, torch.randn(PATHS, chunk, dtype=dtype).mul_(n**-0.5))
            elif problem == "poisson_exp":
                place = jump_steps - start
                inside = ((place >= 0) & (place < chunk)).to(dtype)
                other, other_last = left_nodes(
                    other_last, torch.zeros_like(dw).scatter_add_(1, place.clamp_(0, chunk - 1), inside)
                )
            t = torch.arange(start, start + chunk, dtype=dtype) / n
            total += x_of(problem, torch, t, w, other).mul_(dw).sum(-1)
        return total

    return Contestant(run, n)


class _System:
    """The state is (integral, the Wiener process that X reads)."""

    sde_type = "ito"

    def __init__(self, problem: str, dtype: torch.dtype) -> None:
        self.problem, self.jumps = problem, _jump_times(dtype)
        self.noise_type = "diagonal" if problem in TWO_WIENERS else "scalar"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        other = (self.jumps <= t).sum(-1) if self.problem == "poisson_exp" else y[:, 1]
        x = x_of(self.problem, torch, t, y[:, 1], other)
        diffusion = torch.stack([x, torch.ones_like(x)], -1)
        return diffusion if self.noise_type == "diagonal" else diffusion[..., None]


def euler(problem: str, n: int, dtype: torch.dtype) -> Contestant:
    @torch.no_grad()
    def run(seed: int) -> Tensor:
        torch.manual_seed(seed)
        size = (PATHS, 2 if problem in TWO_WIENERS else 1)
        motion = torchsde.BrownianInterval(0.0, 1.0, size, dtype=dtype, entropy=seed, dt=1 / n, cache_size=None)
        start, ends = torch.zeros(PATHS, 2, dtype=dtype), torch.tensor([0.0, 1.0], dtype=dtype)
        return torchsde.sdeint(_System(problem, dtype), start, ends, bm=motion, method="euler", dt=1 / n)[-1, :, 0]

    return Contestant(run, n)
