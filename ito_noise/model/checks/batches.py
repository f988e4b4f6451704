"""Code for torchsde may count on its batch: hold a context for each row, or assert the size. It then gets all rows."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.types import Function
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import functions
from ito_noise.compiler.tracing.functions import TracedFunction
from ito_noise.model.checks import fields, mixing, probe
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.checks.recorder import Recorder
from ito_noise.paths.clock import Clock

_ROUNDING = 1e-3  # a matrix product may round each row in its own way


@dataclass(frozen=True)
class _Bound:
    function: Function
    batch: Tensor
    by_row: bool
    first: int = 0  # the row of the first path that it is given

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        """The rows of y take the place of those of the batch from `first` on."""
        batch, first = self.batch, self.first
        if len(y) == len(batch) and not first:
            return self._tensor(t, y)
        missing = -(first + len(y)) % len(batch)
        padded = torch.cat([batch[:first].to(y), y, batch[len(batch) - missing :].to(y)])
        parts = [self._tensor(t, part) for part in padded.split(len(batch))]
        return torch.cat([x.expand(len(batch), *x.shape[1:]) for x in parts])[first : first + len(y)]

    def _tensor(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.atleast_2d(torch.as_tensor(self.function(t, y), device=y.device))


def is_bound(function: probe.Checked) -> bool:
    return isinstance(getattr(function, "function", None), _Bound)


def from_path(field: Field, first: int | None) -> Field:
    """For a batch that begins with that row. None stands for any one path, as a kernel sees it."""
    if not isinstance(bound := field.function, _Bound):
        return field
    if first is None and bound.by_row:
        raise Untraceable(f"its {field.role} may hold something for each row of y0")
    return replace(field, function=replace(bound, first=first or 0))


def _require_rows_apart(bound: _Bound, role: str, t: Tensor) -> None:
    batch = bound.batch
    odd = (torch.arange(len(batch), device=batch.device) % 2 == 1)[:, None]
    plain = bound(t, batch.clone())
    for moved in (odd, ~odd):
        kept = ~moved[:, 0]
        found = bound(t, torch.where(moved, 1.5 * batch + 0.25, batch))
        if kept.any() and not mixing.close(
            found[kept], plain[kept], 0.05 if torch.is_autocast_enabled(t.device.type) else _ROUNDING
        ):
            raise InputError(
                f"The {role} is not a function of each row alone (it is not elementwise): one row changed with the "
                "others, or from call to call. Remove means over the batch and random draws; put a network in eval()."
            )


def _require_rows_alike(bound: _Bound, role: str, times: Tensor) -> None:
    same = bound.batch[:1].expand_as(bound.batch)
    for t in times:
        if not all(mixing.close(x := bound(t, y), x[:1], _ROUNDING) for y in (same.clone(), 1.5 * same + 0.25)):
            raise InputError(
                f"The {role} treats the rows of its batch differently, so they are different equations. A tolerance, "
                f"Sobol points or another number of paths need one. Give n and paths={len(same)}, or a single row."
            )


def _takes_any_batch(function: Function, t: Tensor, batch: Tensor) -> bool:
    with contextlib.suppress(Exception):
        return len(torch.as_tensor(function(t, torch.cat([batch, batch, batch[:1]])))) == 2 * len(batch) + 1
    return False


def _is_indifferent(traced: TracedFunction) -> bool:
    """True if graphs prove that it treats any rows alike: that on its own batch, and one on a batch of another size."""
    if not traced.batch or traced.reads_sizes:
        return False
    t, y = traced.arguments
    other = functions.trace(traced.function, [t, y._replace(batch=(2 * y.batch[0] + 1,))], traced.graph.device)
    return bool(other.batch)


def check_batched_field(
    function: Function,
    role: str,
    batch: Tensor,
    own_rows: bool,
    sample: Sequence[Tensor],
    T: float,
    matrix: bool,
    clock: Clock,
) -> Field:
    """own_rows: each row of the batch is one path. Otherwise the rows are one start, for any number of paths."""
    state, recorder = State(batch.shape[-1], "tensor", clock=clock), Recorder(function, 1)
    zero = batch.new_full((), clock.start)
    with torch.no_grad(), probe.explaining(role, batch):
        recorder(zero, batch.clone())
        traced = recorder.traced()
        bound = _Bound(traced.function, batch, by_row=own_rows and not traced.batch)
        free = _is_indifferent(traced)
        if not free and not own_rows:
            _require_rows_alike(bound, role, clock.shown(probe.sample_times(T, batch.dtype, batch.device)[0]).to(batch))
            free = _takes_any_batch(traced.function, zero, batch)
        if not free:
            _require_rows_apart(bound, role, zero)
            shape = tuple(bound(zero, batch.clone()).shape[1:])
    if free:
        return fields.check_field(function, role, state, sample, state.size, matrix)
    if shape[0] != state.size or len(shape) > 1 + matrix:
        raise InputError(f"The {role} must return {state.size} values for each path; it returned {shape}.")
    if sample[0].numel() > 1:
        raise InputError(
            "This model takes one time for its whole batch, and the method has one for each path. Use 'euler'."
        )
    return Field(bound, role, state, "number", sample, shape, traced.writes, needs_whole_batch=True, graph=traced)
