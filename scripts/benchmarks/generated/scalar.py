"""Draws problems in one dimension. A small simulation places the walls, strikes and barriers where paths go."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from scripts.benchmarks.generated import kolmogorov, statement
from scripts.benchmarks.generated.claims import Claim
from scripts.benchmarks.generated.draws import log_uniform, rounded, uniform, weighted
from scripts.benchmarks.generated.equation import Equation, JumpLaw, Wall, simulate
from scripts.benchmarks.generated.families import AWKWARD, FAMILIES, Family
from scripts.benchmarks.generated.grid import COORDINATES, Grid
from scripts.benchmarks.generated.kolmogorov import Question, Truth
from scripts.benchmarks.generated.record import TOLERANCES, Problem, draw_rtol
from scripts.benchmarks.generated.spelling import SPELLINGS
from scripts.benchmarks.generated.units import draw_units

# The mixture. The weights in each table are percentages.
TASKS = {"value": 72, "derivative": 23.5, "rare event": 4.5}
HORIZONS = {0.25: 10, 0.5: 15, 1.0: 45, 2.0: 20, 3.0: 10}
SHARE_WITH_JUMPS = 0.22
SHARE_WITH_VARYING_RATE = 0.3
SHARE_WITH_WALLS = 0.22
SIDES = {("low",): 45, ("high",): 30, ("low", "high"): 25}
CLAIMS = {"end": 56, "average": 12, "knock-out": 12, "touch": 10, "passage": 10}
SHAPES = {
    "end": {"linear": 10, "square": 10, "cosine": 8, "tanh": 7, "call": 23, "put": 10, "above": 20, "window": 12},
    "average": {"linear": 50, "square": 25, "call": 25},
    "knock-out": {"call": 50, "put": 30, "above": 20},
}
DERIVATIVES = {"delta": 35, "gamma": 20, "coefficient": 30, "strike": 15}
RARE_PROBABILITIES = (1e-8, 1e-4)
RARE_RTOLS = (0.05, 0.1)
DERIVATIVE_TOLERANCES = (0.01, 0.05)  # as shares of the payoff's standard deviation for each scale of the variable

# The noise of a second difference is several times that of a first. At the same share, no sampler could find the second
# derivative of a barrier or a digital within the budget.
SECOND_ORDER_FACTOR = 8
TRUTH_ERROR = 0.05  # the largest error of a truth, as a share of the tolerance
ATTEMPTS = 30  # a draw whose truth is not that accurate is replaced by another of the same family and task
PILOT_PATHS, PILOT_STEPS = 500, 100
DOMAIN_REACH = 2.5  # the pilot's paths reach about three standard deviations, and the grid so many times as far
BISECTIONS = 10  # these place the level of a rare event to about a percent of a standard deviation
SMALLEST_DEVIATION = 1e-3  # a payoff that varies by less than this share of its mean is constant but for the grid


def draw(seed: int, form: Generator, rng: Generator) -> Problem:
    family, task = weighted(form, FAMILIES), weighted(form, TASKS)
    for _ in range(ATTEMPTS):
        equation, paths = _equation(form, rng, family, with_walls=task != "rare event")
        if not np.isfinite(paths).all():
            continue
        if task == "rare event":
            question, truth, tolerance = _rare_event(form, rng, equation, paths)
        else:
            question, truth, tolerance = _common_event(form, rng, equation, paths, task == "derivative")
        if truth.error < TRUTH_ERROR * tolerance:
            return _in_units(seed, form, rng, task, question, truth, tolerance)
    raise RuntimeError(f"Seed {seed} gave no {task} of the family {family.name!r} with an accurate truth.")


def _in_units(
    seed: int, form: Generator, rng: Generator, task: str, question: Question, truth: Truth, tolerance: float
) -> Problem:
    family = question.equation.family
    units = draw_units(form, rng, question.claim.width, may_shift=family.coordinate == "linear")
    spelling = weighted(form, SPELLINGS)
    unit, asked = units.payoff, task
    if question.wrt:
        unit /= statement.unit_of_variable(question.wrt, units) ** question.order
        asked = f"derivative of order {question.order} in {question.wrt}"
    rtol = rounded(tolerance / truth.value) if task == "rare event" else draw_rtol(rng, tolerance, truth.value)
    return Problem(
        seed,
        f"{asked}; {question.equation}; {question.claim}; {units}; {spelling}",
        (*_features(task, question), units.feature, f"spelling: {spelling}"),
        truth.value * unit,
        truth.error * unit,
        tolerance * unit,
        rtol,
        partial(statement.ask, question, units, spelling),
    )


def _features(task: str, question: Question) -> list[str]:
    equation, claim = question.equation, question.claim
    awkward = equation.family in AWKWARD or task == "rare event"
    features = [f"family: {equation.family.name}", f"task: {task}", "kind: awkward" if awkward else "kind: ordinary"]
    features.append(f"payoff: {claim.shape if claim.kind == 'end' else claim.kind}")
    features += sorted({f"walls: {wall.kind}" for wall in (equation.low, equation.high) if wall})
    if equation.jumps:
        features.append(f"jumps: {equation.jumps.kind}")
    if equation.jumps and equation.jumps.slope:
        features.append("jumps: rate depends on the state")
    if question.wrt:
        names = {("x0", 1): "delta", ("x0", 2): "gamma", ("strike", 1): "strike"}
        features.append(f"derivative: {names.get((question.wrt, question.order), 'coefficient')}")
    return features


def _equation(form: Generator, rng: Generator, family: Family, with_walls: bool) -> tuple[Equation, np.ndarray]:
    """Returns an equation of the family, and pilot paths of it."""
    pilot = partial(simulate, rng=rng, paths=PILOT_PATHS, steps=PILOT_STEPS * family.time_refinement)
    equation = Equation(family, family.draw_parameters(rng, weighted(rng, HORIZONS)))
    paths = pilot(equation)
    # Many time steps with a dense matrix of jumps would make the truth slow.
    if family.time_refinement == 1 and form.random() < SHARE_WITH_JUMPS:
        equation = replace(equation, jumps=_jumps(form, rng, equation, paths[-1].std()))
        paths = pilot(equation)
    if with_walls and form.random() < SHARE_WITH_WALLS:
        levels = _levels(form, rng, equation, paths)
        walls = {side: Wall(level, str(form.choice(["absorbing", "reflecting"]))) for side, level in levels.items()}
        equation = replace(equation, **walls)
        paths = pilot(equation)
    return equation, paths


def _jumps(form: Generator, rng: Generator, equation: Equation, spread: float) -> JumpLaw:
    rate = rounded(log_uniform(rng, 0.2, 5) / equation.horizon)
    if equation.family.coordinate == "log":
        law = JumpLaw("proportional", rate, uniform(rng, -0.25, 0.1), uniform(rng, 0.08, 0.3))
    elif equation.family.coordinate == "root" or form.random() < 0.25:
        law = JumpLaw("exponential", rate, rounded(spread * rng.uniform(0.3, 0.8)))
    else:
        law = JumpLaw("normal", rate, rounded(spread * rng.uniform(-0.8, 0.8)), rounded(spread * rng.uniform(0.3, 1)))
    if form.random() < SHARE_WITH_VARYING_RATE:
        return replace(law, slope=rounded(rng.choice([-1, 1]) * rng.uniform(0.3, 1) / spread), centre=equation.start)
    return law


def _levels(form: Generator, rng: Generator, equation: Equation, paths: np.ndarray) -> dict[str, float]:
    """Returns a level on one side of the start or on both, which a fair share of the paths reaches.

    It keeps some distance from the start, and from the limits of the state.
    """
    levels = {}
    for side in weighted(form, SIDES):
        sign, limit = (-1, equation.limits[0]) if side == "low" else (1, equation.limits[1])
        excursions = (sign * (paths - equation.start)).max(axis=0)
        distance = max(np.quantile(excursions, rng.uniform(0.35, 0.9)), 0.2 * paths[-1].std())
        distance = min(distance, 0.8 * abs(limit - equation.start))
        levels[side] = rounded(equation.start + sign * distance, digits=5)
    return levels


def _claim(form: Generator, rng: Generator, equation: Equation, paths: np.ndarray) -> Claim:
    kind, width = weighted(form, CLAIMS), rounded(paths[-1].std() * rng.uniform(0.7, 1.3))
    barriers = {} if kind in ("end", "average") else _levels(form, rng, equation, paths)
    if kind == "touch":
        return Claim(kind, width=width, **barriers)
    if kind == "passage":
        return Claim(kind, width=width, discount=rounded(log_uniform(rng, 0.05, 3) / equation.horizon), **barriers)
    low, high = barriers.get("low", equation.limits[0]), barriers.get("high", equation.limits[1])
    ends = paths[-1][(paths[-1] > low) & (paths[-1] < high)]
    strike = np.quantile(np.append(ends, equation.start), rng.uniform(0.15, 0.85))
    return Claim(kind, weighted(form, SHAPES[kind]), rounded(strike, digits=5), width, **barriers)


def _derivative(form: Generator, equation: Equation, claim: Claim) -> Question:
    derivative = weighted(form, DERIVATIVES)
    if derivative == "coefficient":
        return Question(equation, claim, str(form.choice(equation.family.sensitive)), 1)
    if derivative == "strike" and claim.shape not in (None, "linear"):
        return Question(equation, claim, "strike", 1)
    return Question(equation, claim, "x0", 2 if derivative == "gamma" else 1)


def _beyond(equation: Equation, extreme: float, factor: float) -> float:
    """Returns the state that is `factor` times as far from the start as the extreme, in the grid's coordinate."""
    to_coordinate, to_state = COORDINATES[equation.family.coordinate]
    start = to_coordinate(equation.start)
    point = start + factor * (to_coordinate(extreme) - start)
    return float(to_state(max(point, 0) if equation.family.coordinate == "root" else point))


def _grid(question: Question, low: float, high: float) -> Grid:
    """Returns a grid that reaches well beyond the extremes low and high of the pilot's paths."""
    ends = (_beyond(question.equation, extreme, DOMAIN_REACH) for extreme in (low, high))
    return kolmogorov.coarsest_grid(question, *ends)


def _extremes(equation: Equation, paths: np.ndarray) -> tuple[float, float]:
    """Returns the range of the paths. It has some room on both sides of the start, however strong the drift."""
    room = min(paths[-1].std(), (equation.start - equation.limits[0]) / 2)
    return min(paths.min(), equation.start - room), max(paths.max(), equation.start + room)


def _common_event(
    form: Generator, rng: Generator, equation: Equation, paths: np.ndarray, derivative: bool
) -> tuple[Question, Truth, float]:
    """Returns a question, its truth and its tolerance. The tolerance is zero if the payoff hardly varies."""
    claim = _claim(form, rng, equation, paths)
    question = _derivative(form, equation, claim) if derivative else Question(equation, claim)
    grid = _grid(question, *_extremes(equation, paths))
    deviation = kolmogorov.standard_deviation(question, grid)
    mean = kolmogorov.evaluate(Question(equation, claim), grid, 1)
    if not deviation > SMALLEST_DEVIATION * abs(mean):
        return question, Truth(mean, math.inf), 0.0
    share = log_uniform(rng, *(DERIVATIVE_TOLERANCES if derivative else TOLERANCES))
    share *= SECOND_ORDER_FACTOR if question.order == 2 else 1
    tolerance = share * deviation / question.scale**question.order
    return question, kolmogorov.truth(question, grid, lambda value: TRUTH_ERROR * tolerance), tolerance


def _rare_event(
    form: Generator, rng: Generator, equation: Equation, paths: np.ndarray
) -> tuple[Question, Truth, float]:
    """Returns the question whether the state ends beyond a far level or touches it, its truth and its tolerance."""
    probability, rtol = log_uniform(rng, *RARE_PROBABILITIES), uniform(rng, *RARE_RTOLS)
    upward = equation.family.coordinate == "root" or form.random() < 0.6
    touch = form.random() < 0.4
    low, high = _extremes(equation, paths)
    width = rounded(paths[-1].std())

    def posed(factor: float) -> tuple[Question, Grid]:
        level = rounded(_beyond(equation, high if upward else low, factor), digits=5)
        if touch:
            claim = Claim("touch", width=width, **{"high" if upward else "low": level})
        else:
            claim = Claim("end", "above" if upward else "below", level, width)
        # The grid goes on for some three standard deviations beyond the level.
        reaches = (DOMAIN_REACH, factor + 1) if upward else (factor + 1, DOMAIN_REACH)
        ends = (_beyond(equation, extreme, reach) for extreme, reach in zip((low, high), reaches, strict=True))
        question = Question(equation, claim)
        return question, kolmogorov.coarsest_grid(question, *ends)

    near, far = 0.5, 5.0
    for _ in range(BISECTIONS):
        middle = (near + far) / 2
        near, far = (middle, far) if kolmogorov.evaluate(*posed(middle), 1) > probability else (near, middle)
    question, grid = posed(near)
    truth = kolmogorov.truth(question, grid, lambda value: TRUTH_ERROR * rtol * value)
    in_range = RARE_PROBABILITIES[0] <= truth.value <= RARE_PROBABILITIES[1]
    return question, truth, rtol * truth.value if in_range else 0.0
