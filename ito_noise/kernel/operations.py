"""The operations that may enter a kernel. Nothing else of a user's function reaches generated source."""

import enum
import operator
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ito_noise.kernel import elementary
from ito_noise.kernel.emitter import Value

Domain = Literal["first positive", "first not negative", "last not zero", None]  # said of the operands
Sign = Literal["positive", "not negative", "of the operand", None]


class Continuity(enum.IntEnum):
    """What is known of a function. A composition has the least of its parts."""

    UNKNOWN = 0  # it may jump
    LIPSCHITZ = 1  # on bounded sets; it may have kinks
    SMOOTH = 2


class Operation(NamedTuple):
    tensor: Callable[..., Tensor]  # what it means
    kernel: Callable[..., Value]  # how a kernel computes it
    # The partial derivatives, given the result and the operands; None where the result is piecewise constant.
    partials: Callable[..., tuple[Tensor | int, ...]] | None = None
    boolean: bool = False
    continuity: Continuity = Continuity.UNKNOWN
    domain: Domain = None  # where that holds, if not everywhere; a root's slope is infinite at zero
    sign: Sign = None  # of its result


def _smooth(
    tensor: Callable[..., Tensor],
    kernel: Callable[..., Value],
    partials: Callable[..., tuple[Tensor | int, ...]],
    domain: Domain = None,
    sign: Sign = None,
) -> Operation:
    return Operation(tensor, kernel, partials, continuity=Continuity.SMOOTH, domain=domain, sign=sign)


def _unary(name: str) -> Callable[[Value], Value]:
    return lambda x: x.k.unary(name, x)


def _power_partials(y: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(b == 0, 0, b * a ** (b - 1)), torch.where((a == 0) & (b >= 0), 0, y * a.log())


OPERATIONS = {
    "add": _smooth(torch.add, operator.add, lambda y, a, b: (1, 1)),
    "sub": _smooth(torch.sub, operator.sub, lambda y, a, b: (1, -1)),
    "mul": _smooth(torch.mul, operator.mul, lambda y, a, b: (b, a)),
    "div": _smooth(torch.div, operator.truediv, lambda y, a, b: (1 / b, -y / b), domain="last not zero"),
    "pow": _smooth(torch.pow, elementary.power, _power_partials, domain="first positive"),
    "neg": _smooth(torch.neg, operator.neg, lambda y, x: (-1,)),
    "abs": Operation(torch.abs, abs, lambda y, x: (x.sign(),), continuity=Continuity.LIPSCHITZ, sign="not negative"),
    "sqrt": _smooth(
        torch.sqrt, _unary("sqrt"), lambda y, x: (0.5 / y,), domain="first positive", sign="of the operand"
    ),
    "exp": _smooth(torch.exp, elementary.exp, lambda y, x: (y,), sign="positive"),
    "expm1": _smooth(torch.expm1, elementary.expm1, lambda y, x: (y + 1,), sign="of the operand"),
    "log": _smooth(torch.log, elementary.log, lambda y, x: (1 / x,), domain="first positive"),
    "log1p": _smooth(
        torch.log1p, elementary.log1p, lambda y, x: (1 / (1 + x),), domain="first not negative", sign="of the operand"
    ),
    "sin": _smooth(torch.sin, elementary.sin, lambda y, x: (x.cos(),)),
    "cos": _smooth(torch.cos, elementary.cos, lambda y, x: (-x.sin(),)),
    "tanh": _smooth(torch.tanh, elementary.tanh, lambda y, x: (1 - y * y,), sign="of the operand"),
    "sigmoid": _smooth(torch.sigmoid, elementary.sigmoid, lambda y, x: (y * (1 - y),), sign="positive"),
    "erf": _smooth(
        torch.erf, elementary.erf, lambda y, x: (2 / torch.pi**0.5 * (-x * x).exp(),), sign="of the operand"
    ),
    "erfc": _smooth(torch.erfc, elementary.erfc, lambda y, x: (-2 / torch.pi**0.5 * (-x * x).exp(),), sign="positive"),
    "atan": _smooth(torch.atan, elementary.atan, lambda y, x: (1 / (1 + x * x),), sign="of the operand"),
    "sinh": _smooth(torch.sinh, elementary.sinh, lambda y, x: (x.cosh(),), sign="of the operand"),
    "cosh": _smooth(torch.cosh, elementary.cosh, lambda y, x: (x.sinh(),), sign="positive"),
    "asinh": _smooth(torch.asinh, elementary.asinh, lambda y, x: ((1 + x * x).rsqrt(),), sign="of the operand"),
    "floor": Operation(torch.floor, _unary("floor")),
    "round": Operation(torch.round, lambda x: x.k.rint(x)),
    "sign": Operation(torch.sign, lambda x: (x > 0).to(x.type) - (x < 0).to(x.type)),
    # The derivatives of these three select as their values do.
    "maximum": Operation(
        torch.maximum, lambda a, b: a.k.where(b.differs(b), b, a.at_least(b)), continuity=Continuity.LIPSCHITZ
    ),
    "minimum": Operation(
        torch.minimum, lambda a, b: a.k.where(b.differs(b), b, a.at_most(b)), continuity=Continuity.LIPSCHITZ
    ),
    "where": Operation(torch.where, lambda c, a, b: c.k.where(c, a, b), continuity=Continuity.SMOOTH),
    # Its value is continuous, but a pathwise derivative would not be the derivative of that value.
    "detach": Operation(torch.detach, lambda x: x),
    "lt": Operation(torch.lt, operator.lt, boolean=True),
    "le": Operation(torch.le, operator.le, boolean=True),
    "gt": Operation(torch.gt, operator.gt, boolean=True),
    "ge": Operation(torch.ge, operator.ge, boolean=True),
    "eq": Operation(torch.eq, Value.equals, boolean=True),
    "ne": Operation(torch.ne, Value.differs, boolean=True),
    "logical_and": Operation(torch.logical_and, operator.and_, boolean=True),
    "logical_or": Operation(torch.logical_or, operator.or_, boolean=True),
    "logical_xor": Operation(torch.logical_xor, operator.xor, boolean=True),
    "logical_not": Operation(torch.logical_not, operator.invert, boolean=True),
}
