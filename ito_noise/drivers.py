"""Further processes that an integrand may read, independent of W and of each other."""

from dataclasses import dataclass

from ito_noise._base.checks import real

__all__ = ["Poisson", "Wiener"]


@dataclass(frozen=True)
class Wiener:
    """A standard Wiener process."""


@dataclass(frozen=True)
class Poisson:
    """A Poisson counting process with N(0) = 0 and E N(t) = rate · t.

    rate: the mean number of jumps in a unit of time.
    """

    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", real("rate", self.rate, at_least=0))


Driver = Wiener | Poisson
