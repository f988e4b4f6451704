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

    plain: Fused
    derived: Fused  # the same, with the derivatives of its outputs
    backend = "fused"

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        outcome = self.derived.run(paths, nodes=nodes, replay=replay)

        def further() -> Tensor:
            return Differentiable(self.derived, self.derived.with_tangents()).run(paths, nodes=nodes, replay=replay)[0]

        count = len(self.plain.program.outputs)
        return outcome._replace(outputs=_Outputs.apply([outcome.outputs, count, further], *self.plain.parameters))


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, found: Any, *parameters: Tensor) -> Tensor:
        outputs, count, ctx.further = found
        ctx.save_for_backward(outputs[count:], *parameters)
        return outputs[:count].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        tangents, *parameters = ctx.saved_tensors
        if torch.is_grad_enabled():  # a higher derivative is wanted, so the tangents need tangents of their own
            tangents = ctx.further()[len(gradient) :]
        sums = (tangents.unflatten(0, (len(parameters), -1)) * gradient).flatten(1).sum(1)
        return None, *(each.to(p).reshape(p.shape) for each, p in zip(sums, parameters, strict=True))
