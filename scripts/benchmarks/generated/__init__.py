"""A seeded supply of problems whose true values do not come from the package.

`problem(seed)` draws one, `.answer()` puts it to the package, and `judge` compares the answer with the truth.
"""

from scripts.benchmarks.generated import dynkin, scalar
from scripts.benchmarks.generated.draws import VARIANTS, streams
from scripts.benchmarks.generated.outcome import Outcome, judge
from scripts.benchmarks.generated.record import Problem

__all__ = ["VARIANTS", "Outcome", "Problem", "judge", "problem"]

SHARE_OF_SYSTEMS = 0.15  # one dimension gets the rest, since only there walls, extremes and kinks have a truth


def problem(seed: int) -> Problem:
    """Returns the problem that belongs to the seed, which is the same in every call."""
    form, rng = streams(seed)
    if form.random() < SHARE_OF_SYSTEMS:
        return dynkin.draw(seed, form, rng)
    return scalar.draw(seed, form, rng)
