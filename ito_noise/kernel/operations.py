"""The operations that may enter a kernel. Nothing else of a user's function reaches generated source."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.kernel import elementary
from ito_noise.kernel.emitter import Value


class Operation(NamedTuple):
    tensor: Callable[..., Tensor]  # what it means
    kernel: Callable[..., Value]  # how a kernel computes it
    # The partial derivatives, given the result and the operands; None where the result is piecewise constant.
    partials: Callable[..., tuple[Tensor | int, ...]] | None = None
    boolean: bool = False


def _unary(name: str) -> Callable[[Value], Value]:
    return lambda x: x.k.unary(name, x)


def _power_partials(y: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(b == 0, 0, b * a ** (b - 1)), torch.where((a == 0) & (b >= 0), 0, y * a.log())


OPERATIONS = {
    "add": Operation(torch.add, operator.add, lambda y, a, b: (1, 1)),
    "sub": Operation(torch.sub, operator.sub, lambda y, a, b: (1, -1)),
    "mul": Operation(torch.mul, operator.mul, lambda y, a, b: (b, a)),
    "div": Operation(torch.div, operator.truediv, lambda y, a, b: (1 / b, -y / b)),
    "pow": Operation(torch.pow, elementary.power, _power_partials),
    "neg": Operation(torch.neg, operator.neg, lambda y, x: (-1,)),
    "abs": Operation(torch.abs, abs, lambda y, x: (x.sign(),)),
    "sqrt": Operation(torch.sqrt, _unary("sqrt"), lambda y, x: (0.5 / y,)),
    "exp": Operation(torch.exp, elementary.exp, lambda y, x: (y,)),
    "expm1": Operation(torch.expm1, elementary.expm1, lambda y, x: (y + 1,)),
    "log": Operation(torch.log, elementary.log, lambda y, x: (1 / x,)),
    "log1p": Operation(torch.log1p, elementary.log1p, lambda y, x: (1 / (1 + x),)),
    "sin": Operation(torch.sin, elementary.sin, lambda y, x: (x.cos(),)),
    "cos": Operation(torch.cos, elementary.cos, lambda y, x: (-x.sin(),)),
    "tanh": Operation(torch.tanh, elementary.tanh, lambda y, x: (1 - y * y,)),
    "sigmoid": Operation(torch.sigmoid, elementary.sigmoid, lambda y, x: (y * (1 - y),)),
    "erf": Operation(torch.erf, elementary.erf, lambda y, x: (2 / torch.pi**0.5 * (-x * x).exp(),)),
    "erfc": Operation(torch.erfc, elementary.erfc, lambda y, x: (-2 / torch.pi**0.5 * (-x * x).exp(),)),
    "atan": Operation(torch.atan, elementary.atan, lambda y, x: (1 / (1 + x * x),)),
    "sinh": Operation(torch.sinh, elementary.sinh, lambda y, x: (x.cosh(),)),
    "cosh": Operation(torch.cosh, elementary.cosh, lambda y, x: (x.sinh(),)),
    "asinh": Operation(torch.asinh, elementary.asinh, lambda y, x: ((1 + x * x).rsqrt(),)),
    "floor": Operation(torch.floor, _unary("floor")),
    "round": Operation(torch.round, lambda x: x.k.rint(x)),
    "sign": Operation(torch.sign, lambda x: (x > 0).to(x.type) - (x < 0).to(x.type)),
    # The derivatives of these three select as their values do.
    "maximum": Operation(torch.maximum, lambda a, b: a.k.where(b.differs(b), b, a.at_least(b))),
    "minimum": Operation(torch.minimum, lambda a, b: a.k.where(b.differs(b), b, a.at_most(b))),
    "where": Operation(torch.where, lambda c, a, b: c.k.where(c, a, b)),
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
