"""Finds out whether a function mixes the elements of its arguments, which are paths and times.

One that does would change with the chunk size, or look into the future. Arguments and results are (paths, times, ...);
the time, if it is the first argument, has one row.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ito_noise._base.torch_internals import readable
from ito_noise.compiler.passes import questions
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import functions
from ito_noise.compiler.tracing.functions import Argument

Call = Callable[..., Sequence[Tensor]]

CHANGED = "its value at one time and path changed with the others, or from call to call"
FEW_COMPONENTS = 32  # A function of more may be a costly network.
_SHAPES = ((37, 41), (43, 47))  # primes: an axis whose length they divide in both trials runs over paths or times


def close(a: Tensor, b: Tensor, tolerance: float) -> bool:
    """Equal to within tolerance, relative to each value or to a typical one. Infinities and NaN must match."""
    a, b = torch.broadcast_tensors(a.detach().double(), b.detach().double())
    typical = float(b.abs().nan_to_num(0, 0, 0).median())
    return torch.allclose(a, b, rtol=tolerance, atol=tolerance * typical, equal_nan=True)


def picked(tensors: Sequence[Tensor], rows: Sequence[int], columns: Sequence[int]) -> list[Tensor]:
    """Those paths and times, going round where there are too few. An axis of one element stays so."""

    def along(x: Tensor, axis: int, places: Sequence[int]) -> Tensor:
        size = x.shape[axis]
        return x if size == 1 else x.index_select(axis, torch.tensor([i % size for i in places], device=x.device))

    return [along(along(x, 0, rows), 1, columns) for x in tensors]


def _culprit(call: Call, args: Sequence[Tensor], sizes: tuple[int, int]) -> str | None:
    """Names an operation that works along an axis of these many paths or times, if a result is made from one."""
    arguments = []
    for x in args:
        leading = tuple(1 if own == 1 else size for own, size in zip(x.shape, sizes, strict=False))
        arguments.append(Argument((), leading + tuple(x.shape[2:]), x.dtype))
    try:
        traced = functions.traced_on(call, arguments, args[0].device)
    except Untraceable:
        return None
    for name, length in questions.combined_axes(traced.graph, traced.nodes):
        if any(length % size == 0 for size in sizes):
            return name
    return None


def _among_extremes(args: Sequence[Tensor], kept: Tensor, size: float) -> list[Tensor]:
    return [x if len(x) == 1 else torch.where(kept.reshape(kept.shape + (1,) * (x.ndim - 2)), x, size) for x in args]


def _trials(call: Call, args: Sequence[Tensor], whole: Sequence[Tensor]) -> Iterator[tuple[Sequence[Tensor], ...]]:
    """Pairs of results that should be equal."""
    for rows, columns in (([3, 0, 2], [5, 1, 6, 2]), ([1, 4], [0, 3])):
        yield call(*picked(args, rows, columns)), picked(whole, rows, columns)
    paths, times = whole[0].shape[:2]
    kept = torch.eye(paths, times + 1, dtype=torch.bool, device=whole[0].device)[:, 1:]
    with contextlib.suppress(Exception):  # a function may well refuse a t for each path, or values so far out
        yield call(*(x.expand(paths, *x.shape[1:]).clone() for x in args)), whole
    for size in (1e3, -1e3):
        with contextlib.suppress(Exception):
            yield [x[kept] for x in call(*_among_extremes(args, kept, size))], [x[kept] for x in whole]


def evidence(call: Call, args: Sequence[Tensor], whole: Sequence[Tensor], tolerance: float) -> str | None:
    """Why call, which gives `whole` for these arguments, is not elementwise; None if it is."""
    if not all(map(readable, whole)):
        return None
    for found, expected in _trials(call, args, whole):
        if not all(close(a, b, tolerance) for a, b in zip(found, expected, strict=True)):
            return CHANGED
    if _culprit(call, args, _SHAPES[0]) and (name := _culprit(call, args, _SHAPES[1])):
        return f"it applies {name} along the paths or the times"
    return None


def gap(found: Tensor, expected: Tensor) -> float:
    """Gives the distance between two results, as a share of the size of the second. Infinities and NaN must match."""
    found, expected = (x.detach().double() for x in torch.broadcast_tensors(found, expected))
    differences = torch.where((found == expected) | (found.isnan() & expected.isnan()), 0, found - expected)
    return float((differences.norm() / (expected.nan_to_num(0, 0, 0).norm() + 1e-300)).nan_to_num(torch.inf))


def gap_on_two_rows(call: Callable[..., Tensor], args: Sequence[Tensor], whole: Tensor) -> float:
    """Tells how much the results for two rows change if one comes alone, and the other first and beside a new row."""
    t, *others = args
    alone = call(*(x[:1] for x in args))
    swapped = call(t.flip(0), *(torch.stack([x[1], 1.5 * x[0] + 0.25 * x[1].abs().amax()]) for x in others))
    return max(gap(alone, whole[:1]), gap(swapped[:1], whole[1:]))


def gap_on_ordinary_rows(call: Call, args: Sequence[Tensor], whole: Sequence[Tensor]) -> float:
    """Tells how much the results change if only some of the sample's paths and times are given, in another order."""
    pairs = itertools.islice(_trials(call, args, whole), 2)
    return max(gap(a, b) for found, expected in pairs for a, b in zip(found, expected, strict=True))


def varies(call: Call, args: Sequence[Tensor]) -> bool:
    """Whether the results differ between paths, here or far out."""
    with contextlib.suppress(Exception):
        trials = [call(*(x if len(x) == 1 else x * scale for x in args)) for scale in (1, -1e3, 1e3)]
        return not all(close(x, first[:1], 1e-6) for trial in trials for x, first in zip(trial, trials[0], strict=True))
    return True
