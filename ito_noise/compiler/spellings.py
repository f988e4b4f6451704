"""The other ways in which torch lets one write the kernel's operations."""

import math
from collections.abc import Callable
from typing import Protocol, cast

import torch
from torch import Tensor

from ito_noise.compiler.either import StandIn
from ito_noise.compiler.refusal import Untraceable


class _Graph(Protocol):
    dtype: torch.dtype

    def lift(self, x: object) -> "_Symbol": ...


class _Symbol(StandIn):
    """What a spelling needs to know of the values that it is given."""

    graph: _Graph
    boolean: bool


def _clamp(x: _Symbol, min: object = None, max: object = None) -> Tensor:
    # Unlike maximum and minimum, clamp passes the whole gradient at a tie.
    for bound, beyond in ((min, torch.lt), (max, torch.gt)):
        if bound is not None:
            plain = isinstance(bound, int | float) and not math.isnan(bound)
            bound = x.graph.lift(bound)  # one node for both uses, which makes this a single instruction
            x = cast(_Symbol, torch.where(beyond(x, bound) if plain else beyond(x, bound) | bound.isnan(), bound, x))
    return x


def _softplus(x: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Tensor:
    return torch.where(x * beta > threshold, x, (x * beta).exp().log1p() / beta)


def _relu(x: Tensor, inplace: bool = False) -> Tensor:
    return torch.where(x <= 0, 0, x)


def _power(x: Tensor, exponent: object) -> Tensor:
    """Small whole powers and roots are written out, as torch does."""
    if not isinstance(exponent, int | float) or exponent not in (-2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 5, 6):
        return NotImplemented
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent <= 1:
        return torch.ones_like(x) if exponent == 0 else x.sqrt() if exponent == 0.5 else x
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _filled(x: _Symbol, fill_value: object, dtype: torch.dtype | None = None, device: object = None) -> Tensor:
    return _to(x.graph.lift(fill_value), dtype or x.graph.dtype)


def _to(x: _Symbol, *targets: object, **keywords: object) -> Tensor:
    for target in (*targets, *keywords.values()):
        dtype = getattr(target, "dtype", target)
        if dtype in (torch.int32, torch.int64):
            x = x.graph.lift(_truncated(x))
        elif isinstance(dtype, torch.dtype):
            if dtype != x.graph.dtype and not (x.boolean and dtype.is_floating_point):
                raise Untraceable(f"it converts to {dtype}")
            x = x.graph.lift(x)
    return x


def _truncated(x: Tensor) -> Tensor:
    return x.sign() * x.abs().floor()


def _ndtr(x: Tensor) -> Tensor:
    return 0.5 * (x * -(0.5**0.5)).erfc()


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "none":
        return x * _ndtr(x)
    return x * (math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x)).sigmoid()


def _lerp(x: Tensor, end: Tensor, weight: Tensor | float) -> Tensor:
    return x + weight * (end - x)


SPELLINGS: dict[str, Callable[..., Tensor]] = {
    "pow": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "ceil": lambda x: -(-x).floor(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "tan": lambda x: x.sin() / x.cos(),
    "silu": lambda x, inplace=False: x * x.sigmoid(),
    "ndtr": _ndtr,
    "gelu": _gelu,
    "lerp": _lerp,
    **dict.fromkeys(("trunc", "long", "int"), _truncated),
    "clamp": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "relu": _relu,
    "softplus": _softplus,
    "isnan": lambda x: x != x,
    "isfinite": lambda x: x.abs() < math.inf,
    "full_like": _filled,
    "ones_like": lambda x, **keywords: _filled(x, 1, **keywords),
    "zeros_like": lambda x, **keywords: _filled(x, 0, **keywords),
    "to": _to,
    "type_as": _to,
    "float": lambda x: _to(x, torch.float32),
    "double": lambda x: _to(x, torch.float64),
    **dict.fromkeys(("positive", "clone", "contiguous"), lambda x: x),
    "expand_as": lambda x, other: x,
}

ALIASES = {
    "arctan": "atan", "arcsinh": "asinh",
    "absolute": "abs", "negative": "neg", "sgn": "sign", "clip": "clamp", "max": "maximum", "min": "minimum",
    "subtract": "sub", "multiply": "mul", "divide": "div", "true_divide": "div", "truediv": "div", "pos": "positive",
    "less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "not_equal": "ne", "expit": "sigmoid",
    "and": "logical_and", "or": "logical_or", "xor": "logical_xor", "invert": "logical_not",
    "bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_xor": "logical_xor",
    "bitwise_not": "logical_not",
}  # fmt: skip
