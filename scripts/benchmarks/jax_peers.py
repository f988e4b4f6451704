"""JAX: `jit` of nested `scan`, with normals drawn a chunk of steps at a time.

`tuned` adds what made it faster in our trials on a CPU: a thread for each share of the paths, the older layout
of Threefry, and the widest vectors. Its `rbg` generators and unrolling the scan made it slower.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

from scripts.benchmarks.problems import JUMPS, PATHS, TWO_WIENERS, Contestant, x_of

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
_THREADS = torch.get_num_threads()
_POOL = ThreadPoolExecutor(_THREADS)


def on_all_cores(function: Callable[[Any, int], Any], tuned: bool) -> Callable[[int], list[Any]]:
    """function(key, paths), compiled, on each share of the paths."""
    shares = [len(share) for share in np.array_split(range(PATHS), _THREADS if tuned else 1)]
    jitted = jax.jit(
        function, static_argnums=1, compiler_options={"xla_cpu_prefer_vector_width": 512} if tuned else None
    )

    def one(seed: int, share: int) -> Any:
        with jax.threefry_partitionable(not tuned):
            return jax.device_get(jitted(jax.random.key(seed * len(shares) + share), shares[share]))

    return lambda seed: list(_POOL.map(partial(one, seed), range(len(shares))))


def walk(
    x: Callable[..., Any], problem: str, n: int, chunk: int, dtype: Any, key: Any, paths: int, every: int = 0
) -> Any:
    """The integrals; and W after every so many chunks, if asked."""
    key, jump_key = jax.random.split(key)
    jump_steps = (jax.random.exponential(jump_key, (JUMPS, paths), dtype).cumsum(0) * (n / 5)).astype(jnp.int32)

    def step(carry: Any, inputs: Any) -> Any:
        (w, other, total), (t, dw, other_step) = carry, inputs
        return (w + dw, other if other_step is None else other + other_step, total + x(t, w, other) * dw), None

    def block(carry: Any, start: Any) -> Any:
        steps = (
            jax.random.normal(jax.random.fold_in(key, start), (1 + (problem in TWO_WIENERS), chunk, paths), dtype)
            * n**-0.5
        )
        other_steps = steps[1] if problem in TWO_WIENERS else None
        if problem == "poisson_exp":  # jumps are drawn ahead, and only placed here
            place = jnp.where(jump_steps >= start, jump_steps - start, chunk)
            other_steps = jnp.zeros((chunk, paths), dtype).at[place, jnp.arange(paths)].add(1, mode="drop")
        return jax.lax.scan(step, carry, ((start + jnp.arange(chunk)).astype(dtype) / n, steps[0], other_steps))[
            0
        ], None

    def blocks(carry: Any, starts: Any) -> Any:
        carry = jax.lax.scan(block, carry, starts)[0]
        return carry, carry[0]

    zeros, starts = (jnp.zeros(paths, dtype),) * 3, jnp.arange(0, n, chunk, dtype=jnp.int32)
    carry, nodes = (
        jax.lax.scan(blocks, zeros, starts.reshape(-1, every)) if every else jax.lax.scan(block, zeros, starts)
    )
    return carry[2], nodes


def scan(problem: str, n: int, dtype: str, tuned: bool) -> Contestant:
    one = partial(walk, partial(x_of, problem, jnp), problem, n, 64 if tuned else 128, getattr(jnp, dtype))
    run = on_all_cores(lambda key, paths: one(key, paths)[0], tuned)
    return Contestant(lambda seed: np.concatenate(run(seed)), n)


def study(steps: list[int], deltas: list[float], refine: int) -> Callable[[int], np.ndarray]:
    """The put's errors, (deltas, steps), under relative noise, from one fine pass that records W."""

    def squares(key: Any, paths: int) -> Any:
        x = partial(x_of, "put", jnp)
        reference, nodes = walk(x, "put", refine * steps[-1], 50, jnp.float32, key, paths, every=refine // 50)
        w, sums = jnp.concatenate([jnp.zeros_like(nodes[:1]), nodes]), []
        for n in steps:
            coarse = w[:: steps[-1] // n]
            sums.append(
                (x(jnp.arange(n, dtype=jnp.float32)[:, None] / n, coarse[:-1], None) * jnp.diff(coarse, axis=0)).sum(0)
            )
        return jnp.stack([((reference - (1 + delta) ** 2 * jnp.stack(sums)) ** 2).sum(-1) for delta in deltas])

    run = on_all_cores(squares, tuned=True)
    return lambda seed: np.sqrt(sum(run(seed)) / PATHS)


def put_moment(n: int, derivative: str | None) -> Callable[[int], np.ndarray]:
    """E A_n² for the put, followed by its derivatives in the strike and σ if asked, by "grad" or "jacfwd"."""

    def moment(parameters: Any, key: Any, paths: int) -> Any:
        def x(t: Any, w: Any, other: Any) -> Any:
            price = jnp.exp(parameters[1] * w - parameters[1] ** 2 * t / 2)
            return jnp.maximum(parameters[0] - price, 0) * price

        value = (walk(x, "put", n, 64, jnp.float32, key, paths)[0] ** 2).sum() / PATHS
        return value, value

    def wanted(key: Any, paths: int) -> Any:
        parameters = jnp.array([9, 1], jnp.float32)
        if derivative is None:
            return moment(parameters, key, paths)[0][None]
        slopes, value = getattr(jax, derivative)(moment, has_aux=True)(parameters, key, paths)
        return jnp.concatenate([value[None], slopes])

    run = on_all_cores(wanted, tuned=True)
    return lambda seed: sum(run(seed))
