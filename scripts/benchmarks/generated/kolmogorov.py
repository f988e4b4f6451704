"""True values in one dimension, from Kolmogorov's backward equation.

Every claim is written as g(X(T)) + ∫ f(t, X(t)) dt for a state that stops at barriers and absorbing walls. Its mean
u(t, x) solves ∂u/∂t + Lu + f = 0 with u(T) = g, where L is the generator. The scheme has central differences in the
state and Crank-Nicolson steps with Rannacher's start in time, and is of second order in both.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from scripts.benchmarks.generated.claims import Claim
from scripts.benchmarks.generated.equation import Equation
from scripts.benchmarks.generated.families import DATES
from scripts.benchmarks.generated.grid import COORDINATES, Grid
from scripts.benchmarks.generated.spelling import NUMPY

COARSEST_CELLS = 200  # with DATES time steps; both double from one resolution to the next
FINEST_FACTOR = 32
FINEST_FACTOR_WITH_JUMPS = 8  # the matrix of the jumps is dense
RANNACHER_STEPS = 2  # so many steps are each replaced by two implicit Euler steps, which damp the payoff's jumps
BUMP = 1e-3  # the half-width of a central difference, as a share of the quantity's scale; its error is about 1e-6
LEAST_ERROR_SHARE = 0.1  # of the last change between resolutions, in case two extrapolations agree by chance


@dataclass(frozen=True)
class Question:
    """The mean of a claim, or its derivative of that order in "x0", in "strike" or in a parameter of the equation."""

    equation: Equation
    claim: Claim
    wrt: str | None = None
    order: int = 0

    @property
    def scale(self) -> float:
        """The size of a change in `wrt` that matters. The claim's width is about a standard deviation of the state."""
        if self.wrt in (None, "x0", "strike"):
            return self.claim.width
        return self.equation.parameters["sigma"] if self.wrt == "mu" else self.equation.parameters[self.wrt]


@dataclass(frozen=True)
class Truth:
    value: float
    error: float


def coarsest_grid(question: Question, low: float, high: float) -> Grid:
    """Returns a grid that ends at the barriers or the walls, and on a side with neither at the state low or high."""
    equation = question.equation
    given = _boundaries(question)
    ends = [free if end is None else end for end, free in zip(given, (low, high), strict=True)]
    to_coordinate = COORDINATES[equation.family.coordinate][0]
    return Grid(equation.family.coordinate, *to_coordinate(np.array(ends)), COARSEST_CELLS)


def truth(question: Question, grid: Grid, accuracy: Callable[[float], float]) -> Truth:
    """Doubles the resolution until the error is below accuracy(value), or the finest resolution is reached.

    The value is Richardson's extrapolation of the last two resolutions, and its error is the distance from the
    extrapolation before. What a wider domain changes on the coarsest grid is added to that.
    """
    values = [evaluate(question, grid, factor) for factor in (1, 2)]
    more_cells = [grid.cells // 4 if end is None else 0 for end in _boundaries(question)]
    truncation = abs(evaluate(question, grid.extended(*more_cells), 1) - values[0])
    finest = FINEST_FACTOR_WITH_JUMPS if question.equation.jumps else FINEST_FACTOR
    while True:
        factor = 2 ** len(values)
        values.append(evaluate(question, grid, factor))
        coarse, middle, fine = values[-3:]
        value = fine + (fine - middle) / 3
        previous = middle + (middle - coarse) / 3
        error = max(abs(value - previous), LEAST_ERROR_SHARE * abs(fine - middle)) + truncation
        if error < accuracy(value) or truncation > accuracy(value) or factor >= finest:
            return Truth(value, error)


def evaluate(question: Question, grid: Grid, factor: int) -> float:
    """Answers the question with `factor` times the cells of the grid, and as many times the coarsest time steps."""
    equation, claim, wrt = question.equation, question.claim, question.wrt
    grid = grid.refined(factor)
    steps = DATES * equation.family.time_refinement * factor
    if wrt in (None, "x0"):
        return grid.interpolate(_moments(equation, claim, grid, steps)[0], equation.start, question.order)

    def bumped(change: float) -> float:
        if wrt == "strike":
            means = _moments(equation, replace(claim, strike=claim.strike + change), grid, steps)[0]
        else:
            means = _moments(equation.with_parameter(wrt, equation.parameters[wrt] + change), claim, grid, steps)[0]
        return grid.interpolate(means, equation.start)

    width = BUMP * question.scale
    return (bumped(width) - bumped(-width)) / (2 * width)


def standard_deviation(question: Question, grid: Grid) -> float:
    """Returns the standard deviation of the payoff, roughly."""
    equation = question.equation
    steps = DATES * equation.family.time_refinement
    moments = _moments(equation, question.claim, grid, steps, second=True)
    mean, mean_square = (grid.interpolate(each, equation.start) for each in moments)
    return math.sqrt(max(mean_square - mean**2, 0))


def _boundaries(question: Question) -> Iterator[float | None]:
    """Yields the barrier, or else the wall, on the low side and on the high side. Barriers lie inside the walls."""
    equation, claim = question.equation, question.claim
    for barrier, wall in ((claim.low, equation.low), (claim.high, equation.high)):
        yield wall.level if barrier is None and wall else barrier


def _moments(
    equation: Equation, claim: Claim, grid: Grid, steps: int, second: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the payoff's mean from each node at time 0 and, if `second` is set, its mean square.

    The mean square v solves the same equation as the mean u, with the source 2 f u and the end value g².
    """
    at_barrier, stopped = np.zeros((2, grid.cells + 1), dtype=bool)
    for end, barrier, wall in ((0, claim.low, equation.low), (-1, claim.high, equation.high)):
        at_barrier[end] = barrier is not None
        stopped[end] = at_barrier[end] or (wall is not None and wall.kind == "absorbing")
    source = _source(claim, grid, equation.horizon, at_barrier, stopped)
    mean, square = (_end_values(claim, grid, equation.horizon, at_barrier, stopped, power) for power in (1, 2))
    jump_rates, arrivals = _jumps(equation, grid, stopped)

    # Both kinds of step solve the same implicit system over half of dt. Crank-Nicolson then extrapolates to its end.
    half = equation.horizon / steps / 2
    t, solve = equation.horizon, None
    mean_trend = square_trend = 0.0
    for halves in [1] * (2 * RANNACHER_STEPS) + [2] * (steps - RANNACHER_STEPS):
        middle = t - halves * half / 2
        if solve is None or equation.family.time_dependent:
            solve = _implicit_solver(equation, grid, middle, half, jump_rates, stopped)
        # The jumps' arrivals are explicit, with the values extrapolated from the step before.
        inner_mean = solve(mean + half * (source(middle) + arrivals(mean + mean_trend)))
        if second:
            gain = 2 * source(middle) * inner_mean + arrivals(square + square_trend)
            square_trend = solve(square + half * gain) - square
            square = square + halves * square_trend
        mean_trend = inner_mean - mean
        mean = mean + halves * mean_trend
        t -= halves * half
    return mean, square


def _shape_values(claim: Claim, grid: Grid, stopped: np.ndarray, power: int) -> np.ndarray:
    """Returns a power of the claim's shape: its local mean, but its exact value where paths stop."""

    def shape(x: np.ndarray) -> np.ndarray:
        return claim.value(NUMPY, x).astype(float) ** power

    return np.where(stopped, shape(grid.nodes), grid.averages(shape, claim.breakpoints))


def _end_values(
    claim: Claim, grid: Grid, horizon: float, at_barrier: np.ndarray, stopped: np.ndarray, power: int
) -> np.ndarray:
    """Returns that power of g."""
    if claim.kind == "average":
        return np.zeros(grid.cells + 1)
    if claim.kind == "touch":
        return np.where(at_barrier, 1.0, 0.0)
    if claim.kind == "passage":
        return np.where(at_barrier, math.exp(-power * claim.discount * horizon), 0.0)
    return np.where(at_barrier, 0.0, _shape_values(claim, grid, stopped, power))


def _source(
    claim: Claim, grid: Grid, horizon: float, at_barrier: np.ndarray, stopped: np.ndarray
) -> Callable[[float], np.ndarray | float]:
    """Returns f as a function of time. For a passage, exp(−r τ) is exp(−r T) plus ∫ r exp(−r t) dt from τ to T."""
    if claim.kind == "average":
        values = _shape_values(claim, grid, stopped, 1) / horizon
        return lambda t: values
    if claim.kind == "passage":
        return lambda t: np.where(at_barrier, claim.discount * math.exp(-claim.discount * t), 0.0)
    return lambda t: 0.0


def _jumps(
    equation: Equation, grid: Grid, stopped: np.ndarray
) -> tuple[np.ndarray | float, Callable[[np.ndarray], np.ndarray | float]]:
    """Returns the rate of jumps from each node, and the map from u to that rate times the mean of u after a jump.

    A jump past an end of the grid lands on that end.
    """
    if equation.jumps is None:
        return 0.0, lambda values: 0.0
    rates = np.where(stopped, 0.0, equation.jumps.intensity(NUMPY, grid.nodes))
    edges = grid.state(grid.points[:-1] + grid.spacing / 2)
    below = equation.jumps.distribution(grid.nodes[:, None], edges)
    matrix = rates[:, None] * np.diff(below, prepend=0.0, append=1.0)
    return rates, partial(np.matmul, matrix)


def _implicit_solver(
    equation: Equation, grid: Grid, t: float, dt: float, jump_rates: np.ndarray | float, stopped: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Returns the inverse of 1 − dt L, where L lacks the arrivals of jumps. An end that does not stop reflects."""
    x, discontinuities = grid.nodes, equation.family.discontinuities
    drift = grid.averages(partial(equation.drift, t), discontinuities) if discontinuities else equation.drift(t, x)
    variance = equation.diffusion(t, x) ** 2
    gaps = np.diff(x)
    before, after = gaps[:-1], gaps[1:]
    down, up = np.zeros((2, len(x)))
    down[1:-1] = (variance[1:-1] - drift[1:-1] * after) / (before * (before + after))
    up[1:-1] = (variance[1:-1] + drift[1:-1] * before) / (after * (before + after))
    if not stopped[0]:
        up[0] = variance[0] / gaps[0] ** 2 + max(drift[0], 0) / gaps[0]
    if not stopped[-1]:
        down[-1] = variance[-1] / gaps[-1] ** 2 + max(-drift[-1], 0) / gaps[-1]
    *factors, _ = lapack.dgttrf(-dt * down[1:], 1 + dt * (down + up + jump_rates), -dt * up[:-1])
    return lambda values: lapack.dgttrs(*factors, values)[0]
