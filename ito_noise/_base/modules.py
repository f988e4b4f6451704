"""Reads a model that was written for torchsde as a drift and a diffusion. Unlike closures, these can be copied."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, one_of
from ito_noise._base.first_call import with_gradients

_NAMES = {"drift": "f", "diffusion": "g", "prior_drift": "h", "drift_and_diffusion": "f_and_g"}
_LEAST_DIFFUSION = 1e-7  # as in torchsde, a smaller one counts as this in the divergence


@dataclass(frozen=True, eq=False)
class Model:
    """With logqp the state has one more component, last, which the module does not see."""

    module: object
    names: Mapping[str, str]
    noise_type: str
    logqp: bool
    batch: Tensor  # (rows, d): the starts that the module was written for

    @classmethod
    def checked(cls, module: object, y0: Tensor, names: Mapping[str, str] | None, logqp: bool) -> "Model":
        if not isinstance(names, Mapping | None):
            raise InputError(f"names must be a dict, such as {{'drift': 'h'}}; got {names!r}.")
        given = {one_of("key of names:", role, _NAMES): name for role, name in (names or {}).items()}
        chosen = _NAMES | given
        joint = chosen["drift_and_diffusion"]
        for role in ("drift", "diffusion"):
            if (
                role not in given
                and hasattr(module, joint)
                and (joint in given.values() or not hasattr(module, chosen[role]))
            ):
                del chosen[role]
        needed = [*given.values(), *(chosen.get(role, joint) for role in ("drift", "diffusion"))]
        for name in [*needed, *[chosen["prior_drift"]] * bool(logqp), "noise_type", "sde_type"]:
            if not hasattr(module, str(name)):
                raise InputError(
                    f"The module has no {name}. As for torchsde it needs f and g or f_and_g, noise_type and sde_type, "
                    "and for logqp the prior's drift h. Give other names with names=."
                )
        kind = one_of("noise_type", getattr(module, "noise_type", ""), ("diagonal", "scalar", "additive", "general"))
        if not isinstance(y0, Tensor) or y0.ndim not in (1, 2):
            raise InputError(f"y0 must be a tensor of shape (paths, d) or (d,); got {y0!r}.")
        model = cls(module, chosen, kind, bool(logqp), torch.atleast_2d(y0.detach()))
        diffusion = with_gradients(lambda: model._call("diffusion", y0.new_zeros(()), model.batch.clone()))
        shape = tuple(diffusion.shape[1:])
        if len(shape) != (1 if kind == "diagonal" else 2) or (kind == "scalar" and shape[1] != 1):
            wanted = {"diagonal": "d", "scalar": "d, 1"}.get(kind, "d, m")
            raise InputError(f"With {kind} noise g must return (batch, {wanted}); after the batch it has {shape}.")
        return model

    def _call(self, role: str, t: Tensor, y: Tensor) -> Tensor:
        if role in self.names:
            return getattr(self.module, self.names[role])(t, y)
        return getattr(self.module, self.names["drift_and_diffusion"])(t, y)[role == "diffusion"]

    def extended(self, y0: Tensor) -> Tensor:
        return torch.nn.functional.pad(y0, (0, 1)) if self.logqp else y0

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        if not self.logqp:
            return self._call("drift", t, y)
        f, g, h = (self._call(role, t, y[:, :-1]) for role in ("drift", "diffusion", "prior_drift"))
        if self.noise_type == "diagonal":
            u = (f - h) / torch.where(g.abs() > _LEAST_DIFFUSION, g, g.sign() * _LEAST_DIFFUSION)
        else:
            u = (g.pinverse() * (f - h)[:, None]).sum(-1)
        return torch.cat([f, 0.5 * u.square().sum(-1, keepdim=True)], -1)

    def diffusion(self, t: Tensor, y: Tensor) -> Tensor:
        g = self._call("diffusion", t, y[:, :-1] if self.logqp else y)
        return torch.cat([g, torch.zeros_like(g[:, :1])], 1) if self.logqp else g


def model_of(function: object) -> Model | None:
    """The model whose drift or diffusion this is."""
    owner = getattr(function, "__self__", None)
    return owner if isinstance(owner, Model) else None
