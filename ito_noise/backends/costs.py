"""What work costs on each back end. The unit is a path-step: one step of one path in the fused kernel."""

import math

import torch

from ito_noise.kernel.program import Program
from ito_noise.paths.philox import Paths

# Up to so many plain torch is done in about a tenth of a second, long before a compiler would be.
SMALL_WORK = 2**20
OPEN_ENDED = math.inf  # the work of a search, which goes on until it is satisfied and is always worth a kernel
TORCH_COST = 20  # of a path-step on the torch back end
OF_A_PATH = 16  # beside its steps: its start, its payoff and its part in the sums
OF_TRANSFORMS = 6  # what an exponential integrator adds to a step
OF_A_JUMP = 4  # it takes two draws and a logarithm, and the other paths of its tile wait for it
_COMPONENTS_IN_A_STEP = 32
_MOST_FOR_A_TILE = 2**13  # components; the arrays of a tile of paths then take about 10 MB
_PYTHON_STEP = 4096  # a state needs a step of Python on torch, which costs as much as so many paths do

# In seconds, on one thread of an older CPU, for each driver and in float32. They serve a rough estimate alone.
_PATH_STEP = {"fused": 3e-9, "torch": 3e-8}
_LEAST_STEP = {"fused": 1e-7, "torch": 1e-4}  # however few the paths, where steps are taken in turn
_THREADS_OF_A_GPU = 200

# Compiling takes so long for each stream of random numbers, and longer as they crowd the registers:
# 0.9 s for 4, 4 s for 16 and 10 s for 32.
# Triton spills from about 12 and then takes most of a minute, while torch gains on a GPU.
_FOR_A_STREAM, _CROWDED, _FEW_STREAMS = 0.2, 48, 6
_TORCH_BESIDE_COMPILING = 1e-8  # a path-step of one driver
_FOR_AN_ELEMENT, _FOR_AN_OPERATION = 1e-9, 4e-6  # each operation of a step, on one path and in Python
_COMPILING_LOOPS, _PLAIN_DRAW = 0.7, 1e-7  # that kernel; and a step of one component with torch's own Philox
_GPU_AHEAD = 400  # both together; an estimate, since no GPU has been timed


def of_size(components: int) -> int:
    """How many path-steps one step of so many components counts as."""
    return max(components // _COMPONENTS_IN_A_STEP, 1)


def of_step(backend: str, components: int) -> int:
    return (1 if backend == "fused" else TORCH_COST) * of_size(components)


def least(backend: str, steps: float) -> float:
    """The cost of so many steps in turn, however few the paths are."""
    return 0 if backend == "fused" else steps * _PYTHON_STEP


def is_small(work: float, steps: int, sequential: bool) -> bool:
    """Whether torch would be done with so many path-steps sooner than a compiler."""
    return max(work, _PYTHON_STEP * steps * sequential) <= SMALL_WORK


def calls_worth_loops(component_steps: float, steps: int) -> float:
    """After so many calls of a small job with a large state, torch has taken as long as compiling its kernel would."""
    return _COMPILING_LOOPS / (component_steps * _PLAIN_DRAW + steps * _LEAST_STEP["torch"])


def fits_tile(components: int) -> bool:
    """Whether a tile of paths with so many components stays in a CPU's last cache."""
    return components <= _MOST_FOR_A_TILE


def seconds(backend: str, paths: Paths, steps: int, drivers: int, sequential: bool) -> float:
    threads = _THREADS_OF_A_GPU if paths.device.type == "cuda" else torch.get_num_threads()
    each = _PATH_STEP[backend] * drivers * paths.dtype.itemsize / 4 / threads
    return steps * max(paths.count * each, _LEAST_STEP[backend] * sequential)


def on_torch(work: float, steps: float, drivers: int, device: torch.device, operations: int = 0) -> float:
    """Seconds for a step of so many operations, on the machine on which compiling was timed."""
    each = drivers * _TORCH_BESIDE_COMPILING + operations * _FOR_AN_ELEMENT
    in_python = max(_LEAST_STEP["torch"], operations * _FOR_AN_OPERATION)
    return work * each / (_GPU_AHEAD if device.type == "cuda" else 1) + steps * in_python


def of_compiling(program: Program) -> float:
    """Seconds; 0 for the usual small kernel, which `is_small` has allowed for."""
    streams = len(program.drivers) + len(program.having("draw"))
    return _FOR_A_STREAM * streams * (1 + streams / _CROWDED) if streams > _FEW_STREAMS else 0
