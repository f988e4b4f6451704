"""Runs a chunk with nothing kept for the backward pass, which draws its paths again from their counters."""

import contextlib
import ctypes
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ito_noise._base.torch_internals import has_hooks, node_number

Compute = Callable[..., Sequence[Tensor]]


def _release_free_memory() -> None:
    """The little that is kept of each chunk splits the holes that the large tensors leave, so glibc cannot use them
    again, and would hold on to more and more of them."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def _guarded(compute: Compute, runs: Iterator[int]) -> Compute:
    sizes: list[Tensor] = []

    def guarded(*inputs: Tensor) -> Sequence[Tensor]:
        if next(runs) % 4 == 0:  # not each time, since the pages that are in use must then be fetched again
            _release_free_memory()
        outputs = compute(*inputs)
        size = torch.as_tensor(sum(x.detach().abs().mean() for x in outputs if x.requires_grad)).double()
        if not sizes:
            sizes.append(size)
        elif not torch.isclose(size, sizes[0], rtol=1e-5, atol=0, equal_nan=True):
            raise RuntimeError(
                "The integrand or a noise changed between the forward and the backward pass, which computes it again. "
                "Call backward() before changing anything that it closes over."
            )
        return outputs

    return guarded


def _next_number() -> int:
    return node_number(torch.ones((), requires_grad=True, device="cpu").neg().grad_fn)


def _leaves(outputs: Sequence[Tensor], made: range) -> list[Tensor] | None:
    """The tensors where the outputs' graph ends. None if it goes on into an older one, or a hook would run twice.

    Its own nodes have the numbers `made`, each once. One from another thread would have to fill a gap among them.
    """
    waiting = list(dict.fromkeys(x.grad_fn for x in outputs if x.grad_fn))
    seen, numbers, leaves = set(waiting), set[int](), []
    for node in waiting:
        if not (edges := node.next_functions) and hasattr(node, "variable"):
            leaves.append(node.variable)
        elif (number := node_number(node)) not in made or number in numbers:
            return None
        else:
            numbers.add(number)
        for earlier, _ in edges:
            if earlier is not None and earlier not in seen:
                seen.add(earlier)
                waiting.append(earlier)
    return None if any(map(has_hooks, leaves)) else leaves


def _fresh(inputs: Sequence[Tensor]) -> list[Tensor]:
    return [x.detach().requires_grad_(x.requires_grad) for x in inputs]


def _as_one_node(compute: Compute, inputs: Sequence[Tensor]) -> Sequence[Tensor] | None:
    """The graph is built only to learn which parameters it has, and is then dropped."""
    since, own = _next_number(), _fresh(inputs)
    outputs = [x.view_as(x) if x.is_leaf else x for x in compute(*own)]
    leaves = _leaves(outputs, range(since + 1, _next_number()))
    if leaves is None or any(torch.autograd.forward_ad.unpack_dual(x).tangent is not None for x in outputs):
        return None
    return _Again.apply(compute, outputs, len(inputs), *inputs, *(x for x in leaves if all(x is not y for y in own)))


class _Again(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compute: Compute, outputs: list[Tensor], count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.compute, ctx.leaves, results = compute, tensors[count:], tuple(x.detach() for x in outputs)
        ctx.save_for_backward(*tensors[:count])
        ctx.mark_non_differentiable(*(x for x, made in zip(results, outputs, strict=True) if not made.requires_grad))
        return results

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        inputs, compute, leaves, again = ctx.saved_tensors, ctx.compute, ctx.leaves, torch.is_grad_enabled()
        count = len(inputs)

        def pulled(*given: Tensor) -> Sequence[Tensor]:
            with torch.enable_grad(), torch.autocast(given[-1].device.type, enabled=False):
                pairs = zip(compute(*given[:count]), given[count:], strict=True)
                outputs, factors = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            wanted = [x for x in (*given[:count], *leaves) if x.requires_grad]
            return torch.autograd.grad(outputs, wanted, factors, True, again, materialize_grads=True)

        if again:
            found = _Again.apply(
                pulled, pulled(*_fresh([*inputs, *weights])), count + len(weights), *inputs, *weights, *leaves
            )
        else:
            found = pulled(*_fresh(inputs), *weights)
        gradients = iter(found)
        return None, None, None, *(next(gradients) if x.requires_grad else None for x in (*inputs, *leaves))


def _by_checkpoint(compute: Compute, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """Slower, and it keeps an empty graph."""
    from torch.utils.checkpoint import checkpoint

    return checkpoint(lambda: compute(*inputs), use_reentrant=False, preserve_rng_state=False, early_stop=False)


class Recomputer:
    """For the chunks of one job."""

    def __init__(self, device: torch.device) -> None:
        # A worker thread numbers its nodes from 0, as the thread did that made the parameters.
        plain = threading.current_thread() is threading.main_thread() and not torch.is_autocast_enabled(device.type)
        self.tries = 2 if plain else 0  # the first chunk alone reads y0
        self.runs = itertools.count(1)

    def __call__(self, compute: Compute, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        compute = _guarded(compute, self.runs)
        if self.tries and (outputs := _as_one_node(compute, inputs)) is not None:
            return outputs
        self.tries = max(self.tries - 1, 0)
        return _by_checkpoint(compute, inputs)
