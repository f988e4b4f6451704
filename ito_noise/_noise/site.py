"""What a noise may know and use besides the value that it disturbs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._noise.formats import Rule, rounded
from ito_noise.paths.clock import Clock

Streams = int | range  # one stream of random numbers, or one for each entry of a vector


@dataclass
class Site:
    """The nodes at which a quantity is observed."""

    t: Tensor
    t64: Tensor  # the same times in float64
    n: int | None
    T: float
    draws: Callable[[Streams, bool], Tensor]  # (streams, normal) -> a draw for each node, or for each entry
    overflows: list[Tensor]

    def __post_init__(self) -> None:
        self._streams = 0

    @property
    def steps(self) -> int:
        if self.n is None:
            raise InputError("This noise depends on the number of steps: call it as noise(t, x, n=...).")
        return self.n

    def draw(self, normal: bool) -> Tensor:
        """A standard normal, or a uniform in (0, 1), for each node, from a stream not used before."""
        self._streams += 1
        return self.draws(self._streams - 1, normal)

    def on(self, clock: Clock) -> Self:
        """Gives a site that has drawn nothing yet the time that a user's noise gets."""
        return self if clock.is_plain else replace(self, t=clock.shown(self.t64).to(self.t.dtype))

    def for_entries(self, count: int, draws_each: int) -> Self:
        """Gives the site for a vector of so many entries, each of which makes so many draws.

        The entries take their streams in turn, as if each were disturbed by itself.
        """
        first, stop = self._streams, self._streams + count * draws_each
        self._streams = stop

        def draws(place: Streams, normal: bool) -> Tensor:
            assert isinstance(place, int) and place < draws_each
            return self.draws(first + place if count == 1 else range(first + place, stop, draws_each), normal)

        return replace(self, draws=draws)

    def store(self, x: Tensor, rule: Rule) -> Tensor:
        """x as a number format holds it."""
        result, overflow = rounded(x, rule, self.draw(normal=False) if rule.mode == "stochastic" else None)
        self.overflows.append(overflow)
        return result
