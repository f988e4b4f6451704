"""Finds the elements of an array graph that are computed alike, and writes one scalar graph for all of them.

The state is cut into blocks, and each block is one input of that graph. Every element of a node gets a *pattern*, which
is a scalar node, and a *member*: the place within the blocks at which that pattern is to be read. So the element
σ[i] · s[i] · √v[i] has the pattern σ · s · √v and the member i.

What differs from element to element in any other way becomes a node that the algebra cannot take apart:

    others   a value that depends on other members, as a neighbour or a mean does
    varied   a value that depends on no member but is not the same for all, such as an entry of a vector of constants

Each of these has a number of its own, so that no two of them can cancel.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ito_noise.compiler.graph import Graph, Varies, ancestors
from ito_noise.compiler.passes.arrays import Arrays
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.passes.scalars import ScalarGraph
from ito_noise.compiler.tracing import moves
from ito_noise.kernel.program import Node

_ANY, _NONE = -1, -2  # the member of an element that is the same for all, and of one that belongs to none


class _Elements(NamedTuple):
    patterns: np.ndarray
    members: np.ndarray


def _mapped(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    """Applies a function to each element of the arrays, but only once for each combination of their values."""
    keys = np.zeros(len(arrays[0]), np.int64)
    for x in arrays:
        keys = np.unique(keys * (int(x.max()) + 1) + x, return_inverse=True)[1] if x.min() < x.max() else keys
    firsts = np.unique(keys, return_index=True)[1] if keys.any() else [0]
    return np.array([function(*(int(x[i]) for x in arrays)) for i in firsts])[keys]


class Patterns:
    """It holds the patterns of a function's one result, for a state whose components lie in these blocks."""

    def __init__(self, graph: Graph, arrays: Arrays, blocks: np.ndarray) -> None:
        self.graph, self.arrays, self.blocks, self.scalars = graph, arrays.graph, blocks, ScalarGraph()
        self._fresh, self._reads_state = itertools.count(), set[int]()
        # Blocks of different sizes have no members in common.
        sizes = np.bincount(blocks)
        self.members = np.zeros_like(blocks)
        for block, size in enumerate(sizes):
            self.members[blocks == block] = np.arange(size) + len(blocks) * list(sizes).index(size)
        self._elements: dict[int, _Elements] = {}
        for index in ancestors(self.arrays.nodes, arrays.results):
            self._elements[index] = self._of(self.arrays.nodes[index])
        self._result, self._dtype = self._elements[arrays.results[0]], self.arrays.nodes[arrays.results[0]].dtype

    def of_rows(self, width: int) -> np.ndarray:
        """Gives a pattern for each component, if the result has a row of so many entries for each.

        That of several entries is a sum that has each of their patterns once, times a factor that is not known.
        """
        patterns = self._aligned(self._result, np.repeat(self.members, width)).reshape(-1, width)
        if width == 1:
            return patterns[:, 0]
        distinct = np.unique(patterns)
        terms = [self._add("mul", [x, self._hidden([], self._dtype)], self._dtype) for x in distinct]

        def total(*is_present: int) -> int:
            first, *others = itertools.compress(terms, is_present)
            for term in others:
                first = self._add("add", [first, term], self._dtype)
            return first

        return _mapped(total, *((patterns == x).any(1).astype(int) for x in distinct))

    def lowered(self, patterns: Sequence[int]) -> Lowered:
        return Lowered(self.graph, self.scalars, [patterns])

    def _add(self, op: str, args: Sequence[int], dtype: torch.dtype, detail: int | None = None) -> int:
        index = self.scalars.place(self.scalars.nodes, Node(op, tuple(map(int, args)), detail, (), dtype))
        if op == "value" or not self._reads_state.isdisjoint(args):
            self._reads_state.add(index)
        return index

    def _hidden(self, patterns: Sequence[int], dtype: torch.dtype) -> int:
        return self._add(
            "varied" if self._reads_state.isdisjoint(patterns) else "others", patterns, dtype, next(self._fresh)
        )

    def _aligned(self, x: _Elements, members: np.ndarray) -> np.ndarray:
        """Gives the patterns that these elements have if they are read at those members."""
        patterns, own = (np.broadcast_to(each, members.shape) for each in x)
        fits = (own == _ANY) | ((own == members) & (own != _NONE))

        def pattern(index: int, is_aligned: int) -> int:
            return index if is_aligned else self._hidden([index], self.scalars.nodes[index].dtype)

        return _mapped(pattern, patterns, fits.astype(int))

    def _of(self, node: Node) -> _Elements:
        operands, (size,) = [self._elements[i] for i in node.args], node.shape

        def everywhere(pattern: int, member: int) -> _Elements:
            return _Elements(np.full(size, pattern), np.full(size, member))

        if node.op == "input":
            return _Elements(
                _mapped(lambda block: self._add("value", [], node.dtype, block), self.blocks), self.members
            )
        if node.op == "constant":
            return everywhere(self.scalars.constant(self.arrays.constants[node.detail], node.dtype).node, _ANY)
        if node.op == "column":
            return everywhere(*self._column(node))
        if node.op == "move":
            return self._moved(node, operands)
        if node.op in ("fold", "call"):
            return everywhere(
                self._hidden(np.unique(np.concatenate([x.patterns for x in operands])).tolist(), node.dtype), _NONE
            )
        # The operand with the most members decides, so that a common factor does not hide those of the others.
        members = np.full(size, _ANY)
        for x in sorted(operands, key=lambda x: -len(np.unique(x.members))):
            members = np.where((members < 0) & (x.members != _ANY), x.members, members)
        patterns = [self._aligned(x, members) for x in operands]
        return _Elements(_mapped(lambda *args: self._add(node.op, args, node.dtype), *patterns), members)

    def _column(self, node: Node) -> tuple[int, int]:
        index, varies = node.detail
        member = _ANY if node.shape == (1,) else _NONE
        if varies is Varies.WITH_TIME:
            return self._add("column", [], node.dtype, index), member
        with torch.enable_grad():
            values = Evaluation(self.graph, lambda _: torch.empty(0))(index).flatten()
        if not values.requires_grad and bool((values == values[0]).all()):
            return self.scalars.constant(float(values[0]), node.dtype).node, _ANY
        return self._hidden([], node.dtype), member

    def _moved(self, node: Node, operands: Sequence[_Elements]) -> _Elements:
        """A move can bring two elements of one pattern and member together. So their unknown parts get new numbers."""
        renamed: dict[int, int] = {}

        def copy(pattern: int) -> int:
            for index in ancestors(self.scalars.nodes, [pattern], stops=renamed.__contains__):
                if index not in renamed:
                    op, args, detail, _, dtype = self.scalars.nodes[index]
                    number = next(self._fresh) if op in ("others", "varied") else detail
                    renamed[index] = self._add(op, [renamed[i] for i in args], dtype, number)
            return renamed[pattern]

        positions = moves.positions(node.detail, node.shape)
        patterns = np.concatenate([*(x.patterns for x in operands), [self.scalars.constant(0, node.dtype).node]])
        members = np.concatenate([*(x.members for x in operands), [_ANY]])
        return _Elements(_mapped(copy, patterns[positions]), members[positions])
