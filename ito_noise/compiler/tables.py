"""Look-ups in a table, and searches for a place in one. In the kernel an index is a float that holds a whole number."""

import torch
from torch import Tensor

from ito_noise.compiler.either import StandIn
from ito_noise.compiler.graph import Call, Graph, Symbol, Traced
from ito_noise.compiler.refusal import Untraceable


def _concerns(name: str, args: tuple[object, ...]) -> bool:
    return name in ("bucketize", "searchsorted") or (name in ("getitem", "take") and not isinstance(args[0], StandIn))


def _place(graph: Graph, table: object) -> int:
    if not isinstance(table, Tensor) or isinstance(table, StandIn) or not 0 < table.numel() <= 2**24:
        raise Untraceable("its table is not a fixed tensor of up to 2^24 values")
    if table.requires_grad and graph.differentiable:
        raise Untraceable("it needs a gradient in the entries of a table")
    if table.dtype == torch.bool or (table.is_floating_point() and table.itemsize > graph.dtype.itemsize):
        raise Untraceable(f"it has a table of {table.dtype}")
    if not any(known is table for known in graph.tables):
        graph.tables.append(table)
    return next(place for place, known in enumerate(graph.tables) if known is table)


def _search(graph: Graph, table: Tensor, x: Symbol, right: bool) -> Symbol:
    """How many entries lie below x, by bisection without a branch."""
    place, found = _place(graph, table), graph.lift(0)
    if table.ndim != 1:
        raise Untraceable("it searches a table of several rows")
    for power in reversed(range(len(table).bit_length())):
        further = (found + 2**power).clamp(max=len(table))
        entry = graph.add("lookup", graph.lift(further - 1), detail=place)
        found = graph.lift(torch.where(entry > x if right else entry >= x, found, further))
    return found


def rule(graph: Graph, call: Call) -> Symbol | None:
    name, _, args, keywords = call
    if not _concerns(name, args):
        return None
    if len(args) != 2 or set(keywords) - {"right", "side", "out_int32"}:
        raise Untraceable(f"the kernel has no {name!r} with those arguments")
    table, index = args[::-1] if name == "bucketize" else args
    indices = index if isinstance(index, tuple) else (index,)
    if any(not isinstance(i, (int, StandIn)) or (isinstance(i, Traced) and not isinstance(i, Symbol)) for i in indices):
        raise Untraceable("it takes several entries of a table at once")
    if name in ("bucketize", "searchsorted"):
        return _search(graph, table, graph.lift(index), keywords.get("right") or keywords.get("side") == "right")
    place, sizes = _place(graph, table), table.shape if name == "getitem" else [table.numel()]
    if len(indices) != len(sizes) or any(getattr(i, "dtype", None) == torch.bool for i in indices):
        raise Untraceable("it takes several entries of a table at once")
    flat: Tensor | None = None
    for i, size in zip(indices, sizes, strict=True):
        inside = graph.add("index", graph.lift(i), graph.lift(size))
        flat = inside if flat is None else flat * size + inside
    return graph.add("lookup", graph.lift(flat), detail=place)
