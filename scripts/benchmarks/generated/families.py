"""The families of equations dX = a(t, X) dt + b(t, X) dW in one dimension, in natural units."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from numpy.random import Generator

from scripts.benchmarks.generated.draws import rounded, uniform
from scripts.benchmarks.generated.spelling import Spelling, Value

Parameters = Mapping[str, Value]
Coefficient = Callable[[Spelling, Parameters, Value, Value], Value]

DATES = 50  # coefficients jump only at multiples of T / DATES, which are nodes in time of every grid


@dataclass(frozen=True)
class Family:
    """A drift and a diffusion, with the ranges from which their parameters and the start x0 are drawn.

    coordinate: the function of the state in which a grid is even: "linear", "log" or "root".
    sensitive: the parameters in which a derivative may be asked.
    derived: gives further parameters, from those that were drawn and the horizon T.
    time_dependent: whether a coefficient reads the time.
    time_refinement: the factor by which the equation needs more time steps than others.
    discontinuities: the states at which the drift jumps.
    """

    name: str
    drift: Coefficient
    diffusion: Coefficient
    ranges: Mapping[str, tuple[float, float]]
    coordinate: str = "linear"
    sensitive: tuple[str, ...] = ("sigma",)
    derived: Callable[[Parameters], Parameters] = lambda p: {}
    time_dependent: bool = False
    time_refinement: int = 1
    discontinuities: tuple[float, ...] = ()

    def __hash__(self) -> int:
        return hash(self.name)

    def draw_parameters(self, rng: Generator, horizon: float) -> dict[str, float]:
        drawn = {"T": horizon} | {name: uniform(rng, *limits) for name, limits in self.ranges.items()}
        return drawn | dict(self.derived(drawn))


def _constant(m: Spelling, p: Parameters, t: Value, x: Value) -> Value:
    return p["sigma"]


def _proportional(m: Spelling, p: Parameters, t: Value, x: Value) -> Value:
    return p["sigma"] * x


def _square_root(m: Spelling, p: Parameters, t: Value, x: Value) -> Value:
    return p["sigma"] * m.root(x)


def _growth(m: Spelling, p: Parameters, t: Value, x: Value) -> Value:
    return p["mu"] * x


def _reversion(m: Spelling, p: Parameters, t: Value, x: Value) -> Value:
    return p["kappa"] * (p["theta"] - x)


def _sigma_of_feller_ratio(p: Parameters) -> Parameters:
    """Returns the sigma for which 2 kappa theta / sigma² is the drawn ratio. Below 1 the state reaches zero."""
    return {"sigma": rounded(math.sqrt(2 * p["kappa"] * p["theta"] / p["feller"]))}


def _date(share: float, horizon: float) -> float:
    return round(round(share * DATES) * horizon / DATES, 10)


def _burst_dates(p: Parameters) -> Parameters:
    return {"begin": _date(p["when"], p["T"]), "end": round(_date(p["when"], p["T"]) + p["T"] / DATES, 10)}


def _burst(m: Spelling, p: Parameters, t: Value, x: Value) -> Value:
    during = (t >= p["begin"]) & (t < p["end"])
    return p["sigma"] * m.library.where(during, p["factor"], 1.0) * x


STOCK = {"x0": (20, 200), "mu": (-0.05, 0.12), "sigma": (0.1, 0.45)}
REVERTING = {"x0": (-1.5, 1.5), "kappa": (0.3, 4), "theta": (-1, 1), "sigma": (0.3, 1.5)}
VARIANCE = {"x0": (0.02, 0.12), "kappa": (0.5, 4), "theta": (0.02, 0.1)}

# The weights are percentages of the problems in one dimension.
ORDINARY = {
    Family(
        "Brownian motion",
        lambda m, p, t, x: p["mu"],
        _constant,
        {"x0": (-1, 1), "mu": (-1, 1), "sigma": (0.5, 2)},
        sensitive=("sigma", "mu"),
    ): 9,
    Family("Ornstein-Uhlenbeck", _reversion, _constant, REVERTING, sensitive=("sigma", "kappa")): 10,
    Family("geometric Brownian motion", _growth, _proportional, STOCK, "log"): 14,
    Family(
        "square root",
        _reversion,
        _square_root,
        VARIANCE | {"feller": (1, 5)},
        "root",
        sensitive=("sigma", "kappa"),
        derived=_sigma_of_feller_ratio,
    ): 9,
    Family(
        "double well",
        lambda m, p, t, x: p["kappa"] * x * (1 - m.square(x)),
        _constant,
        {"x0": (-1.3, 1.3), "kappa": (0.5, 3), "sigma": (0.4, 1.2)},
        sensitive=("sigma", "kappa"),
    ): 7,
    Family(
        "logistic growth",
        lambda m, p, t, x: p["kappa"] * x * (1 - x / p["capacity"]),
        _proportional,
        {"x0": (1, 12), "kappa": (0.5, 2.5), "capacity": (5, 15), "sigma": (0.1, 0.5)},
        "log",
        sensitive=("sigma", "kappa"),
    ): 6,
    Family(
        "constant elasticity",
        _growth,
        lambda m, p, t, x: p["sigma"] * m.positive_part(x) ** p["beta"],
        {"x0": (0.8, 2), "mu": (-0.05, 0.1), "sigma": (0.1, 0.35), "beta": (0.55, 0.95)},
        "root",
    ): 4,
    Family(
        "clamped volatility",
        _growth,
        lambda m, p, t, x: p["sigma"] * m.between(2 - x / p["pivot"], p["least"], p["most"]) * x,
        STOCK | {"x0": (85, 115), "pivot": (90, 110), "least": (0.5, 0.9), "most": (1.1, 1.5)},
        "log",
    ): 4,
    Family(
        "diffusion with a floor",
        _growth,
        lambda m, p, t, x: p["sigma"] * m.at_least(x, p["floor"]),
        STOCK | {"x0": (80, 120), "sigma": (0.1, 0.3), "floor": (10, 110)},
    ): 4,
    Family(
        "tilted periodic potential",
        lambda m, p, t, x: p["mu"] - p["kappa"] * m.library.sin(x),
        _constant,
        {"x0": (-3, 3), "mu": (0, 1.5), "kappa": (0.5, 2.5), "sigma": (0.5, 1.8)},
        sensitive=("sigma", "kappa"),
    ): 4,
    Family(
        "seasonal mean",
        lambda m, p, t, x: p["kappa"] * (p["theta"] * m.library.sin(p["omega"] * t) - x),
        _constant,
        REVERTING | {"theta": (0.5, 2), "omega": (2, 9)},
        sensitive=("sigma", "kappa"),
        time_dependent=True,
    ): 4,
    Family(
        "volatility by period",
        _growth,
        lambda m, p, t, x: p["sigma"] * m.library.where(t < p["date"], 1.0, p["factor"]) * x,
        STOCK | {"sigma": (0.1, 0.3), "when": (0.1, 0.9), "factor": (0.4, 2)},
        "log",
        derived=lambda p: {"date": _date(p["when"], p["T"])},
        time_dependent=True,
    ): 4,
    Family(
        "kinked drift",
        lambda m, p, t, x: p["mu"] - p["kappa"] * m.positive_part(x - p["kink"]),
        _constant,
        {"x0": (-1, 1), "mu": (0, 1), "kappa": (1, 5), "kink": (-0.5, 1), "sigma": (0.4, 1.5)},
        sensitive=("sigma", "kappa"),
    ): 3,
    Family(
        "saturating control",
        lambda m, p, t, x: m.between(-p["kappa"] * x, -p["limit"], p["limit"]),
        _constant,
        {"x0": (-2, 2), "kappa": (1, 5), "limit": (0.4, 2), "sigma": (0.4, 1.5)},
        sensitive=("sigma", "kappa"),
    ): 3,
    Family(
        "Pearson diffusion",
        _reversion,
        lambda m, p, t, x: p["sigma"] * m.library.sqrt(1 + p["tail"] * m.square(x)),
        REVERTING | {"kappa": (1, 4), "sigma": (0.3, 0.9), "tail": (0.05, 0.4)},
        sensitive=("sigma", "kappa"),
    ): 3,
}

AWKWARD = {
    Family(
        "fast drift in the state",
        lambda m, p, t, x: p["force"] * m.library.sin(p["omega"] * x) - p["kappa"] * x,
        _constant,
        {"x0": (-1, 1), "force": (2, 6), "omega": (10, 30), "kappa": (0.3, 1.5), "sigma": (0.6, 1.2)},
    ): 1.5,
    Family(
        "fast diffusion in the state",
        _reversion,
        lambda m, p, t, x: p["sigma"] * (1 + p["depth"] * m.library.sin(p["omega"] * x)),
        REVERTING | {"kappa": (0.3, 1.5), "sigma": (0.4, 1), "depth": (0.2, 0.6), "omega": (6, 20)},
    ): 1.5,
    Family(
        "fast in time",
        lambda m, p, t, x: p["force"] * m.library.cos(p["omega"] * t) - p["kappa"] * x,
        lambda m, p, t, x: p["sigma"] * (1 + p["depth"] * m.library.cos(p["omega"] * t)),
        {"x0": (-1, 1), "force": (0, 8), "kappa": (0.3, 2), "sigma": (0.4, 1.2), "depth": (0.3, 0.9), "pace": (2, 8)},
        # The number of periods is a multiple of four, so that even meshes may see only one phase.
        derived=lambda p: {"omega": 2 * math.pi * 4 * round(p["pace"]) / p["T"]},
        time_dependent=True,
        time_refinement=4,
    ): 2,
    Family(
        "short burst",
        _growth,
        _burst,
        STOCK | {"sigma": (0.1, 0.25), "when": (0.1, 0.9), "factor": (3, 8)},
        "log",
        derived=_burst_dates,
        time_dependent=True,
        time_refinement=4,
    ): 1.5,
    Family(
        "stiff and cubic",
        lambda m, p, t, x: -p["kappa"] * x * (1 + p["cubic"] * m.square(x)),
        _constant,
        {"x0": (-1.5, 1.5), "decays": (30, 150), "cubic": (0.05, 0.5), "width": (0.3, 0.7)},
        derived=lambda p: {
            "kappa": rounded(p["decays"] / p["T"]),
            "sigma": rounded(p["width"] * math.sqrt(2 * p["decays"] / p["T"])),
        },
        time_refinement=4,
    ): 2,
    Family(
        "square root that reaches zero",
        _reversion,
        _square_root,
        VARIANCE | {"feller": (0.25, 1)},
        "root",
        derived=_sigma_of_feller_ratio,
    ): 2,
    Family(
        "dry friction",
        lambda m, p, t, x: p["mu"] - p["kappa"] * m.library.sign(x),
        _constant,
        {"x0": (-1, 1), "mu": (-0.3, 0.3), "kappa": (0.5, 2), "sigma": (0.6, 1.4)},
        sensitive=("sigma", "kappa"),
        discontinuities=(0.0,),
    ): 1.5,
}

FAMILIES = ORDINARY | AWKWARD
