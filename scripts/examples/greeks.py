"""Delta and vega of a call by autograd, beside Black–Scholes.

The price at T is s0 + ∫ σ S dW, so the call is a payoff of an Itô integral, and its Greeks are gradients.
"""

import argparse

import torch
from torch import Tensor

import ito_noise as ito

STRIKE = 1.0


def black_scholes(s0: Tensor, sigma: Tensor) -> Tensor:
    d = torch.log(s0 / STRIKE) / sigma + sigma / 2
    return s0 * torch.special.ndtr(d) - STRIKE * torch.special.ndtr(d - sigma)


def simulated(s0: Tensor, sigma: Tensor, n: int, paths: int, seed: int) -> Tensor:
    def integrand(t: Tensor, w: Tensor) -> Tensor:
        return sigma * s0 * torch.exp(sigma * w - sigma**2 * t / 2)

    return ito.expectation(integrand, ito.payoffs.Call(STRIKE - s0), n, paths, seed=seed).value


def main(n: int, paths: int, repeats: int = 16) -> dict[str, tuple[float, float, float]]:
    """For each quantity the estimate, its standard error and the true value."""
    inputs = [torch.tensor(x, requires_grad=True) for x in (1.0, 0.2)]

    def with_greeks(price: Tensor) -> Tensor:
        return torch.stack([price.detach(), *torch.autograd.grad(price, inputs)])

    runs = torch.stack([with_greeks(simulated(*inputs, n, paths // repeats, seed)) for seed in range(repeats)])
    columns = torch.stack([runs.mean(0), runs.std(0) / repeats**0.5, with_greeks(black_scholes(*inputs))], -1)
    rows = dict(zip(("price", "delta", "vega"), map(tuple, columns.tolist()), strict=True))
    for name, (value, error, truth) in rows.items():
        print(f"{name:>5}: {value:.5f} ± {error:.5f} (standard error)   Black–Scholes {truth:.5f}")
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=512)
    parser.add_argument("--paths", type=int, default=2**21)
    main(**vars(parser.parse_args()))
