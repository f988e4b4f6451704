"""For each number format, the fewest steps in a unit of time that keep the stationary bias within half a tolerance."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from ito_noise._base.checks import Caution, real
from ito_noise.analysis.curves.planner import NOT_FOUND, REACHABLE, UNREACHABLE, Candidate, Choice, Plan, Point
from ito_noise.analysis.curves.stationary import Biases, half_width, is_sound
from ito_noise.analysis.long_run.levels import NORMAL_QUANTILE
from ito_noise.analysis.long_run.process import Process, power_of_two_below
from ito_noise.analysis.long_run.request import Found
from ito_noise.analysis.samples.intervals import UNKNOWN

_MEASURED_TO = 1 / 12  # of the tolerance, both each point and the limit. Two thirds of the bias's half are then left.
_MOST_DOUBLINGS = 20
_FALLING = 0.75  # An error that a doubling does not shrink to this share is caused by the noise, and not by the step.
_FEWEST_CHAINS = 64


def stored_in_the_long_run(stored: object) -> list[object]:
    """W grows without bound, so only its increments can be kept in a format."""
    given = list(stored) if isinstance(stored, Iterable) and not isinstance(stored, str) else [stored]
    return ["dw" if each == "w" else each for each in given]


class Planner:
    def __init__(self, biases: Biases, options: Mapping[str, tuple[Process, int]], tolerance: object) -> None:
        """Each option is a process with the bits that it stores in a step. The first is the one without rounding."""
        self.biases, self.options, self.tolerance = biases, options, real("tolerance", tolerance, above=0)
        self.points: dict[str, list[Point]] = {name: [] for name in options}
        self.cautions: dict[str, list[Caution]] = {}
        self.backend = "fused"

    def _first_n(self) -> int:
        """Gives an n at which explicit steps are just stable."""
        limit = self.biases.limit(_MEASURED_TO * self.tolerance)
        process, self.backend = limit.process, limit.mean.backend
        states = process.equation.sample if limit.states is None else limit.states.to(process.equation.centre)
        return int(power_of_two_below(max(1 / (2 * process.stable_step(states)), 1)))

    def _reached(self, name: str, found: Found) -> Choice:
        n, error = self.points[name][-1][:2]
        spread = float(found.values.spreads[0])
        chains = max(math.ceil((NORMAL_QUANTILE * spread / (self.tolerance - error.high)) ** 2), _FEWEST_CHAINS)
        notes = [each.text for each in self.cautions[name]]
        if found.burn_in:
            notes.append(
                f"Each path is a mean over a time of {found.length:.3g}, after a burn-in of {found.burn_in:.3g}."
            )
        bits = round(self.options[name][1] * n * found.length * chains)
        return Choice(name, REACHABLE, n, error, chains, bits, notes)

    def _missed(self, name: str, status: str) -> Choice:
        best = min(self.points[name], key=lambda each: each.error.high if math.isfinite(each.error.high) else math.inf)
        return Choice(name, status, best.n, best.error, None, 0, [each.text for each in self.cautions[name]])

    def _choice(self, name: str, n: int, enough: float) -> Choice:
        """Doubles n. From `enough` on the bias of the step is small, so an error that stays is that of the format."""
        points, biases = self.points[name], self.biases
        for _ in range(_MOST_DOUBLINGS):
            found = biases.run(self.options[name][0], n, _MEASURED_TO * self.tolerance, 1 / (2 * len(self.options)))
            points.append(Point(n, biases.bias(found) if math.isfinite(half_width(found)) else UNKNOWN, UNKNOWN))
            error, kinds = points[-1].error, {each.kind for each in found.mean.cautions}
            self.cautions[name] = [*biases.limit_cautions(), *found.mean.cautions]
            if biases.limit_cautions() and not is_sound(biases.limit()):
                break
            if error.high <= self.tolerance / 2 and kinds <= {"heavy tails", "overflow"}:
                return self._reached(name, found)
            stays = len(points) > 1 and error.low > max(self.tolerance / 2, _FALLING * points[-2].error.value)
            if n > enough and (stays or not kinds <= {"heavy tails", "overflow", "budget"}):
                return self._missed(name, UNREACHABLE)
            if "budget" in kinds or 4 * found.spent > biases.left:
                break
            n *= 2
        return self._missed(name, NOT_FOUND)

    def run(self, rounded: str = "") -> Plan:
        n, (first, *others) = self._first_n(), self.options
        plain = self._choice(first, n, math.inf if self.options[first][0].noises.exact else 4 * n)
        choices = {first: plain} | {name: self._choice(name, n, plain.n) for name in others}
        return Plan(self.tolerance, choices, rounded)


def options_of(process: Process, candidates: Mapping[str, Candidate]) -> dict[str, tuple[Process, int]]:
    return {name: (replace(process, noises_for=each.noises.for_any), each.bits) for name, each in candidates.items()}
