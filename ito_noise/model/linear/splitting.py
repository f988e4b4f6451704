"""Finds a matrix A that holds the stiffness of a drift, from the drift's values and so however it is spelt.

A is the Jacobian at the start, or a matrix near it that a fast transform makes diagonal. Any A gives an exponential
integrator the right limit. The step is only taken as exact if the graph proves the drift linear and A is its Jacobian.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ito_noise.compiler.graph import leaves_of
from ito_noise.compiler.passes import evaluation
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing.calls import Operand
from ito_noise.model.checks import graphs
from ito_noise.model.checks.fields import Field
from ito_noise.model.linear.modes import AxisModes, FourierModes, Modes

_PROBES = 4
_VALUES_AT_ONCE = 2**21
_OF_QUOTIENTS = 2**-24  # of the Jacobian's size: what difference quotients in float64 leave, with room to spare
ROUNDING = 2**-38  # of the Jacobian's size: what float64 leaves of it after a transform, with room for a large one


def _in_float64(drift: Field, time: float) -> tuple[Callable[[Tensor], Tensor], torch.dtype]:
    """Gives the drift at that time in the widest precision that it allows, and that precision.

    A stiff drift is a difference of large terms, and float32 would move its slow modes by much of their own rate.
    """
    sample = drift.sample[1][:, 0]
    t = sample.new_full((1, 1), time, dtype=torch.float64)
    with contextlib.suppress(Untraceable):
        traced = graphs.shaped(drift)
        graphs.require_same_values(drift, traced)
        graph, (result,) = evaluation.in_float64(traced.graph), leaves_of(traced.results)
        assert isinstance(result, Operand)
        node = result.node
        return lambda y: Evaluation(graph, lambda x: y if x.detail else t)(node).flatten(1), torch.float64
    with contextlib.suppress(RuntimeError, TypeError):  # it may hold tensors of its own dtype
        drift(t, sample.double())
        return lambda y: drift(t, y), torch.float64
    return lambda y: drift(t.to(sample), y.to(sample)).double(), sample.dtype


class Linearisation:
    """The Jacobian of a drift at one time and state. `sizes` tells how large each component is likely to be."""

    def __init__(self, drift: Field, time: float, centre: Tensor, sizes: Tensor, is_linear: bool) -> None:
        self.shape, self.centre, self.is_linear = drift.state.shape, centre.double(), is_linear
        self._drift, precision = _in_float64(drift, time)
        # A component that starts at zero and has no noise will move with the others.
        known = sizes[sizes > 0].double()
        self.sizes = sizes.double().clamp(min=known.quantile(0.25) if len(known) else 1)
        self._nudge = 1 if is_linear else torch.finfo(precision).eps ** (1 / 3)

    def _applied_at(self, centre: Tensor, rows: Tensor) -> Tensor:
        """Applies the Jacobian at that state by central differences, which are exact for a linear drift."""
        parts = []
        for part in rows.split(max(_VALUES_AT_ONCE // rows.shape[1], 1)):
            lengths = self._nudge / (part.abs() / self.sizes).amax(1, keepdim=True).clamp(min=1e-300)
            moves = lengths * part
            if self.is_linear:
                parts.append((self._drift(moves) - self._drift(torch.zeros_like(centre)[None])) / lengths)
            else:
                parts.append((self._drift(centre + moves) - self._drift(centre - moves)) / (2 * lengths))
        return torch.cat(parts)

    def __call__(self, rows: Tensor) -> Tensor:
        return self._applied_at(self.centre, rows)

    @cached_property
    def probes(self) -> Tensor:
        """Fixed directions without a pattern, in which each component moves by about its size."""
        generator = torch.Generator().manual_seed(0)
        uniforms = torch.rand(_PROBES, len(self.centre), generator=generator, dtype=torch.float64, device="cpu")
        return (2 * uniforms.to(self.centre.device) - 1) * self.sizes

    @cached_property
    def _of_probes(self) -> Tensor:
        return self(self.probes)

    def _size_of(self, rows: Tensor) -> float:
        return float((rows.abs() / self.sizes).max())

    def _share_of_gap(self, of_probes: Tensor) -> float:
        """Tells how far another matrix is from the Jacobian in its worst row, as a share of the Jacobian's size."""
        share = self._size_of(of_probes - self._of_probes) / (self._size_of(self._of_probes) + 1e-300)
        return math.inf if math.isnan(share) else share

    @property
    def variation(self) -> float:
        """Tells in the same way how much the Jacobian changes from the state to half of it."""
        return self._share_of_gap(self._applied_at(self.centre / 2, self.probes))

    def modes(self, allowed: float) -> Modes | None:
        """Gives modes whose matrix is the Jacobian but for the `allowed` share, if a transform has such."""
        for kind in (FourierModes, AxisModes):
            modes = kind.fitted_to(self, self.shape, self.centre.device)
            if modes and self._share_of_gap(modes.inverse(modes.eigenvalues * modes.forward(self.probes))) <= allowed:
                return modes
        return None

    @property
    def is_symmetric(self) -> bool:
        """True if the Jacobian is symmetric at several states around this one, as that of a gradient is everywhere."""
        of_probes = torch.stack([self._applied_at(self.centre + move, self.probes) for move in self.probes])
        forms = of_probes @ self.probes.T
        return bool((forms - forms.mT).norm() <= _OF_QUOTIENTS * forms.norm())

    def commutes_with(self, other: Callable[[Tensor], Tensor]) -> bool:
        before, after = self(other(self.probes)), other(self._of_probes)
        return self._size_of(before - after) <= (ROUNDING if self.is_linear else _OF_QUOTIENTS) * self._size_of(after)

    def matrix(self) -> Tensor:
        return self(torch.eye(len(self.centre), dtype=torch.float64, device=self.centre.device)).T
