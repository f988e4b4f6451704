"""A fused kernel as a part of autograd."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ito_noise.backends.fused import Fused
from ito_noise.backends.outcome import Engine, Outcome, Replay, Tangents
from ito_noise.paths.philox import Paths

_MOST_FOR_HESSIANS = 16  # entries of parameters; a kernel for second derivatives has code for each pair of them


class _Result(NamedTuple):
    """Outputs of a kernel, and the ways to differentiate them."""

    outputs: Tensor
    tangents: Callable[[], Tensor]  # (entries, *outputs.shape), which can be differentiated in their turn
    on_torch: Callable[[], Tensor] | None = None  # the outputs again, if second derivatives are left to torch


class _Context(Protocol):
    result: _Result
    saved_tensors: Sequence[Tensor]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


@dataclass(frozen=True)
class Differentiable:
    """It keeps one number for each output, path and entry of a parameter."""

    derived: Fused  # its outputs are followed by their derivatives
    eager: Callable[[], Engine]  # the same scheme on torch
    backend = "fused"

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        parameters, entries = list(self.derived.parameters.values()), len(self.derived.entries)
        outcome = self.derived.run(paths, nodes=nodes, replay=replay)

        def tangents_among(fused: Fused, outputs: Tensor, skipped: int) -> Tensor:
            """Gives the outputs from that one on. Their own tangents are only computed if a backward pass asks."""

            def further() -> Tensor:
                again = fused.with_tangents()
                found = again.run(paths, nodes=nodes, replay=replay).outputs
                return tangents_among(again, found, len(outputs)).unflatten(0, (entries, -1))[:, skipped:]

            return _Outputs.apply(_Result(outputs[skipped:], further), *parameters)

        def on_torch() -> Tensor:
            return self.eager().run(paths, nodes=nodes, replay=replay).outputs

        count = len(outcome.outputs) // (1 + entries)
        result = _Result(
            outputs=outcome.outputs[:count],
            tangents=lambda: tangents_among(self.derived, outcome.outputs, count),
            on_torch=on_torch if entries > _MOST_FOR_HESSIANS else None,
        )
        tangents = Tangents(parameters, outcome.outputs[count:].unflatten(0, (entries, count)))
        return outcome._replace(outputs=_Outputs.apply(result, *parameters), tangents=tangents)


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, result: _Result, *parameters: Tensor) -> Tensor:
        ctx.result = result
        ctx.save_for_backward(*parameters)
        return result.outputs.clone()

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        parameters, sizes = ctx.saved_tensors, [x.numel() for x in ctx.saved_tensors]
        if ctx.result.on_torch and torch.is_grad_enabled():
            outputs = ctx.result.on_torch()
            return None, *torch.autograd.grad(outputs, parameters, gradient, create_graph=True, materialize_grads=True)
        sums = (ctx.result.tangents().reshape(sum(sizes), *gradient.shape) * gradient).flatten(1).sum(1)
        return None, *(each.to(x).reshape(x.shape) for each, x in zip(sums.split(sizes), parameters, strict=True))
