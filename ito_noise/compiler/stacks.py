"""Tensors with further axes, such as a vector state, traced as so many single numbers.

A `Stack` stands for one path of such a tensor, with the shape (1, ...). It holds a tensor of node numbers. So whatever
only moves elements is done by torch itself, on those numbers, and all else is done to each element in turn.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ito_noise.compiler import derivative
from ito_noise.compiler.graph import Call, Column, Graph, Symbol, Traced, leaves_of, mapped
from ito_noise.compiler.refusal import Untraceable

MOST = 256  # elements; the kernel has code for each

_JOINS = frozenset("stack cat concat concatenate hstack column_stack".split())
_MOVES = frozenset(
    "getitem unsqueeze squeeze expand repeat reshape view flatten unflatten unbind split chunk transpose permute "
    "movedim select narrow flip roll diag_embed diagonal tril triu broadcast_to".split()
)
_FOLDS = {"sum": operator.add, "mean": operator.add, "prod": operator.mul, "amax": torch.maximum, "amin": torch.minimum}


class Stack(Traced):
    def __init__(self, graph: Graph, nodes: Tensor) -> None:
        if nodes.numel() > MOST:
            raise Untraceable(f"it has a tensor of more than {MOST} values for each path")
        super().__init__(graph, graph.dtype)
        self.nodes = nodes  # each is one more than the node's place, and 0 stands for zero
        self.__dict__.update(shape=nodes.shape, ndim=nodes.ndim, size=nodes.size, dim=nodes.dim)

    def __len__(self) -> int:
        return len(self.nodes)

    def __setitem__(self, index: Any, value: Any) -> None:
        nodes = self.nodes.clone()
        nodes[index] = _nodes(self.graph, value)
        self.overwrite(Stack(self.graph, nodes))

    def elements(self) -> list[Symbol]:
        return _symbols(self.graph, self.nodes)

    def holding(self, x: object) -> Tensor:
        return _wrapped(self.graph, _nodes(self.graph, x))

    def pushed(self, function: Callable[[Tensor], Tensor], direction: Tensor) -> Tensor:
        graph, opaque = self.graph, self.graph.opaque
        value = _nodes(graph, function(self))
        if graph.opaque > opaque:
            raise Untraceable("a derivative is taken through a torch.autograd.Function or a no_grad block")
        seeds = dict(zip((x.node for x in self.elements()), _symbols(graph, _nodes(graph, direction)), strict=True))
        return of(derivative.along(graph, seeds, _symbols(graph, value)), value.shape)


def of(symbols: Sequence[Symbol], shape: Sequence[int]) -> Stack:
    return Stack(symbols[0].graph, torch.tensor([x.node + 1 for x in symbols], device="cpu").reshape(tuple(shape)))


def _symbols(graph: Graph, nodes: Tensor) -> list[Symbol]:
    return [Symbol(graph, node - 1) if node else graph.lift(0) for node in nodes.flatten().tolist()]


def _wrapped(graph: Graph, nodes: Tensor) -> Traced:
    return _symbols(graph, nodes)[0] if nodes.shape in ((), (1,)) else Stack(graph, nodes)


def _nodes(graph: Graph, x: object) -> Tensor:
    if isinstance(x, Stack):
        x.memory.check()
        return x.nodes
    if isinstance(x, Column) and x.example.shape[2:].numel() > 1:
        if x.example.shape[:2] != (1, graph.width):
            raise Untraceable("it broadcasts t against a matrix")
        return of(
            [graph.lift(x.flatten(2)[..., i]) for i in range(x.example[0, 0].numel())], (1, *x.example.shape[2:])
        ).nodes
    if isinstance(x, Tensor) and not isinstance(x, Traced) and x.ndim:
        if x.numel() > (16 if x.requires_grad and graph.differentiable else MOST):
            raise Untraceable(f"it uses a tensor of shape {tuple(x.shape)}")
        return of([graph.lift(each, x.dtype == torch.bool) for each in x.flatten()], x.shape).nodes
    return torch.tensor([graph.lift(x, getattr(x, "dtype", None) == torch.bool).node + 1], device="cpu")


def _fold(x: Stack, name: str, dim: int, keepdim: bool = False) -> Tensor:
    parts = x.unbind(dim)
    total = functools.reduce(_FOLDS[name], [each * 1 for each in parts] if len(parts) == 1 else parts)
    total = total / len(parts) if name == "mean" else total
    return total.unsqueeze(dim) if keepdim else total


def _product(graph: Graph, a: object, b: object) -> Tensor:
    left, right = (Stack(graph, _nodes(graph, x)) for x in (a, b))
    if left.ndim == 1 or right.ndim == 1:
        return (left * right).sum(-1) if right.ndim == 1 else (left[:, None] * right).sum(-2)
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def _concerns(name: str, leaves: Iterable[object]) -> bool:
    return name in _JOINS or name in _MOVES or any(
        isinstance(x, Stack) or (isinstance(x, Column) and x.example.shape[2:].numel() > 1)
        or (isinstance(x, Tensor) and not isinstance(x, Traced) and x.numel() > 1)
        for x in leaves
    )  # fmt: skip


def rule(graph: Graph, call: Call) -> Any:
    name, function, args, keywords = call
    if not _concerns(name, leaves_of((args, keywords))):
        return None
    first, *rest = args
    if name in _JOINS:
        parts = [_nodes(graph, x) for x in first]
        return _wrapped(
            graph, function(torch.broadcast_tensors(*parts) if name == "stack" else parts, *rest, **keywords)
        )
    if name in _MOVES:
        rest = mapped(rest, _index)
        moved = function(_nodes(graph, first), *rest, **keywords)
        views = [_wrapped(graph, each) for each in (moved if isinstance(moved, tuple) else [moved])]
        for part in views:
            part.memory = cast(Traced, first).memory
        return tuple(views) if isinstance(moved, tuple) else views[0]
    if name in _FOLDS:
        return _fold(first, name, *rest, **keywords)
    if name in ("matmul", "bmm", "mm"):
        if torch.is_autocast_enabled(graph.device.type) and graph.dtype == torch.float32:
            raise Untraceable("it has a matrix product, which autocast shortens")
        return _product(graph, *args)
    if name == "linear":
        raise Untraceable("it is a network")
    if name in ("new_zeros", "new_ones", "new_full", "new_tensor"):
        return function(torch.empty(0, dtype=graph.dtype, device=graph.device), *rest, **keywords)

    def is_tensor(x: object) -> bool:
        return isinstance(x, Tensor | Traced)

    given = [_nodes(graph, x) for x in (*args, *keywords.values()) if is_tensor(x)]
    shaped = torch.broadcast_tensors(*given)
    results = []
    for elements in zip(*(_symbols(graph, each) for each in shaped), strict=True):
        own = iter(elements)
        operands, named = mapped((args, keywords), lambda x: next(own) if is_tensor(x) else x)  # noqa: B023
        results.append(graph.record(name, operands, named))
    return _wrapped(graph, of(results, shaped[0].shape).nodes)


def _index(x: object) -> object:
    if isinstance(x, Traced):
        raise Untraceable("it indexes by a value of the path")
    return x.cpu() if isinstance(x, Tensor) else x
