"""Puts a problem to the package, and compares the answer with the truth."""

import math
import time
import warnings
from dataclasses import dataclass, replace

import ito_noise as ito
from scripts.benchmarks.generated.record import Problem

WRONG_BEYOND = 2  # half-widths; a sound 95% interval is that far off about once in 10,000 times


@dataclass(frozen=True)
class Outcome:
    """What the package answered. If it raised an exception, `error` holds that, and the value is None."""

    seed: int
    description: str
    features: tuple[str, ...]
    truth: float
    truth_error: float
    tolerance: float
    value: float | None = None
    low: float | None = None
    high: float | None = None
    half_width: float | None = None
    method: str | None = None
    n: int | None = None
    cost: float | None = None
    warnings: tuple[str, ...] = ()
    error: str | None = None
    seconds: float = 0.0

    @property
    def right(self) -> bool:
        """Whether the interval holds the truth, allowing for the truth's own error."""
        return not self.error and self.low - self.truth_error <= self.truth <= self.high + self.truth_error

    @property
    def missed(self) -> bool:
        return not self.error and not self.right

    @property
    def wrong(self) -> bool:
        """Whether the value is far from the truth, or not a number, with no warning."""
        if not self.missed or self.warnings:
            return False
        distance, half_width = abs(self.value - self.truth), self.half_width + self.truth_error
        return math.isnan(distance + half_width) or distance > WRONG_BEYOND * half_width


def judge(problem: Problem, **keywords: object) -> Outcome:
    """Answers the problem with those keywords, and records the result, its warnings and any exception."""
    outcome = Outcome(
        problem.seed, problem.description, problem.features, problem.truth, problem.truth_error, problem.tolerance
    )
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = problem.answer(**keywords)
        except Exception as error:  # one failure must not end a run of a thousand
            outcome = replace(outcome, error=f"{type(error).__name__}: {error}")
        else:
            low, high = float(answer.low), float(answer.high)
            outcome = replace(outcome, value=float(answer.value), low=low, high=high, half_width=(high - low) / 2)
            outcome = replace(outcome, method=answer.method, n=answer.n, cost=float(answer.cost))
    messages = tuple(str(each.message) for each in caught if issubclass(each.category, ito.ResultWarning))
    return replace(outcome, warnings=messages, seconds=time.perf_counter() - start)
