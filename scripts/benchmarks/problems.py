"""The problems, their true second moments, and the way in which contestants are checked and timed."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats

from ito_noise import integrands, integrate

PATHS = 2048
JUMPS = 32  # exponentials that a peer draws ahead for each Poisson path; P(N(1) > 32) < 1e-15

INTEGRANDS: dict[str, Any] = {
    "wiener": integrands.Wiener(),
    "independent_wiener": integrands.IndependentWiener(),
    "put": integrands.Put(),
    "poisson_exp": integrands.PoissonExp(),
    "linear_sde": integrands.LinearSDE(),
    "lambda": lambda t, w: torch.sin(w) * t + torch.exp(-w * w),
}
TWO_WIENERS = ("independent_wiener", "linear_sde")


def x_of(problem: str, xp: Any, t: Any, w: Any, other: Any) -> Any:
    """X in any array library xp. other is the second Wiener process or the Poisson count."""
    if problem == "put":
        price = xp.exp(w - t / 2)
        return (9 - price).clip(0) * price
    if problem == "poisson_exp":
        return other * xp.exp(w)
    if problem == "linear_sde":
        return xp.exp(3 * (1 - t)) * other
    if problem == "lambda":
        return xp.sin(w) * t + xp.exp(-w * w)
    return w if problem == "wiener" else other


def second_moment(problem: str, n: int) -> float:
    """E A_n² = Σ E X(t_i)² / n by the Itô isometry, with the Gaussian expectation by quadrature."""
    t, (z, weight) = np.arange(n)[:, None] / n, np.polynomial.hermite_e.hermegauss(100)
    other = np.sqrt(5 * t + 25 * t * t if problem == "poisson_exp" else t)  # its root mean square
    x = np.broadcast_to(x_of(problem, np, t, np.sqrt(t) * z, other), (n, len(z)))
    return float((x**2 @ weight).mean() / weight.sum())


def put_sensitivities(n: int) -> np.ndarray:
    """The put's E A_n², and its derivatives in the strike and σ, by quadrature and central differences."""
    t, z = np.arange(0, n, max(n // 512, 1))[:, None] / n, np.linspace(-8, 8, 2001)

    def moment(strike: float, sigma: float) -> float:
        price = np.exp(sigma * np.sqrt(t) * z - sigma**2 * t / 2)
        return float(np.average(((strike - price).clip(0) * price) ** 2, 1, np.exp(-z * z / 2)).mean())

    return np.array([moment(9, 1), 50 * (moment(9.01, 1) - moment(8.99, 1)), 50 * (moment(9, 1.01) - moment(9, 0.99))])


def check(name: str, problem: str, n: int, integrals: np.ndarray) -> None:
    """E A_n = 0 and E A_n² as it should be, within five standard errors. A sample that has missed a heavy tail
    understates those, so a larger one of ours helps to estimate them; and the whole law must match its law too."""
    dtype = torch.float32 if integrals.dtype == np.float32 else torch.float64
    ours = integrate(INTEGRANDS[problem], n, 2**13, seed=12345, dtype=dtype).numpy()
    for power, truth in ((1, 0.0), (2, second_moment(problem, n))):
        found, spread = (integrals**power).mean(), max((integrals**power).std(), (ours**power).std())
        if not abs(found - truth) < 5 * spread / len(integrals) ** 0.5:
            raise SystemExit(f"{name} is wrong on {problem}: {found} where {truth} is true.")
    if not stats.ks_2samp(integrals, ours).pvalue > 1e-5:
        raise SystemExit(f"{name} has another law than ours on {problem}.")


@dataclass
class Contestant:
    run: Callable[[int], Any]  # from a seed to one integral for each path
    n: int


def seconds(call: Callable[..., Any], *args: Any) -> float:
    time.sleep(0.05)  # the threads of the contestant before have stopped spinning by then
    start = time.perf_counter()
    call(*args)
    return time.perf_counter() - start


def interleaved(calls: dict[str, Callable[[int], Any]], rounds: int) -> dict[str, float]:
    """The median time of each call, taken in turns so that all of them meet the same machine."""
    times = [{name: seconds(call, seed) for name, call in calls.items()} for seed in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in calls}


def markdown(rows: list[list[Any]]) -> str:
    cells = [
        [
            f"{cell:.3g}"
            if isinstance(cell, float) and cell < 1000
            else f"{cell:.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        ]
        for row in rows
    ]
    return "\n".join("| " + " | ".join(row) + " |" for row in [cells[0], ["---"] * len(cells[0]), *cells[1:]])
