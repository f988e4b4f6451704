"""Gives each array of a step its place in memory, and makes the tables by which the kernel reads moved elements."""

import functools
from dataclasses import dataclass

import numpy as np
import torch

from ito_noise.compiler.passes.arrays import Arrays
from ito_noise.compiler.passes.stages import Schedule
from ito_noise.compiler.tracing import moves
from ito_noise.kernel.loops import Loops, Stage, stored_as
from ito_noise.kernel.program import TYPES, Node

_ZERO = 0  # the address of an element that is never written


@functools.lru_cache(maxsize=64)
def schedule(arrays: Arrays) -> Schedule:
    return Schedule(arrays.graph.nodes, arrays.results)


@functools.lru_cache(maxsize=64)
def program(arrays: Arrays, dtype: torch.dtype, lanes_are_paths: bool) -> Loops:
    """Takes the sizes, the positions and the streams out of the graph, so that one kernel serves them all."""

    def stripped(node: Node) -> Node:
        detail = node.detail if node.op in ("constant", "store", "fold") else None
        shape = () if node.shape == (1,) else (-1,)
        return node._replace(detail=node.detail[0] if node.op == "draw" else detail, shape=shape)

    return Loops(TYPES[dtype], lanes_are_paths, tuple(map(stripped, arrays.graph.nodes)), schedule(arrays).stages)


@dataclass(eq=False)
class Layout:
    """Addresses and extents count elements. Each array begins on a whole tile, which has `width` of them."""

    arrays: Arrays
    width: int

    def __post_init__(self) -> None:
        self.nodes, self.schedule = self.arrays.graph.nodes, schedule(self.arrays)
        self.extents: dict[torch.dtype, int] = {}  # of one row of the values of each dtype
        self.addresses: dict[int, int] = {}
        self.of_state: dict[int, int] = {}  # the node "next" of each state
        self.numbers: dict[str, int] = {"extent_draws": 0}  # the kernel's arguments that depend on the sizes
        self._tables: list[np.ndarray] = []
        self._positions = [np.zeros(self.width, np.int32)]  # so that the array is never empty
        self._place_arrays()
        for place, stage in enumerate(self.schedule.stages):
            self._describe(place, stage)
        self.numbers |= {f"at{index}": address for index, address in self.addresses.items()}
        self.numbers |= {f"extent_{TYPES[dtype]}": extent for dtype, extent in self.extents.items()}
        self.tables = torch.from_numpy(np.concatenate([*self._tables, [_ZERO]]).astype(np.int32))
        self.positions = torch.from_numpy(np.concatenate(self._positions).astype(np.int32))

    def size(self, index: int) -> int:
        return self.nodes[index].shape[0]

    def padded(self, size: int) -> int:
        return -(-size // self.width) * self.width

    @property
    def elements(self) -> int:
        """Counts all that one path holds in memory."""
        return 2 * sum(self.extents.values()) + self.numbers["extent_draws"]

    def _place_arrays(self) -> None:
        for index in sorted(self.schedule.stored):
            node = self.nodes[index]
            if node.op not in ("state", "move", "record"):
                dtype = stored_as(node.dtype)
                self.addresses[index] = self.extents.get(dtype, _ZERO + self.width)
                self.extents[dtype] = self.addresses[index] + self.padded(self.size(index))
            if node.op == "next":
                self.of_state[node.detail] = index
        for index in self.schedule.live:
            if self.nodes[index].op == "state":
                self.addresses[index] = self.addresses[self.of_state[self.nodes[index].detail]]
        for dtype in self.extents:  # the last tile of a move may reach beyond its operand
            self.extents[dtype] += self.width

    def _elements_of(self, index: int) -> np.ndarray:
        """Gives the address of each element of a node. A move of a move is followed to its source."""
        node = self.nodes[index]
        if node.op != "move":
            return self.addresses[index] + np.arange(self.size(index))
        sources = np.concatenate([*map(self._elements_of, node.args), [_ZERO]])
        return sources[moves.positions(node.detail, node.shape)]

    def _describe(self, place: int, stage: Stage) -> None:
        size = self.numbers[f"size{place}"] = self.size(stage.stores[0])
        for index in stage.draws:
            draw, streams = self.nodes[index].detail
            self.numbers |= {f"stream{index}": streams.start, f"stride{index}": streams.step}
            self.numbers |= {f"drawn{index}": self.numbers["extent_draws"], f"pitch{index}": self.padded(size)}
            self.numbers["extent_draws"] += draw.rows * self.padded(size)
        is_fold = self.nodes[stage.stores[0]].op == "fold"
        for index in sorted({i for each in stage.nodes for i in self.nodes[each].args if self.nodes[i].op == "move"}):
            rows = self._elements_of(index).reshape(-1, size if is_fold else self.size(index))
            self.numbers |= {f"table{place}_{index}": sum(map(len, self._tables)), f"depth{place}": len(rows)}
            self._tables.append(self._entries(rows))

    def _entries(self, rows: np.ndarray) -> np.ndarray:
        """Makes the table for these rows of addresses, with the entries of each tile side by side."""
        spare = np.arange(1, self.padded(rows.shape[1]) - rows.shape[1] + 1)
        by_row = np.concatenate([rows, rows[:, -1:] + spare], 1).reshape(len(rows), -1, self.width)
        tiles = by_row.transpose(1, 0, 2).reshape(-1, self.width)
        is_scattered = (np.diff(tiles) != 1).any(1)
        listed_at = sum(map(len, self._positions)) + self.width * (np.cumsum(is_scattered) - 1)
        self._positions.append(tiles[is_scattered].ravel())
        return np.where(is_scattered, ~listed_at, tiles[:, 0])


layout_of = functools.lru_cache(maxsize=64)(Layout)
