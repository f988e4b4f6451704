"""A problem under its noises, with the statistics of its path: the one statement of the step, for every back end."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ito_noise._base.checks import Caution, InputError
from ito_noise._base.types import Scalar
from ito_noise.model.checks.discontinuities import Suspect, jump
from ito_noise.model.checks.fields import State
from ito_noise.model.checks.probe import Checked
from ito_noise.model.methods.method import Normal, Scale
from ito_noise.model.noises import Noises
from ito_noise.model.path.bridge import PathSegment
from ito_noise.model.processes import Processes
from ito_noise.model.steps import Steps, Track
from ito_noise.paths.mesh import SAME_DATE, Mesh

# An extreme of a component's bridge that is drawn: the component, −1 or 1, and the level whose passage is timed.
Side = tuple[int, int, Scalar | None]


class Problem(Protocol):
    """A checked integrand or equation, which knows how its state takes a step.

    What an estimator must know of it is not here, but in its `Traits`.
    """

    @property
    def name(self) -> str: ...

    @property
    def has_drift(self) -> bool: ...

    @property
    def state(self) -> State: ...

    @property
    def sample(self) -> Tensor:
        """Some likely states, (paths, d)."""

    @property
    def limit(self) -> Scalar:
        """The size beyond which the state may have blown up."""

    @property
    def rows(self) -> int | None:
        """How many paths there are, if each has a start of its own."""

    @property
    def processes(self) -> Processes: ...

    @property
    def functions(self) -> list[Checked]:
        """Those of the user's that a step calls."""

    @property
    def sequential(self) -> bool:
        """Whether its steps must be taken in turn."""

    @property
    def needs_torch(self) -> bool:
        """Whether its method has a part that only torch can compute, whatever its functions are."""

    @property
    def constants(self) -> object:
        """All that defines it beside its functions."""

    @property
    def exact(self) -> Checked | None: ...

    def exact_end(self, T: float, drivers: Tensor) -> Tensor:
        """The true end state, (d, paths), from the drivers at T, (drivers, paths)."""

    def without_exact(self) -> "Problem": ...

    def suspects(self) -> list[Suspect]:
        """Its functions, as places where a gradient could miss a jump."""

    def normal_part(self, component: int) -> tuple[Scale, Normal]:
        """The scale on which that component is stepped, and what part of its end is known to be normal there."""

    @property
    def events(self) -> frozenset[str]:
        """Which it has of "jump" and "wall"."""

    @property
    def expected_jumps(self) -> Sequence[float]:
        """The mean number of jumps on a path, for each source of jumps."""

    @property
    def breaks(self) -> str | None:
        """What, beside its functions, makes a path jump as a parameter moves."""

    def is_exact(self, statistics: Sequence["Statistic"]) -> bool:
        """Whether one step gives the true law of the end state and of these."""

    def require_plain_variance(self) -> None:
        """Raises an error unless each component's step is a mean plus a normal of its own, with a known variance."""

    def walk(self, steps: Steps, noises: Noises, statistics: Sequence["Statistic"]) -> list[Track]:
        """The state, followed by the statistics."""


class Statistic(Protocol):
    """A number, or several, made from the whole path."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value on one path. Among the outputs it is flat."""

    @property
    def component(self) -> int | None:
        """The one whose bridge it needs, if any."""

    @property
    def function(self) -> Checked | None: ...

    @property
    def start(self) -> float: ...

    @property
    def dates(self) -> Tensor | None:
        """If it is a row of values, one for each of these times."""

    @property
    def adds(self) -> bool:
        """Whether it is the sum of its terms."""

    def term(self, segment: PathSegment) -> Tensor: ...

    def accumulate(self, kept: Tensor, term: Tensor) -> Tensor: ...

    @property
    def sides(self) -> Sequence[Side]: ...

    def after_jump(self, kept: Tensor, t: Tensor, after: Sequence[Tensor]) -> Tensor:
        """If it needs a bridge: its value once the components have jumped to these at that time."""


@dataclass(frozen=True)
class Scheme:
    problem: Problem
    noises: Noises
    statistics: tuple[Statistic, ...] = ()

    def __post_init__(self) -> None:
        if self.noises.drift and not self.problem.has_drift:
            raise InputError("noise_drift is for an SDE. An integrand has no drift: use noise_x, and in stored 'x'.")
        if self.noises.corrects_variance:
            self.problem.require_plain_variance()
        if not (clock := self.problem.state.clock).is_plain and self._may_read_time:
            clock.require_precision(self.problem.sample.dtype)

    @property
    def _may_read_time(self) -> bool:
        return bool(self.statistics or self.noises.parts) or any(each.traced.reads_time for each in self.functions)

    @property
    def sequential(self) -> bool:
        in_turn = any(not each.adds and each.dates is None for each in self.statistics)
        return self.problem.sequential or self.noises.sum is not None or in_turn

    @property
    def functions(self) -> list[Checked]:
        return [*self.problem.functions, *self.noises.functions, *self._of_statistics]

    @property
    def _of_statistics(self) -> list[Checked]:
        return [each.function for each in self.statistics if each.function]

    @property
    def outputs(self) -> int:
        return self.problem.state.size + sum(math.prod(each.shape) for each in self.statistics)

    def dates(self, T: float) -> list[float]:
        """The times between 0 and T that must be nodes. Those that differ by rounding are one."""
        given = [each.dates for each in self.statistics if each.dates is not None]
        if not given:
            return []
        times = torch.cat(given).unique()
        return times[(times.diff(prepend=times.new_zeros(1)) > SAME_DATE * T) & (times < (1 - SAME_DATE) * T)].tolist()

    def dated(self, mesh: Mesh) -> Mesh:
        """The mesh with its dates."""
        return mesh.including(dates, SAME_DATE)[0] if (dates := self.dates(mesh.T)) else mesh

    @property
    def is_exact(self) -> bool:
        return self.noises.exact and self.problem.is_exact([each for each in self.statistics if each.dates is None])

    @property
    def breaks(self) -> str | None:
        """What, beside its functions, makes an output jump as a parameter moves."""
        timed = any(level is not None for each in self.statistics for _, _, level in each.sides)
        return self.problem.breaks or ("time of passage" if timed else None)

    @cached_property
    def traces(self) -> dict[Hashable, object]:
        """Its graphs, which meshes can share. A scheme lives for one call."""
        return {}

    def suspects(self) -> list[Suspect]:
        own = self.problem.suspects()
        moving = [1] * any(each.moving for each in own)
        others = [Suspect.on_its_sample(each, moving) for each in self._of_statistics]
        return [*own, *others, *(Suspect.on_its_sample(each, ()) for each in self.noises.functions)]

    @cached_property
    def outline(self) -> Hashable:
        """What its functions do, apart from their numbers. Only a choice that changes no result may rest on it."""
        return *(each.traced.structure for each in self.functions), *map(type, self.noises.parts)

    def discontinuities(self) -> list[Caution]:
        """The warning, if a gradient would miss a jump of one of its functions."""
        if not torch.is_grad_enabled() or not any(each.traced.may_jump_anywhere for each in self.functions):
            return []
        return jump(self.suspects())

    def results(self, steps: Steps) -> list[Track]:
        """The state, followed by the statistics."""
        return self.problem.walk(steps, self.noises, self.statistics)
