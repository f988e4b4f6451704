"""Scans a function along t for jumps and narrow features, which a coarse mesh would step over."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ito_noise.compiler.graph import Varies
from ito_noise.compiler.passes import questions
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.model.checks import mixing
from ito_noise.model.checks.fields import Field
from ito_noise.model.checks.probe import Checked

POINTS = 2**17
_ONE_AT_A_TIME = 2**11  # points, for a function that takes no more than one time
_CHUNK = 2**21  # values
_FEW_VALUES = 32  # A function of a larger state is scanned on fewer points, so that the work does not grow.
_MOST_JUMPS, _MOST_CUTS = 2**14, 2**9  # a function that needs more is rough everywhere, which the levels will show
_FAINT = 1e-4  # of the function's mean size; it lies well above float32's rounding
_UNRESOLVED = 0.4  # on four times the points, the error of interpolation falls to 1/16 if they resolve the function


def _on_many_times(function: Checked) -> Checked | None:
    """A form of it that takes a time for each row."""
    if not isinstance(function, Field) or function.time != "number":
        return function
    t, y = function.sample[0], function.sample[1][:2]
    times = t * t.new_tensor([[0.3, 1.0, 2.0]])
    for form in ("column", "row") if function.state.form == "tensor" else ("row",):
        with contextlib.suppress(Exception):
            found = (other := replace(function, time=form)).over(times, y.expand(-1, 3, -1))
            if mixing.close(found, torch.cat([function.over(each, y) for each in times.split(1, 1)], 1), 1e-3):
                return other
    return None


def _caller(function: Checked, others: Sequence[Tensor]) -> tuple[Callable[[Tensor], Tensor], int]:
    """From times to (states, times, values); and how many times it can be asked for."""
    many = _on_many_times(function)
    size = max(_CHUNK // sum(x.numel() for x in others) // 8, 1) if many else 1

    def part(t: Tensor) -> Tensor:
        found = (many or function).all(t[None].clone(), *(x.expand(-1, len(t), *x.shape[2:]) for x in others))
        return torch.cat([torch.atleast_3d(x).flatten(2) for x in found], -1)

    width = max((x[0].numel() for x in others), default=1)
    count = max(POINTS >> ((width - 1) // _FEW_VALUES).bit_length(), _ONE_AT_A_TIME) if many else _ONE_AT_A_TIME
    return lambda t: torch.cat([part(each) for each in t.split(size)], 1), count


def _as_given(function: Checked, t: Tensor) -> Tensor:
    """Gives the times as the user's function, and so its graph, takes them."""
    return function.state.clock.shown(t).to(t.dtype) if isinstance(function, Field) else t


def _grid(function: Checked, count: int, T: float) -> Tensor:
    like = function.sample[0]
    return (torch.arange(count, dtype=torch.float64, device=like.device) * (T / count)).to(like.dtype)


@torch.no_grad()
def along_time(function: Checked, others: Sequence[Tensor], T: float) -> tuple[Tensor, Tensor]:
    """Many times in [0, T), and its values there: (states, times, values). The others are each (states, 1, ...)."""
    call, count = _caller(function, others)
    return (times := _grid(function, count, T)), call(times)


def _jumps(curve: Callable[[Tensor], Tensor], times: Tensor, values: Tensor, T: float) -> tuple[Tensor, Tensor]:
    """The cell of each jump, and the first time that has the new value."""
    gaps = torch.nn.functional.pad(values.diff().abs(), (1, 1))
    cells = torch.nonzero(gaps[1:-1] > _FAINT + 4 * torch.minimum(gaps[:-2], gaps[2:]))[:, 0]
    if not 0 < len(cells) <= _MOST_JUMPS:
        return cells[:0], times[:0]
    low, high, before, after = times[cells], times[cells + 1], values[cells], values[cells + 1]
    while (((middle := 0.5 * (low + high)) > low) & (middle < high) & (high - low > 1e-13 * T)).any():
        later = ((found := curve(middle)) - before).abs() < (found - after).abs()
        low, before = torch.where(later, middle, low), torch.where(later, found, before)
        high, after = torch.where(later, high, middle), torch.where(later, after, found)
    real = (after - before).abs() > 0.5 * gaps[cells + 1]
    return cells[real], high[real]


def _misfit(values: np.ndarray, pieces: int) -> float:
    knots = np.arange(pieces + 1) * (len(values) - 1) // pieces
    return float(abs(values - np.interp(np.arange(len(values)), knots, values[knots])).max())


def _cuts(values: np.ndarray, spans: list[tuple[int, int]]) -> Iterator[int]:
    """Halves each span until the first levels would see all that is in it."""
    for start, stop in spans:
        part = values[start:stop]
        if len(part) < 3 or np.ptp(part) < _FAINT:
            continue
        if len(part) <= 64:  # too few points for the test, so it is halved where it bends sharply
            unseen = abs(np.diff(part, 2)).max() > max(_FAINT, np.ptp(part) / 8)
        else:
            pairs = [pieces for pieces in (16, 256) if 4 * pieces < len(part)]
            unseen = any(
                _misfit(part, 4 * pieces) > max(_FAINT, _UNRESOLVED * _misfit(part, pieces)) for pieces in pairs
            )
        if unseen:
            yield (middle := (start + stop - 1) // 2)
            spans += [(start, middle + 1), (middle, stop)]


@torch.no_grad()
def switches(function: Checked, T: float) -> list[float]:
    """Gives the times at which an index or a condition changes that depends on the time alone.

    A derivative in a parameter may jump there although the function does not, as with a volatility for each period
    whose entries are equal.
    """
    traced = function.traced
    graph = traced.graph
    of_time = [i for i in traced.nodes if graph.varies[i] is Varies.WITH_TIME]
    discrete = [i for i in questions.possible_jumps(graph, of_time) if not graph.nodes[i].dtype.is_floating_point]
    if not discrete:
        return []

    def mixed(t: Tensor) -> Tensor:
        value = Evaluation(graph, lambda node: _as_given(function, t))
        columns = torch.cat([value(i).reshape(len(t), -1).double() for i in discrete], -1)
        return columns @ (1.5 + torch.arange(columns.shape[1], device=t.device).double().sin())

    times = _grid(function, POINTS, T)
    return _jumps(mixed, times, mixed(times), T)[1].tolist()


def _parts_of_time(function: Checked) -> Callable[[Tensor], Tensor] | None:
    """Gives the last small values in its graph that depend on the time alone, in the form of `_caller`."""
    graph, nodes = function.traced.graph, function.traced.nodes
    small = {i for i in nodes if graph.varies[i] is Varies.WITH_TIME and math.prod(graph.nodes[i].shape) <= _FEW_VALUES}
    last = sorted(small & {arg for i in nodes if i not in small for arg in graph.nodes[i].args} | small & {nodes[-1]})
    if not last or function.traced.refusal:
        return None

    def call(t: Tensor) -> Tensor:
        value = Evaluation(graph, lambda node: _as_given(function, t))
        return torch.cat([value(i).reshape(len(t), -1).to(t.dtype) for i in last], -1)[None]

    return call


@torch.no_grad()
def features(function: Checked, T: float) -> list[float]:
    """The times that belong in a mesh."""
    if not function.traced.reads_time:
        return []
    call, count = _caller(function, [x[1:3, :1] for x in function.sample[1:]])
    found = _features(call, _grid(function, count, T), T)
    if count < POINTS and function.sample[-1][0, 0].numel() > _FEW_VALUES and (parts := _parts_of_time(function)):
        found += _features(parts, _grid(function, POINTS, T), T)
    return found


def _features(call: Callable[[Tensor], Tensor], times: Tensor, T: float) -> list[float]:
    try:
        found = call(times).nan_to_num(0, 0, 0)
    except Exception:  # it may refuse states that a real run will never give it
        return []
    # One mixture, with uneven weights, stands for all of its values.
    sizes = found.abs().mean(1, keepdim=True)
    weights = (1.5 + torch.arange(sizes.numel(), device=sizes.device).sin().reshape(sizes.shape).to(sizes)) / sizes
    weights = weights.nan_to_num(0, 0, 0) / 2

    def mixed(found: Tensor) -> Tensor:
        return (found.nan_to_num(0, 0, 0) * weights).sum((0, 2))

    cells, jumps = _jumps(lambda t: mixed(call(t)), times, values := mixed(found), T)
    edges, cuts = [0, *(cells + 1).tolist(), len(times)], list[int]()
    for cut in _cuts(values.double().cpu().numpy(), list(zip(edges, edges[1:], strict=False))):
        if len(cuts := [*cuts, cut]) > _MOST_CUTS:
            return jumps.tolist()
    return jumps.tolist() + times[cuts].tolist()
