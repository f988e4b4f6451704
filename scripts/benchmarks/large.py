"""Euler's steps of large systems, beside tuned JAX and the same loop in torch by hand.

Each drift is written once, on `xp`, which is torch or jax.numpy. Every contestant is first checked against ours.
"""

import math
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import torch

import ito_noise as ito
from ito_noise import noise
from scripts.benchmarks import jax_peers, targets  # noqa: F401  (the first sets JAX up)
from scripts.benchmarks.problems import interleaved, markdown, seconds

Array = TypeVar("Array", torch.Tensor, jax.Array)
BFLOAT16 = {"noise_sum": noise.Rounding("bfloat16"), "noise_drift": noise.Rounding("bfloat16")}
CHUNKS = (1, 10)  # steps whose normals JAX draws at once; the faster counts
PEERS = ("JAX, tuned", "torch by hand")


def lorenz96(xp: ModuleType, x: Array) -> Array:
    return (xp.roll(x, -1, -1) - xp.roll(x, 2, -1)) * xp.roll(x, 1, -1) - x + 8


def kuramoto(xp: ModuleType, x: Array, pace: np.ndarray) -> Array:
    sin, cos = xp.sin(x), xp.cos(x)
    return xp.asarray(pace) + 2 * (sin.mean(-1, keepdims=True) * cos - cos.mean(-1, keepdims=True) * sin)


def well(xp: ModuleType, x: Array) -> Array:
    return x - x**3


def field(xp: ModuleType, u: Array) -> Array:
    return sum(xp.roll(u, 1, axis) + xp.roll(u, -1, axis) - 2 * u for axis in (-1, -2)) + well(xp, u)


def dense(xp: ModuleType, x: Array, matrix: np.ndarray) -> Array:
    return xp.tanh(x @ xp.asarray(matrix)) - x


def spectral(xp: ModuleType, u: Array, symbol: np.ndarray) -> Array:
    return xp.fft.irfft(xp.asarray(symbol) * xp.fft.rfft(u)) + well(xp, u)


class System(NamedTuple):
    drift: Callable[[ModuleType, Array], Array]
    sigma: float
    start: np.ndarray
    paths: int
    units: float | None  # allowed for 10⁹ steps of one component; None where torch computes a part of the drift
    in_bfloat16: bool = False


def _systems() -> dict[str, System]:
    def waves(size: int) -> np.ndarray:
        return 8 + np.sin(np.arange(size))

    pace, symbol = np.linspace(-1, 1, 1000, dtype=np.float32), -np.arange(513, dtype=np.float32) / 8
    matrix = (np.random.default_rng(0).normal(size=(256, 256)) / 16).astype(np.float32)
    return {
        "Lorenz-96, 40": System(lorenz96, 0.5, waves(40), 4096, 2),
        "Lorenz-96, 4,000": System(lorenz96, 0.5, waves(4000), 64, 2),
        "Lorenz-96, 100,000": System(lorenz96, 0.5, waves(100_000), 1, 3),
        "Kuramoto, 1,000": System(partial(kuramoto, pace=pace), 0.5, np.linspace(0, 3, 1000), 256, 3),
        "a field, 64 × 64": System(field, 0.5, np.zeros((64, 64)), 64, 2.5),
        "Langevin in bfloat16, 1,000": System(well, 1.0, np.zeros(1000), 256, 2.5, in_bfloat16=True),
        "a dense matrix, 256": System(partial(dense, matrix=matrix), 0.5, np.zeros(256), 512, None),
        "an FFT, 1,024": System(partial(spectral, symbol=symbol), 0.5, np.zeros(1024), 128, None),
    }


def _ours(system: System, n: int) -> Callable[[int], np.ndarray]:
    start = torch.tensor(system.start[None], dtype=torch.float32)
    sde = ito.SDE(lambda t, y: system.drift(torch, y), lambda t, y: system.sigma, start)
    return lambda seed: ito.solve(sde, n, system.paths, seed=seed, **BFLOAT16 if system.in_bfloat16 else {}).numpy()


def _by_hand(system: System, n: int) -> Callable[[int], np.ndarray]:
    def stored(x: torch.Tensor) -> torch.Tensor:
        return x.bfloat16().float() if system.in_bfloat16 else x

    def run(seed: int) -> np.ndarray:
        generator = torch.Generator().manual_seed(seed)
        y = torch.tensor(system.start, dtype=torch.float32).expand(system.paths, *system.start.shape).clone()
        normals = torch.empty_like(y)
        for _ in range(n):
            y.add_(stored(system.drift(torch, y)), alpha=1 / n)
            y = stored(y.add_(normals.normal_(generator=generator), alpha=system.sigma / math.sqrt(n)))
        return y.numpy()

    return run


def _in_jax(system: System, n: int, chunk: int) -> Callable[[int], np.ndarray]:
    """It is tuned as `jax_peers` describes. XLA spreads a single path over the cores by itself."""

    def stored(x: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(x, 8, 7) if system.in_bfloat16 else x

    def walk(key: jax.Array, paths: int) -> jax.Array:
        def step(y: jax.Array, z: jax.Array) -> tuple[jax.Array, None]:
            return stored(y + stored(system.drift(jnp, y)) / n + system.sigma / math.sqrt(n) * z), None

        def steps(y: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            normals = jax.random.normal(jax.random.fold_in(key, first), (chunk, *y.shape), jnp.float32)
            return jax.lax.scan(step, y, normals)[0], None

        start = jnp.broadcast_to(jnp.asarray(system.start, jnp.float32), (paths, *system.start.shape))
        return jax.lax.scan(steps, start, jnp.arange(n // chunk))[0]

    jitted = jax.jit(walk, static_argnums=1, compiler_options={"xla_cpu_prefer_vector_width": 512})
    shares = [len(each) for each in np.array_split(range(system.paths), min(torch.get_num_threads(), system.paths))]
    pool = ThreadPoolExecutor(len(shares))

    def one(seed: int, share: int) -> np.ndarray:
        with jax.threefry_partitionable(False):
            return jax.device_get(jitted(jax.random.key(seed * len(shares) + share), shares[share]))

    return lambda seed: np.concatenate(list(pool.map(partial(one, seed), range(len(shares)))))


def large(options: Namespace) -> str:
    n, unit, rows = 20 if options.quick else 500, targets.unit(), []
    for name, system in _systems().items():
        ours = _ours(system, n)
        first = seconds(ours, 0)
        calls = {"ours": ours, PEERS[1]: _by_hand(system, n), **{size: _in_jax(system, n, size) for size in CHUNKS}}
        squares = (ours(0) ** 2).reshape(system.paths, -1).mean(-1)
        expected = squares.mean()
        allowed_gap = 0.02 * expected + 5 * squares.std() * math.sqrt(2 / system.paths)
        for peer, call in calls.items():
            if not options.quick and not abs((found := np.mean(call(1) ** 2)) - expected) < allowed_gap:
                raise SystemExit(f"{peer} differs on {name}: the mean square is {found}, and ours is {expected}.")
        times = interleaved(calls, options.rounds)
        times[PEERS[0]] = min(times[size] for size in CHUNKS)
        own, *others = (times[each] * 1e9 / (n * system.start.size * system.paths) / unit for each in ("ours", *PEERS))
        allowed = "" if system.units is None else str(system.units)
        rows.append([name, f"{system.paths:,}", own, allowed, *others, min(others) / own, first - times["ours"]])
    header = ["system, components", "paths", "ours", "target", *PEERS, "× the faster", "more for the first call, s"]
    return f"The time for 10⁹ steps of one component, in units of {unit:.2f} s:\n\n{markdown([header, *rows])}"
