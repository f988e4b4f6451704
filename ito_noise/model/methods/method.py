"""What a method is, and what it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ito_noise._noise.site import Site
from ito_noise.model.checks.fields import Field
from ito_noise.model.noises import Noises, seen
from ito_noise.model.processes import Processes
from ito_noise.model.steps import Sites
from ito_noise.paths.philox import Purpose


@dataclass(frozen=True)
class Coefficients:
    """The right side of dY = a(t, Y) dt + b(t, Y) dW, without noise."""

    drift: Field
    diffusion: Field
    processes: Processes
    stratonovich: bool


@dataclass
class Step:
    """The step from t to end = t + dt. y is (paths, d) and dw, as it is seen, (paths, m)."""

    equation: Coefficients
    noises: Noises
    sites: Sites
    t: Tensor
    dt: Tensor
    end: Tensor
    y: Tensor
    dw: Tensor

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        """As it is seen."""
        a = self.equation.drift(t, y)
        return seen(self.noises.drift, self._drift_site, a) if self.noises.drift else a

    def diffusion(self, t: Tensor, y: Tensor) -> Tensor:
        """As it is seen: (paths, d) if it is diagonal, and otherwise (paths, d, m)."""
        b = self.equation.diffusion(t, y)
        return seen(self.noises.x, self._diffusion_site, b) if self.noises.x else b

    @cached_property
    def _drift_site(self) -> Site:
        return self.sites(Purpose.NOISE_DRIFT)

    @cached_property
    def _diffusion_site(self) -> Site:
        return self.sites(Purpose.NOISE_X)

    @cached_property
    def a(self) -> Tensor:
        """The drift at the step's start."""
        return self.drift(self.t, self.y)

    @cached_property
    def b(self) -> Tensor:
        """The diffusion at the step's start."""
        return self.diffusion(self.t, self.y)

    @cached_property
    def kick(self) -> Tensor:
        """b ΔW."""
        return applied(self.b, self.dw)


def applied(b: Tensor, dw: Tensor) -> Tensor:
    """A diffusion, diagonal or a matrix, times a vector."""
    return b * dw if b.ndim == 2 else (b * dw[:, None]).sum(-1)


@dataclass(frozen=True)
class Method:
    """change gives Y_{i+1} − Y_i, as (paths, d). The orders are those for smooth coefficients and general noise.

    A method with `components` steps those alone, and gives a column for each.
    """

    name: str
    change: Callable[[Step], Tensor]
    strong_order: float
    weak_order: float
    components: tuple[int, ...] | None = None
    own_times: bool = False  # it reads the drift at another time on each path
    require: Callable[[Coefficients, float], None] | None = None  # given T too, it refuses what the method cannot serve
