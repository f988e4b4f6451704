"""The paper's Algorithm 1 in plain Numba, with a thread for each share of the paths."""

import numba
import numpy as np

from scripts.benchmarks.problems import PATHS, TWO_WIENERS, Contestant


def plain(problem: str, n: int, dtype: str) -> Contestant:
    real, second_wiener = getattr(np, dtype), problem in TWO_WIENERS
    wiener, put, poisson, sde, own = (
        problem == name for name in ("wiener", "put", "poisson_exp", "linear_sde", "lambda")
    )

    @numba.njit(parallel=True, fastmath=True)
    def kernel(seed: int) -> np.ndarray:
        result, root = np.empty(PATHS, real), real(n**-0.5)
        times = (np.arange(n) / n).astype(real)
        growth = np.exp(3 * (1 - times)).astype(real)
        for path in numba.prange(PATHS):
            np.random.seed(seed * PATHS + path)
            w = other = total = real(0)
            due = np.random.exponential(0.2)
            for i in range(n):
                while poisson and due <= times[i]:
                    other += real(1)
                    due += np.random.exponential(0.2)
                if put:
                    price = np.exp(w - times[i] / real(2))
                    x = max(real(9) - price, real(0)) * price
                elif poisson:
                    x = other * np.exp(w)
                elif own:
                    x = np.sin(w) * times[i] + np.exp(-w * w)
                else:
                    x = w if wiener else growth[i] * other if sde else other
                dw = root * real(np.random.standard_normal())
                total += x * dw
                w += dw
                if second_wiener:
                    other += root * real(np.random.standard_normal())
            result[path] = total
        return result

    return Contestant(kernel, n)
