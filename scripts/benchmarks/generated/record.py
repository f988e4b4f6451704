"""A generated problem, and the accuracy that is asked of its answer."""

from collections.abc import Callable
from dataclasses import dataclass, field

from numpy.random import Generator

import ito_noise as ito
from scripts.benchmarks.generated.draws import rounded

BUDGET = 5e8  # path-steps, which take a few seconds
TOLERANCES = (0.003, 0.05)  # as shares of the payoff's standard deviation
SHARE_RELATIVE = 0.3  # of the problems whose value is far enough from zero for rtol
LARGEST_RTOL = 0.1


@dataclass(frozen=True)
class Problem:
    """A question for the package with its true answer. All numbers are in the units that the package sees.

    tolerance: the half-width that is asked for. If rtol is given, the call states that instead.
    features: labels by which a report groups the problems.
    call: `expectation` or `sensitivity` with the equation, the payoff and the horizon filled in.
    """

    seed: int
    statement: str
    features: tuple[str, ...]
    truth: float
    truth_error: float
    tolerance: float
    rtol: float | None
    call: Callable[..., ito.Estimate] = field(repr=False, compare=False)

    @property
    def description(self) -> str:
        accuracy = f"rtol {self.rtol:g}" if self.rtol else f"tolerance {self.tolerance:.3g}"
        return f"{self.statement}; {accuracy}"

    def answer(self, **keywords: object) -> ito.Estimate:
        """Puts the problem to the package. The keywords are passed on, and may replace the seed or the budget."""
        accuracy = {"rtol": self.rtol} if self.rtol else {"tolerance": self.tolerance}
        return self.call(**{"seed": self.seed, "budget": BUDGET, **accuracy, **keywords})


def draw_rtol(rng: Generator, tolerance: float, truth: float) -> float | None:
    """Returns, for some problems, the relative tolerance that asks for the same half-width."""
    if rng.random() < SHARE_RELATIVE and tolerance < LARGEST_RTOL * abs(truth):
        return rounded(tolerance / abs(truth))
    return None
