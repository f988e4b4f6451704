"""The payoffs in one dimension, in natural units."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from scripts.benchmarks.generated.spelling import Spelling, Value

# Each shape is a function of the state, a strike and a width.
SHAPES: dict[str, Callable[[Spelling, Value, Value, float], Value]] = {
    "linear": lambda m, x, strike, width: x,
    "square": lambda m, x, strike, width: m.square(x - strike),
    "cosine": lambda m, x, strike, width: m.library.cos((x - strike) / width),
    "tanh": lambda m, x, strike, width: m.library.tanh((x - strike) / width),
    "call": lambda m, x, strike, width: m.positive_part(x - strike),
    "put": lambda m, x, strike, width: m.positive_part(strike - x),
    "above": lambda m, x, strike, width: x > strike,
    "below": lambda m, x, strike, width: x < strike,
    "window": lambda m, x, strike, width: (x > strike) & (x < strike + width),
}


@dataclass(frozen=True)
class Claim:
    """A payoff, which is built from a shape f and from barriers, of which either may be missing.

    kind: "end" pays f(X(T)), and "average" pays the mean of f(X(t)) over time. "knock-out" pays f(X(T)) if no barrier
        was met, and "touch" pays 1 if one was. "passage" pays exp(−discount · τ) if one was first met at the time τ.
    """

    kind: str
    shape: str | None = None
    strike: float | None = None
    width: float | None = None
    low: float | None = None
    high: float | None = None
    discount: float | None = None

    def __str__(self) -> str:
        values = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        listed = ", ".join(f"{name}={value}" for name, value in values.items() if value is not None)
        return f"{self.kind} payoff ({listed})"

    @property
    def breakpoints(self) -> tuple[float, float]:
        """The states at which the shape may have a kink or a jump."""
        return self.strike, self.strike + self.width

    def value(self, m: Spelling, x: Value) -> Value:
        return SHAPES[self.shape](m, x, self.strike, self.width)
