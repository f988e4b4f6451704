"""A `Method` is given a `Step`, and returns the change of the state or a `Move` for each of its components.

In the formulas of this folder h is the length of the step, Y the state at its start and Y′ the state at its end.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site
from ito_noise.compiler.either import column, columns
from ito_noise.kernel.operations import Continuity
from ito_noise.model.blocks import Blocks
from ito_noise.model.checks.fields import Field
from ito_noise.model.linear.propagators import Propagator
from ito_noise.model.noises import Noises, with_noise
from ito_noise.model.processes import Processes
from ito_noise.model.steps import Sites
from ito_noise.paths.philox import Purpose

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Coefficients:
    """The coefficients are the right side of dY = a(t, Y) dt + b(t, Y) dW, before any noise disturbs their values."""

    drift: Field
    diffusion: Field
    processes: Processes
    stratonovich: bool

    @property
    def is_additive(self) -> bool:
        """True if the graph proves that the diffusion does not depend on the state."""
        return self.diffusion.traced.degree == 0

    def on_rows(self, rows: Tensor) -> "Coefficients":
        """Returns the coefficients for paths that have these rows of the SDE's args."""
        return replace(self, drift=replace(self.drift, rows=rows), diffusion=replace(self.diffusion, rows=rows))

    @torch.no_grad()
    def sizes(self, time: float, states: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the magnitude of each component's drift and diffusion at these states. Each is (paths, d)."""
        t = states.new_full((1, 1), time)
        b = self.diffusion(t, states).double()
        a = self.drift(t, states).double()
        diffusion_size = b.abs() if b.ndim == 2 else b.norm(dim=-1)
        return a.abs(), diffusion_size


@dataclass
class Step:
    """A step holds all that a method may read on the way from t to end = t + dt.

    To a fitted method, "component k" is block k: (paths, 1) in a small state, and (paths, members) in a large one.
    """

    equation: Coefficients
    noises: Noises
    sites: Sites
    t: Tensor
    dt: Tensor
    end: Tensor
    y: Tensor  # the state at t, (paths, d)
    dw: Tensor  # the Wiener increments as they are observed, (paths, m)
    blocks: Blocks
    last_dw: Tensor | None = None  # those of the step before, or zero in the first, if the method `remembers`
    _cache: dict[Hashable, object] = field(default_factory=dict, init=False)

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        """Returns the drift under its noise."""
        a = self.equation.drift(t, y)
        if not self.noises.drift:
            return a
        if self.equation.drift.sign > 0:
            return with_noise(self.noises.drift, self._drift_site, a)
        return -with_noise(self.noises.drift, self._drift_site, -a)  # the noise acts on the drift as it was written

    def diffusion(self, t: Tensor, y: Tensor) -> Tensor:
        """Returns the diffusion under its noise: (paths, d) if it is diagonal, and otherwise (paths, d, m)."""
        b = self.equation.diffusion(t, y)
        return with_noise(self.noises.x, self._diffusion_site, b) if self.noises.x else b

    @cached_property
    def _drift_site(self) -> Site:
        return self.sites(Purpose.NOISE_DRIFT).on(self.equation.drift.state.clock)

    @cached_property
    def _diffusion_site(self) -> Site:
        return self.sites(Purpose.NOISE_X).on(self.equation.drift.state.clock)

    @cached_property
    def a(self) -> Tensor:
        """Returns the drift at the start of the step."""
        return self.drift(self.t, self.y)

    @cached_property
    def b(self) -> Tensor:
        """Returns the diffusion at the start of the step."""
        return self.diffusion(self.t, self.y)

    @cached_property
    def diffusion_increment(self) -> Tensor:
        """Returns b ΔW."""
        return apply_diffusion(self.b, self.dw)

    @cached_property
    def midpoint(self) -> Tensor:
        return 0.5 * (self.t + self.end)

    @cached_property
    def components(self) -> list[Tensor]:
        return self.blocks.split(self.y)

    @cached_property
    def wiener_increments(self) -> list[Tensor]:
        return columns(self.dw) if self.blocks.are_singles else self.blocks.split(self.dw)

    def cached(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Computes a value once in this step, so that the methods of several components can share it."""
        if key not in self._cache:
            self._cache[key] = compute()
        return cast(_Value, self._cache[key])

    def state_with(self, replaced: Mapping[int, Scalar]) -> Tensor:
        """Returns the state with some of its components replaced by other values."""
        components = list(self.components)
        for k, value in replaced.items():
            components[k] = torch.full_like(components[k], value) if isinstance(value, float) else value
        return self.blocks.join(components)

    def direction(self, along: Sequence[int]) -> Tensor:
        """Returns the vector that is 1 in these components and 0 in the others."""
        return self.blocks.join([torch.full_like(x, 1 if k in along else 0) for k, x in enumerate(self.components)])

    def at_midpoint(self, role: Literal["drift", "diffusion"], replaced: Mapping[int, Scalar]) -> list[Tensor]:
        """Returns the entries of a coefficient at the time t + h/2 and at the state `state_with(replaced)`."""
        coefficient = self.drift if role == "drift" else self.diffusion
        values = [(k, x if isinstance(x, float) else id(x)) for k, x in sorted(replaced.items())]
        return self.cached(
            (role, *values), lambda: self.blocks.split(coefficient(self.midpoint, self.state_with(replaced)))
        )

    def diffusion_row(self, entries: Sequence[Tensor], k: int, processes: Iterable[int]) -> dict[int, Tensor]:
        """Picks b_kj for each of these processes j from the entries of a diffusion, which are listed row by row.

        The rows of a matrix that belong to a large block stay together, as (paths, members, m).
        """
        shape = self.equation.diffusion.shape
        if len(shape) == 1 or not self.blocks.are_singles:
            return dict.fromkeys(processes, entries[k])
        return {j: entries[k * shape[1] + j] for j in processes}

    def weighted_increment(self, weights: Mapping[int, Tensor]) -> Tensor:
        """Returns Σ_j weights_j ΔW_j."""
        return self.total(
            apply_diffusion(weight, self.dw) if weight.ndim > 2 else weight * self.wiener_increments[j]
            for j, weight in weights.items()
        )

    def _correlation(self, i: int, j: int) -> Scalar | None:
        """Returns ρ_ij, or None where it is zero. For two blocks it is that of each member with its counterpart."""
        processes = self.equation.processes
        if self.blocks.are_singles or processes.factor is None:
            return processes.correlation(i, j)
        return processes.correlations(self.y.dtype, self.y.device)[self.blocks.members[i], self.blocks.members[j]]

    def covariance(self, u: Mapping[int, Scalar], v: Mapping[int, Scalar]) -> Tensor:
        """Returns Σ_ij u_i v_j ρ_ij, the covariance of Σ u_i W_i and Σ v_j W_j in a unit of time."""
        terms = []
        for i, weight in u.items():
            if isinstance(weight, Tensor) and weight.ndim > 2:  # No method pairs such rows with others.
                assert u is v
                return self.equation.processes.variance(weight)
            for j in v:
                if i == j:
                    terms.append(u[i] * v[j])
                elif (rho := self._correlation(i, j)) is not None:
                    terms.append(u[i] * v[j] * rho)
        return self.total(terms)

    def total(self, terms: Iterable[Scalar]) -> Tensor:
        """Returns the sum as a tensor, even if the terms are plain numbers or there are none."""
        first, *others = list(terms) or [0.0]
        total = sum(others, first)
        return torch.full_like(self.dt, total) if isinstance(total, float) else total


def apply_diffusion(b: Tensor, vector: Tensor) -> Tensor:
    """Multiplies a diffusion, which is a diagonal or a matrix on each path, by a vector."""
    if b.ndim == 2:
        return b * vector
    return (b * vector[:, None]).sum(-1)


class Move(NamedTuple):
    """A move is the step of one component. The variances and the normal part are on the method's `Scale`."""

    change: Tensor  # Y′ − Y
    value: Tensor | None = None  # Y′, where Y + change would lose its digits
    variance: Tensor | None = None  # the variance of the bridge over the step, if that is not b² h
    normal_part: Tensor | None = None  # the term that is normal, given Y and the steps of square-root diffusions
    normal_variance: Tensor | None = None  # the variance of that term
    log_change: Tensor | None = None  # log(Y′ / Y), which is still known where Y′ underflows

    def of_member(self, place: int) -> "Move":
        """Returns the move of one component of a block. A part that has a single column is the same for all."""
        change, *others = (x if x is None or x.shape[-1] == 1 else column(x, place) for x in self)
        return Move(cast(Tensor, change), *others)


# The transform under which a component's diffusion does not depend on the component: Y, log Y or √Y.
Scale = Literal["plain", "log", "root"]
# The steps whose normal parts add up to a normal variable, given everything else.
Normal = Literal[None, "last", "all"]


@dataclass(frozen=True)
class Method:
    """A method is a way to take a step. Its orders are those for smooth coefficients and general noise.

    Without `components`, `change` returns Y′ − Y as (paths, d). With them, it returns a `Move` for each of them.
    In a large state they are the numbers of blocks.
    """

    name: str
    change: Callable[[Step], Tensor | Sequence[Move]]
    strong_order: float
    weak_order: float
    components: tuple[int, ...] | None = None
    own_times: bool = False  # The drift is read at a different time on each path.
    # This takes the coefficients and T, and raises an InputError if the method cannot serve them.
    require: Callable[[Coefficients, float], None] | None = None
    scale: Scale = "plain"
    # The coefficients are read at states other than Y. That is right only under noises that multiply them.
    reads_form: bool = False
    normal: Normal = None
    exact: bool = False  # The step has the true law at the nodes.
    bridged: bool = False  # The true path between the nodes is a Brownian bridge on the method's scale.
    # What the coefficients must be for the step to be continuous in the state and the parameters. A step that takes
    # their derivatives jumps at a kink. None where the step itself jumps, or where that is not known.
    continuous_if: Continuity | None = None
    # An exponential integrator solves a linear part exactly, by torch. This is the size of its largest eigenvalue.
    solved_rate: float | None = None
    propagator: Propagator | None = None  # It applies the functions of that linear part.
    has_momenta: bool = False  # The components without noise are positions, which those with noise move.
    remembers: bool = False  # It reads the Wiener increments of the step before.
    function: Field | None = None  # a user's own step, as it was put to trial
