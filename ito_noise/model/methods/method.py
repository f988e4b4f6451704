"""What a method is, and what it is given."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site
from ito_noise.compiler.either import columns, joined
from ito_noise.kernel.operations import Continuity
from ito_noise.model.checks.fields import Field
from ito_noise.model.noises import Noises, with_noise
from ito_noise.model.processes import Processes
from ito_noise.model.steps import Sites
from ito_noise.paths.philox import Purpose

_Shared = TypeVar("_Shared")


@dataclass(frozen=True)
class Coefficients:
    """The right side of dY = a(t, Y) dt + b(t, Y) dW, without noise."""

    drift: Field
    diffusion: Field
    processes: Processes
    stratonovich: bool

    @torch.no_grad()
    def sizes(self, time: float, states: Tensor) -> tuple[Tensor, Tensor]:
        """Gives the size of each component's drift and of its noise at these states. Each is (paths, d)."""
        t = states.new_full((1, 1), time)
        b = self.diffusion(t, states).double()
        return self.drift(t, states).double().abs(), b.abs() if b.ndim == 2 else b.norm(dim=-1)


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
        return with_noise(self.noises.drift, self._drift_site, a) if self.noises.drift else a

    def diffusion(self, t: Tensor, y: Tensor) -> Tensor:
        """As it is seen: (paths, d) if it is diagonal, and otherwise (paths, d, m)."""
        b = self.equation.diffusion(t, y)
        return with_noise(self.noises.x, self._diffusion_site, b) if self.noises.x else b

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
    def diffusion_increment(self) -> Tensor:
        """b ΔW."""
        return applied(self.b, self.dw)

    @cached_property
    def middle(self) -> Tensor:
        return 0.5 * (self.t + self.end)

    @cached_property
    def parts(self) -> list[Tensor]:
        """The components of y."""
        return columns(self.y)

    @cached_property
    def increments(self) -> list[Tensor]:
        return columns(self.dw)

    def once(self, key: Hashable, find: Callable[[], _Shared]) -> _Shared:
        """For what several methods share."""
        if key not in (known := self.__dict__.setdefault("_known", {})):
            known[key] = find()
        return known[key]

    def at(self, role: Literal["drift", "diffusion"], changed: Mapping[int, Scalar]) -> list[Tensor]:
        """The columns of a coefficient in the middle of the step, with some components set to other values."""

        def find() -> list[Tensor]:
            given = {
                k: x if not isinstance(x, float) else torch.full_like(self.parts[k], x) for k, x in changed.items()
            }
            return columns(
                getattr(self, role)(self.middle, joined([given.get(k, x) for k, x in enumerate(self.parts)]))
            )

        return self.once((role, *((k, x if isinstance(x, float) else id(x)) for k, x in sorted(changed.items()))), find)

    def row(self, b: Sequence[Tensor], k: int, processes: Iterable[int]) -> dict[int, Tensor]:
        """What component k has of each of those processes, from the columns of a diffusion."""
        shape = self.equation.diffusion.shape
        return {j: b[k if len(shape) == 1 else k * shape[1] + j] for j in processes}

    def weighted_increment(self, loads: Mapping[int, Tensor]) -> Tensor:
        return self.total(x * self.increments[j] for j, x in loads.items())

    def covariance(self, a: Mapping[int, Scalar], b: Mapping[int, Scalar]) -> Tensor:
        """Of two sums of the processes, for a unit of time."""
        rho = self.equation.processes.correlation
        return self.total(
            a[i] * b[j] if i == j else a[i] * b[j] * c for i in a for j in b if (c := rho(i, j)) is not None
        )

    def total(self, terms: Iterable[Scalar]) -> Tensor:
        first, *others = [*terms] or [0.0]
        found = sum(others, first)
        return torch.full_like(self.dt, found) if isinstance(found, float) else found


def applied(b: Tensor, dw: Tensor) -> Tensor:
    """A diffusion, diagonal or a matrix, times a vector."""
    return b * dw if b.ndim == 2 else (b * dw[:, None]).sum(-1)


def exprel(z: Tensor) -> Tensor:
    """φ(z) = (eᶻ − 1) / z."""
    small = z.abs() < torch.finfo(z.dtype).eps ** 0.25  # where the quotient's derivative would lose its digits
    safe = torch.where(small, 1.0, z)
    return torch.where(small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), safe.expm1() / safe)


def underflow_guard(x: Tensor) -> float:
    """Under a root it keeps the derivative at zero finite, and changes nothing else."""
    return 1e-36 if x.dtype == torch.float32 else 1e-200


class Move(NamedTuple):
    """One component's step. The last four are on the method's scale."""

    change: Tensor
    value: Tensor | None = None  # the next value, where adding the change would lose it
    variance: Tensor | None = None  # of its bridge over the step, if that is not b² h
    normal_part: Tensor | None = None  # the part of it that is normal, given the start and the roots' steps
    normal_variance: Tensor | None = None
    travelled: Tensor | None = None  # the change of its logarithm, which is still known where the value underflows


Scale = Literal["plain", "log", "root"]  # on which the noise of a component does not depend on it
Normal = Literal[None, "last", "all"]  # the steps whose kicks add up to a normal, given all else


@dataclass(frozen=True)
class Method:
    """change gives Y_{i+1} − Y_i, as (paths, d). The orders are those for smooth coefficients and general noise.

    A method with `components` steps those alone, and gives a `Move` for each.
    """

    name: str
    change: Callable[[Step], Tensor | Sequence[Move]]
    strong_order: float
    weak_order: float
    components: tuple[int, ...] | None = None
    own_times: bool = False  # it reads the drift at another time on each path
    require: Callable[[Coefficients, float], None] | None = None  # given T too, it refuses what the method cannot serve
    scale: Scale = "plain"
    reads_form: bool = False  # it reads the coefficients at other states, which only a noise that scales them allows
    normal: Normal = None
    exact: bool = False  # in law, at the nodes
    bridged: bool = False  # and between them too it is a Brownian bridge, on its scale
    # What the coefficients must be for the step to be continuous in the state and the parameters. A step that takes
    # their derivatives jumps at a kink. None where the step itself jumps, or where that is not known.
    continuous_if: Continuity | None = None
