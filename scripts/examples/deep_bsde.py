"""A Hamilton–Jacobi–Bellman equation in 100 dimensions, solved as a backward SDE whose control Z is a network.

u_t + Δu − |∇u|² = 0 with u(1, x) = g(x) = log((1 + |x|²) / 2). Along X = √2 W the value Y = u(t, X) obeys
dY = ½ |Z|² dt + Z · dW, and must end at g(X). Training finds Y(0) = u(0, 0), which is −log E exp(−g(X(1))) = 4.590.
A network that learnt nothing would give E g(X(1)) = 4.600.
"""

import math
from pathlib import Path

import torch
from scipy import stats
from torch.utils.tensorboard import SummaryWriter

import ito_noise as ito

STEPS, PATHS = 20, 128


def main(iterations: int = 1200, folder: Path = Path("outputs/deep_bsde"), d: int = 100) -> tuple[float, float]:
    """The value that was learnt, and the true one."""
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(d + 1, 110), torch.nn.Tanh(), torch.nn.Linear(110, d))
    start = torch.tensor(math.log(d), requires_grad=True)

    def control(t: torch.Tensor, w: torch.Tensor) -> torch.Tensor:
        return layers(torch.cat([t[..., None], w], -1) / 3) * 20 / d  # scaled so that the weights stay near their start

    wiener, gains = ito.SDE(lambda t, y: 0, lambda t, y: 1, torch.zeros(d)), ito.Integrand(control, dimension=d)
    optimiser = torch.optim.Adam([{"params": layers.parameters(), "lr": 3e-3}, {"params": [start], "lr": 0.03}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    times = (torch.arange(STEPS) / STEPS).expand(PATHS, -1)
    with SummaryWriter(str(folder)) as writer:
        for seed in range(iterations):  # one seed is one set of paths, in both calls
            w = ito.solve(wiener, STEPS, PATHS, at="all", seed=seed, backend="torch").mT
            cost = control(times, w[:, :-1]).square().sum((1, 2)) / (2 * STEPS)
            end = start + cost + ito.integrate(gains, STEPS, PATHS, seed=seed, backend="torch")
            loss = (end - torch.log(0.5 + w[:, -1].square().sum(-1))).square().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            writer.add_scalar("loss", loss.item(), seed)
            writer.add_scalar("value", start.item(), seed)
    return start.item(), -math.log(stats.chi2(d).expect(lambda square: 1 / (0.5 + square)))


if __name__ == "__main__":
    print("u(0, 0) is {:.4f}; the true value is {:.4f}.".format(*main()))
