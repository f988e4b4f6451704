"""What work costs on each back end. The unit is a path-step: one step of one path in the fused kernel."""

import math

import torch

from ito_noise.paths.philox import Paths

# Up to so many plain torch is done in about a tenth of a second, long before a compiler would be.
SMALL_WORK = 2**20
OPEN_ENDED = math.inf  # the work of a search, which goes on until it is satisfied and is always worth a kernel
TORCH_COST = 20  # of a path-step on the torch back end
_PYTHON_STEP = 4096  # a state needs a step of Python on torch, which costs as much as so many paths do

# In seconds, on one thread of an older CPU, for each driver and in float32. They serve a rough estimate alone.
_PATH_STEP = {"fused": 3e-9, "torch": 3e-8}
_LEAST_STEP = {"fused": 1e-7, "torch": 1e-4}  # however few the paths, where steps are taken in turn
_THREADS_OF_A_GPU = 200


def of_step(backend: str) -> int:
    return 1 if backend == "fused" else TORCH_COST


def is_small(work: float, steps: int, sequential: bool) -> bool:
    """Whether torch would be done with so many path-steps sooner than a compiler."""
    return max(work, _PYTHON_STEP * steps * sequential) <= SMALL_WORK


def seconds(backend: str, paths: Paths, steps: int, drivers: int, sequential: bool) -> float:
    threads = _THREADS_OF_A_GPU if paths.device.type == "cuda" else torch.get_num_threads()
    each = _PATH_STEP[backend] * drivers * paths.dtype.itemsize / 4 / threads
    return steps * max(paths.count * each, _LEAST_STEP[backend] * sequential)
