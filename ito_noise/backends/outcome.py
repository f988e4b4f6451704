"""What every back end takes and gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from ito_noise.kernel.levy import WeightedNormals
from ito_noise.kernel.loops import Loops
from ito_noise.kernel.program import Program
from ito_noise.paths.philox import Paths
from ito_noise.paths.walk import Window

# What a run gives: the results at the end ("sum"), at every node ("running"), or at chosen nodes ("chosen").
# Or, with those at the end, it records the drivers at chosen nodes ("record"), or reads them from a record ("replay").
Mode = Literal["sum", "running", "chosen", "record", "replay"]
# The source of paths for tensor code: from (paths, start, stop, position) to the drivers on those nodes.
Walk = Callable[[Paths, int, int, Tensor], Window]


Arguments = dict[str, Tensor | int]  # of a kernel, by name


class Kernel(Protocol):
    lanes: int
    launch_work: int
    launch_steps: int

    def wanted_tasks(self, device: torch.device) -> int: ...

    def launch(self, tasks: int, work: int, arguments: Arguments) -> None: ...

    def relauncher(self, tasks: int, arguments: Arguments) -> Callable[[int, Mapping[str, int]], None]:
        """Gives a function that launches with so much work and with some integers changed, at less cost each time."""


AnyProgram = Program | Loops | WeightedNormals
Load = Callable[[AnyProgram], Kernel]


class Replay(NamedTuple):
    """Drivers that a finer pass recorded, to be read in place of drawing them."""

    record: Tensor  # (drivers, nodes, paths)
    nodes: Tensor  # for each node of the mesh, its place in the record


class Tangents(NamedTuple):
    """The derivatives of the outputs in each entry of some tensors, in turn."""

    parameters: Sequence[Tensor]
    values: Tensor  # (entries, outputs, paths)


class Outcome(NamedTuple):
    outputs: Tensor  # (outputs, paths), in float64 or the working precision; along the way (outputs, paths, nodes)
    record: Tensor  # (parts, nodes, paths)
    position: Tensor
    overflows: Tensor | int  # how many values overflowed their format; a plain 0 where none can
    tangents: Tangents | None = None  # if a kernel has computed them


class Engine(Protocol):
    """A scheme on a mesh, ready to run."""

    @property
    def backend(self) -> str: ...

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome: ...
