"""Knows which operations of torch leave each path and each time in its place. Any other is taken to mix them.

The paths and times are the leading axes of the tensors that are *placed*: a function's arguments, and all that is
made from them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# These treat each element by itself too, but torch does not tag them so.
_POINTWISE = frozenset(
    "truediv floordiv floor_divide mod and or xor invert pos to type_as float double half bfloat16 long int bool clone "
    "contiguous detach expand_as zeros_like ones_like full_like relu relu6 leaky_relu elu selu celu gelu silu mish "
    "softplus softsign hardtanh hardsigmoid hardswish log_sigmoid logsigmoid tanhshrink expit ndtr absolute negative "
    "subtract multiply divide less less_equal greater greater_equal not_equal arctan arcsin arccos arcsinh arctanh "
    "arctan2 clip fix isfinite isclose gammaln log_ndtr broadcast_tensors".split()
)
# These work along one axis. For each, where that axis stands among the arguments.
_ALONG = dict.fromkeys(
    "stack cat concat unsqueeze squeeze sum mean prod amax amin all any softmax log_softmax logsumexp cumsum unbind "
    "flatten unflatten select narrow flip".split(),
    1,
) | dict.fromkeys(("split", "chunk", "roll"), 2)
_BINARY = frozenset("add sub mul div truediv floordiv mod pow matmul and or xor".split())


class Operation(NamedTuple):
    name: str
    in_place: bool


@functools.lru_cache(maxsize=1024)
def named(name: str) -> Operation:
    """The plain name for any of torch's spellings, such as add for __radd__ or add_."""
    plain = name.strip("_").removeprefix("special_")
    if name.startswith("__") and plain[1:] in _BINARY and plain[0] in "ri":
        return Operation(plain[1:] if plain != "rmatmul" else plain, plain[0] == "i")
    return Operation(plain, plain == "setitem" or (name.endswith("_") and not name.endswith("__")))


@functools.lru_cache(maxsize=1024)
def _tags(name: str) -> frozenset[torch.Tag] | None:
    packet = getattr(torch.ops.aten, name, None) or getattr(torch.ops.aten, f"special_{name}", None)
    overloads = getattr(packet, "overloads", None)
    return None if overloads is None else frozenset(tag for each in overloads() for tag in getattr(packet, each).tags)


def draws_nothing(name: str, args: Sequence[object], keywords: dict[str, object]) -> bool:
    if name == "dropout":
        return keywords.get("training") is False or keywords.get("p") == 0
    if name in _POINTWISE or name in ("getitem", "setitem", "tensor", "as_tensor", "new_tensor", "T", "mT", "data"):
        return True
    return (tags := _tags(name)) is not None and torch.Tag.nondeterministic_seeded not in tags


def _pointwise(name: str, args: Sequence[object]) -> bool:
    if name in ("max", "min", "where"):  # with fewer tensors they are something else
        return len(args) > 1 and not isinstance(args[1], int) or len(args) == 3 and name == "where"
    return name in _POINTWISE or name == "dropout" or torch.Tag.pointwise in (_tags(name) or ())


def _index_spares(index: object, ndim: int, rank: int) -> bool:
    parts = list(index) if isinstance(index, tuple) else [index]
    if not all(each is None or each is ... or isinstance(each, int | slice) for each in parts):
        return False
    if ... in parts:
        at = parts.index(...)
        parts[at : at + 1] = [slice(None)] * (ndim + 1 - sum(each is not None for each in parts))
    return all(each == slice(None) for each in parts[:rank])


def keeps(
    name: str,
    args: Sequence[object],
    keywords: dict[str, object],
    results: Sequence[Tensor],
    lead: tuple[int, ...],
    is_placed: Callable[[Tensor], bool],
) -> bool:
    """Whether the results have the leading axes `lead`, and each place there is made from that place alone."""
    first, rank = args[0] if args else None, len(lead)
    given = [y for x in (*args, *keywords.values()) for y in (x if isinstance(x, tuple | list) else (x,))]
    tensors = [x for x in given if isinstance(x, Tensor)]
    placed, others = [x for x in tensors if is_placed(x)], [x for x in tensors if not is_placed(x)]
    if not results or not draws_nothing(name, args, keywords):
        return False
    if any(x.ndim < rank or any(a not in (1, b) for a, b in zip(x.shape, lead, strict=False)) for x in results):
        return False
    ndim, own = results[0].ndim, placed[0].ndim
    if any(x.ndim != own for x in placed):  # broadcasting would shift an axis
        return False
    if _pointwise(name, args):
        return own == ndim and all(size == 1 for x in others for size in x.shape[: max(rank + x.ndim - ndim, 0)])
    if name in _ALONG:
        axes = args[_ALONG[name]] if len(args) > _ALONG[name] else keywords.get("dim", keywords.get("dims"))
        listed = axes if isinstance(axes, tuple | list) else [axes]
        return not others and bool(listed) and all(isinstance(x, int) and x % max(own, ndim) >= rank for x in listed)
    if first is not placed[0]:  # a table is read at a place
        index = args[1] if len(args) > 1 else None
        leads = (index[0] if isinstance(index, tuple) else index) is placed[0]
        return leads and len(others) == 1 and (name in ("getitem", "take") or name == "searchsorted" and ndim == own)
    if name == "getitem":
        return _index_spares(args[1], own, rank)
    if name in ("reshape", "view", "expand"):
        return results[0].shape[:rank] == placed[0].shape[:rank] and (name != "expand" or own == ndim)
    if name in ("linear", "matmul", "layer_norm"):
        axes = len(args[1]) if name == "layer_norm" and isinstance(args[1], Sequence) else len(placed)
        return own - axes >= rank and all(x.ndim <= 2 for x in others)
    return name in ("bucketize", "embedding") and len(placed) == 1
