"""What a noise may know and use besides the value that it disturbs."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._noise.formats import Rule, rounded


@dataclass
class Site:
    """The nodes at which a quantity is observed."""

    t: Tensor
    t64: Tensor  # the same times in float64
    n: int | None
    T: float
    draws: Callable[[int, bool], Tensor]  # (stream, normal) -> a draw for each node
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

    def store(self, x: Tensor, rule: Rule) -> Tensor:
        """x as a number format holds it."""
        result, overflow = rounded(x, rule, self.draw(normal=False) if rule.mode == "stochastic" else None)
        self.overflows.append(overflow)
        return result
