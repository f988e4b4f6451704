"""SDEs beside torchsde, diffrax and tuned JAX. Each contestant is first checked against the true price."""

import math
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import torch
import torchsde

import ito_noise as ito
from ito_noise import payoffs, sde
from scripts.benchmarks.jax_peers import on_all_cores
from scripts.benchmarks.problems import PATHS, Contestant, interleaved, markdown

# Undiscounted calls at the strike 100: tests/data/sde_values.json has the methods.
PRICES = {
    name: value * math.exp(0.05) for name, value in {"gbm": 10.4505836, "heston": 10.4596717, "asian": 5.76309}.items()
}
STARTS = {"gbm": [100.0], "heston": [100.0, 0.04], "asian": [100.0, 0.0]}
ASIAN = payoffs.OfPath(lambda y, mean: torch.relu(mean - 100), payoffs.Average())


def _drift(problem: str, y: list[Any]) -> list[Any]:
    return [0.05 * y[0], *([] if problem == "gbm" else [y[0] if problem == "asian" else 5 * (0.04 - y[1].clip(0))])]


def _kicks(problem: str, y: list[Any], dw: Any) -> list[Any]:
    if problem != "heston":
        return [0.2 * y[0] * dw[0], 0 * y[0]][: len(y)]
    root = y[1].clip(0) ** 0.5
    return [root * y[0] * dw[0], 0.25 * root * (-0.5 * dw[0] + 0.75**0.5 * dw[1])]


def _matrix(problem: str, xp: Any, y: list[Any]) -> Any:
    units = [(1.0, 0.0), (0.0, 1.0)][: 1 + (problem == "heston")]
    return xp.stack([xp.stack(_kicks(problem, y, unit), -1) for unit in units], -1)


def _price(problem: str, y: Any) -> float:
    return float((y[int(problem == "asian")] - 100).clip(0).mean())


def _ours(problem: str, n: int) -> Contestant:
    equation, payoff = (
        sde.heston() if problem == "heston" else sde.gbm(),
        ASIAN if problem == "asian" else payoffs.Call(100),
    )
    return Contestant(lambda seed: ito.expectation(equation, payoff, n, PATHS, seed=seed, backend="fused").value, n)


def _tuned_jax(problem: str, n: int) -> Contestant:
    def walk(key: Any, paths: int) -> Any:
        def step(y: Any, dw: Any) -> Any:
            return [x + a / n + b for x, a, b in zip(y, _drift(problem, y), _kicks(problem, y, dw), strict=True)], None

        def block(y: Any, start: Any) -> Any:
            dw = jax.random.normal(jax.random.fold_in(key, start), (64, 1 + (problem == "heston"), paths), jnp.float32)
            return jax.lax.scan(step, y, dw * n**-0.5)[0], None

        return jax.lax.scan(block, [jnp.full(paths, x, jnp.float32) for x in STARTS[problem]], jnp.arange(n // 64))[0]

    run = on_all_cores(walk, tuned=True)
    return Contestant(lambda seed: _price(problem, np.concatenate(run(seed), -1)), n)


def _diffrax(problem: str, n: int) -> Contestant:
    def one(key: Any) -> Any:
        noise = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct((1 + (problem == "heston"),), jnp.float32), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(_drift(problem, list(y)))),
            diffrax.ControlTerm(lambda t, y, _: lineax.MatrixLinearOperator(_matrix(problem, jnp, list(y))), noise),
        )
        start, end, step, y0 = (jnp.array(x, jnp.float32) for x in (0, 1, 1 / n, STARTS[problem]))
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), start, end, step, y0, max_steps=2 * n, adjoint=diffrax.ForwardMode()
        ).ys[0]

    run = on_all_cores(lambda key, paths: jax.vmap(one)(jax.random.split(key, paths)), tuned=True)
    return Contestant(lambda seed: _price(problem, np.concatenate(run(seed)).T), n)


def _torchsde(problem: str, n: int) -> Contestant:
    class Equation(torch.nn.Module):
        noise_type, sde_type = "general" if problem == "heston" else "scalar", "ito"

        def f(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
            return torch.stack(_drift(problem, list(y.T)), -1)

        def g(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
            return _matrix(problem, torch, list(y.T))

    def run(seed: int) -> float:
        noise = torchsde.BrownianInterval(0.0, 1.0, (PATHS, 1 + (problem == "heston")), dt=1 / n, entropy=seed)
        y0 = torch.tensor(STARTS[problem]).expand(PATHS, -1)
        return _price(
            problem, torchsde.sdeint(Equation(), y0, torch.tensor([0.0, 1.0]), noise, "euler", dt=1 / n)[-1].T
        )

    return Contestant(run, n)


class Neural(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.layers = torch.nn.Sequential(torch.nn.Linear(20, 64), torch.nn.Tanh(), torch.nn.Linear(64, 20))

    def f(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return self.layers(y)

    def g(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return torch.full_like(y, 0.3)


def training_step(solver: str, n: int, paths: int = 256) -> Callable[[int], float]:
    module, y0 = Neural(), torch.ones(paths, 20)

    def run(seed: int) -> float:
        if solver == "ours":
            end = ito.solve(ito.SDE.from_torchsde(module, y0), n, seed=seed)
        else:
            end = torchsde.sdeint(module, y0, torch.tensor([0.0, 1.0]), method="euler", dt=1 / n)[-1]
        (loss := end.square().mean()).backward()
        return loss.item()

    return run


def _peak(solver: str, n: int) -> float:
    code = (
        "import re; from scripts.benchmarks.equations import training_step as step\n"
        "peak = lambda: int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) / 1024\n"
        f"[step({solver!r}, 300, 4)(0) for _ in range(4)]\n"
        f"before = peak(); step({solver!r}, {n})(0); print(peak() - before)"
    )
    return float(subprocess.check_output([sys.executable, "-c", code], stderr=subprocess.DEVNULL).split()[-1])


def equations(options: Namespace) -> str:
    n, rows = 2**13 if options.quick else 2**15, []
    for problem, truth in PRICES.items():
        contestants = {
            "fused": _ours(problem, n),
            "JAX, tuned": _tuned_jax(problem, n // 2),
            "diffrax": _diffrax(problem, n // 16),
            "torchsde": _torchsde(problem, n // 64),
        }
        for name, each in contestants.items():
            if not abs((found := np.mean([each.run(seed) for seed in range(4)])) - truth) < 0.07 * truth:  # 4.5 errors
                raise SystemExit(f"{name} is wrong on {problem}: {found} where {truth} is true.")
        times = interleaved({name: each.run for name, each in contestants.items()}, options.rounds)
        fused, *others = (1e9 * times[name] / (PATHS * each.n) for name, each in contestants.items())
        rows.append([problem, fused, *others, *(each / fused for each in others)])
    header = ["ns a path-step", *contestants, *(f"× {name}" for name in list(contestants)[1:])]
    neural = []
    for n in (256, 2048):
        calls = {solver: training_step(solver, n) for solver in ("ours", "torchsde")}
        if not math.isclose(*(call(0) for call in calls.values()), rel_tol=0.05):
            raise SystemExit("The two solvers disagree on the neural SDE.")
        ours, theirs = interleaved(calls, options.rounds).values()
        neural.append([n, ours, theirs, theirs / ours, *(_peak(solver, n) for solver in calls)])
    titles = ["n", "ours, s", "torchsde, s", "ratio", "ours, MB", "torchsde, MB"]
    return f"{markdown([header, *rows])}\n\nA neural SDE, forward and backward:\n\n{markdown([titles, *neural])}"
