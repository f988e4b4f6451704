"""Hard problems with true values, each with its accuracy and the time that it is allowed.

The values come from closed forms (Black–Scholes, barriers, the bond, the stiff equation), from Fourier integrals
(Heston, Merton, Kou, Bates), from repeated quadrature (dates), and from Kolmogorov's equation (the double well, walls).
Those of the large systems come from Fourier modes and Lyapunov's equation, but Allen–Cahn's is simulated, to ±0.0004.
The samplers have closed forms, or an integral of one. They are not discounted.
A unit of time is what 10⁹ of Euler's steps of a plain call take on the machine in hand.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import ito_noise as ito
from ito_noise import sde
from ito_noise.payoffs import At, Average, Call, FirstPassage, Maximum, Minimum, OfPath
from scripts.benchmarks.problems import seconds


class Target(NamedTuple):
    build: Callable[..., tuple[ito.SDE, Any]]  # for a derivative it takes the parameter
    T: float
    truth: float
    rtol: float
    units: float
    parameter: float | None = None
    order: int = 1

    def answer(self, looser: float = 1, **keywords: Any) -> Any:
        keywords |= {"T": self.T, "tolerance": looser * self.rtol * abs(self.truth)}
        if self.parameter is None:
            return ito.expectation(*self.build(), **keywords)
        x = torch.tensor(self.parameter, dtype=torch.float64, requires_grad=True)
        return ito.sensitivity(*self.build(x), x, order=self.order, **keywords)


def unit() -> float:
    return 5 * min(seconds(partial(ito.expectation, sde.gbm(), CALL, n=1000, paths=200_000)) for _ in range(4))


def _digital(strike: float) -> Callable[[Tensor], Tensor]:
    return lambda s: s > strike


def _knock_out(barrier: float) -> OfPath:
    return OfPath(lambda s, low: torch.relu(s - 100) * (low > barrier), Minimum())


def _by_day(volatilities: list[float]) -> Target:
    days = torch.tensor(volatilities)
    price = ito.SDE(lambda t, s: 0 * s, lambda t, s: days[(365 * t).long().clamp(max=364)] * s, 100.0)
    return Target(lambda: (price, CALL), 1, 100 * math.erf(math.hypot(*volatilities) / math.sqrt(8 * 365)), 1e-3, 1)


def _laplacian(u: Tensor) -> Tensor:
    return sum(u.roll(1, axis) + u.roll(-1, axis) - 2 * u for axis in range(1, u.ndim))


def _mean_square(u: Tensor) -> Tensor:
    return u.square().flatten(1).mean(1)


def _heat(coupling: float, sigma: float, *shape: int) -> ito.SDE:
    return ito.SDE(lambda t, u: coupling * _laplacian(u) - u, lambda t, u: sigma, torch.zeros(1, *shape))


def _oscillators(count: int) -> ito.SDE:
    def drift(t: Tensor, y: Tensor) -> Tensor:
        x, v = y.chunk(2, -1)
        return torch.cat([v, 25 * _laplacian(x) - x - 0.2 * v], -1)

    on_velocities = torch.cat([torch.zeros(count), torch.ones(count)])
    return ito.SDE(drift, lambda t, y: on_velocities, torch.zeros(2 * count))


def _basket(count: int) -> ito.SDE:
    sigma, correlation = torch.linspace(0.1, 0.4, count), 0.4 + 0.6 * torch.eye(count)
    return ito.SDE(lambda t, s: 0.03 * s, lambda t, s: sigma * s, torch.full((count,), 100.0), correlation=correlation)


_MEAN_FIELD = ito.SDE(lambda t, x: x.mean(-1, keepdim=True) - 1.5 * x, lambda t, x: 1.0, torch.ones(1000))


def _well(y0: float, sigma: float) -> ito.SDE:
    return ito.SDE(lambda t, y: y - y**3, lambda t, y: sigma, y0)


def _root(v0: float, theta: float) -> ito.SDE:
    return ito.SDE(lambda t, v: 0.5 * (theta - v), lambda t, v: v.relu().sqrt(), v0)


def _kou() -> ito.SDE:
    """log S jumps up with the chance 0.4 and the mean 1/10, and otherwise down with the mean 1/5."""

    def change(t: Tensor, s: Tensor, z: Tensor) -> Tensor:
        u, rest = torch.special.ndtr(z), torch.special.ndtr(-z)
        return s * torch.where(u < 0.6, (u / 0.6).log() / 5, -(rest / 0.4).log() / 10).expm1()

    return replace(sde.gbm(r=1.05 - 4 / 9 - 0.5, sigma=0.16), exact=None, jumps=ito.Jumps(1.0, change))


CALL = Call(100.0)
HESTONS = {
    "Broadie–Kaya": {"r": 0.05, "v0": 0.09, "kappa": 2.0, "theta": 0.09, "xi": 1.0, "rho": -0.3},
    "Andersen": {"r": 0.0, "v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1.0, "rho": -0.9},
}
_BOND = OfPath(lambda r, mean: torch.exp(-5 * mean), Average())
_STIFF = ito.SDE(lambda t, y: 1e5 * (1 - y), lambda t, y: 100.0, 0.0)
_CROSSED = OfPath(lambda y, top: top >= 0.5, Maximum())
_BETWEEN = OfPath(lambda s, low, top: torch.relu(s - 100) * (low > 80) * (top < 120), Minimum(), Maximum())
_MONTHLY = OfPath(lambda s, seen: torch.relu(seen.mean(-1) - 100), At([i / 12 for i in range(13)]))
_DAILY = OfPath(lambda s, seen: torch.relu(s - 100) * (seen.amin(-1) > 95), At([i / 250 for i in range(1, 126)]))
_AT_THE_HIT = OfPath(lambda s, when: torch.exp(-0.1 * when), FirstPassage(low=100))
_QUARTERLY = OfPath(lambda s, seen: torch.relu(seen.mean(-1) - 110), At([i / 4 for i in range(1, 9)]))
_GEOMETRIC = OfPath(lambda s, mean: torch.relu(mean.exp() - 105), Average(lambda t, s: s.log()))
_HIGH = OfPath(lambda y, top: top > 1.5, Maximum())
_CLOUD = ito.SDE(lambda t, y: 0 * y, lambda t, y: torch.ones_like(y), torch.zeros(6))
_DECISION = ito.SDE(lambda t, y: 0.5, lambda t, y: 1.0, 0.0, walls=ito.Walls(-1, 1))
_DECIDED = OfPath(lambda y, when: when.clamp(max=12), FirstPassage(-1, 1))
_REFLECTED = ito.SDE(lambda t, y: -y - 0.5, lambda t, y: 1.0, 0.0, walls=ito.Walls(0, kind="reflecting"))


def _normal_sampler() -> ito.SDE:
    """The reverse variance-preserving SDE for data with the mean 0.5 and the spread 0.2."""

    def drift(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        alpha = torch.exp(-0.05 * t - 4.975 * t * t)
        return -(0.1 + 19.9 * t) * (x / 2 + (0.5 * alpha - x) / (1 - 0.96 * alpha**2))

    return ito.SDE(drift, lambda t, x: (0.1 + 19.9 * t).sqrt(), ito.RandomStart(lambda z: z, (3, 8, 8)), t0=1.0)


_RANDOM_DRIFT = ito.SDE(
    lambda t, y, pull: (pull, 0),
    lambda t, y, pull: (1, 0),
    ito.RandomStart(lambda z: (0 * z, 1 + z)),
    walls=ito.Walls(-1, 1),
)
_LATER_START = ito.SDE(lambda t, y: -y / t, lambda t, y: 1.0, 2.0, t0=1.0)

GROUPS: dict[str, dict[str, Target]] = {
    "steps": {
        "call": Target(lambda: (sde.gbm(), CALL), 1, 10.9863964, 2e-4, 0.03),
        "digital": Target(lambda: (sde.gbm(), _digital(100)), 1, 0.5596177, 2e-4, 0.03),
        "Broadie–Kaya": Target(
            lambda: (sde.heston(**HESTONS["Broadie–Kaya"]), CALL), 5, 34.9997584 * math.exp(0.25), 1e-3, 3
        ),
        "Andersen": Target(lambda: (sde.heston(**HESTONS["Andersen"]), CALL), 10, 13.0846701, 1e-3, 5),
        "bond near zero": Target(lambda: (_root(0.03, 0.05), _BOND), 5, 0.8739644, 1e-3, 1),
        "call on variance": Target(lambda: (_root(0.04, 0.04), Call(0.04)), 2, 0.0343722, 5e-3, 2),
        "stiff": Target(lambda: (_STIFF, torch.square), 1, 1.05, 1e-3, 1),
        "steep, from far away": Target(lambda: (_well(30.0, 1.0), torch.square), 10, 0.8934648, 3e-3, 3),
        "volatility by period": _by_day([0.15] * 94 + [0.22] * 92 + [0.32] * 179),
        "one wild day": _by_day([0.2] * 100 + [3.0] + [0.2] * 264),
    },
    "rare": {
        "far call": Target(lambda: (sde.gbm(), Call(250.0)), 1, 5.045216e-5, 1e-2, 0.5),
        "far digital": Target(lambda: (sde.gbm(), _digital(350)), 1, 4.863858e-10, 1e-2, 0.5),
        "far Heston": Target(lambda: (sde.heston(), Call(200.0)), 1, 7.618074e-4, 1e-2, 3),
        "heavy tail": Target(lambda: (sde.gbm(sigma=0.6), CALL), 30, 428.38814, 1e-3, 1),
        "over the hill": Target(lambda: (_well(-1.0, 0.22), _CROSSED), 4, 3.0433e-6, 5e-2, 5),
        "barrier": Target(lambda: (sde.gbm(), _knock_out(85)), 1, 10.4593803, 2e-4, 1),
        "double barrier": Target(lambda: (sde.gbm(r=0.1, sigma=0.25), _BETWEEN), 0.25, 2.7055122, 1e-3, 2),
    },
    "derivatives": {
        "digital's delta": Target(lambda x: (sde.gbm(x), _digital(100)), 1, 0.01972397, 1e-2, 1, 100),
        "digital's vega": Target(lambda x: (sde.gbm(sigma=x), _digital(100)), 1, -0.6903388, 1e-2, 1, 0.2),
        "barrier's delta": Target(lambda x: (sde.gbm(x), _knock_out(97)), 1, 1.2649921, 1e-2, 2, 100),
        "call's gamma": Target(lambda x: (sde.gbm(x), CALL), 1, 0.01972397, 1e-2, 1, 100, 2),
        "Heston's gamma": Target(lambda x: (sde.heston(x), CALL), 1, 0.0192987, 1e-2, 3, 100, 2),
    },
    "detours": {
        "Asian on 8 dates": Target(lambda: (sde.gbm(r=0.02, sigma=0.4), _QUARTERLY), 2, 11.582100, 2e-4, 0.5),
        "Asian's gamma": Target(lambda x: (sde.gbm(x, sigma=0.3), _GEOMETRIC), 1, 0.0233361, 1e-2, 3, 100, 2),
        "crossing at any time": Target(
            lambda: (sde.ornstein_uhlenbeck(0.0, 2.0, 0.0, 0.6), _HIGH), 2, 1.7909e-5, 5e-2, 5
        ),
        "far in any direction": Target(lambda: (_CLOUD, lambda y: y.square().sum(-1) > 45), 1, 4.680213e-8, 5e-2, 5),
    },
    "large": {
        "heat": Target(lambda: (_heat(6553.6, 8.0, 256), _mean_square), 1, 0.1981908, 3e-3, 2),
        "heat in the plane": Target(lambda: (_heat(50, 4.0, 32, 32), _mean_square), 1, 0.0933716, 1e-2, 2),
        "Allen–Cahn": Target(lambda: (sde.allen_cahn(), _mean_square), 1, 0.1714, 1e-2, 3),
        "oscillators": Target(lambda: (_oscillators(100), lambda y: _mean_square(y[:, :100])), 10, 0.2143344, 3e-3, 1),
        "mean field": Target(lambda: (_MEAN_FIELD, _mean_square), 2, 0.4683745, 1e-3, 2),
        "basket": Target(lambda: (_basket(100), lambda s: CALL(s.log().mean(-1).exp())), 1, 6.768819, 1e-3, 2),
    },
    "samplers": {
        "reverse diffusion": Target(lambda: (_normal_sampler(), _mean_square), 1e-3, 0.2900772, 3e-3, 1),
        "random drift": Target(lambda: (_RANDOM_DRIFT, lambda y, pull: y >= 1), 10, 0.77520, 3e-3, 2),
        "later start": Target(lambda: (_LATER_START, torch.square), 3, 38 / 27, 1e-3, 0.5),
    },
    "events": {
        "Merton": Target(lambda: (sde.merton(), CALL), 0.25, 4.4464808, 1e-3, 2),
        "Kou": Target(lambda: (_kou(), Call(98.0)), 0.5, 9.3788827, 1e-3, 2),
        "Bates": Target(lambda: (sde.bates(), CALL), 5, 23.651026, 1e-3, 4),
        "Asian on 13 dates": Target(lambda: (sde.gbm(r=0.0367, sigma=0.17801), _MONTHLY), 1, 5.0644579, 2e-4, 0.3),
        "barrier on 125 dates": Target(lambda: (sde.gbm(r=0.1), _DAILY), 0.5, 6.48491, 1e-3, 3),
        "paid at the hit": Target(lambda: (sde.gbm(105.0, 0.1), _AT_THE_HIT), 0.5, 0.6484263, 1e-3, 1),
        "time to decide": Target(lambda: (_DECISION, _DECIDED), 12, 0.9242342, 3e-3, 3),
        "reflected": Target(lambda: (_REFLECTED, lambda y: y), 2, 0.4155113, 1e-3, 2),
    },
}
