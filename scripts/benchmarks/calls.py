"""Small calls beside the same lines of plain torch, and a delta hedge beside tuned JAX."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

import ito_noise as ito
from scripts.benchmarks import jax_peers
from scripts.benchmarks.problems import PATHS, interleaved, markdown


def _by_hand(f: Callable[..., torch.Tensor], n: int, paths: int, *d: int) -> torch.Tensor:
    dw = torch.randn(paths, n, *d) * n**-0.5
    w = dw.cumsum(1) - dw
    t = (torch.arange(n) / n).expand(paths, n)
    return (f(t, w) * dw).flatten(1).sum(1)


def _repeated(call: Callable[[], torch.Tensor], times: int, seed: int) -> None:
    for _ in range(times):
        if (result := call()).requires_grad:
            result.square().mean().backward()


def _hedge(xp: Any, ndtr: Any, t: Any, w: Any, other: Any = None) -> Any:
    spread = 0.2 * xp.sqrt(1.25 - t)
    return ndtr((0.2 * w - 0.02 * t) / spread + spread / 2) * 0.2 * xp.exp(0.2 * w - 0.02 * t)


def calls(options: Namespace) -> str:
    small = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    large = torch.nn.Sequential(torch.nn.Linear(101, 110), torch.nn.ReLU(), torch.nn.Linear(110, 100))
    cases = {
        "sin(w) t": (lambda t, w: torch.sin(w) * t, 64, 256, (), 300),
        "a small network's training step": (lambda t, w: small(torch.stack([t, w], -1)).squeeze(-1), 32, 512, (), 40),
        "a deep-BSDE step": (lambda t, w: large(torch.cat([t[..., None], w], -1)), 20, 256, (100,), 10),
    }
    rows = []
    for name, (f, n, paths, d, times) in cases.items():
        ours = partial(ito.integrate, ito.Integrand(f, dimension=d[0]) if d else f, n, paths)
        pair = {
            who: partial(_repeated, call, times)
            for who, call in (("ours", ours), ("torch", partial(_by_hand, f, n, paths, *d)))
        }
        interleaved(pair, 1)
        mine, theirs = interleaved(pair, options.rounds).values()
        rows.append([name, 1e3 * mine / times, 1e3 * theirs / times, mine / theirs])
    n = 2**13
    walk = partial(jax_peers.walk, partial(_hedge, jnp, jax.scipy.special.ndtr), "hedge", n, 64, jnp.float32)
    peer = jax_peers.on_all_cores(lambda key, paths: walk(key, paths)[0], tuned=True)
    hedges = {
        "fused": lambda seed: ito.integrate(
            partial(_hedge, torch, torch.special.ndtr), n, PATHS, seed=seed, backend="fused"
        ).numpy(),
        "JAX": lambda seed: np.concatenate(peer(seed)),
    }
    if not np.isclose(*(run(0).std() for run in hedges.values()), rtol=0.12):
        raise SystemExit("The two hedges have different laws.")
    fused, tuned = interleaved(hedges, options.rounds).values()
    table = markdown([["call", "ours, ms", "torch, ms", "ours / torch"], *rows])
    return f"{table}\n\nA Black–Scholes delta hedge is {tuned / fused:.3g} times as fast as tuned JAX."
