"""Reads a model that was written for torchsde as a drift and a diffusion. Unlike closures, these can be copied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, one_of
from ito_noise._base.first_call import with_gradients

_NAMES = {"drift": "f", "diffusion": "g", "prior_drift": "h", "drift_and_diffusion": "f_and_g"}
_PRODUCTS = {"diffusion_prod": "g_prod", "drift_and_diffusion_prod": "f_and_g_prod"}  # they take a vector v too
_MOST_PROCESSES = 64
_LEAST_DIFFUSION = 1e-7  # as in torchsde, a smaller one counts as this in the divergence


@dataclass(frozen=True, eq=False)
class Model:
    """With logqp the state has one more component, last, which the module does not see."""

    module: object
    sources: Mapping[str, tuple[str, str]]  # for each role: the kind of method that gives it, and its name
    noise_type: str
    logqp: bool
    batch: Tensor  # (rows, d): the starts that the module was written for
    processes: int = 1  # the length of the vector that a product takes, unless the noise is diagonal

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle of release 9b38992 has a name for each role, and none for a role that f_and_g serves."""
        if isinstance(names := state.pop("names", None), Mapping):
            kinds = {role: role if role in names else "drift_and_diffusion" for role in _NAMES}
            state["sources"] = {role: (kind, names[kind]) for role, kind in kinds.items()}
        vars(self).update(state)

    @classmethod
    def checked(cls, module: object, y0: Tensor, names: Mapping[str, str] | None, logqp: bool, t0: float) -> "Model":
        if not isinstance(names, Mapping | None):
            raise InputError(f"names must be a dict, such as {{'drift': 'h'}}; got {names!r}.")
        given = {one_of("key of names:", role, _NAMES | _PRODUCTS): name for role, name in (names or {}).items()}
        chosen = _sources(module, given)
        needed = [*given.values(), *(name for role, (_, name) in chosen.items() if logqp or role != "prior_drift")]
        for name in [*needed, "noise_type", "sde_type"]:
            if not hasattr(module, str(name)):
                raise InputError(
                    f"The module has no {name}. As for torchsde it needs f and g, g_prod, f_and_g or f_and_g_prod; "
                    "noise_type and sde_type; and for logqp the prior's drift h. Give other names with names=."
                )
        kind = one_of("noise_type", getattr(module, "noise_type", ""), ("diagonal", "scalar", "additive", "general"))
        if not isinstance(y0, Tensor) or y0.ndim not in (1, 2):
            raise InputError(f"y0 must be a tensor of shape (paths, d) or (d,); got {y0!r}.")
        model = cls(module, chosen, kind, bool(logqp), torch.atleast_2d(y0.detach()))
        if chosen["diffusion"][0] in _PRODUCTS and kind not in ("diagonal", "scalar"):
            model = replace(model, processes=_count_processes(model, y0.new_full((), t0)))
        diffusion = with_gradients(lambda: model._call("diffusion", y0.new_full((), t0), model.batch.clone()))
        shape = tuple(diffusion.shape[1:])
        if len(shape) != (1 if kind == "diagonal" else 2) or (kind == "scalar" and shape[1] != 1):
            wanted = {"diagonal": "d", "scalar": "d, 1"}.get(kind, "d, m")
            raise InputError(f"With {kind} noise g must return (batch, {wanted}); after the batch it has {shape}.")
        return model

    def _call(self, role: str, t: Tensor, y: Tensor) -> Tensor:
        """A diffusion that is only given by its products is read from those with the unit vectors."""
        kind, name = self.sources[role]
        method = getattr(self.module, name)

        def part(*vector: Tensor) -> Tensor:
            result = method(t, y, *vector)
            return result[role == "diffusion"] if kind.startswith("drift_and") else result

        if kind not in _PRODUCTS:
            return part()
        if self.noise_type == "diagonal":
            return part(torch.ones_like(y))
        units = torch.eye(self.processes, dtype=y.dtype, device=y.device)
        ones = torch.ones_like(y[:, :1])
        return part(ones * units[0]) if role == "drift" else torch.stack([part(ones * unit) for unit in units], -1)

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


def _sources(module: object, given: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """Chooses the method for each role: one that was named, or else the first that the module has."""
    names = {**_NAMES, **_PRODUCTS, **given}
    kinds = {
        "drift": ("drift", "drift_and_diffusion", "drift_and_diffusion_prod"),
        "diffusion": ("diffusion", "drift_and_diffusion", "diffusion_prod", "drift_and_diffusion_prod"),
        "prior_drift": ("prior_drift",),
    }
    chosen = {}
    for role, own in kinds.items():
        candidates = [kind for kind in own if kind in given] + [kind for kind in own if hasattr(module, names[kind])]
        kind = next(iter(candidates), role)
        chosen[role] = kind, names[kind]
    return chosen


def _count_processes(model: Model, t: Tensor) -> int:
    """Finds the length of the vector that a product takes, since only the Brownian motion tells torchsde of it."""

    def takes(count: int) -> bool:
        _, name = model.sources["diffusion"]
        try:
            getattr(model.module, name)(t, model.batch.clone(), model.batch.new_ones(len(model.batch), count))
        except (RuntimeError, IndexError, ValueError, AssertionError):
            return False
        return True

    fitting = [count for count in range(1, _MOST_PROCESSES + 1) if takes(count)]
    fitting = fitting[1:] if fitting[:1] == [1] and len(fitting) == 2 else fitting  # a single one may broadcast
    if len(fitting) != 1:
        raise InputError(
            f"The module gives only products with its diffusion, and they do not show how many processes it has (1 to "
            f"{_MOST_PROCESSES} were tried). Give it a method g that returns the matrix."
        )
    return fitting[0]


def model_of(function: object) -> Model | None:
    """The model whose drift or diffusion this is."""
    owner = getattr(function, "__self__", None)
    return owner if isinstance(owner, Model) else None
