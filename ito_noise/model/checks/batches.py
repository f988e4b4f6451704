"""Code for torchsde may count on its batch: hold a context for each row, or assert the size. It then gets all rows."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.types import Function
from ito_noise.compiler import either
from ito_noise.compiler.refusal import Untraceable
from ito_noise.model.checks import fields, mixing, probe
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.checks.transcript import Recorder, Transcript

_READS_IN_PYTHON = frozenset("bool int float item index tolist".split())
_NAME_SIZES = frozenset("view reshape expand unflatten".split())
_ROUNDING = 1e-3  # a matrix product may round each row in its own way


@dataclass(frozen=True)
class _Bound:
    function: Function
    batch: Tensor
    by_row: bool
    first: int = 0  # the row of the first path that it is given

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        return either.in_batch(lambda rows: self._tensor(t, rows), y, self.batch, self.first)

    def _tensor(self, t: Tensor, y: Tensor) -> Tensor:
        found = self.function(t, y)
        return either.combinable(found, y, lambda x: torch.atleast_2d(torch.as_tensor(x, device=y.device)))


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


def _require_rows_alike(bound: _Bound, role: str, T: float) -> None:
    same = bound.batch[:1].expand_as(bound.batch)
    for t in probe.sample_times(T, same.dtype, same.device)[0]:
        if not all(mixing.close(x := bound(t, y), x[:1], _ROUNDING) for y in (same.clone(), 1.5 * same + 0.25)):
            raise InputError(
                f"The {role} treats the rows of its batch differently, so they are different equations. A tolerance, "
                f"Sobol points or another number of paths need one. Give n and paths={len(same)}, or a single row."
            )


def _takes_any_batch(function: Function, t: Tensor, batch: Tensor) -> bool:
    with contextlib.suppress(Exception):
        return len(torch.as_tensor(function(t, torch.cat([batch, batch, batch[:1]])))) == 2 * len(batch) + 1
    return False


def _indifferent(heard: Transcript) -> bool:
    """Whether it is proved to treat any rows alike, at any time."""
    return heard.elementwise and not heard.reads_sizes and heard.names.isdisjoint(_READS_IN_PYTHON | _NAME_SIZES)


def checked(
    function: Function, role: str, batch: Tensor, own_rows: bool, sample: Sequence[Tensor], T: float, matrix: bool
) -> Field:
    """own_rows: each row of the batch is one path. Otherwise the rows are one start, for any number of paths."""
    state, zero, recorder = State(batch.shape[-1], "tensor"), batch.new_zeros(()), Recorder(function, 1)
    with torch.no_grad(), probe.explaining(role, batch):
        recorder(zero, batch.clone())
        heard = recorder.transcript
        bound = _Bound(function, batch, own_rows and (heard.by_row or not heard.names.isdisjoint(_READS_IN_PYTHON)))
        free = _indifferent(heard)
        if not free and not own_rows:
            _require_rows_alike(bound, role, T)
            free = _takes_any_batch(function, zero, batch)
        if not free:
            _require_rows_apart(bound, role, zero)
            shape = tuple(bound(zero, batch.clone()).shape[1:])
    if free:
        return fields.checked(function, role, state, sample, state.size, matrix)
    if shape[0] != state.size or len(shape) > 1 + matrix:
        raise InputError(f"The {role} must return {state.size} values for each path; it returned {shape}.")
    if sample[0].numel() > 1:
        raise InputError(
            "This model takes one time for its whole batch, and the method has one for each path. Use 'euler'."
        )
    return Field(bound, role, state, "number", sample, shape, heard.writes, heard._replace(elementwise=False))
