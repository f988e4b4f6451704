"""A problem under its noises: the one statement of the step, which every back end runs."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ito_noise.model.jumps import Suspect
from ito_noise.model.noises import Noises
from ito_noise.model.probe import Elementwise
from ito_noise.model.processes import Processes
from ito_noise.model.steps import Steps, Track


class Problem(Protocol):
    """A checked problem, which knows how its state takes a step."""

    @property
    def name(self) -> str: ...

    @property
    def processes(self) -> Processes: ...

    @property
    def functions(self) -> list[Elementwise]:
        """Those of the user's that a step calls."""

    @property
    def sequential(self) -> bool:
        """Whether its steps must be taken in turn."""

    @property
    def constants(self) -> object:
        """All that defines it beside its functions."""

    @property
    def exact(self) -> Elementwise | None: ...

    def exact_end(self, T: float, drivers: Tensor) -> Tensor:
        """The true end state, (components, paths), from the drivers at T, (drivers, paths)."""

    def suspects(self) -> list[Suspect]:
        """Its functions, as places where a gradient could miss a jump."""

    def without_exact(self) -> "Problem": ...

    def walk(self, steps: Steps, noises: Noises) -> Track: ...


@dataclass(frozen=True)
class Scheme:
    problem: Problem
    noises: Noises

    @property
    def sequential(self) -> bool:
        return self.problem.sequential or self.noises.sum is not None

    @property
    def functions(self) -> list[Elementwise]:
        return [*self.problem.functions, *self.noises.functions]

    def suspects(self) -> list[Suspect]:
        return [*self.problem.suspects(), *(each.suspect() for each in self.noises.functions)]

    def results(self, steps: Steps) -> list[Track]:
        return [self.problem.walk(steps, self.noises)]
