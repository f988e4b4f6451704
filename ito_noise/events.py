"""What can happen to the state of an SDE besides its drift and diffusion: jumps, and walls."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeVar

from ito_noise._base.checks import InputError, levels, one_of, real, single, whole
from ito_noise._base.types import Function, Scalar

_Event = TypeVar("_Event")


@dataclass(frozen=True, eq=False)
class Jumps:
    """Jumps at the times of a Poisson process. Nothing is compensated.

    rate: how many are expected in a unit of time. A number; or a function of the time and the state, as the drift
        takes them, with one value. A negative value counts as 0.
    change: what a jump adds to the state, in the drift's form. It takes the drift's arguments, with the state just
        before the jump, and then a standard normal z that is drawn for that jump. torch.special.ndtr(z) is uniform.
    bound: a number that a function as the rate never exceeds. The work grows with it.

    >>> import torch
    >>> crash = Jumps(rate=0.1, change=lambda t, s, z: s * torch.expm1(-0.9 + 0.45 * z))
    >>> births = Jumps(rate=lambda t, y: y, change=lambda t, y, z: 1, bound=40)
    """

    rate: Scalar | Function
    change: Function
    _: KW_ONLY
    bound: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.change):
            raise InputError(f"change must be a function, such as lambda t, y, z: 0.1 * z; got {self.change!r}.")
        bound = None if self.bound is None else real("bound", self.bound, above=0)
        if callable(self.rate):
            if bound is None:
                raise InputError("A rate that is a function needs bound=, a number that it never exceeds.")
        elif single("rate", self.rate, at_least=0) > (bound or float("inf")):
            raise InputError(f"The rate {self.rate} exceeds its bound {bound:g}. A number needs no bound=.")


@dataclass(frozen=True, eq=False)
class Walls:
    """Levels that one component of the continuous path cannot pass. A jump that would pass one ends on it.

    low, high: the levels, of which one may be None. The path may start on a wall.
    kind: "absorbing", which stops the whole state there; or "reflecting".
    component: its place in the state, from 0.

    >>> decision = Walls(low=-1, high=1)
    >>> queue = Walls(low=0, kind="reflecting")
    """

    low: Scalar | None = None
    high: Scalar | None = None
    kind: str = "absorbing"
    component: int = 0

    def __post_init__(self) -> None:
        levels("Walls", self.low, self.high)
        one_of("kind of wall", self.kind, ("absorbing", "reflecting"))
        whole("component", self.component, 0, 2**31)


def listed(name: str, given: _Event | Sequence[_Event] | None, kind: type[_Event]) -> list[_Event]:
    found = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if wrong := [each for each in found if not isinstance(each, kind)]:
        raise InputError(f"{name} must be an ito_noise.{kind.__name__}, or a list of them; got {wrong[0]!r}.")
    return [each for each in found if isinstance(each, kind)]
