"""A latent SDE, written as for torchsde, learns short noisy series that each return to a level of their own."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import ito_noise as ito

STEPS, NOISE = 16, 0.1


def series(count: int, seed: int) -> Tensor:
    """(count, STEPS + 1). The second component is the level, which stays where it starts."""
    levels = ito.brownian_increments(count, 1, seed=2**32 + seed)[:, 0]
    truth = ito.SDE(lambda t, y, level: (3 * (level - y), 0), lambda t, y, level: (0.3, 0), (0.0, levels))
    return ito.noise.Gaussian(NOISE)(0.0, ito.solve(truth, STEPS, at="all", seed=seed)[:, 0], seed=seed)


class Latent(nn.Module):
    noise_type, sde_type = "diagonal", "ito"
    context: Tensor  # (batch, 8): what the encoder has made of each series

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(STEPS + 1, 8), nn.Tanh())
        self.posterior = nn.Sequential(nn.Linear(9, 16), nn.Tanh(), nn.Linear(16, 1))
        self.prior, self.spread = nn.Linear(1, 1), nn.Parameter(torch.tensor(-1.0))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.posterior(torch.cat([y, self.context], -1))

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        return self.prior(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.spread.exp().expand_as(y)

    def loss(self, seen: Tensor, seed: int) -> Tensor:
        """Minus the evidence lower bound, up to a constant."""
        self.context = self.encoder(seen)
        sde = ito.SDE.from_torchsde(self, torch.zeros(len(seen), 1), logqp=True)
        path, divergence = ito.solve(sde, STEPS, at="all", seed=2**33 + seed, backend="torch").unbind(1)
        return (0.5 * ((path - seen) / NOISE).square().sum(-1) + divergence[:, -1]).mean()


def main(iterations: int, logdir: Path) -> tuple[float, float]:
    """The loss on fresh series, before and after."""
    torch.manual_seed(0)  # for the first weights
    model, fresh = Latent(), series(512, iterations)
    optimiser, before = torch.optim.Adam(model.parameters(), 0.02), model.loss(fresh, iterations).item()
    with SummaryWriter(str(logdir)) as writer:
        for iteration in range(iterations):
            loss = model.loss(series(128, iteration), iteration)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            writer.add_scalar("loss", loss.item(), iteration)
    after = model.loss(fresh, iterations).item()
    print(f"The loss fell from {before:.1f} to {after:.1f}.\ntensorboard --logdir {logdir}")
    return before, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=300)
    parser.add_argument("--logdir", type=Path, default=Path("outputs/latent_sde"))
    main(**vars(parser.parse_args()))
