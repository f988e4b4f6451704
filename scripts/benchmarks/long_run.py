"""The time to a stationary mean or a mean exit time, beside Euler's method in tuned JAX and BlackJAX's MALA.

The peers are tuned with the truth in hand, and that tuning is not timed. Euler's method gets the step whose bias is a
third of the tolerance, which makes its work least, and chains just long enough for the rest. MALA has no bias; it gets
the best of several steps, and chains just long enough. Both have a short burn-in.

The truths are quadratures of Boltzmann's law, moments of the gamma and Poisson laws, a transfer operator for the ring,
the balance of energy for Lorenz's system, and Dynkin's double integral for the time to escape.
"""

import math
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import ito_noise as ito
from ito_noise import sde
from ito_noise.payoffs import FirstPassage, OfPath
from scripts.benchmarks.problems import PATHS, interleaved, markdown
from scripts.benchmarks.targets import Target, unit

_BURN_IN = 16  # units of time
_CHUNK = 64  # steps whose normals are drawn at once
_QUANTILE = 1.96


def _ring() -> tuple[ito.SDE, Any]:
    def drift(t: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return 100 * (u.roll(1, -1) + u.roll(-1, -1) - 2 * u) + u - u**3

    return ito.SDE(drift, lambda t, u: 3.0, torch.zeros(64)), lambda u: u.square().mean(-1)


def _population() -> tuple[ito.SDE, Any]:
    jumps = [ito.Jumps(10.0, lambda t, y, z: 1.0), ito.Jumps(lambda t, y: y, lambda t, y, z: -1.0, bound=60)]
    return ito.SDE(lambda t, y: 0.0, lambda t, y: 0.0, 0.0, jumps=jumps), torch.square


def _escape() -> tuple[ito.SDE, Any]:
    well = ito.SDE(lambda t, y: y - y**3, lambda t, y: 0.6, -1.0, walls=ito.Walls(high=1))
    return well, OfPath(lambda y, when: when, FirstPassage(high=1))


TARGETS = {
    "double_well": Target(lambda: (sde.double_well(), torch.square), math.inf, 0.8934650, 1e-3, 1),
    "underdamped": Target(lambda: (sde.underdamped_langevin(), lambda x, v: x * x), math.inf, 0.8446908, 1e-3, 2),
    "ring": Target(_ring, math.inf, 0.6241781, 1e-2, 3),
    "energy_of_lorenz96": Target(
        lambda: (sde.lorenz96(), lambda x: 10 + (x * x - 8 * x).mean(-1)), math.inf, 10.125, 1e-3, 3
    ),
    "square_root": Target(lambda: (sde.cir(3.0, 2.0, 0.5, 2.0), torch.square), math.inf, 0.75, 3e-3, 2),
    "population": Target(_population, math.inf, 110, 1e-3, 2),
    "time_to_escape": Target(_escape, math.inf, 22.19191, 1e-2, 2),
}
# The start; and Euler's step from the state, its length and a normal. The payoff is the first component's square.
_FOR_EULER: dict[str, tuple[tuple[float, ...], Callable[..., tuple[Any, ...]]]] = {
    "double_well": ((3.0,), lambda h, z, x: (x + (x - x**3) * h + h**0.5 * z,)),
    "underdamped": ((1.0, 0.0), lambda h, z, x, v: (x + v * h, v + (x - x**3 - v) * h + 0.8 * h**0.5 * z)),
    "square_root": ((3.0,), lambda h, z, v: (v + 2 * (0.5 - v.clip(0)) * h + 2 * (v.clip(0) * h) ** 0.5 * z,)),
}
_TEMPERATURES = {"double_well": 0.5, "underdamped": 0.32}  # of the potential x⁴/4 − x²/2


def _chain_means(first: Callable[[int], Any], chunk: Callable[[Any, Any], Any], chunks: int, left_out: int) -> Any:
    """Compiles chains of so many chunks, and gives a function from a seed to each chain's mean."""
    import jax

    from scripts.benchmarks.jax_peers import on_all_cores

    def means(key: Any, paths: int) -> Any:
        def advance(carry: Any, place: Any) -> Any:
            state, mean = chunk(carry[0], jax.random.fold_in(key, place))
            return (state, carry[1] + mean * (place >= left_out)), None

        with jax.enable_x64(False):  # BlackJAX draws in the default precision.
            start = first(paths), jax.numpy.zeros(paths, "float32")
            return jax.lax.scan(advance, start, jax.numpy.arange(chunks + left_out))[0][1] / chunks

    run = on_all_cores(means, True)
    return lambda seed: np.concatenate(run(seed)).astype(float)


def _euler(name: str, n: int, length: float) -> Callable[[int], np.ndarray]:
    import jax

    start, step = _FOR_EULER[name]

    def chunk(state: Any, key: Any) -> Any:
        def advance(carry: Any, z: Any) -> Any:
            new = step(1 / n, z, *carry[0])
            return (new, carry[1] + new[0] * new[0]), None

        normals = jax.random.normal(key, (_CHUNK, len(state[0])), "float32")
        state, total = jax.lax.scan(advance, (state, 0 * state[0]), normals)[0]
        return state, total / _CHUNK

    def first(paths: int) -> Any:
        return tuple(jax.numpy.full(paths, x, "float32") for x in start)

    return _chain_means(first, chunk, math.ceil(n * length / _CHUNK), math.ceil(n * _BURN_IN / _CHUNK))


def _mala(name: str, step: float, steps: float) -> Callable[[int], np.ndarray]:
    import blackjax
    import jax

    sampler = blackjax.mala(lambda x: (x**2 / 2 - x**4 / 4) / _TEMPERATURES[name], step)

    def chunk(state: Any, key: Any) -> Any:
        def advance(state: Any, key: Any) -> Any:
            state = jax.vmap(sampler.step)(jax.random.split(key, len(state.position)), state)[0]
            return state, state.position**2

        state, squares = jax.lax.scan(advance, state, jax.random.split(key, _CHUNK))
        return state, squares.mean(0)

    def first(paths: int) -> Any:
        return jax.vmap(sampler.init)(jax.numpy.ones(paths, "float32"))

    return _chain_means(first, chunk, math.ceil(steps / _CHUNK), 1)


def _lengthening(means: np.ndarray, half_width: float) -> float:
    """Tells how many times longer these chains must be for that half-width."""
    return float((_QUANTILE * means.std() / half_width) ** 2 / PATHS)


def _tuned_euler(name: str, tolerance: float) -> tuple[Callable[[int], np.ndarray], str]:
    trial_n, trial_length = 32, 4096
    trial = _euler(name, trial_n, trial_length)(0)
    n = max(math.ceil(trial_n * abs(trial.mean() - TARGETS[name].truth) / (tolerance / 3)), trial_n)
    return _euler(name, n, trial_length * _lengthening(trial, 2 * tolerance / 3)), f"n = {n}"


def _tuned_mala(name: str, tolerance: float) -> Callable[[int], np.ndarray]:
    trial_steps = 1024
    needs = {x: _lengthening(_mala(name, x, trial_steps)(0), tolerance) for x in (0.05, 0.1, 0.15, 0.2, 0.3, 0.45)}
    best = min(needs, key=needs.__getitem__)
    return _mala(name, best, trial_steps * needs[best])


def long_run(options: Namespace) -> str:
    looser, second = 10 if options.quick else 1, unit()
    rows: list[list[Any]] = [["problem", "to", "ours, s", "units", "target", "JAX Euler ÷ ours", "MALA ÷ ours"]]
    for name, target in TARGETS.items():
        tolerance, remark = looser * target.rtol * target.truth, ""
        calls = {"ours": partial(lambda target, seed: target.answer(looser, seed=seed), target)}
        if name in _FOR_EULER:
            calls["euler"], remark = _tuned_euler(name, tolerance)
        if name in _TEMPERATURES:
            calls["mala"] = _tuned_mala(name, tolerance)
        for peer, call in calls.items():  # This compiles each, and checks its answer.
            found = call(options.rounds)
            value = found.value if peer == "ours" else found.mean()
            assert abs(value - target.truth) < 2 * tolerance, (name, peer, value)
        times = interleaved(calls, options.rounds)
        euler, mala = (f"{times[peer] / times['ours']:.3g}" if peer in times else "" for peer in ("euler", "mala"))
        accuracy, ours = f"{looser * target.rtol:.1%}", times["ours"]
        rows.append([name, accuracy, ours, ours / second, target.units, euler and f"{euler} ({remark})", mala])
    return f"{markdown(rows)}\n\nA unit is {second:.2g} s."
