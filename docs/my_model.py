"""Code of your own for the command line: a population that grows toward a limit, a payoff, and an integrand."""

import torch
from torch import Tensor

import ito_noise as ito


def logistic(sigma: float = 0.2) -> ito.SDE:
    return ito.SDE(lambda t, y: y * (1 - y), lambda t, y: sigma * y, 0.5)


def below(y: Tensor, level: float = 0.5) -> Tensor:
    return y < level


def hedge(t: Tensor, w: Tensor, sigma: float = 0.2) -> Tensor:
    """The tutorial's integrand: the shares that hedge a call, times the diffusion of the stock."""
    stock = torch.exp(sigma * w - sigma**2 * t / 2)
    spread = sigma * torch.sqrt(1.25 - t)
    return torch.special.ndtr(stock.log() / spread + spread / 2) * sigma * stock
