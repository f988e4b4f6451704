"""The traits of a problem: all that a search for a tolerance knows of the model behind its samples."""

import math
from typing import NamedTuple


class Stiffness(NamedTuple):
    """The rates at which the law of the state changes at the start and at the end. A rate is 0 if it is not stiff."""

    start: float = 0
    end: float = 0


class StepLimit(NamedTuple):
    """The longest step that sees some feature of the problem, and that feature in words."""

    step: float = math.inf
    cause: str = ""


class Resolution(NamedTuple):
    """What a problem asks of its meshes."""

    stiffness: Stiffness = Stiffness()  # a mesh must be graded toward a stiff end
    resolving: StepLimit = StepLimit()  # levels with longer steps prove nothing
    smooth_step: float = math.inf  # on longer steps the problem is rough: its weak order may lie well below 1
