"""Our increments drive torchsde's Euler solver, and our integral agrees with its result."""

import argparse

import torch
import torchsde
from torch import Tensor

import ito_noise as ito

INTEGRAND = ito.integrands.Put()


class Increments(torchsde.BaseBrownian):
    """A (paths, n) tensor of increments on [0, 1], as torchsde asks for them."""

    levy_area_approximation = "none"
    shape = dtype = device = None

    def __init__(self, dw: Tensor) -> None:
        self.dw, self.shape, self.dtype, self.device = dw, (len(dw), 1), dw.dtype, dw.device

    def __call__(self, start: Tensor, stop: Tensor) -> Tensor:
        first, last = (round(float(t) * self.dw.shape[1]) for t in (start, stop))
        return self.dw[:, first:last].sum(-1, keepdim=True)

    def __repr__(self) -> str:
        return f"Increments{tuple(self.dw.shape)}"


class System:
    """The state is (∫ X dW, W)."""

    sde_type, noise_type = "ito", "scalar"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.stack([INTEGRAND(t, y[:, 1]), torch.ones_like(y[:, 1])], -1)[..., None]


def main(n: int, paths: int) -> float:
    """The largest difference on any path."""
    motion = Increments(ito.brownian_increments(paths, n, seed=1, dtype=torch.float64))
    start, ends = torch.zeros(paths, 2, dtype=torch.float64), torch.tensor([0, 1], dtype=torch.float64)
    theirs = torchsde.sdeint(System(), start, ends, bm=motion, method="euler", dt=1 / n)[-1, :, 0]
    ours = ito.integrate(INTEGRAND, n, paths, seed=1, dtype=torch.float64)
    difference = (ours - theirs).abs().max().item()
    print(f"torchsde  {theirs[:3].tolist()}\nito_noise {ours[:3].tolist()}\nlargest difference {difference:.1e}")
    return difference


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1024)
    parser.add_argument("--paths", type=int, default=2048)
    main(**vars(parser.parse_args()))
