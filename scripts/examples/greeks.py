"""Delta, vega and gamma of a call and of a digital, each with its interval, beside Black–Scholes.

Autograd alone gives zero for the digital's Greeks and for the call's gamma. `sensitivity` is right across the jump
and the kink.
"""

import argparse

import torch
from torch import Tensor
from torch.special import ndtr

import ito_noise as ito

STRIKE = 1.0


def digital_price(s0: Tensor, sigma: Tensor) -> Tensor:
    return ndtr(torch.log(s0 / STRIKE) / sigma - sigma / 2)


def call_price(s0: Tensor, sigma: Tensor) -> Tensor:
    return s0 * ndtr(torch.log(s0 / STRIKE) / sigma + sigma / 2) - STRIKE * digital_price(s0, sigma)


def main(rtol: float) -> dict[str, tuple[ito.Estimate, float]]:
    """For each Greek the estimate and the true value."""
    s0, sigma = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.0, 0.2))
    stock, rows = ito.SDE(lambda t, s: 0, lambda t, s: sigma * s, s0), {}
    contracts = {"call": (ito.payoffs.Call(STRIKE), call_price), "digital": (lambda s: s > STRIKE, digital_price)}
    for name, (payoff, price) in contracts.items():
        delta, vega = ito.sensitivity(stock, payoff, (s0, sigma), rtol=rtol)
        gamma = ito.sensitivity(stock, payoff, s0, order=2, rtol=rtol)

        truths = [*torch.autograd.grad(price(s0, sigma), (s0, sigma), create_graph=True)]
        truths += torch.autograd.grad(truths[0], s0)
        for greek, found, truth in zip(("delta", "vega", "gamma"), (delta, vega, gamma), truths, strict=True):
            rows[f"{name} {greek}"] = found, truth.item()
            print(
                f"{name:>7} {greek:<5} {found.value:8.5f} ± {found.high - found.value:.5f}   true {truth.item():8.5f}"
            )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rtol", type=float, default=0.002)
    main(**vars(parser.parse_args()))
