"""Our two back ends beside every peer, and a whole study beside JAX."""

import math
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import seaborn
import torch
from matplotlib.figure import Figure

import ito_noise as ito
from ito_noise.analysis.curves.study import Study, measure
from ito_noise.model.noises import Noises
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import meshes
from scripts.benchmarks import jax_peers, numba_peer, torch_peers
from scripts.benchmarks.problems import (
    INTEGRANDS,
    PATHS,
    Contestant,
    check,
    interleaved,
    markdown,
    put_sensitivities,
    seconds,
)


def _contestants(problem: str, n: int, dtype: str) -> dict[str, Contestant]:
    real = getattr(torch, dtype)

    def ours(backend: str, n: int) -> Contestant:
        return Contestant(
            lambda seed: ito.integrate(INTEGRANDS[problem], n, PATHS, seed=seed, dtype=real, backend=backend), n
        )

    return {
        "fused": ours("fused", n),
        "torch back end": ours("torch", n // 8),
        "JAX, tuned": jax_peers.scan(problem, n, dtype, tuned=True),
        "JAX": jax_peers.scan(problem, n // 8, dtype, tuned=False),
        "eager, chunks": torch_peers.eager(problem, n // 8, real, chunk=128),
        "eager, whole": torch_peers.eager(problem, n // 16, real, chunk=n // 16),
        "Numba": numba_peer.plain(problem, n // 16, dtype),
        "torchsde": torch_peers.euler(problem, n // 128, real),
    }


def peers(options: Namespace) -> str:
    """Nanoseconds a path-step. The slower contestants get fewer steps, which does not raise their cost a step."""
    n, rows, compiles, names = 2**12 if options.quick else 2**16, [], [], []
    for dtype in options.dtypes:
        for problem in options.problems:
            print(f"Timing {problem} in {dtype}", file=sys.stderr, flush=True)
            contestants, first = _contestants(problem, n, dtype), {}
            for name, each in contestants.items():
                answer: list[Any] = []
                first[name] = seconds(lambda each=each, answer=answer: answer.append(each.run(0)))
                check(name, problem, each.n, np.asarray(answer[0]))
            times = interleaved({name: each.run for name, each in contestants.items()}, options.rounds)
            cost = {name: 1e9 * times[name] / (PATHS * each.n) for name, each in contestants.items()}
            names, fused = list(cost), cost["fused"]
            ratios = [
                min(cost[name] for name in names[2:]) / fused,
                cost["JAX"] / fused,
                cost["eager, chunks"] / fused,
            ]
            rows.append([problem, dtype, *cost.values(), *ratios])
            compiles.append(
                [
                    problem,
                    dtype,
                    *(max(first[name] - times[name], 0.0) for name in ("fused", "JAX, tuned", "Numba")),
                ]
            )
    header = ["problem", "dtype", *names, "× fastest peer", "× JAX", "× eager, chunks"]
    _chart(pandas.DataFrame(rows, columns=header), names, options.output / "speed.png")
    compiled = markdown([["problem", "dtype", "fused", "JAX", "Numba"], *compiles])
    return (
        f"ns a path-step, {PATHS} paths, n = {n}, median of {options.rounds}:\n\n{markdown([header, *rows])}\n\n"
        f"Seconds to compile, from an empty cache:\n\n{compiled}"
    )


def _chart(table: pandas.DataFrame, names: list[str], path: Path) -> None:
    dtypes = table.groupby("dtype")
    with seaborn.axes_style("whitegrid"):
        figure = Figure(figsize=(10, 3 * len(dtypes)), layout="constrained")
        for place, (dtype, part) in enumerate(dtypes):
            axes = figure.add_subplot(len(dtypes), 1, place + 1)
            seaborn.barplot(
                part.melt("problem", names),
                x="problem",
                y="value",
                hue="variable",
                palette="colorblind",
                ax=axes,
                legend=place == 0,
            )
            axes.set(yscale="log", xlabel="", ylabel="ns a path-step (less is faster)", title=dtype)
        seaborn.move_legend(figure.axes[0], "upper left", bbox_to_anchor=(1, 1), title=None, frameon=False)
        figure.savefig(path, dpi=110)


def study(options: Namespace) -> str:
    """The default run: the put, every n, four noise levels, a reference 1000 times finer."""
    steps, deltas = [2**k for k in range(2, 7 if options.quick else 13)], [0, 1e-3, 1e-2, 1e-1]

    def ours(seed: int) -> np.ndarray:
        settings = Settings.from_keywords(PATHS, 0, seed, torch.float32, "cpu", "fused")
        noises = [
            Noises.from_arguments(ito.noise.Relative(d), ito.noise.Relative(d), T=1, paths=settings.paths)
            for d in deltas
        ]
        results = measure(
            Study.from_arguments(INTEGRANDS["put"], meshes(steps, 1, None, 1), settings, refine=1000), noises
        )
        return np.array([result.curve.error for result in results])

    calls = {"fused": ours, "JAX, tuned": jax_peers.study(steps, deltas, 1000)}
    for name, call in calls.items():  # the true errors at n = 4, 16 and 64, by the Itô isometry
        if not np.allclose(call(0)[0, 0:5:2], [2.27204, 1.16895, 0.59037], rtol=0.15):
            raise SystemExit(f"{name} has the study wrong.")
    times = interleaved(calls, 1)
    rows = [[name, time, time / times["fused"]] for name, time in times.items()]
    return f"A whole study, n up to {steps[-1]}, float32:\n\n" + markdown([["", "seconds", "ratio"], *rows])


def rounding(options: Namespace) -> str:
    """The time with both X and W rounded, as a multiple of the time without."""
    n, rows = 2**12 if options.quick else 2**17, []
    stored = {"none": None, **{name: ito.noise.Rounding(name) for name in ("bfloat16", "float8_e4m3fn")}}
    stored["bfloat16, stochastic"] = ito.noise.Rounding("bfloat16", mode="stochastic")
    for problem in options.problems:
        run = partial(ito.integrate, INTEGRANDS[problem], n, PATHS)
        calls = {name: lambda seed, x=x, run=run: run(seed=seed, noise_x=x, noise_w=x) for name, x in stored.items()}
        for call in calls.values():
            call(0)
        plain, *others = interleaved(calls, options.rounds).values()
        rows.append([problem, *(each / plain for each in others)])
    return markdown([["problem", *list(stored)[1:]], *rows])


def gradients(options: Namespace) -> str:
    """E A_n² for the put, alone and with its derivatives in the strike and σ."""
    n = 2**11 if options.quick else 2**15

    def ours(wanted: bool, seed: int) -> np.ndarray:
        strike, sigma = (torch.tensor(x, requires_grad=wanted) for x in (9.0, 1.0))
        value = ito.expectation(ito.integrands.Put(strike, sigma), torch.square, n, PATHS, seed=seed).value
        return np.array([value.item(), *torch.autograd.grad(value, (strike, sigma))] if wanted else [value])

    calls = {
        "fused, value": partial(ours, False),
        "fused, with two sensitivities": partial(ours, True),
        "JAX, value": jax_peers.put_moment(n, None),
        "`jax.grad`": jax_peers.put_moment(n, "grad"),
        "`jax.jacfwd`": jax_peers.put_moment(n, "jacfwd"),
    }
    for name, call in calls.items():
        found = np.array([call(seed) for seed in range(8)])
        if (abs(found.mean(0) - put_sensitivities(n)[: found.shape[1]]) > 6 * found.std(0) / 7**0.5).any():
            raise SystemExit(f"{name} is wrong: {found.mean(0)} where {put_sensitivities(n)} is true.")
    times = interleaved(calls, options.rounds)
    rows = [[name, 1e9 * time / (n * PATHS), time / times["fused, value"]] for name, time in times.items()]
    return markdown([["", "ns a path-step", "× fused value"], *rows])


def parameters(options: Namespace) -> str:
    """A call with a volatility for each of 50 periods: its value, and its derivatives in all 50."""
    periods, rate = 50, 0.05
    sigma = (0.2 + 0.1 * torch.arange(periods).sin()).requires_grad_()
    equation = ito.SDE(
        lambda t, s: rate * s, lambda t, s: sigma[(t * periods).long().clamp(max=periods - 1)] * s, 100.0
    )
    call = ito.payoffs.Call(100.0)

    # The formula of Black and Scholes holds with the root mean square of the volatilities.
    overall = sigma.square().mean().sqrt()
    d1 = rate / overall + overall / 2
    mean_payoff = 100 * (math.exp(rate) * torch.special.ndtr(d1) - torch.special.ndtr(d1 - overall))
    (vegas,) = torch.autograd.grad(mean_payoff, sigma)

    rows = []
    for name, how in {"`rtol=0.02`": {"rtol": 0.02}, "`n=100, paths=100_000`": {"n": 100, "paths": 100_000}}.items():
        calls = {
            "value": torch.no_grad()(lambda seed, how=how: ito.expectation(equation, call, seed=seed, **how)),
            "derivatives": lambda seed, how=how: ito.sensitivity(equation, call, sigma, seed=seed, **how),
        }
        calls["value"](0)
        found = calls["derivatives"](0)
        if ((found.value - vegas).abs() > 3 * (found.high - found.value) + 0.02 * vegas).any():
            raise SystemExit(f"With {name} the derivatives are {found.value}, where {vegas} is true.")
        value, derivatives = interleaved(calls, options.rounds).values()
        rows.append([name, value, derivatives, derivatives / value])
    return markdown([["", "value, s", "50 derivatives, s", "ratio"], *rows])


def gpu(options: Namespace) -> str:
    """The paper's figure of speed-up against n, for the put."""
    if not torch.cuda.is_available():
        return "No CUDA device here, so no GPU speed-up was measured."
    rows = []
    for n in (2**k for k in range(8, 15 if options.quick else 23, 2)):
        calls = {
            device: lambda seed, n=n, device=device: ito.integrate(
                INTEGRANDS["put"], n, PATHS, seed=seed, device=device, backend="fused"
            ).cpu()
            for device in ("cpu", "cuda")
        }
        for device, call in calls.items():
            check(device, "put", min(n, 2**14), call(0).numpy())
        times = interleaved(calls, options.rounds)
        rows.append([n, times["cpu"], times["cuda"], times["cpu"] / times["cuda"]])
    with seaborn.axes_style("whitegrid"):
        axes = (figure := Figure(figsize=(6, 4), layout="constrained")).add_subplot()
        axes.semilogx([row[0] for row in rows], [row[3] for row in rows], "o-", base=2)
        axes.set(xlabel="steps  $n$", ylabel="CPU time / GPU time", title=torch.cuda.get_device_name())
        figure.savefig(options.output / "speedup.png", dpi=130)
    return f"{torch.cuda.get_device_name()}:\n\n" + markdown([["n", "CPU, s", "GPU, s", "speed-up"], *rows])
