"""A payoff, checked."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._checks import InputError
from ito_noise.model import probe
from ito_noise.model.jumps import Suspect
from ito_noise.paths.philox import Paths


@dataclass(frozen=True)
class Payoff:
    function: probe.Elementwise

    @classmethod
    def checked(cls, payoff: object, paths: Paths) -> "Payoff":
        if isinstance(payoff, type) or not callable(payoff):
            raise InputError(f"payoff must be a function of a tensor, such as payoffs.Put(strike=2.0); got {payoff!r}.")
        probe.check_signature(payoff, "payoff", ["y"])
        return cls(probe.elementwise(payoff, "payoff", [probe.sample_values(0, 3, paths.dtype, paths.device)], like=0))

    def __call__(self, y: Tensor) -> Tensor:
        # A payoff such as the put would turn an infinite integral into an innocent zero.
        return torch.where(y.isfinite(), self.function(y[:, None])[:, 0], torch.nan)

    def suspect(self, y: Tensor) -> Suspect:
        """On these integrals, with the least paired with the largest so that nothing between them is missed."""
        points = y.detach()[y.isfinite()].sort().values
        chosen = points[torch.linspace(0, len(points) - 1, 128 if len(points) else 0, device=y.device).long()]
        return Suspect("payoff", self.function.all, [chosen[:, None]], [0] * y.requires_grad)
