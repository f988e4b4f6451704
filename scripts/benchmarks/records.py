"""How often the interval of a measured record covers the true integral."""

from argparse import Namespace

import numpy as np
from scipy.signal import lfilter

import ito_noise as ito

READINGS = (
    "exact",
    "independent errors of 0.01",
    "one series, errors of 0.01",
    "one series, errors of 0.05",
    "rounded to 0.03",
    "stochastic volatility, uneven times",
)
# Exact readings. The first two are watched ten times as often for the truth. In the others a step answers the one
# before, and the truth is the money: the plain sum.
DEPENDENT = ("momentum", "mean reversion", "steps related by 0.15", "steps related by -0.15", "steps related by -0.4")


def _dependent(readings: str, n: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    finer = 1 if "related" in readings else 10
    steps = np.random.default_rng(seed).standard_normal((2, count, n * finer)) * (0.25 / (n * finer)) ** 0.5
    if readings == "momentum":  # a drift that lasts for ten readings
        steps[0] += 0.02 * lfilter([1], [1, -0.99], steps[1])
    elif readings == "mean reversion":  # in five readings
        steps[0] = lfilter([1, -1], [1, -0.98], steps[0])
    else:
        steps[0] = lfilter([1], [1, -float(readings.split()[-1])], steps[0])
    s = 2 + np.pad(steps[0].cumsum(-1), ((0, 0), (1, 0)))
    return s[:, ::finer], s[:, ::finer], (s[:, :-1] * steps[0]).sum(-1)


def simulated(readings: str, n: int, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Readings of X = W = S, a price near 2 with a volatility of ½; and ∫ S dS = (S(T)² − S(0)² − ∫ σ² S² dt) / 2."""
    if readings in DEPENDENT:
        return _dependent(readings, n, count, seed)
    random, shape, wild = np.random.default_rng(seed), (count, n), readings.startswith("stochastic")
    dt = random.exponential(1 / n, shape) if wild else 1 / n
    variance = 0.25 * dt * (np.exp((random.standard_normal(shape) * dt**0.5).cumsum(-1)) if wild else 1)
    s = 2 * np.exp(np.pad((variance**0.5 * random.standard_normal(shape) - variance / 2).cumsum(-1), ((0, 0), (1, 0))))
    truth = (s[:, -1] ** 2 - 4 - (variance * (s[:, 1:] ** 2 + s[:, :-1] ** 2) / 2).sum(-1)) / 2
    level = float(readings.split()[-1]) if "errors" in readings else 0
    w = (
        np.round(s / 0.03) * 0.03
        if "rounded" in readings
        else s + level * random.standard_normal(s.shape)
        if level
        else s
    )
    return s + level * random.standard_normal(s.shape) if "independent" in readings else w, w, truth


def judged(readings: str, n: int, count: int) -> tuple[float, float, float]:
    """The coverage, the mean width over what the plain sum's true error needs, and the share that was corrected."""
    rows, size = [], min(count, 2_000_000 // n)
    for seed in range(count // size):
        x, w, truth = simulated(readings, n, size, seed)
        found = ito.measured_integral(x, w)
        low, high, corrected = (np.asarray(each) for each in (found.low, found.high, found.corrected))
        rows.append([(low < truth) & (truth < high), high - low, ito.riemann_maruyama(x, w).numpy() - truth, corrected])
    covered, width, error, corrected = np.concatenate(rows, -1)
    return covered.mean(), (width / (2 * 1.96 * (error / width).std() * width)).mean(), corrected.mean()


def records(options: Namespace) -> str:
    from scripts.benchmarks.problems import markdown, seconds

    rows = [["readings", "n = 500", "corrected", "n = 50,000", "corrected"]]
    count = 200 if options.quick else 1000
    for readings in READINGS + DEPENDENT:
        found = [judged(readings, n, count) for n in (500, 50_000)]
        rows.append([readings, *(f"{share:.1%}" for each in found for share in (each[0], each[2]))])
    widths = [f"{judged('exact', n, 10 * count)[1]:.2f}" for n in (500, 50_000)]  # 1000 records leave it ±0.05
    x, w, _ = simulated(READINGS[1], 10**7, 1)
    time = min(seconds(ito.measured_integral, x[0], w[0]) for _ in range(2))
    return f"{markdown(rows)}\n\nWidths with exact readings: {' and '.join(widths)}. 10⁷ points take {time:.2g} s."
