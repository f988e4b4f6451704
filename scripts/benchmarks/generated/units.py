"""The change from the natural units, in which a truth is computed, to those in which the package gets the problem."""

import math
from dataclasses import dataclass

import torch
from numpy.random import Generator

from scripts.benchmarks.generated.draws import log_uniform, rounded
from scripts.benchmarks.generated.spelling import Value

SHARE_NATURAL = 0.5
SHARE_SHIFTED = 0.5  # of the problems in other units whose state may take either sign
LARGEST_UNIT = 1e9  # from nanometres to billions
OFFSETS = (10, 1e6)  # in standard deviations of the state; float32 resolves the first and not the last


@dataclass(frozen=True)
class Units:
    """The package sees the state origin + state · x, the time time · t, and the payoff payoff · g.

    In natural units no factor is written at all, so that the functions look as a user's would.
    """

    state: float = 1.0
    time: float = 1.0
    payoff: float = 1.0
    origin: float = 0.0

    def __str__(self) -> str:
        if self.natural:
            return "natural units"
        return f"units of state {self.state:g}, time {self.time:g}, payoff {self.payoff:g}, origin {self.origin:g}"

    @property
    def natural(self) -> bool:
        return self == Units()

    @property
    def feature(self) -> str:
        if self.natural:
            return "units: natural"
        return "units: scaled and shifted" if self.origin else "units: scaled"

    @property
    def dtype(self) -> torch.dtype:
        """The format of the tensors that state the problem. Far from the origin float32 would round the start."""
        return torch.float64 if self.origin else torch.float32

    def natural_state(self, y: Value) -> Value:
        return y if self.natural else (y - self.origin) / self.state

    def natural_time(self, t: Value) -> Value:
        return t if self.natural else t / self.time

    def of_state(self, x: float) -> float:
        return self.origin + self.state * x

    def of_change(self, change: Value) -> Value:
        return self._scaled(change, self.state)

    def of_rate(self, rate: Value) -> Value:
        return self._scaled(rate, 1 / self.time)

    def of_drift(self, drift: Value) -> Value:
        return self._scaled(drift, self.state / self.time)

    def of_diffusion(self, diffusion: Value) -> Value:
        return self._scaled(diffusion, self.state / math.sqrt(self.time))

    def of_payoff(self, payoff: Value) -> Value:
        return self._scaled(payoff, self.payoff)

    def _scaled(self, value: Value, factor: float) -> Value:
        return value if self.natural else factor * value


def draw_units(form: Generator, rng: Generator, spread: float, may_shift: bool) -> Units:
    """Draws units for a state whose standard deviation in natural units is `spread`."""
    if form.random() < SHARE_NATURAL:
        return Units()
    state, time, payoff = (log_uniform(rng, 1 / LARGEST_UNIT, LARGEST_UNIT) for _ in range(3))
    if not may_shift or form.random() >= SHARE_SHIFTED:
        return Units(state, time, payoff)
    offset = rng.choice([-1, 1, 1]) * log_uniform(rng, *OFFSETS)
    return Units(state, time, payoff, rounded(offset * spread * state))
