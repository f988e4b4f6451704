"""A small network learns to hedge a call from prices stored in bfloat16, beside the Black–Scholes delta."""

import argparse
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import ito_noise as ito

STRIKE, SIGMA, STEPS = 1.0, 0.2, 32
TIMES = torch.linspace(0, 1, STEPS + 1)


def prices(paths: int, seed: int) -> Tensor:
    w = torch.nn.functional.pad(ito.brownian_increments(paths, STEPS, seed=seed).cumsum(-1), (1, 0))
    return torch.exp(SIGMA * w - SIGMA**2 * TIMES / 2)


def black_scholes_delta(t: Tensor, price: Tensor) -> Tensor:
    spread = SIGMA * (1 - t).sqrt()
    return torch.special.ndtr(torch.log(price / STRIKE) / spread + spread / 2)


class Hedge(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))

    def forward(self, t: Tensor, price: Tensor) -> Tensor:
        features = torch.stack([t.expand_as(price), (price - STRIKE) / SIGMA], -1)
        return self.layers(features).squeeze(-1).sigmoid()


def risk(strategy: torch.nn.Module, price: Tensor) -> Tensor:
    """The standard deviation of what the hedge leaves. The strategy sees rounded prices and trades at true ones."""
    seen = ito.noise.Rounding("bfloat16")(TIMES, price)
    gains = ito.riemann_maruyama(strategy(TIMES[:-1], seen[:, :-1]), price)
    return (ito.payoffs.Call(STRIKE)(price[:, -1]) - gains).std()


def main(iterations: int, logdir: Path) -> tuple[float, float]:
    """The risk of the network and of the Black–Scholes delta, on fresh paths."""
    torch.manual_seed(0)  # for the network's first weights
    hedge, fresh = Hedge(), prices(2**14, seed=iterations)
    optimiser, benchmark = torch.optim.Adam(hedge.parameters(), 0.03), risk(black_scholes_delta, fresh).item()
    with SummaryWriter(str(logdir)) as writer:
        for iteration in range(iterations):
            loss = risk(hedge, prices(1024, seed=iteration))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            writer.add_scalar("risk/network", loss.item(), iteration)
            writer.add_scalar("risk/black_scholes", benchmark, iteration)
    grid, half, learnt = torch.linspace(0.8, 1.2, 5), torch.tensor(0.5), risk(hedge, fresh).item()
    print("price  network  Black–Scholes   (at t = ½)")
    for row in torch.stack([grid, hedge(half, grid), black_scholes_delta(half, grid)], -1).tolist():
        print("{:5.2f} {:8.3f} {:14.3f}".format(*row))
    print(f"risk  {learnt:8.4f} {benchmark:14.4f}\ntensorboard --logdir {logdir}")
    return learnt, benchmark


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=500)
    parser.add_argument("--logdir", type=Path, default=Path("outputs/hedge"))
    main(**vars(parser.parse_args()))
