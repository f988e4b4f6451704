"""Watches a user's function run once on real tensors, and then traces it on arguments like those."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ito_noise._base.first_call import with_gradients
from ito_noise._base.torch_internals import readable, version_of
from ito_noise._base.types import Function, Returned
from ito_noise.compiler.graph import Varies
from ito_noise.compiler.tracing import functions, parameters
from ito_noise.compiler.tracing.functions import Argument, TracedFunction


def _state_of_generators(device: torch.device) -> list[Tensor]:
    generators = [torch.default_generator, *(torch.cuda.default_generators if device.type == "cuda" else ())]
    return [each.get_state() for each in generators]


def trace(function: Function, arguments: Sequence[Argument], device: torch.device) -> TracedFunction:
    """Traces a function. A random draw may show only as a constant, so the graph is then taken for no proof."""
    before = _state_of_generators(device)
    traced = functions.trace(function, arguments, device)
    drew_nothing = all(map(torch.equal, before, _state_of_generators(device)))
    return traced if drew_nothing else replace(traced, batch=())


class Recorder:
    """It is called in the function's place. The paths and the times are the first `rank` axes of its arguments."""

    def __init__(self, function: Function, rank: int, takes_time: bool = True) -> None:
        self.function, self.rank, self.takes_time = parameters.bound(function), rank, takes_time

    def __call__(self, *args: Tensor) -> Returned:
        self._args, self._copies, self._versions = args, [x.clone() for x in args], [*map(version_of, args)]
        return with_gradients(lambda: self.function(*args))

    def traced(self) -> TracedFunction:
        """Traces the function on arguments like those of its last call."""
        arguments = [Argument(tuple(x.shape[: self.rank]), tuple(x.shape[self.rank :]), x.dtype) for x in self._args]
        if self.takes_time:
            arguments[0] = arguments[0]._replace(varies=Varies.WITH_TIME)
        traced = trace(self.function, arguments, self._args[-1].device)
        return replace(traced, writes=True) if traced.refusal and self._has_written() else traced

    def _has_written(self) -> bool:
        if not all(map(readable, self._args)) or [*map(version_of, self._args)] != self._versions:
            return True
        return not all(map(torch.equal, self._args, self._copies))  # NumPy writes without torch's knowledge
