"""The traits of a problem: all that a search for a tolerance knows of the model behind its samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Stiffness(NamedTuple):
    """The rates at which the law of the state changes at the start and at the end. A rate is 0 if it is not stiff."""

    start: float = 0
    end: float = 0
    is_solved: bool = False  # an exponential integrator solves the stiff part, so that few steps need to be short


class StepLimit(NamedTuple):
    """The longest step that sees some feature of the problem, and that feature in words."""

    step: float = math.inf
    cause: str = ""


class Resolution(NamedTuple):
    """What a problem asks of its meshes."""

    stiffness: Stiffness = Stiffness()  # a mesh must be graded toward a stiff end
    resolving: StepLimit = StepLimit()  # levels with longer steps prove nothing
    smooth_step: float = math.inf  # on longer steps the problem is rough: its weak order may lie well below 1


@dataclass(frozen=True)
class Traits:
    """What is known of a problem and its scheme. A trait that is costly to find is a function, which finds it."""

    # The steps
    weak_order: float  # p: their bias falls like n^(−p), unless the problem is rough
    steps_in_words: str  # which component takes which step; empty for an integrand
    takes_fitted_steps: bool  # some component takes a step that was chosen for its form
    solves_linear_drift: bool  # what makes the drift stiff is linear and is solved as such, so it does no harm
    rounding_growth: float  # by so many last bits the steps themselves may move the state
    draws_extremes: bool  # a wall or a statistic draws an extreme of the bridge within each step

    # The size of a path
    components: int  # of the state
    outputs: int  # the components, and the values of the statistics
    drivers: int  # Wiener and Poisson processes
    needs_torch: bool  # each step has transforms or matrix products of its own
    sequential: bool  # the steps must be taken in turn

    # The jumps, as mean numbers on one path
    expected_candidates: float  # all that are drawn, with those that thinning rejects
    rarest_jump: float  # those of the source that has the fewest; infinite if there is no source
    rarest_row: float  # the share of the paths that draw the rarest row of args; infinite if they draw none

    # The time in which the drift acts near the start.
    relaxation_time: Callable[[], float]
    # True if nothing random acts on the state at its start.
    starts_without_noise: Callable[[], bool]
    # Given T, the times that every mesh must have: the dates, and where a function jumps or has a narrow feature.
    special_times: Callable[[float], list[float]]
    # Given some end states, (d, paths), and the tolerance as a share of the payoff's standard deviation: the
    # stiffness, the roughness and the longest step that resolves the problem.
    resolution: Callable[[Tensor, float], Resolution]

    @property
    def has_jumps(self) -> bool:
        return self.rarest_jump < math.inf
