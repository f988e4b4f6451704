"""Runs code on stand-ins. Whatever goes wrong there is a reason not to fuse, and no error of the user's."""

from collections.abc import Callable
from typing import TypeVar

import torch

from ito_noise._base.torch_internals import unvalidated_distributions
from ito_noise.compiler import stacks, tables
from ito_noise.compiler.graph import Graph
from ito_noise.compiler.refusal import Untraceable

_Result = TypeVar("_Result")


def new_graph(dtype: torch.dtype, device: torch.device, width: int) -> Graph:
    """One that knows tables and vectors. Functions of t alone will be tried on so many times."""
    return Graph(dtype, device, (tables.rule, stacks.rule), width)


def traced(attempt: Callable[[], _Result]) -> _Result:
    try:
        try:
            return attempt()
        except ValueError:  # torch.distributions accepts nothing but real tensors while it validates
            with unvalidated_distributions():
                return attempt()
    except Untraceable:
        raise
    except Exception as error:  # the function ran on real tensors, so it is the stand-ins that it cannot take
        raise Untraceable(f"tracing it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}") from error
