"""A user's function of the time and a state with several components, checked, and brought to one form."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.types import Function
from ito_noise.compiler import either
from ito_noise.compiler.either import TimeForm
from ito_noise.compiler.tracing.functions import TracedFunction
from ito_noise.model.checks import memo, mixing, probe
from ito_noise.model.checks.arguments import Arguments
from ito_noise.model.checks.recorder import Recorder
from ito_noise.paths.clock import Clock

TWO_COMPONENTS = "Write its real and its imaginary part as two components of a real state."
_VALUES_IN_A_CALL = {False: 2**18, True: 2**21}  # of a large state, on a CPU and on a GPU
_ROWS_IF_LARGE = 2  # A function of a large state may be costly, so it is checked on no more rows.


@dataclass(frozen=True)
class State:
    """The form of a problem's state. Within the package every state is a flat row of `size` components."""

    size: int = 1
    form: Literal["number", "tuple", "tensor"] = "number"
    axes: tuple[int, ...] = ()  # the shape in which the user sees a tensor state, if that has several axes
    clock: Clock = Clock()  # it gives the time that the user's functions get beside the state

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axes or (self.size,)

    @property
    def names(self) -> list[str]:
        return [f"y{i + 1}" for i in range(self.size)] if self.form == "tuple" else ["y"]

    def arguments(self, y: Tensor) -> Sequence[Tensor]:
        """Gives the state, (..., size), as the user's functions take it."""
        if self.form != "tensor":
            return y.unbind(-1)
        return [y.unflatten(-1, self.axes) if self.axes else y]

    def beside(self, column: Tensor) -> Tensor:
        """Gives a column, (paths, 1), the axes that let it broadcast against the state."""
        return column[(..., *[None] * (len(self.axes) - 1))] if self.axes and column.ndim == 2 else column


def _assembled(result: object, y: Tensor, role: str, depth: int = 0) -> Tensor:
    if isinstance(result, tuple | list):
        parts = [_assembled(each, y, role, depth + 1) for each in result]
        rows = [
            each if isinstance(given, tuple | list) else each.expand(len(y))
            for each, given in zip(parts, result, strict=True)
        ]
        if not rows or len({row.shape for row in rows}) > 1:
            raise InputError(f"The {role} must return rows of one length, with one value in each place.")
        return torch.stack(rows, 1)
    return _as_tensor(result, y, role, depth)


def _as_tensor(result: object, y: Tensor, role: str, depth: int) -> Tensor:
    if isinstance(result, int | float):
        return y.new_full((), result)
    result = torch.as_tensor(result, device="cpu") if isinstance(result, np.ndarray | np.number | complex) else result
    if isinstance(result, Tensor) and result.is_complex():
        raise InputError(f"The {role} must return real tensors, and is complex. {TWO_COMPONENTS}")
    if not isinstance(result, Tensor) or (depth and result.shape not in ((), (1,), y.shape[:1])):
        got = f"{result.dtype} of shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"The {role} must return real tensors or numbers, one for each path; it returned {got}.")
    return result if result.dtype == y.dtype and result.device == y.device else result.to(y)


@dataclass(frozen=True)
class Field(probe.UserFunction):
    """It maps t, (1 or paths, 1), and y, (paths, d), to (paths, *shape). A jump's mark, (paths, 1), may follow y."""

    state: State
    time: TimeForm
    sample: Sequence[Tensor]  # t, (1, times); y, (paths, times, d); and the mark, if it takes one
    shape: tuple[int, ...] = ()
    copies: bool = False  # it writes to its arguments
    sign: int = 1  # −1 for the drift of time that runs backward, so that it is a rate in the elapsed time
    arguments: Arguments | None = None
    rows: Tensor | None = None  # the rows of those arguments for the paths in hand; the first for all if it is None
    needs_whole_batch: bool = False
    any_shape: bool = False  # Its result has a shape of its own, and is not broadcast to that of the state.

    def raw(self, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        t = self.state.clock.shown(t).to(y.dtype)
        t = self.state.beside(either.time_beside(t, y, self.time))
        others = [*map(self.state.beside, marks)]
        if self.arguments:
            rows = self.arguments.rows[:1] if self.rows is None else self.rows
            others += self.arguments.unpacked(rows.expand(len(y), -1))
        if self.copies:
            t, y, others = t.clone(), y.clone(), [x.clone() for x in others]
        result = _assembled(self.call(t, *self.state.arguments(y), *others), y, self.role)
        return result if self.sign > 0 else -result

    def __call__(self, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        if either.is_left_to_torch(self.graph, y):
            if self.rows is None:
                return either.by_torch(self, self.shape, t, y, *marks)
            return either.by_torch(lambda t, y, rows: replace(self, rows=rows)(t, y), self.shape, t, y, self.rows)
        most = max(_VALUES_IN_A_CALL[y.is_cuda] // self.state.size, 1) if self.is_split else len(y)
        if len(y) > most:
            return torch.cat([self._on_rows(slice(i, i + most), t, y, *marks) for i in range(0, len(y), most)])
        result = self.raw(t, y, *marks)
        if self.state.axes and self.shape and not self.any_shape:
            return either.for_each_path(result, len(y), self.state.axes).flatten(1)
        return either.for_each_path(result, len(y), self.shape)

    @property
    def is_split(self) -> bool:
        """True if a large batch is given to it in parts. A network holds far more for each row than the state."""
        return self.state.size > mixing.FEW_COMPONENTS and not self.needs_whole_batch

    def _on_rows(self, chosen: slice, *args: Tensor) -> Tensor:
        own = self if self.rows is None or len(self.rows) == 1 else replace(self, rows=self.rows[chosen])
        return own(*(x[chosen] if len(x) > 1 else x for x in args))

    def over(self, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        """Does the same at many times at once, from (1 or paths, times) and (paths, times, d)."""
        return either.over_times(self, self.time == "number", t, y, *marks)

    def all(self, *args: Tensor) -> list[Tensor]:
        return [self.over(*args)]


def _shape(result: Tensor, paths: int, size: int | None, matrix: bool) -> tuple[int, ...] | None:
    """What a result holds for each path. size is None where that is a single number, or with `matrix` any row."""
    shape = tuple(result.shape)
    own = shape[1:] if shape[:1] == (paths,) or (shape[:2] == (1, size) and size != 1) or len(shape) == 3 else shape
    if size is None:
        is_row = matrix and shape[:1] == (paths,) and 0 not in own
        return () if own in ((), (1,)) else own if is_row else None
    if shape == () or own == (size,) or (size == 1 and own == ()):
        return (size,)
    return own if matrix and len(own) == 2 and own[0] == size else None


def _broadcasts(result: Tensor, full_shape: tuple[int, ...]) -> bool:
    sizes = zip(reversed(result.shape), reversed(full_shape), strict=False)
    return result.ndim <= len(full_shape) and all(size in (1, full) for size, full in sizes)


def _wrong_shape(result: Tensor, paths: int, role: str, state: State, size: int | None, matrix: bool) -> InputError:
    got = tuple(result.shape[result.shape[:1] == (paths,) :])
    if size is None:
        wanted = "one value, or several on a last axis," if matrix else "one value"
    elif state.axes:
        wanted = f"a tensor that broadcasts to the state's shape {state.axes}"
    else:
        wanted = f"{size} value{'s' * (size > 1)}" + f", or {size} rows of values," * matrix
    return InputError(f"The {role} must return {wanted} for each path; it returned {got or 'a single one'}.")


@torch.no_grad()
def _is_for_one_path(function: Function, state: State, sample: Sequence[Tensor]) -> bool:
    """True if the function can take a tensor state without the axis of the paths."""
    if state.form != "tensor":
        return False
    t, y, *marks = (x[0, 0].clone() for x in sample)
    try:
        result = function(state.clock.shown(t).to(y), *state.arguments(y), *marks)
    except Exception:
        return False
    return isinstance(result, Tensor) and result.shape[: len(state.shape)] == state.shape


@torch.no_grad()
def _rows_that_it_holds(trial: Field, error: Exception) -> int | None:
    """Gives a size of batch that the error names, if the function works on a batch of just that size."""
    named = {int(word) for word in re.findall(r"\b\d+\b", str(error))} - {0, 1}
    counts = sorted(count for count in named if count * trial.state.size <= _VALUES_IN_A_CALL[True])
    return next((count for count in counts if _works_on(trial, count) and not _works_on(trial, count + 1)), None)


def _works_on(trial: Field, count: int) -> bool:
    with contextlib.suppress(Exception):
        return len(trial.raw(trial.sample[0][:, :1], *(x[0, :1].expand(count, -1) for x in trial.sample[1:]))) == count
    return False


def check_field(
    function: Function,
    role: str,
    state: State,
    sample: Sequence[Tensor],
    size: int | None,
    matrix: bool = False,
    forms: Sequence[TimeForm] = (),
    arguments: Arguments | None = None,
) -> Field:
    """size is how many values it must return, or rows if it may return a matrix.

    If size is None it returns a single number, or with `matrix` any number of them.

    A sample with a single time means that all paths will share their time. It has more paths than that size.
    `forms` are those in which it may be given the time, if not all.
    """
    probe.check_signature(
        function, role, ["t", *state.names, *["z"] * (len(sample) - 2), *(arguments.names if arguments else ())]
    )
    if not forms:
        forms = ["column", "row"] if state.form == "tensor" else ["row"]
        forms = ["number", *forms] if sample[0].numel() == 1 else forms
    trial = Field(function, role, state, forms[0], sample, copies=True, arguments=arguments, any_shape=size is None)
    try:
        return _checked(trial, size, matrix, forms)
    except (InputError, IndexError, RuntimeError) as error:
        if size is None or arguments:
            raise
        hint = ""
        if count := _rows_that_it_holds(trial, error):
            hint = (
                f"The {role} seems to hold a tensor with a row for each of {count} paths, but it is given batches of "
                "other sizes too. If so, pass that tensor to the SDE as args=, and take it as a further argument."
            )
        if not _is_for_one_path(function, state, sample):
            if hint:
                raise InputError(hint) from error
            raise
        batch_shape = ", ".join(map(str, ["paths", *state.shape]))
        raise InputError(
            f"The {role} works on a single state, but it is given a batch of the shape ({batch_shape}), and there it "
            f"fails: {str(error).partition(chr(10))[0].rstrip('.')}. If it was written for one path, write it for a "
            "batch, with axes counted from the end as in y[..., None] and sum(-1), or wrap it in torch.vmap."
            + (hint and f" {hint}")
        ) from error


def _put_to_trial(field: Field, traced: TracedFunction, given: Sequence[Tensor], result: Tensor | None) -> None:
    """Tries on values whether the function keeps the paths apart. If its first `result` is given, on very few."""
    if result is None:
        probe.require_elementwise(replace(field, graph=traced), field.sample, rough=traced.has_short_formats)
    else:
        shape = field.state.shape if field.state.axes and field.shape and not field.any_shape else field.shape
        whole = either.for_each_path(result, len(given[1]), shape).reshape(len(given[1]), *field.shape)
        probe.require_rows_apart(field.role, traced, lambda: mixing.gap_on_two_rows(field, given, whole))
    if field.arguments and len(field.arguments.rows) > 1:
        ends, (t, y) = field.arguments.rows[[0, -1]], (x[:1] for x in given[:2])

        def gap() -> float:
            both, alone = replace(field, rows=ends)(t, y.expand(2, -1)), replace(field, rows=ends[1:])(t, y)
            return mixing.gap(both[1:], alone)

        probe.require_rows_apart(field.role, traced, gap)


def _checked(trial: Field, size: int | None, matrix: bool, forms: Sequence[TimeForm]) -> Field:
    """Tries each form of the time in turn, and raises the error of the first if none works."""
    function, role, state, sample = trial.function, trial.role, trial.state, trial.sample
    is_large = state.size > mixing.FEW_COMPONENTS
    rows = slice(_ROWS_IF_LARGE if is_large else None)
    t = sample[0].expand(sample[1].shape[:2]).reshape(-1, 1)[rows]
    y, *marks = (x.flatten(0, 1)[rows] for x in sample[1:])
    errors: list[Exception] = []
    for form in forms:
        recorder, times = Recorder(function, 1), t[:1] if form == "number" else t
        try:
            with torch.no_grad(), probe.explaining(role, y):
                result = replace(trial, function=recorder, time=form).raw(times, y, *marks)
        except Exception as error:
            errors.append(error)
            continue
        shape: tuple[int, ...] | None
        if state.axes and size is not None:
            shape = (size,) if _broadcasts(result, (len(y), *state.axes)) else None
        else:
            shape = _shape(result, len(y), size, matrix)
        if size is None and shape:  # A column of times beside a row of values would broadcast to an axis of paths.
            with torch.no_grad():
                alone = replace(trial, time=form).raw(times[:1], y[:1], *marks)
            shape = shape if alone.shape[1:] == shape else None
        if shape is not None:
            traced = recorder.traced()
            field = replace(trial, function=traced.function, time=form, shape=shape, copies=traced.writes, graph=traced)
            if not probe.is_proved_elementwise(traced):
                _put_to_trial(replace(field, graph=None), traced, [times, y, *marks], result if is_large else None)
            return field
        errors.append(_wrong_shape(result, len(y), role, state, size, matrix))
    raise errors[0]


@memo.constant
def _waves(size: int, times: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    paths = 13 if size != 13 else 17
    waves = torch.stack([probe.sample_values(i, 1, dtype, device) for i in range(min(size, 9))], -1)
    rows = mixing.picked([waves.flatten(0, 1)[:, None]], range(34, 34 - 2 * paths * times, -2), [0])[0]
    return rows.reshape(paths, times, -1)[..., torch.arange(size, device=device) % 9]


def sample_states(centre: Tensor, T: float, times: int, reach: Tensor | None = None) -> list[Tensor]:
    """Gives one time or several, and states around the centre, (d,), which keep its signs.

    `reach` tells how far each component is likely to move, or is 0 where that is not known.
    """
    waves = _waves(len(centre), times, centre.dtype, centre.device)
    y = torch.where(centre == 0, waves / 2, centre * (1 + waves / 4))
    if reach is not None:
        nearer = (reach > 0) & ((centre == 0) | (reach < centre.abs()))
        y = torch.where(nearer, centre + reach * waves / 4, y)
    return [probe.sample_times(T, centre.dtype, centre.device)[:, 3 : 3 + times], y]
