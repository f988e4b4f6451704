"""Samplers whose drift is a network: the cost of a call, a Brownian path at any times, and a surrogate."""

import math
from argparse import Namespace
from functools import partial
from itertools import pairwise

import torch
import torchsde
from torch import Tensor, nn

import ito_noise as ito
from scripts.benchmarks.problems import interleaved, markdown

IMAGES = (16, 3, 32, 32)
FEATURES = 8  # of the state that the surrogate is tried on


def _beside_a_loop(n: int, rounds: int) -> list[object]:
    layers = [nn.Conv2d(3, 96, 3, padding=1), nn.SiLU(), nn.Conv2d(96, 96, 3, padding=1), nn.SiLU()]
    network, rows = nn.Sequential(*layers, nn.Conv2d(96, 3, 3, padding=1)), []

    def drift(t: Tensor | float, x: Tensor) -> Tensor:
        return x + t * network(x)

    def by_hand(seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        x = torch.randn(IMAGES, generator=generator)
        for i in range(n):
            x = x - drift(1 - i / n, x) / n + torch.randn(IMAGES, generator=generator) / math.sqrt(n)
        return x

    def ours(seed: int) -> Tensor:
        sde = ito.SDE(drift, lambda t, x: 1.0, ito.RandomStart(lambda z: z, IMAGES[1:]), t0=1.0)
        return ito.solve(sde, n, IMAGES[0], T=0.0, seed=seed)

    with network.register_forward_pre_hook(lambda _, given: rows.append(len(given[0]) * (type(given[0]) is Tensor))):
        ours(0)
    times = interleaved({"ours": ours, "peer": by_hand}, rounds)
    name = f"{n} steps of 16 images, with {sum(rows) / (n * IMAGES[0]):.3f} times the rows"
    return [name, "the same loop by hand", times["ours"], times["peer"], times["peer"] / times["ours"]]


def _beside_a_tree(n: int, rounds: int) -> list[object]:
    levels = (torch.linspace(80 ** (1 / 7), 0.002 ** (1 / 7), n + 1) ** 7).tolist()  # of Karras and others (2022)

    def ours(seed: int) -> list[Tensor]:
        path = ito.BrownianPath(IMAGES, seed)
        return [path(b, a) for a, b in pairwise(levels)]

    def tree(seed: int) -> list[Tensor]:
        path = torchsde.BrownianTree(levels[-1], torch.zeros(IMAGES), levels[0], entropy=seed)
        return [path(b, a) for a, b in pairwise(levels)]

    ours(0)
    times = interleaved({"ours": ours, "peer": tree}, rounds)
    name = f"{n} increments of a `BrownianPath` for 16 images"
    return [name, "torchsde's `BrownianTree`", times["ours"], times["peer"], times["peer"] / times["ours"]]


def _network(width: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(FEATURES, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, FEATURES)
    )


@torch.enable_grad()
def _distilled(teacher: nn.Module, iterations: int) -> nn.Module:
    student = _network(64)
    optimiser = torch.optim.Adam(student.parameters(), 3e-3)
    for _ in range(iterations):
        x = torch.randn(256, FEATURES)
        optimiser.zero_grad()
        (student(x) - teacher(x).detach()).square().mean().backward()
        optimiser.step()
    return student


def _with_surrogates(rtol: float, iterations: int, rounds: int) -> list[list[object]]:
    def equation(network: nn.Module, pull: float = 1.0) -> ito.SDE:
        return ito.SDE(lambda t, x: 4 * network(x) - pull * x, lambda t, x: 1.0, torch.zeros(FEATURES))

    def answer(surrogate: ito.SDE | None, seed: int) -> ito.Estimate:
        keywords = {"n": 16, "rtol": rtol, "seed": seed, "sampler": "random", "surrogate": surrogate}
        return ito.expectation(equation(teacher), lambda x: x[:, 0].square(), **keywords)

    teacher = _network(512)
    student = _distilled(teacher, iterations)
    surrogates = {"none": None, "a distilled": equation(student), "a useless": equation(student, pull=8)}
    plain, *others = (answer(each, 0) for each in surrogates.values())
    if any(abs(each.value - plain.value) > 2 * (plain.high - plain.low) for each in others):
        raise SystemExit(f"The answers differ: {[plain, *others]}.")
    times = interleaved({name: partial(answer, each) for name, each in surrogates.items()}, rounds)
    alone = times.pop("none")
    return [[f"a mean with {name} surrogate", "none", own, alone, alone / own] for name, own in times.items()]


@torch.no_grad()
def samplers(options: Namespace) -> str:
    n, rtol, iterations = (4, 0.1, 20) if options.quick else (50, 0.02, 500)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        rows = [
            _beside_a_loop(n, options.rounds),
            _beside_a_tree(n, options.rounds),
            *_with_surrogates(rtol, iterations, options.rounds),
        ]
    return markdown([["task", "peer", "ours, s", "peer, s", "times as fast"], *rows])
