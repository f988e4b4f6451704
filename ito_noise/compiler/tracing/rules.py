"""Turns a call of one of torch's operations into a node, by a rule for each way of treating axes.

A rule finds the node's shape and dtype. It raises `MayMixPaths` unless the operation keeps the axes of the batch in
front, and computes each path and time from that path and time alone.
"""

import functools
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ito_noise.compiler.graph import Spelling, Varies, leaves_of
from ito_noise.compiler.refusal import MayMixPaths, Untraceable
from ito_noise.compiler.tracing.calls import Call, Operand, Recording, is_tensor, is_value, promoted
from ito_noise.kernel.operations import Axes
from ito_noise.kernel.program import Shape

Recorded = Operand | Sequence[Operand] | Tensor
_MOST_KNOWN = 4096  # calls whose types are remembered
_known_pointwise: dict[Hashable, tuple[Spelling, Operand]] = {}
_broadcast = functools.lru_cache(maxsize=4096)(np.broadcast_shapes)


def _may_mix(call: Call) -> MayMixPaths:
    return MayMixPaths(f"it applies {call.name!r} in a way that may mix the paths or the times")


def _without_leading_ones(recording: Recording, x: Operand, ndim: int, call: Call) -> Operand:
    """Drops the axes of a constant that would line up with the batch, if it may only have `ndim` of its own."""
    extra = max(x.ndim - ndim, 0)
    if any(size != 1 for size in x.shape[:extra]):
        raise _may_mix(call)
    return recording.operand(recording.graph.reshaped(x.node, x.shape[extra:]))


def _broadcast_together(recording: Recording, given: Sequence[object], call: Call) -> tuple[list[int], Shape, Shape]:
    """Gives the nodes of these operands, and the batch and the shape to which they broadcast."""
    operands = [recording.broadcastable(x) for x in given]
    batches = [x.batch for x in operands if x.batch]
    if batches:
        ndim = max(x.ndim for x in operands)
        if any(x.batch and x.ndim != ndim for x in operands):  # broadcasting would shift the axes of its batch
            raise _may_mix(call)
        own = ndim - len(recording.batch)
        operands = [x if x.batch or x.ndim <= own else _without_leading_ones(recording, x, own, call) for x in operands]
    return [x.node for x in operands], _broadcast(*batches), _broadcast(*(x.shape for x in operands))


def _pointwise(recording: Recording, call: Call) -> Operand:
    """Most calls are of this kind, so what is found for stand-ins and numbers is kept by their types."""
    graph, key = recording.graph, [call.name, call.function, recording.batch, torch.get_default_dtype()]
    for x in call.args:
        if type(x) is Operand and (x.batch or not (recording.batch and x.shape)):
            key += [x.batch, x.shape, x.dtype]
        elif type(x) is float or type(x) is int:
            key.append(type(x))
        else:
            return _any_pointwise(recording, call)
    known = None if call.keywords else _known_pointwise.get(tuple(key))
    if known is None:
        result = _any_pointwise(recording, call)
        if not call.keywords and len(_known_pointwise) < _MOST_KNOWN:
            _known_pointwise[tuple(key)] = graph.nodes[result.node].detail, result
        return result
    spelling, like = known
    nodes = [x.node if type(x) is Operand else graph.constant(cast(float, x)) for x in call.args]
    return Operand(graph.add(call.name, nodes, like.shape, like.dtype, spelling), like.batch, like.shape, like.dtype)


def _any_pointwise(recording: Recording, call: Call) -> Operand:
    if any(isinstance(x, np.ndarray) for x in call.args):
        raise Untraceable("it computes with a NumPy array; make that a tensor")
    spelling, given = call.spelt(is_value)
    dtype, common = promoted(spelling, given)
    nodes, batch, shape = _broadcast_together(recording, given, call)
    detail = spelling._replace(operand_dtype=call.row.dtype or (common if dtype == torch.bool else dtype))
    return recording.operand(recording.graph.add(call.name, nodes, shape, dtype, detail), batch)


def _converted(recording: Recording, call: Call) -> Operand | Tensor:
    x, *targets = *call.args, *call.keywords.values()
    assert isinstance(x, Operand | Tensor)
    dtype = call.row.dtype or x.dtype
    for target in targets:
        if isinstance(target, Operand | Tensor | torch.dtype):
            dtype = target if isinstance(target, torch.dtype) else target.dtype
        elif isinstance(target, str | torch.device) and torch.device(target).type == recording.graph.device.type:
            continue
        elif not isinstance(target, bool | torch.memory_format | None):
            raise Untraceable(f"it converts a tensor to {target}")
    if isinstance(x, Tensor):
        return x.to(recording.graph.device, dtype)
    if dtype.is_complex or (call.name == "type" and not targets):
        raise Untraceable("it uses complex numbers, or the name of a type")
    return recording.operand(recording.graph.cast(x.node, dtype), x.batch)


def _filled(recording: Recording, call: Call) -> Operand | Tensor:
    graph, (like, *rest) = recording.graph, call.args
    if not isinstance(like, Operand) or any(isinstance(x, Operand) for x in leaves_of((rest, call.keywords))):
        raise Untraceable("it fills a tensor with a value of the path")
    if call.name.startswith("new_"):
        empty = torch.empty(0, dtype=like.dtype, device=graph.device)
        return cast(Tensor, call.function(empty, *rest, **call.keywords))
    value = call.argument(1, "fill_value") if call.name == "full_like" else int(call.name == "ones_like")
    value = value.detach() if isinstance(value, Tensor) else value
    dtype = cast(torch.dtype, call.keywords.get("dtype") or like.dtype)
    number = graph.cast(recording.captured(value).node, dtype)
    op = "per_path" if graph.varies[like.node] is Varies.WITH_PATH else "broadcast"
    return recording.operand(graph.add(op, [number], like.shape, dtype), like.batch)


def _own_axes(call: Call, x: Operand) -> tuple[int, ...]:
    """Gives the axes that an operation works along, counted among those of the node. With no `dim` it takes all."""
    given = call.argument(call.row.dim_argument, "dim", "axis")
    listed = given if isinstance(given, tuple | list) else [given]
    if not listed or given is None or isinstance(given, bool):  # `std` takes a flag in that place too
        listed = list(range(x.ndim))
    if not all(isinstance(axis, numbers.Integral) for axis in listed):
        raise Untraceable(f"it gives {call.name!r} an axis that is no integer")
    axes = sorted({int(cast(int, axis)) % x.ndim - len(x.batch) for axis in listed} if x.ndim else ())
    if axes and axes[0] < 0:
        raise _may_mix(call)
    return tuple(axes)


def _reduced(recording: Recording, call: Call) -> Operand:
    x = cast(Operand, call.args[0])
    axes, keeps_axes = _own_axes(call, x), call.argument(2, "keepdim", "keepdims")
    dtype, _ = promoted(*call.spelt(is_tensor))
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(x.shape) if keeps_axes or axis not in axes)
    return recording.operand(recording.graph.add(call.name, [x.node], shape, dtype, axes), x.batch)


def _along(recording: Recording, call: Call) -> Recorded:
    x = call.args[0]
    if not isinstance(x, Operand) or sum(map(is_tensor, leaves_of((call.args, call.keywords)))) > 1:
        return _unknown(recording, call)
    return _opaque(recording, call, x.batch, _own_axes(call, x))


def _on_last_axes(recording: Recording, call: Call) -> Recorded:
    x, *others = leaves_of((call.args, call.keywords))
    if not isinstance(x, Operand) or any(isinstance(each, Operand) and each.batch for each in others):
        return _unknown(recording, call)
    normalised = call.argument(1, "normalized_shape")
    needed = len(normalised) if isinstance(normalised, tuple | list) else int(call.name != "embedding")
    if len(x.shape) < needed:
        raise _may_mix(call)
    return _opaque(recording, call, x.batch)


def _product(recording: Recording, call: Call) -> Recorded:
    """Each path has its own product if the batch lies among the axes that `matmul` leaves alone."""
    left, right = (recording.broadcastable(x) for x in (call.args[0], call.argument(1, "other", "mat2", "vec")))
    with_batch = [x for x in (left, right) if x.batch]
    if with_batch:
        own = len(with_batch[0].shape)
        are_matrices = own >= 2 and all(len(x.shape) == own if x.batch else x.ndim <= own for x in (left, right))
        are_rows = own == 1 and not right.batch and right.ndim <= 2
        if not (are_matrices or are_rows):
            raise _may_mix(call)
    batch = _broadcast(*(x.batch for x in with_batch))
    if torch.is_autocast_enabled(recording.graph.device.type) and left.dtype != torch.float64:
        return _opaque(recording, call._replace(name="matmul under autocast"), batch)
    if left.dtype != right.dtype:
        raise Untraceable("it multiplies matrices of two dtypes")
    rows, columns = left.shape[-2:-1], right.shape[-1:] if len(right.shape) > 1 else ()
    shape = _broadcast(left.shape[:-2], right.shape[:-2]) + rows + columns
    return recording.operand(recording.graph.add("matmul", [left.node, right.node], shape, left.dtype), batch)


def _searched(recording: Recording, call: Call) -> Recorded:
    table, x = call.args[:2][::-1] if call.name == "bucketize" else call.args[:2]
    is_plain = len(call.args) == 2 and set(call.keywords) <= {"right", "side", "out_int32"}
    if not (is_plain and isinstance(table, Tensor) and table.ndim == 1 and isinstance(x, Operand)):
        return _unknown(recording, call)
    from_right = bool(call.keywords.get("right")) or call.keywords.get("side") == "right"
    dtype = torch.int32 if call.keywords.get("out_int32") else torch.int64
    node = recording.graph.add("search", [recording.captured(table).node, x.node], x.shape, dtype, from_right)
    return recording.operand(node, x.batch)


def looked_up(recording: Recording, call: Call) -> Recorded:
    """Records `table[i, j]` or `take`, where the indices are stand-ins."""
    table, index = call.args[0], call.argument(1, "index")
    indices = index if isinstance(index, tuple) else (index,)
    are_integers = all(
        type(i) is int or (isinstance(i, Operand) and i.dtype in (torch.int32, torch.int64)) for i in indices
    )
    if not isinstance(table, Tensor) or not are_integers:
        return _unknown(recording, call)
    entries = recording.captured(table)
    node = recording.graph.reshaped(entries.node, (table.numel(),)) if call.name == "take" else entries.node
    nodes, batch, shape = _broadcast_together(recording, indices, call)
    shape += recording.graph.nodes[node].shape[len(indices) :]
    return recording.operand(recording.graph.add("lookup", [node, *nodes], shape, entries.dtype), batch)


def _unknown(recording: Recording, call: Call) -> Recorded:
    if any(isinstance(x, Operand) and x.batch for x in leaves_of((call.args, call.keywords))):
        raise _may_mix(call)
    return _opaque(recording, call, ())


def _opaque(recording: Recording, call: Call, batch: Shape, axes: tuple[int, ...] = ()) -> Recorded:
    """Records an operation that only torch can compute. It is run on ones, to learn the shapes of its results."""
    spelling, given = call.spelt(is_tensor)
    operands, device = [recording.captured(x) for x in given], recording.graph.device

    def run() -> object:
        def example(x: object) -> object:
            if not isinstance(x, Operand):
                return x
            return torch.full(x.full_shape, x.dtype.is_floating_point, dtype=x.dtype, device=device)

        args, keywords = spelling.filled(map(example, given))
        with torch.no_grad():
            return call.function(*args, **keywords)

    if call.row.axes is Axes.UNKNOWN:  # its shapes may depend on the values of its constants
        kind, types = _types(run())
    else:
        autocast = torch.is_autocast_enabled(device.type) and torch.get_autocast_dtype(device.type)
        kind, types = _remembered((spelling, device, autocast, *((x.full_shape, x.dtype) for x in operands)), run)
    spelling = spelling._replace(batch_ranks=tuple(len(x.batch) for x in operands), axes=axes)
    results = []
    for place, (shape, dtype) in enumerate(types):
        detail = spelling if kind is Tensor else spelling._replace(output=place)
        node = recording.graph.add(call.name, [x.node for x in operands], shape[len(batch) :], dtype, detail)
        results.append(recording.operand(node, batch))
    return results[0] if kind is Tensor else kind(results)


_Types = tuple[type, list[tuple[Shape, torch.dtype]]]
_known_types: dict[Hashable, _Types] = {}


def _types(result: object) -> _Types:
    """Gives the class of a result, and the shape and dtype of each tensor in it."""
    parts = result if isinstance(result, tuple | list) else [result]
    types = [(tuple(x.shape), x.dtype) for x in parts if isinstance(x, Tensor)]
    if len(types) < len(parts):
        raise Untraceable("it reads the value of a tensor in Python")
    return Tensor if isinstance(result, Tensor) else type(result), types


def _remembered(key: Hashable, run: Callable[[], object]) -> _Types:
    if (found := _known_types.get(key)) is None:
        if len(_known_types) >= _MOST_KNOWN:
            _known_types.clear()
        found = _known_types[key] = _types(run())
    return found


RULES: dict[Axes, Callable[[Recording, Call], Recorded]] = {
    Axes.POINTWISE: _pointwise,
    Axes.CONVERTS: _converted,
    Axes.FILLS: _filled,
    Axes.REDUCES: _reduced,
    Axes.ALONG: _along,
    Axes.LAST: _on_last_axes,
    Axes.PRODUCT: _product,
    Axes.SEARCHES: _searched,
    Axes.UNKNOWN: _unknown,
}
