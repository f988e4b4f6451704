"""A back end offers a scheme the steps t_i → t_{i+1}, and two ways to carry a value along them.

A scheme is written once against this, as code on tensors. The torch back end runs it on (paths, steps) tensors. The
compiler runs it on stand-ins, objects that act like those tensors and record what is done to them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site, Streams
from ito_noise.paths.philox import Paths, Purpose

FEW_STEPS = 1024  # On no more steps than these, float32 loses too little of each to matter.
# A step that is shorter than this share of T holds both extremes of a path with a chance like exp(−T / step), so they
# can be drawn independently.
LONG_STEP = 1 / 16

Sites = Callable[[Purpose], Site]
# This is one step of a recurrence. It maps the sites of the noises, the state and the step's inputs to the next state.
Advance = Callable[[Sites, Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]]


# This gives the site at which a candidate jump draws, from the purpose and the candidate's source, index and time.
Arrivals = Callable[[Purpose, int, Tensor, Tensor], Site]
SOURCE_STREAMS = 2**17  # Each source of jumps has this many random streams for each purpose.


def of_source(source: int, streams: Streams) -> range:
    """Gives the streams in which a source of jumps draws, from their places among its own."""
    own = range(streams, streams + 1) if isinstance(streams, int) else streams
    return range(own.start + source * SOURCE_STREAMS, own.stop + source * SOURCE_STREAMS, own.step)


class InvalidRate(InputError):
    """The rate of a jump was out of range on some path. A mesh that is too coarse can cause that."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The rate of a jump exceeded its bound, or was not a number, on some path. Raise bound=, or clamp the rate "
            "and whatever it takes the root or logarithm of."
        )


@dataclass(frozen=True)
class Events:
    """Events may follow a step of a recurrence. While a path is `due`, its state becomes what `react` returns.

    Both functions take the state and the step's inputs.
    """

    due: Callable[[Sequence[Tensor], Sequence[Tensor]], Tensor] | None
    react: Callable[[Arrivals, Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]]
    stopped: int | None  # the part of the state that is not 0 once no step can change it, so that steps may be skipped


@dataclass(frozen=True)
class Start:
    """A start is the first value of a state with d components, which has them on a last axis."""

    value: Sequence[Scalar] | Tensor  # its components, each of shape () or (paths,); or a tensor (1 or paths, d)
    first_path: int = 0  # the path that the first row belongs to
    draw: Callable[[Paths], Tensor] | None = None  # for a random start, which `value` then has a sample of

    @property
    def components(self) -> Sequence[Scalar]:
        return self.value.unbind(-1) if isinstance(self.value, Tensor) else self.value

    @property
    def size(self) -> int:
        return self.value.shape[-1] if isinstance(self.value, Tensor) else len(self.value)


class Track(Protocol):
    """A track is a value that is carried from step to step. A scheme's results are tracks."""

    @property
    def before(self) -> Tensor:
        """Returns the value at t_i, made from the earlier steps alone."""

    @property
    def after(self) -> Tensor:
        """Returns the value at t_{i+1}."""


class Steps(Protocol):
    """The steps of a mesh come with the drivers on them, and with the means to carry values along them."""

    @property
    def values(self) -> Sequence[Tensor]:
        """Returns each driver at t_i."""

    @property
    def increments(self) -> Sequence[Tensor]: ...

    @property
    def first_path(self) -> int | None:
        """Returns the path of the first row, or None where the steps stand for those of any one path."""

    @property
    def many(self) -> bool:
        """True if the mesh has more than FEW_STEPS."""

    @property
    def long(self) -> bool:
        """True if any step of the mesh reaches LONG_STEP."""

    @property
    def compensates(self) -> bool:
        """True if a state should carry what rounding takes from it, so that many small steps are not lost."""

    def lengths(self) -> Tensor: ...

    def ends(self) -> Tensor:
        """Returns t_{i+1}."""

    def precise_times(self) -> tuple[Tensor, Tensor]:
        """Returns t_i and t_{i+1} in float64."""

    def site(self, purpose: Purpose) -> Site: ...

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Scalar]]) -> Sequence[Tensor]:
        """Returns the increments of functions of a node and of the drivers there."""

    def bounded(self, x: Tensor, exceeded: Tensor) -> Tensor:
        """Returns x, but ends the run with `InvalidRate` if `exceeded` holds on any path."""

    def recur(
        self, starts: Sequence[Scalar | Start], advance: Advance, inputs: Sequence[Tensor], events: Events | None = None
    ) -> Sequence[Track]:
        """Runs state′ = advance(sites, state, inputs), and returns a track for each part of the state."""

    def total(self, term: Tensor) -> Track:
        """Runs state′ = state + term from 0. The sum is kept in float64, and its steps need not be taken in turn.

        A term with a further, last axis gives a row of sums.
        """

    def at(self, before: Tensor, after: Tensor, times: Tensor) -> Track:
        """Records a value that goes from `before` to `after` in each step, at these times, which are nodes.

        The result has a row for each time, and cannot be read on the way.
        """
