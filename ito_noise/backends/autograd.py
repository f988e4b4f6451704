"""A fused kernel as a part of autograd."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ito_noise.backends.fused import Fused
from ito_noise.backends.outcome import Outcome, Replay
from ito_noise.paths.philox import Paths


@dataclass(frozen=True)
class Differentiable:
    """It keeps one number for each output, path and parameter."""

    derived: Fused  # its outputs are followed by their derivatives
    backend = "fused"

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        parameters, outcome = self.derived.parameters, self.derived.run(paths, nodes=nodes, replay=replay)

        def with_graph(fused: Fused, outputs: Tensor, skipped: int) -> Tensor:
            """The tangents among its outputs. Their own are only computed if a backward pass asks for them."""

            def tangents() -> Tensor:
                further = (again := fused.with_tangents()).run(paths, nodes=nodes, replay=replay).outputs
                return with_graph(again, further, len(outputs)).unflatten(0, (len(parameters), -1))[:, skipped:]

            return _Outputs.apply([outputs[skipped:], tangents], *parameters)

        count = len(outcome.outputs) // (1 + len(parameters))
        found = [outcome.outputs[:count], lambda: with_graph(self.derived, outcome.outputs, count)]
        return outcome._replace(outputs=_Outputs.apply(found, *parameters))


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, found: Any, *parameters: Tensor) -> Tensor:
        outputs, ctx.tangents = found
        ctx.save_for_backward(*parameters)
        return outputs.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        parameters = ctx.saved_tensors
        sums = (ctx.tangents().reshape(len(parameters), *gradient.shape) * gradient).flatten(1).sum(1)
        return None, *(each.to(p).reshape(p.shape) for each, p in zip(sums, parameters, strict=True))
