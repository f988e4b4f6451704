"""Tries a user's function on a few points before any work, and refuses it if it is not elementwise.

A function that mixes elements would change with the chunk size, or look into the future.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ito_noise._checks import InputError
from ito_noise._torch_internals import readable
from ito_noise._types import Function
from ito_noise.model.steps import StandIn

SHAPE = (5, 7)
# Parts of the sample, as (paths, times), in another order and shape.
_PARTS = (([3, 0, 2], [5, 1, 6, 2]), ([1, 4], [0, 3]))


def name_of(function: object) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__)


def sample_times(T: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return (T * torch.tensor([[0.03, 0.17, 0.29, 0.47, 0.61, 0.79, 0.97]], dtype=torch.float64, device=device)).to(
        dtype
    )


def sample_values(which: int, scale: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Irregular numbers of both signs, which reach further with each path."""
    row, column = np.indices(SHAPE)
    return torch.tensor(
        scale * (0.5 + 0.6 * row) * np.sin(1 + 2.4 * column + 1.7 * row + 0.9 * which), dtype=dtype, device=device
    )


def close(a: Tensor, b: Tensor, tolerance: float) -> bool:
    """Equal to within tolerance, relative to each value or to a typical one. Infinities and NaN must match."""
    a, b = torch.broadcast_tensors(a.detach().double(), b.detach().double())
    typical = float(b.abs().nan_to_num(0, 0, 0).median())
    return torch.allclose(a, b, rtol=tolerance, atol=tolerance * typical, equal_nan=True)


def _shaped(result: object, like: Tensor, role: str) -> Tensor:
    if isinstance(result, int | float | np.number | np.ndarray):
        result = torch.as_tensor(result, dtype=like.dtype, device=like.device)
    if not isinstance(result, Tensor) or result.is_complex():
        got = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"The {role} must return a real tensor or a number; it returned {got}.")
    if result.shape == like.squeeze().shape:
        result = result.reshape(like.shape)
    if result.ndim > like.ndim or any(
        a not in (1, b) for a, b in zip(result.shape[::-1], like.shape[::-1], strict=False)
    ):
        raise InputError(
            f"The {role} returned shape {tuple(result.shape)} for input of shape {tuple(like.shape)}. "
            "It must return one value for each element; drop a network's last axis with .squeeze(-1)."
        )
    return result.to(like.device, like.dtype).expand_as(like)


@dataclass(frozen=True)
class Elementwise:
    """A user's function of broadcastable tensors. Each of its results gets the shape and dtype of argument `like`."""

    function: Function
    role: str
    results: int | None  # how many it returns in a tuple, or None for a single one
    like: int
    copies: bool  # it needs contiguous arguments of one shape, or writes to them
    sample: Sequence[Tensor] = ()  # the arguments that it was tried on

    def __call__(self, *args: Tensor) -> Tensor:
        return self.all(*args)[0]

    def all(self, *args: Tensor) -> list[Tensor]:
        return self.finished(self.raw(args), args[self.like])

    def raw(self, args: Sequence[Tensor]) -> object:
        like = args[self.like]
        if self.copies and isinstance(like, Tensor):
            args = [x.expand_as(like).clone(memory_format=torch.contiguous_format) for x in args]
        return self.function(*args)

    def finished(self, result: object, like: Tensor) -> list[Tensor]:
        def one(x: object) -> Tensor:
            return like.holding(x) if isinstance(like, StandIn) else _shaped(x, like, self.role)

        if self.results is None:
            return [one(result)]
        parts = result if isinstance(result, tuple | list) else [result]
        if len(parts) != self.results:
            raise InputError(f"The {self.role} must return a tuple of {self.results} values; it returned {len(parts)}.")
        return [one(part) for part in parts]


def signature_of(function: Function) -> inspect.Signature | None:
    try:
        return inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    except (TypeError, ValueError):
        return None


def check_signature(function: Function, role: str, names: Sequence[str], **keywords: object) -> None:
    if (signature := signature_of(function)) is None:
        return
    try:
        signature.bind(*names, **keywords)
    except TypeError as error:
        raise InputError(f"The {role} {name_of(function)} must take ({', '.join(names)}): {error}.") from None


def elementwise(
    function: Function, role: str, args: Sequence[Tensor], *, like: int = 1, results: int | None = None
) -> Elementwise:
    """The function, once it has shown on the sample args that each result depends on its own element alone."""
    with torch.no_grad():
        checked = Elementwise(function, role, results, like, _needs_copies(function, args, like), args)
        raw = checked.raw(args)
        whole = checked.finished(raw, args[like])
        formats = [
            x.dtype for x in (*args, *(raw if isinstance(raw, tuple | list) else [raw])) if isinstance(x, Tensor)
        ]
        rough = torch.is_autocast_enabled(args[like].device.type) or {torch.float16, torch.bfloat16} & set(formats)
        # A matrix product sums in an order that depends on its shape.
        tolerance = 0.05 if rough else 1e-3 if args[like].is_cuda else 1e-4
        for rows, columns in _PARTS:
            part = checked.all(*(x[rows if len(x) > 1 else [0]][:, columns] for x in args))
            for a, b in zip(part, whole, strict=True):
                if readable(b) and not close(a, b[rows][:, columns], tolerance):
                    raise InputError(
                        f"The {role} is not a function of each element alone (it is not elementwise): its value at one "
                        "time and path changed with the others, or from call to call. The result would depend on the "
                        "chunk size or look into the future. Remove cumsum, mean, shapes, random draws and the like; "
                        "put a network in eval(); for a dependence on the past use Integrand(state=, update=)."
                    )
    return checked


def _needs_copies(function: Function, args: Sequence[Tensor], like: int) -> bool:
    # In a real run t is one row, so that work on t alone is done once, and a path is a slice of a larger tensor.
    trial = [x.T.clone(memory_format=torch.contiguous_format).T for x in args]
    try:
        Elementwise(function, "", None, like, copies=False).raw(trial)
    except Exception:  # tried again with copies, where a fault of its own will show
        return True
    return not all(torch.equal(a, b) for a, b in zip(trial, args, strict=True) if readable(a))
