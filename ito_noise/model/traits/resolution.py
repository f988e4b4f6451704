"""Finds how short the steps must be before the levels can be trusted.

Levels that agree prove nothing if they all step over the same feature. So the distance b √h that the noise covers in a
step must be small beside the gap between two walls, and beside the length on which a coefficient varies.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise.compiler.passes import algebra
from ito_noise.model.checks import discontinuities, probe, stiffness
from ito_noise.model.equation import Equation
from ito_noise.model.path import jumps
from ito_noise.model.path.bridge import Barrier
from ito_noise.model.path.statistics import Dated, NormalPart, sides_of
from ito_noise.model.scheme import Scheme
from ito_noise.model.traits.record import Resolution, StepLimit, Stiffness

_POINTS, _FEWEST_POINTS = 2**15, 2**8  # on a line through the states
_MOST_VALUES, _MOST_ROWS_WITHOUT_GRAPH = 2**22, 2**13  # a function that has no graph may be a costly network
_MOST_LINES, _FEWEST_LINES = 32, 4  # The more components there are, the more each line costs.
_ZOOM = 1 / 1021  # a second, short line shows waves that the first would alias; a prime shares no period with it
_OUTLIERS = 1 / 512  # of the end states on each side, which coarse steps may have thrown where no true path goes
# Over a lag that is 4 times longer, squared second differences grow 256-fold for a smooth function, 64-fold for a kink
# and 4-fold for a jump. They stop growing once the lag steps over the feature.
_STILL_GROWING = 2
_OF_A_JUMP = 0.4  # that share is 1 for a jump, 1/2 for a square root at zero, and 1/4 for a smooth function
_FAINT = 1e-4  # of a function's size; a smaller jump may be the rounding of float32
_NEGLIGIBLE = 0.1  # of the tolerance
_STABLE = 2  # Euler's step is stable while the rate of the drift times the step is below it
_TIMES_BETWEEN = [k / 16 for k in range(1, 16, 2)]  # as shares of T. Grading serves the two ends.


class _Roughness(NamedTuple):
    """A feature that longer steps than this do see, but under which their bias may fall slowly."""

    step: float


_Finding = StepLimit | _Roughness


def _weighted_rms(x: Tensor, weights: Tensor) -> Tensor:
    return (weights @ x.square() / weights.sum()).sqrt()


def _features(values: Tensor) -> Iterator[tuple[int, int, Tensor]]:
    """Finds the columns of values along a line that vary on a length much shorter than the line.

    For each it gives the column, that length as a number of points, and the second differences at that lag.
    """
    lags = [2**i for i in range(len(values).bit_length() - 2)]

    def second_differences(x: Tensor, lag: int) -> Tensor:
        return (x[2 * lag :] - 2 * x[lag:-lag] + x[: -2 * lag]).nan_to_num(0, 0, 0)

    sizes = torch.stack([second_differences(values, lag).square().mean(0) for lag in lags]).cummax(0).values
    stalled = sizes[2:] < _STILL_GROWING * sizes[:-2]
    first = stalled & ~torch.nn.functional.pad(stalled[:-1], (0, 0, 1, 0))  # rounding makes a first, harmless one
    for place, column in torch.nonzero(first).tolist():
        yield column, lags[place], second_differences(values[:, column], lags[place])


def _has_jump(values: Tensor) -> bool:
    """True if some column changes nearly as much between two neighbours as it does over four times that distance."""
    near, far = ((values[lag:] - values[:-lag]).nan_to_num(0, 0, 0).abs().amax(0) for lag in (1, 4))
    size = values.nan_to_num(0, 0, 0).abs().amax(0)
    return bool(((near > _OF_A_JUMP * far) & (near > _FAINT * size)).any())


def _along(equation: Equation, k: int, line: Tensor, accuracy: float, is_whole: bool) -> Iterator[_Finding]:
    """Examines the coefficients on a line of evenly spaced states along which only component k varies.

    The line `is_whole` if it spans all the states that the paths reach.
    """
    t = line.new_full((1, 1), equation.T / math.e)  # no round time, where a wave may vanish
    size = equation.state.size
    drift = equation.coefficients.drift(t, line).double().flatten(1)
    diffusion = equation.coefficients.diffusion(t, line).double().flatten(1)
    columns = torch.cat([drift, diffusion], -1)
    noise = diffusion.unflatten(1, (size, -1)).norm(dim=-1).nan_to_num(0, 0)
    speed = drift.abs().nanmedian(0).values
    spacing = float(line[-1, k] - line[0, k]) / (len(line) - 1)
    steepest = float(noise[:, k].diff().abs().max()) / spacing
    if steepest and is_whole:  # as near a root's zero, the noise of one step then changes the diffusion by its own size
        yield _Roughness(steepest**-2)
    if is_whole and _has_jump(columns):
        yield _Roughness(0)
    for column, lag, differences in _features(columns):
        length = lag * spacing
        local_noise = _weighted_rms(noise[lag:-lag], differences.square())
        # The time in which a path crosses the feature, and how much it changes the motion of a component meanwhile.
        time = (length / local_noise[k]) ** 2 if local_noise[k] > 0 else length / speed[k]
        amplitude = differences.abs().max() / 4
        if column < size:
            role = "drift"
            change = amplitude * time / (local_noise[column] * time.sqrt() + speed[column] * time)
        else:
            role = "diffusion"
            component = (column - size) * size // diffusion.shape[1]
            change = amplitude / local_noise[component]
        # Long steps still sample the feature evenly, so their error is of the second order in that change.
        if change**2 > _NEGLIGIBLE * accuracy:
            where = f"component {k}" if size > 1 else "the state"
            yield StepLimit(float(time) / 4, f"the {role} varies over a distance of about {length:.2g} in {where}")


def _is_polynomial(equation: Equation, k: int) -> bool:
    """True if all coefficients are sums of positive powers of component k, which have no short length of their own."""
    if equation.structure is None:
        return False
    sums = [x for form in equation.structure.forms for x in (form.drift, *form.diffusion.values())]
    return all(0 <= power < math.inf for x in sums for power in algebra.powers(x, equation.structure.form_of(k).k))


def _of_coefficients(equation: Equation, states: Tensor, accuracy: float) -> Iterator[_Finding]:
    """Examines the coefficients along a long and a short line for each component, through the range of the states."""
    size, outliers = equation.state.size, int(_OUTLIERS * len(states))
    if max(equation.coefficients.drift.traced.degree, equation.coefficients.diffusion.traced.degree) < math.inf:
        return
    stride = math.ceil(size / np.clip(_MOST_LINES**2 // size, _FEWEST_LINES, _MOST_LINES))
    components = [k for k in range(0, size, stride) if not _is_polynomial(equation, k)]
    rows = _MOST_VALUES // (size + math.prod(equation.coefficients.diffusion.shape))
    rows = rows if equation.structure else min(rows, _MOST_ROWS_WITHOUT_GRAPH)

    def line(k: int, first: float, last: float, points: int) -> Tensor:
        found = states[:1].repeat(points, 1)
        found[:, k] = torch.linspace(first, last, points, dtype=torch.float64, device=found.device)
        return found

    for k in components:
        ordered, start = states[:, k].sort().values, float(equation.centre[k])
        low = min(float(ordered[outliers]), start)
        high = max(float(ordered[-1 - outliers]), start)
        if not high > low:
            continue
        points = min(max(rows // len(components), _FEWEST_POINTS), _POINTS)
        yield from _along(equation, k, line(k, low, high, points), accuracy, is_whole=True)
        middle = float(ordered[len(states) // 2])
        first, last = middle - _ZOOM * (middle - low), middle + _ZOOM * (high - middle)
        short = line(k, first, last, max(points // 8, _FEWEST_POINTS))
        yield from _along(equation, k, short, accuracy, is_whole=False)


def _number(level: Barrier) -> float:
    return float(level.value.detach() if isinstance(level.value, Tensor) else level.value)


def _of_walls(equation: Equation, states: Tensor) -> Iterator[StepLimit]:
    """Keeps the noise of a step within the gap between two reflecting walls, since a step can meet only one."""
    walls = equation.walls.reflecting
    for low, high in ((a, b) for a in walls for b in walls if a.component == b.component and a.sign < b.sign):
        gap = _number(high) - _number(low)
        noise = float(equation.coefficients.sizes(equation.T / math.e, states)[1][:, low.component].nanmean())
        if gap > 0 and noise > 0:
            yield StepLimit((gap / noise) ** 2, f"the reflecting walls are only {gap:.2g} apart")


def _rate_of_first_passage(scheme: Scheme, equation: Equation) -> float:
    """Gives the reciprocal of the time in which the noise reaches a level that stops or times the path.

    A step draws one thing from its bridge rightly. If more is drawn, steps must be short until that level is met.
    """
    sides = [*sides_of(scheme.statistics), *equation.walls.sides]
    levels = [Barrier(k, sign, value) for k, sign, value in sides if value is not None]
    if not levels or (len(sides) < 2 and not (equation.walls.absorbing and scheme.statistics)):
        return 0.0
    noise = equation.coefficients.sizes(equation.T / math.e, equation.centre[None])[1][0].tolist()
    distances = [abs(_number(level) - float(equation.centre[level.component])) for level in levels]
    return max(((noise[level.component] / x) ** 2 for level, x in zip(levels, distances, strict=True) if x), default=0)


def _meets_a_level_with_a_root(scheme: Scheme, equation: Equation) -> bool:
    """True if a square-root process may meet a level. Near zero its bridge is no Brownian one."""
    sides = [*sides_of(scheme.statistics), *equation.walls.barriers]
    return any(equation.method_of(k).scale == "root" for k, _, level in sides if level is not None)


def reads_whole_path(scheme: Scheme) -> bool:
    """True if some statistic depends on the path between the nodes."""
    return any(not isinstance(each, Dated | NormalPart) for each in scheme.statistics)


def _may_be_rough(scheme: Scheme) -> bool:
    """True if no theorem gives the weak order 1, for a reason that the lines through the states would not show.

    That is so if a function jumps in the state, or takes the root of something clipped that has no step of its own, or
    if an integrand carries a state.
    """
    problem, functions = scheme.problem, scheme.functions
    fitted = isinstance(problem, Equation) and problem.is_fitted
    if isinstance(problem, Equation) and problem.state.size == 1:  # one line shows all of a function of y alone
        scanned = [x for x in (problem.coefficients.drift, problem.coefficients.diffusion) if not x.traced.reads_time]
        functions = [each for each in functions if not any(each is x for x in scanned)]

    def rough(function: probe.Checked) -> bool:
        if function.traced.takes_a_clipped_root and not fitted:
            return True
        moving = [1] if function.role in jumps.ROLES else range(1, len(function.sample))  # a mark is drawn exactly
        return discontinuities.may_jump_in(function, moving)

    own = _meets_a_level_with_a_root(scheme, problem) if isinstance(problem, Equation) else problem.sequential
    return own or any(map(rough, functions))


@torch.no_grad()
def examine(scheme: Scheme, ends: Tensor, accuracy: float) -> Resolution:
    """Tells where the mesh must be graded, and how long its steps may be at most.

    ends are some end states, (d, paths). accuracy is the tolerance as a share of the payoff's standard deviation.
    """
    smooth_step = 0 if _may_be_rough(scheme) else math.inf
    equation = scheme.problem
    if not isinstance(equation, Equation):
        return Resolution(smooth_step=smooth_step)
    T, drift, states = equation.T, equation.coefficients.drift, ends.T.to(equation.centre.dtype)
    at_start = max(stiffness.rate(drift, 1e-3 * T, equation.sample), _rate_of_first_passage(scheme, equation))
    at_end = stiffness.rate(drift, (1 - 1e-3) * T, states)
    found: list[_Finding] = [StepLimit(), *_of_walls(equation, states), *_of_coefficients(equation, states, accuracy)]
    # A fitted step gives the right law at its end however stiff the drift is, but not the path in between.
    if at_end and (reads_whole_path(scheme) or equation.walls.barriers or not equation.takes_fitted_steps):
        found.append(StepLimit(_STABLE / at_end, f"the drift acts within a time of about {1 / at_end:.2g}"))
    if drift.traced.reads_time and not equation.takes_fitted_steps:  # It may be stiff for a while only.
        between = max(stiffness.rate(drift, share * T, states) for share in _TIMES_BETWEEN)
        if between * T > stiffness.STIFF:
            found.append(StepLimit(_STABLE / between, f"the drift acts within a time of about {1 / between:.2g}"))
    stiff_rates = [rate if rate * T > stiffness.STIFF else 0 for rate in (at_start, at_end)]
    resolving = min(each for each in found if isinstance(each, StepLimit))
    smooth_step = min([smooth_step, *(each.step for each in found if isinstance(each, _Roughness))])
    return Resolution(Stiffness(stiff_rates[0], stiff_rates[1], is_solved=equation.needs_torch), resolving, smooth_step)
