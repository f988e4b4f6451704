"""Everything that a compiled kernel depends on, and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch

from ito_noise.drivers import Driver, Poisson
from ito_noise.kernel.carry import Layout
from ito_noise.paths import poisson, walk
from ito_noise.paths.mesh import Mesh

Shape = tuple[int, ...]
# The dtypes that a kernel computes in, with their names in its language.
TYPES = {torch.float32: "f32", torch.float64: "f64", torch.int32: "i32", torch.int64: "i64", torch.bool: "bool"}


class Node(NamedTuple):
    """A node of a graph; see `compiler/graph`. In a program each is a single value; see `algorithm`."""

    op: str
    args: tuple[int, ...]
    detail: Any  # whatever else that operation needs; it is hashable, and its type depends on the operation
    shape: Shape
    dtype: torch.dtype


@dataclass(frozen=True)
class Program:
    real: str  # f32 or f64
    drivers: tuple[str, ...]  # wiener, bundle, skeleton, skeletons, arrivals, counts or replay
    nodes: tuple[Node, ...]
    states: tuple[tuple[int, ...], ...]
    outputs: tuple[int, ...]  # sum, state and dated nodes
    # What is written out along the way: values and increments of the drivers, outputs.
    records: tuple[str, ...] = ()
    sparse: bool = False  # only at the nodes that the table `slot` names
    due: int | None = None  # the node that is true on a path which has an event to go through
    stopped: int | None = None  # the state that is not 0 on a path which no step changes any more

    @staticmethod
    def kinds(drivers: Sequence[Driver], mesh: Mesh, sobol: bool) -> tuple[str, ...]:
        def kind(driver: Driver) -> str:
            if isinstance(driver, Poisson):
                return "counts" if poisson.counted(driver.rate, mesh) else "arrivals"
            return "skeleton" if sobol else "wiener"

        wieners = walk.leading_wieners(drivers)
        return (kind(drivers[0]),) * wieners + tuple(map(kind, drivers[wieners:]))

    @property
    def sobol(self) -> bool:
        return "skeleton" in self.drivers or "skeletons" in self.drivers

    @cached_property
    def live(self) -> list[int]:
        """The nodes that an output depends on, in order."""
        found, waiting = set(), [*self.outputs, *(i for i in (self.due, self.stopped) if i is not None)]
        while waiting:
            if (index := waiting.pop()) not in found:
                found.add(index)
                node = self.nodes[index]
                waiting += self.states[node.detail] if node.op == "state" else node.args
        return sorted(found)

    def having(self, *ops: str) -> list[int]:
        if ops not in self._having:
            self._having[ops] = [index for index in self.live if self.nodes[index].op in ops]
        return self._having[ops]

    @cached_property
    def _having(self) -> dict[tuple[str, ...], list[int]]:
        return {}

    @cached_property
    def carry(self) -> Layout:
        return Layout.of(len(self.drivers), self.having("sum", "state"))

    @cached_property
    def recorded(self) -> int:
        return sum(len(self.outputs if what == "outputs" else self.drivers) for what in self.records)

    @cached_property
    def idles(self) -> bool:
        """Whether nothing at all is left to do for a path that has stopped."""
        return self.stopped is not None and not (self.records or self.having("sum", "dated"))

    @cached_property
    def packs(self) -> bool:
        """Whether the paths that still move can be put side by side, in fewer tiles."""
        return self.idles and set(self.drivers) == {"wiener"}

    @cached_property
    def splits(self) -> bool:
        """Whether stretches of time can be computed side by side."""
        return not (self.having("state") or self.sobol or "counts" in self.drivers or "outputs" in self.records)
