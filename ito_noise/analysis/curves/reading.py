"""Reads an error curve: which points show an order, and where noise has taken over."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ito_noise._base.checks import Caution, not_finite
from ito_noise.analysis.samples import intervals
from ito_noise.analysis.samples.intervals import Estimate, Logs
from ito_noise.analysis.samples.moments import Moments

Column = tuple[Moments, int]
# Shares of the error that the noise alone, ‖Ã_n − A_n‖, may have. The two parts add roughly in squares.
_CLEAN = 0.3  # below it noise raises the error by less than 5%
_DOMINANT = 0.9
_LEVEL = 1.1  # an error within this factor of the floor is on it
# Slopes of the noise's part against n.
_FLAT = 0.15
_FALLING = -0.25
# Differences between the slopes of a curve's first and second half.
_CURVED = 0.03
_BENT = 0.15


@dataclass(frozen=True)
class ErrorCurve:
    """Error against the number of steps.

    n, error, low, high: the points in increasing n, with 95% intervals.
    order: minus the log-log slope through the points whose status is "fitted"; NaN if there are fewer than two.
    status: for each point "fitted", "noisy" (bent by noise), "bent" (the curve is not yet straight),
        "floor", "rising", "unresolved" (its interval
        contains zero), "marginal" (it just avoids zero, perhaps by chance), "rounding" (as small as the dtype's own
        error) or "not finite".
    floor: an `Estimate` of the error that no number of steps removes, if the noise leaves one.
    growth: the log-log slope of the error that the noise alone causes, if the curve turns upwards.
    best_n: past it more steps gain less than 10%, or do harm. It is extrapolated if it lies beyond the curve.
    reference_error: the estimated L^r error of the fine reference itself, at the largest n.
    notes: all of this, and any warning, in words.
    """

    n: list[int]
    error: list[float]
    low: list[float]
    high: list[float]
    order: Estimate
    status: list[str]
    floor: Estimate | None = None
    growth: Estimate | None = None
    best_n: int | None = None
    reference_error: float = 0.0
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        rows = []
        for n, error, low, high, status in zip(self.n, self.error, self.low, self.high, self.status, strict=True):
            value, interval = intervals.written(error, low, high).split(" ", 1)
            row = f"{n:>9} {value:>11}  {interval}"
            rows.append(row if status == "fitted" else f"{row}  {status}")
        order = "no order" if math.isnan(self.order.value) else f"order {self.order}"
        return "\n".join([f"{'n':>9} {'error':>11}  95% interval", *rows, order, *self.notes])


@dataclass(frozen=True)
class Measured:
    """For each n, where the moments of the error Ã_n − I lie, and those of the noise error Ã_n − A_n."""

    n: Sequence[int]
    of_errors: Sequence[Column]
    of_noises: Sequence[Column]
    resolution: float  # errors below it are the dtype's own
    vanishing: bool = False  # the noise level is declared to fall with n
    steady: bool = True  # the noise is of a class that leaves a floor, however large n becomes
    margins: Sequence[tuple[float, float]] = ()  # the uncertainty beyond that of sampling, downwards and upwards

    def errors(self) -> list[Estimate]:
        sizes = [intervals.size(*column) for column in self.of_errors]
        if not self.margins:
            return sizes
        pairs = zip(sizes, self.margins, strict=True)
        return [Estimate(e.value, max(e.low - down, 0.0), e.high + up) for e, (down, up) in pairs]

    def noises(self) -> list[Estimate]:
        return [intervals.size(*column) for column in self.of_noises]

    def logs(self, points: Sequence[int], of_noise: bool = False) -> Logs:
        columns = [(self.of_noises if of_noise else self.of_errors)[j] for j in points]
        if all(moments is columns[0][0] for moments, _ in columns):
            return Logs.from_moments(columns[0][0], [j for _, j in columns])
        return Logs.apart([Logs.from_moments(moments, [j]) for moments, j in columns])

    def slope(self, points: Sequence[int], of_noise: bool = False) -> Estimate:
        if len(points) < 2 or self.of_errors[0][0].count < 2:
            return intervals.UNKNOWN
        logs = self.logs(points, of_noise)
        return logs.estimate(logs.fit([self.n[j] for j in points]))

    def resolved(self, estimate: Estimate) -> bool:
        """True if an error stands clear of rounding and, if it is a weak error, of zero."""
        is_strong = self.of_errors[0][0].r is not None
        return estimate.value > self.resolution and (is_strong or estimate.low > 0)

    def noise_trend(self) -> float:
        """Gives the slope of the noise error over the last factor of four in n; NaN if it cannot be seen."""
        tail = [max((j for j, n in enumerate(self.n) if 4 * n <= self.n[-1]), default=0), len(self.n) - 1]
        if tail[0] == tail[1] or not all(self.resolved(intervals.size(*self.of_noises[j])) for j in tail):
            return math.nan
        return self.slope(tail, of_noise=True).value

    @property
    def broken(self) -> list[int]:
        """The number of paths on which the error is not finite, for each n."""
        return [int(moments.not_finite[j]) for moments, j in self.of_errors]

    def warnings(self) -> list[Caution]:
        found, counts = [], [moments.count for moments, _ in self.of_errors]
        if any(self.broken):
            j = int(np.argmax(self.broken))
            found.append(not_finite(self.broken[j], counts[j], f"At n = {self.n[j]} the error"))
        shown = [j for j, error in enumerate(self.errors()) if error.value > self.resolution]
        dominated = [j for j in shown if intervals.few_paths_dominate(*self.of_errors[j])]
        if dominated:
            effective, j = min((intervals.effective_sample_size(*self.of_errors[j]), j) for j in dominated)
            found.append(intervals.few_paths(effective, counts[j], f" at n = {self.n[j]}"))
        return found


def _status(measured: Measured, error: Estimate, noise: Estimate, falling: bool) -> str:
    if math.isnan(error.value):
        return "not finite"
    if error.value <= measured.resolution:
        return "rounding"
    if not measured.resolved(error):
        return "unresolved"
    noise_matters = measured.resolved(noise) and noise.value > _CLEAN * error.value
    return "noisy" if noise_matters and not falling else "fitted"


def _order(measured: Measured, fitted: list[int]) -> tuple[Estimate, list[int], list[str]]:
    """Gives the order, the points that it leaves out because the curve bends there, and a note if it does."""
    order = -measured.slope(fitted)
    if len(fitted) < 3 or math.isnan(order.value):
        return order, [], []
    logs, n = measured.logs(fitted), [measured.n[j] for j in fitted]
    middle = (len(fitted) - 1) // 2
    early, late = logs.fit(n, slice(middle + 1)), logs.fit(n, slice(len(n) - 1 - middle, None))
    bend, first, last = logs.estimate(late - early), -logs.estimate(early), -logs.estimate(late)
    if abs(bend.value) < max(_CURVED, 1.7 * (bend.high - bend.value)):
        return order, [], []
    # The slope may go on as it has begun, so the interval reaches half as far again.
    ends = [last.low, last.high, last.low - bend.value / 2, last.high - bend.value / 2]
    note = (
        f"The curve is not yet straight: its order goes from {first.value:.2f} at small n to {last.value:.2f} at large "
        "n, and the interval allows for that. Larger n would show where it settles."
    )
    if abs(bend.value) < _BENT:
        return Estimate(order.value, min(order.low, *ends), max(order.high, *ends)), [], [note]
    return Estimate(last.value, min(ends), max(ends)), fitted[: len(n) - 1 - middle], [note]


def read(measured: Measured, exact: ErrorCurve | None = None) -> ErrorCurve:
    """Turns measurements into a curve. `exact` is the curve of the same paths under exact information."""
    errors, noises, trend = measured.errors(), measured.noises(), measured.noise_trend()
    falling = trend < (0 if measured.vanishing else _FALLING)
    status = [_status(measured, error, noise, falling) for error, noise in zip(errors, noises, strict=True)]
    for j, error in enumerate(errors):
        # Once a bias has sunk out of sight, one later point in twenty stands just clear of zero by chance.
        if status[j] == "fitted" and "unresolved" in status[:j] and error.low < error.value / 3:
            status[j] = "marginal"
    fitted = [j for j, word in enumerate(status) if word == "fitted"]
    order, bent, about_order = _order(measured, fitted)
    curve = ErrorCurve(
        list(measured.n),
        [e.value for e in errors],
        [e.low for e in errors],
        [e.high for e in errors],
        order,
        ["bent" if j in bent else word for j, word in enumerate(status)],
    )
    noisy = [j for j, word in enumerate(status) if word == "noisy"]
    if noisy and trend > _FLAT and curve.low[-1] > np.nanmin(curve.high):
        curve = _with_growth(curve, measured, noisy)
    elif abs(trend) <= _FLAT and not falling:
        curve = _with_floor(curve, noises[-1], noisy, exact, measured.steady)
    notes = curve.notes + about_order
    unresolved = [str(n) for n, word in zip(curve.n, status, strict=True) if word == "unresolved"]
    if unresolved:
        notes.append(
            f"Unresolved at n = {', '.join(unresolved)}: the interval contains zero. More paths would resolve it."
        )
    if len(fitted) < 2 <= len(status):
        reason = "are free of noise" if noisy else "stand clear of zero"
        notes.append(f"No order is given, since fewer than two points {reason}.")
    return replace(curve, notes=notes)


def _marked(curve: ErrorCurve, points: Sequence[int], word: str) -> list[str]:
    return [word if j in points else old for j, old in enumerate(curve.status)]


def _with_growth(curve: ErrorCurve, measured: Measured, noisy: list[int]) -> ErrorCurve:
    """Marks where the curve turns upwards, and measures how fast the error from the noise grows."""
    best = int(np.nanargmin(curve.error))
    rising, noises = [j for j in noisy if j > best], measured.noises()
    dominated = [j for j in rising if noises[j].value > _DOMINANT * curve.error[j]]
    growth = measured.slope(
        dominated[-3:] if len(dominated) > 1 else [len(curve.n) - 2, len(curve.n) - 1], of_noise=True
    )
    note = f"The error is least at n = {curve.n[best]}; then what the noise causes grows like n^{growth.value:.2f}."
    return replace(curve, status=_marked(curve, rising, "rising"), growth=growth, best_n=curve.n[best], notes=[note])


def _with_floor(
    curve: ErrorCurve, floor: Estimate, noisy: list[int], exact: ErrorCurve | None, steady: bool
) -> ErrorCurve:
    """Marks where the curve levels off on the noise floor, or predicts where it would."""
    caveat = "" if steady else " Noise of this kind can grow with n, so do not count on that beyond the curve."
    level = [j for j in noisy if all(1 / _LEVEL <= e / floor.value <= _LEVEL for e in curve.error[j:])]
    if level:
        note = f"Levelled off on a noise floor of {floor.value:.3g}: steps past n = {curve.n[level[0]]} buy nothing."
        return replace(
            curve, status=_marked(curve, level, "floor"), floor=floor, best_n=curve.n[level[0]], notes=[note + caveat]
        )
    if not steady:
        return replace(
            curve, notes=[f"At n = {curve.n[-1]} the noise alone causes an error of {floor.value:.3g}.{caveat}"]
        )
    if exact is None or not exact.order.value > 0.05 or exact.status[-1] != "fitted":
        return replace(curve, floor=floor, notes=[f"The noise sets a floor of {floor.value:.3g}."])
    excess = exact.error[-1] / (floor.value * math.sqrt(_LEVEL**2 - 1))
    best = int(float(f"{curve.n[-1] * max(excess, 1) ** (1 / exact.order.value):.2g}"))
    note = f"The noise sets a floor of {floor.value:.3g}, which the curve would reach near n = {best:,}."
    return replace(curve, floor=floor, best_n=best, notes=[note])
