"""Records an operation that only moves elements, such as a slice, `roll`, `pad` or `cat`, as one node.

The elements of the operands are numbered, and torch applies the operation to those numbers. The result tells where
each element came from, and whether it stayed on its own path.

Take two paths of three components, numbered [[1, 2, 3], [4, 5, 6]]. `roll(1, -1)` gives [[3, 1, 2], [6, 4, 5]]. Each
row holds only its own numbers, and both in the same order, so the node is "move" with the positions (2, 0, 1).
`roll(1)` gives [[6, 1, 2], [3, 4, 5]], where 6 and 3 have changed paths, so it is refused.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ito_noise.compiler.graph import leaves_of
from ito_noise.compiler.refusal import MayMixPaths, Untraceable
from ito_noise.compiler.tracing.calls import Call, Operand, Recording, frozen, on_cpu
from ito_noise.kernel.program import Shape

_SMALL = 2**16  # elements of an operation. Only the last few outcomes of larger ones are kept.
_IN_THE_SHAPE_OF: dict[str, Callable[..., object]] = {
    "expand_as": Tensor.expand,
    "view_as": Tensor.reshape,
    "reshape_as": Tensor.reshape,
}


class Moved(NamedTuple):
    results: Operand | Sequence[Operand]
    is_view: bool  # of the first operand, so that a change in place would show in both


class _Outcome(NamedTuple):
    """One result of a move."""

    batch: Shape
    shape: Shape
    positions: bytes | None  # as for the node "move"; None if it has the elements of its operand in their order


@dataclass(frozen=True)
class _Move:
    """An operation on the sources alone. It is compared by its key, which holds all its other arguments."""

    name: str
    key: Hashable
    apply: Callable[[list[Tensor]], Tensor | Sequence[Tensor]] = field(compare=False)


def positions(detail: bytes, shape: Shape) -> np.ndarray:
    """Reads the detail of a node "move"."""
    return np.frombuffer(detail, np.int64).reshape(shape)


def _parted(call: Call) -> tuple[list[object], _Move]:
    """Parts a call into the tensors whose elements it moves, and the operation on those."""
    function, (first, *rest), keywords = call.function, call.args, dict(call.keywords)
    sources = list(first) if isinstance(first, tuple | list) else [first]
    if call.name == "broadcast_tensors":
        sources, rest = list(call.args), []
    elif call.name.startswith("atleast") and (rest or len(sources) > 1):
        raise Untraceable(f"it gives {call.name!r} several tensors")
    elif call.name == "setitem":
        sources.append(rest.pop())
    elif call.name == "pad":
        value, rest = call.argument(3, "value"), rest[:2]
        keywords.pop("value", None)
        sources += [value] if value else []
    elif call.name in _IN_THE_SHAPE_OF:
        other = cast(Operand | Tensor, call.argument(1, "other"))
        function, keywords = _IN_THE_SHAPE_OF[call.name], {}
        rest = [other.full_shape if isinstance(other, Operand) else tuple(other.shape)]
    if any(isinstance(x, Tensor) and x.is_floating_point() for x in leaves_of((rest, keywords))):
        raise Untraceable(f"it gives {call.name!r} a tensor that is neither moved nor an index")
    if any(isinstance(x, torch.dtype) for x in rest):
        raise Untraceable("it reads the bits of a tensor as another dtype")
    args = cast(list[object], on_cpu(rest))
    keywords = {name: on_cpu(x) for name, x in keywords.items()}

    def apply(numbered: list[Tensor]) -> Tensor | Sequence[Tensor]:
        if call.name == "broadcast_tensors":
            return torch.broadcast_tensors(*numbered)
        if call.name == "setitem":
            function(target := numbered[0].clone(), *args, numbered[1])
            return target
        moved = cast(Tensor, function(numbered if isinstance(first, tuple | list) else numbered[0], *args, **keywords))
        return torch.where(moved == 0, numbered[1], moved) if call.name == "pad" and len(numbered) > 1 else moved

    return sources, _Move(call.name, (function, frozen(args), frozen(list(keywords.items()))), apply)


def _numbered(shape: Shape, first: int = 0) -> Tensor:
    return torch.arange(first, first + math.prod(shape), dtype=torch.float64, device="cpu").reshape(shape)


@functools.lru_cache(maxsize=4096)
def _outcomes(
    move: _Move, sources: tuple[tuple[bool, Shape], ...], batch: Shape, whole_batch: Shape
) -> tuple[list[_Outcome], bool, bool]:
    """Applies the move to numbers. Each source is given as whether it has the batch, and its own shape.

    Returns the outcomes, whether torch gave a single tensor, and whether that is a view.
    """
    sizes = [math.prod(shape) for _, shape in sources]
    total, rank = sum(sizes), len(whole_batch)
    # Element e on path p gets the number 1 + e + total · p, so that 0 is left for the zeros that a move may fill in.
    numbered = []
    for (has_batch, shape), first in zip(sources, itertools.accumulate(sizes, initial=1), strict=False):
        path = _numbered(batch).reshape(batch + (1,) * len(shape)) if has_batch else 0
        numbered.append(_numbered(shape, first) + total * path)
    from_batch = np.append(np.repeat([has_batch for has_batch, _ in sources], sizes), False)

    def outcome(result: Tensor) -> _Outcome:
        numbers = result.long().numpy() - 1
        path, element = np.where(numbers < 0, -1, np.divmod(numbers, max(total, 1)))
        leading = numbers.shape[:rank]
        spans_batch = len(leading) == rank > 0 and all(a in (1, b) for a, b in zip(leading, whole_batch, strict=True))
        own = np.asarray(element[(0,) * rank]) if spans_batch else element
        is_uniform = spans_batch and bool((element == own).all())
        if batch:
            expected = _numbered(batch).numpy().reshape(batch + (1,) * own.ndim)
            keeps_batch = is_uniform and all(a >= b for a, b in zip(leading, batch, strict=True))
            if not keeps_batch or ((path != expected) & from_batch[own]).any():
                raise MayMixPaths(f"it applies {move.name!r} in a way that may mix the paths or the times")
        elif not is_uniform or max(leading) == 1:  # it is no repetition of one value for the whole batch
            leading, own = (), element
        in_order = len(sources) == 1 and np.array_equal(own.ravel(), np.arange(total))
        return _Outcome(leading, own.shape, None if in_order else own.astype(np.int64).tobytes())

    moved = move.apply(numbered)
    results = [moved] if isinstance(moved, Tensor) else list(moved)
    is_view = any(x.untyped_storage() is y.untyped_storage() for x in results[:1] for y in numbered)
    return [outcome(x) for x in results], isinstance(moved, Tensor), is_view


_large_outcomes = functools.lru_cache(maxsize=64)(_outcomes.__wrapped__)


def recorded(recording: Recording, call: Call) -> Moved | Tensor:
    given, move = _parted(call)
    if not any(isinstance(x, Operand) for x in leaves_of(given)):  # a real tensor takes the shape of a stand-in
        return cast(Tensor, move.apply(cast(list[Tensor], given)))
    graph, sources = recording.graph, [recording.broadcastable(x) for x in given]
    batch = tuple(map(max, zip(*(x.batch for x in sources if x.batch), strict=True)))
    count = max(math.prod(batch), 1) * sum(math.prod(x.shape) for x in sources)
    find = _outcomes if count <= _SMALL else _large_outcomes
    outcomes, is_single, is_view = find(move, tuple((bool(x.batch), x.shape) for x in sources), batch, recording.batch)

    dtypes = [x.dtype for x in sources]
    if call.name in ("setitem", "pad"):
        dtypes = dtypes[:1]
    elif call.name != "broadcast_tensors":
        dtypes = [functools.reduce(torch.promote_types, dtypes)] * len(outcomes)
    results = []
    for place, (outcome, dtype) in enumerate(zip(outcomes, dtypes, strict=True)):
        if call.name == "broadcast_tensors":  # each result depends on its own source alone
            node = graph.reshaped(
                sources[place].node, sources[place].shape[-len(outcome.shape) :] if outcome.shape else ()
            )
            node = (
                node if sources[place].shape == outcome.shape else graph.add("broadcast", [node], outcome.shape, dtype)
            )
        elif outcome.positions is None:
            node = graph.reshaped(sources[0].node, outcome.shape)
        else:
            node = graph.add("move", [x.node for x in sources], outcome.shape, dtype, outcome.positions)
        results.append(recording.operand(node, outcome.batch))
    return Moved(results[0] if is_single else tuple(results), is_view)
