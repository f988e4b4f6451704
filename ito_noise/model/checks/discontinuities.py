"""Warns where a derivative taken path by path is not the derivative of the expectation.

That is so where a function jumps at a place that moves with a parameter, and for a second derivative where it has a
kink there. Such places are found by bisection between sample points that take different branches of an operation.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ito_noise._base.checks import Caution, warn
from ito_noise._base.torch_internals import transforms_active

_SWITCHES = frozenset(
    "gt ge lt le greater greater_equal less less_equal sign sgn signbit floor ceil round trunc fix heaviside "
    "bucketize searchsorted floor_divide floordiv long int argmax argmin".split()
)
_REMAINDERS = frozenset("frac remainder fmod mod".split())
_KINKS = frozenset(
    "relu abs absolute clamp clip clamp_min clamp_max maximum minimum max min fmax fmin leaky_relu hardtanh "
    "relu6".split()
)


def may_jump(operations: frozenset[str]) -> bool:
    return not (operations.isdisjoint(_SWITCHES) and operations.isdisjoint(_REMAINDERS))


class Suspect(NamedTuple):
    role: str
    call: Callable[..., Sequence[Tensor]]
    sample: Sequence[Tensor]  # each (points, 1, ...)
    moving: Sequence[int]  # the arguments that depend on a parameter


class _Branches(TorchFunctionMode):
    """Notes the branch that each point takes, in every operation whose operand depends on a parameter."""

    def __init__(self, points: int) -> None:
        super().__init__()
        self.points = points
        self.taken: dict[bool, list[Tensor]] = {False: [], True: []}  # by whether it is a mere kink

    def __torch_function__(self, func: Any, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        name, result = getattr(func, "__name__", "").strip("_"), func(*args, **(kwargs or {}))
        operands = [x for x in (*args, *(kwargs or {}).values()) if isinstance(x, Tensor)]
        if isinstance(result, Tensor) and any(x.requires_grad for x in operands) and result.numel() % self.points == 0:
            if name in _SWITCHES or name in _REMAINDERS:
                branch = result if name in _SWITCHES else ((operands[0] - result) * 1024).round()
                self.taken[False].append(branch.detach().reshape(self.points, -1).double())
            elif name in _KINKS and result.ndim >= operands[0].ndim:
                self.taken[True].append((result == operands[0]).reshape(self.points, -1).double())
        return result


def _evaluated(suspect: Suspect, share: Tensor | None, kinks: bool) -> tuple[Tensor, Tensor | None]:
    """The results, and the branches, at that share of the way from each point to its partner."""
    args, points = [], len(suspect.sample[0])
    for place, x in enumerate(suspect.sample):
        if share is not None:
            x = torch.lerp(x, x.flip(0), share.to(x).reshape(-1, *[1] * (x.ndim - 1)))
        args.append(x.detach().requires_grad_(place in suspect.moving).clone())
    with _Branches(points) as seen:
        results = suspect.call(*args)
    taken = seen.taken[False] + seen.taken[True] * kinks
    values = torch.cat([x.detach().reshape(points, -1).double() for x in results], -1)
    return values, torch.cat(taken, -1) if taken else None


def switches(suspect: Suspect) -> bool:
    """Whether it compares or rounds something that moves. If it does not, it cannot jump."""
    try:
        with torch.enable_grad():
            return _evaluated(suspect, None, False)[1] is not None
    except Exception:
        return True


def _breaks(suspect: Suspect, kinks: bool) -> bool:
    """Whether it jumps; or, if kinks is set, whether its slope does."""

    def differs(share: Tensor) -> Tensor:
        return cast(Tensor, _evaluated(suspect, share, kinks)[1] != start).any(-1)

    if (start := _evaluated(suspect, None, kinks)[1]) is None:
        return False
    low = torch.zeros(len(start), dtype=torch.float64, device=start.device)
    crossed = differs(low + 1)
    for halvings in range(1, 21):
        low = torch.where(differs(low + 2.0**-halvings), low, low + 2.0**-halvings)

    def gap(width: float) -> tuple[Tensor, Tensor]:
        left, middle, right = (_evaluated(suspect, low + each, kinks)[0] for each in (-width, 0, width))
        size = torch.maximum(left.abs(), right.abs())
        return (left + right - 2 * middle if kinks else right - left).abs(), size

    # As the width shrinks, a jump's gap stays and a kink's shrinks in proportion. A smooth function's shrinks faster.
    (wide, _), (narrow, size) = map(gap, (2.0**-5, 2.0**-8) if kinks else (2.0**-12, 2.0**-16))
    found = (narrow > wide / (16 if kinks else 2)) & (narrow > 1e-5 * size)
    # One that is large beside all the values is no rounding, however few of the pairs meet it.
    large = (narrow > 1e-3 * size.nan_to_num(0, 0).amax(0)) & (not kinks)
    return int((found.any(-1) & crossed).sum()) > int(crossed.sum()) // 16 or bool((found & large)[crossed].any())


def _first(suspects: Sequence[Suspect], kinks: bool) -> str | None:
    for suspect in suspects:
        with contextlib.suppress(Exception), torch.enable_grad():  # it may refuse the points in between
            if _breaks(suspect, kinks):
                return suspect.role
    return None


def jumps(role: str) -> Caution:
    text = (
        f"The {role} jumps at a place that moves with a parameter, and the gradient misses what the jump contributes."
    )
    return Caution("jump", f"{text} ito_noise.sensitivity gives the derivative with it.")


def jump(suspects: Sequence[Suspect]) -> list[Caution]:
    if transforms_active() or not torch.is_grad_enabled() or not (role := _first(suspects, kinks=False)):
        return []
    return [jumps(role)]


class _Watched(torch.autograd.Function):
    """The identity. When a derivative of its gradient is taken, it looks for a kink."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, suspects: Callable[[], Sequence[Suspect]], anchor: Tensor | None) -> Tensor:
        ctx.suspects, ctx.is_gradient = suspects, anchor is not None
        ctx.anchor = x if anchor is None else None
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if not ctx.is_gradient and torch.is_grad_enabled():
            gradient = _Watched.apply(gradient, ctx.suspects, ctx.anchor)
        elif ctx.is_gradient and (role := _first(ctx.suspects(), kinks=True)):
            text = (
                f"The {role} has a kink, and a second derivative misses what the kink contributes. "
                "ito_noise.sensitivity with order=2 gives the derivative with it."
            )
            warn(Caution("kink", text))
        return gradient, None, None


def watched(result: Tensor, suspects: Callable[[], Sequence[Suspect]]) -> Tensor:
    """The result, which warns if it is differentiated twice across a kink."""
    if not result.requires_grad or transforms_active():
        return result
    dual = torch.autograd.forward_ad.unpack_dual(result).tangent is not None
    return result if dual else _Watched.apply(result, suspects, None)
