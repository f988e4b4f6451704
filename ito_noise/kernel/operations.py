"""The table of operations. A row holds all that is known of one of torch's operations.

That is how it treats the axes of its operands, whether it is continuous, and, if a kernel can compute it, its code
and its derivative. An operation without a row is opaque: only torch can compute it, and it may jump. Nothing of a
user's function but these rows reaches generated source.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ito_noise.kernel import elementary, expansions
from ito_noise.kernel.emitter import FLOATS, Value

Domain = Literal["first positive", "first not negative", "last not zero", None]  # said of the operands
Sign = Literal["positive", "not negative", "of the operand", None]
Partials = Callable[..., tuple[Tensor | int, ...]]  # from the result and the operands
Selection = Callable[[Tensor, Sequence[Tensor], Sequence[Tensor]], Tensor]  # from those, and the operands' tangents
Degree = Callable[[Sequence[float]], float]


class Continuity(enum.IntEnum):
    """What is known of a function. A composition has the least of its parts."""

    UNKNOWN = 0  # it may jump
    LIPSCHITZ = 1  # on bounded sets; it may have kinks
    SMOOTH = 2


class Axes(enum.IntEnum):
    """How an operation treats the axes of its operands. `compiler/tracing/rules` has a rule for each."""

    POINTWISE = enum.auto()  # it broadcasts its operands, and computes each element by itself
    CONVERTS = enum.auto()  # it changes the dtype, or nothing
    FILLS = enum.auto()  # it takes nothing from its operand but the shape, the dtype and the device
    MOVES = enum.auto()  # each element of its result is an element of an operand, or a fill value
    REDUCES = enum.auto()  # it combines the elements along the axes `dim`
    ALONG = enum.auto()  # it does something else along the axes `dim`
    LAST = enum.auto()  # it acts on the last axes of its first operand, as a layer of a network does
    PRODUCT = enum.auto()  # it is a matrix product
    SEARCHES = enum.auto()  # it finds a place in a sorted table
    UNKNOWN = enum.auto()


class Operation(NamedTuple):
    axes: Axes = Axes.UNKNOWN
    continuity: Continuity = Continuity.UNKNOWN
    domain: Domain = None  # where that continuity holds, if not everywhere; a root's slope is infinite at zero
    sign: Sign = None  # of its result
    aliases: tuple[str, ...] = ()  # torch's other names for it

    # A kernel computes it by its own code, or by an expansion into other operations. A reduction is folded.
    meaning: Callable[..., Tensor] | None = None  # in torch, on the operands that the code takes
    kernel: Callable[..., Value] | None = None
    expansion: Callable[..., Tensor] | None = None
    fold: Callable[[Sequence[Tensor]], Tensor] | None = None
    combines: str | None = None  # the operation by which a loop joins the elements of a reduction, two at a time
    integers: bool = False  # the code is right for integers too
    boolean: bool = False  # its result is true or false
    on_booleans: str | None = None  # the operation that it is when all operands are booleans

    # Its derivative. With neither of the first two, its result is piecewise constant or it stops gradients.
    partials: Partials | None = None
    selection: Selection | None = None  # it picks tangents, so that an infinite one that is not picked does no harm
    stops_gradient: bool = False

    # If it is a polynomial in its operands: its degree in some variable, from theirs.
    degree: Degree | None = None

    dim_argument: int = 1  # where `dim` stands among the positional arguments
    dtype: torch.dtype | None = None  # that it converts its operand to, whether as a conversion or before it computes


def _smooth(
    meaning: Callable[..., Tensor],
    kernel: Callable[..., Value],
    partials: Partials,
    *aliases: str,
    domain: Domain = None,
    sign: Sign = None,
) -> Operation:
    return Operation(Axes.POINTWISE, Continuity.SMOOTH, domain, sign, aliases, meaning, kernel, partials=partials)


def _pointwise(meaning: Callable[..., Tensor], kernel: Callable[..., Value], *aliases: str) -> Operation:
    """Makes the row of an operation that may jump, and whose code serves integers too."""
    return Operation(Axes.POINTWISE, aliases=aliases, meaning=meaning, kernel=kernel, integers=True)


def _predicate(meaning: Callable[..., Tensor], kernel: Callable[..., Value], *aliases: str) -> Operation:
    return _pointwise(meaning, kernel, *aliases)._replace(boolean=True)


def _expanded(expansion: Callable[..., Tensor], continuity: Continuity, *aliases: str) -> Operation:
    return Operation(Axes.POINTWISE, continuity, aliases=aliases, expansion=expansion)


def _reduction(combines: str, meaning: Callable[..., Tensor]) -> Operation:
    fold = functools.partial(functools.reduce, getattr(torch, combines))
    return Operation(Axes.REDUCES, Continuity.SMOOTH, meaning=meaning, fold=fold, combines=combines)


def _same(names: str, row: Operation) -> dict[str, Operation]:
    """Gives the same row to several operations."""
    return dict.fromkeys(names.split(), row)


def _power_partials(y: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(b == 0, 0, b * a ** (b - 1)), torch.where((a == 0) & (b >= 0), 0, y * a.log())


def _gaussian_slope(x: Tensor) -> Tensor:
    return 2 / math.sqrt(math.pi) * (-x * x).exp()


def _absolute(x: Value) -> Value:
    return abs(x) if x.type in FLOATS else x.k.where(x < 0, -x, x)


def _larger(a: Value, b: Value) -> Value:
    return a.k.where(b.differs(b), b, a.at_least(b))


def _smaller(a: Value, b: Value) -> Value:
    return a.k.where(b.differs(b), b, a.at_most(b))


def _shared_among_ties(result: Tensor, operands: Sequence[Tensor], tangents: Sequence[Tensor]) -> Tensor:
    """Gives the tangent of an extreme. As in torch, the operands that attain it have equal shares."""
    attains = [x == result for x in operands]
    total = functools.reduce(torch.add, [torch.where(*pair, 0) for pair in zip(attains, tangents, strict=True)])
    return total / functools.reduce(torch.add, [each.to(result.dtype) for each in attains])


def _of_the_winner(wins: Callable[[Tensor, Tensor], Tensor]) -> Selection:
    """Gives the same for two operands, without a division."""

    def selection(result: Tensor, operands: Sequence[Tensor], tangents: Sequence[Tensor]) -> Tensor:
        (a, b), (first, second) = operands, tangents
        return torch.where(a == b, (first + second) * 0.5, torch.where(wins(a, b), first, second))

    return selection


def _extreme(meaning: Callable[..., Tensor], kernel: Callable[..., Value], selection: Selection) -> Operation:
    return _pointwise(meaning, kernel)._replace(continuity=Continuity.LIPSCHITZ, selection=selection)


def _extreme_of_many(meaning: Callable[..., Tensor], kernel: Callable[[Value, Value], Value]) -> Operation:
    """In a kernel this reduction stays one operation, of all the elements, so that its derivative knows of ties."""
    row = _extreme(meaning, lambda *operands: functools.reduce(kernel, operands), _shared_among_ties)
    return row._replace(axes=Axes.REDUCES)


_SMOOTH, _LIPSCHITZ, _JUMPS = Continuity.SMOOTH, Continuity.LIPSCHITZ, Continuity.UNKNOWN
_IDENTITY = Operation(Axes.POINTWISE, _SMOOTH, meaning=torch.detach, kernel=lambda x: x, stops_gradient=True)

OPERATIONS: dict[str, Operation] = {
    # Arithmetic
    "add": _smooth(torch.add, operator.add, lambda y, a, b: (1, 1))._replace(
        integers=True, on_booleans="logical_or", expansion=expansions.add
    ),
    "sub": _smooth(torch.sub, operator.sub, lambda y, a, b: (1, -1), "subtract")._replace(
        integers=True, expansion=expansions.sub
    ),
    "mul": _smooth(torch.mul, operator.mul, lambda y, a, b: (b, a), "multiply")._replace(
        integers=True, on_booleans="logical_and"
    ),
    "neg": _smooth(torch.neg, operator.neg, lambda y, x: (-1,), "negative")._replace(integers=True),
    "div": _smooth(
        torch.div, operator.truediv, lambda y, a, b: (1 / b, -y / b), "divide", "true_divide", domain="last not zero"
    ),
    "pow": _smooth(torch.pow, elementary.power, _power_partials, domain="first positive"),
    "sqrt": _smooth(
        torch.sqrt, lambda x: x.k.unary("sqrt", x), lambda y, x: (0.5 / y,), domain="first positive"
    )._replace(sign="of the operand"),
    "square": _expanded(lambda x: x * x, _SMOOTH),
    "reciprocal": _expanded(lambda x: 1 / x, _SMOOTH),
    "rsqrt": _expanded(lambda x: 1 / x.sqrt(), _SMOOTH)._replace(domain="first positive"),
    "lerp": _expanded(expansions.lerp, _SMOOTH),
    # Elementary functions
    "exp": _smooth(torch.exp, elementary.exp, lambda y, x: (y,), sign="positive"),
    "expm1": _smooth(torch.expm1, elementary.expm1, lambda y, x: (y + 1,), sign="of the operand"),
    "log": _smooth(torch.log, elementary.log, lambda y, x: (1 / x,), domain="first positive"),
    "log1p": _smooth(
        torch.log1p, elementary.log1p, lambda y, x: (1 / (1 + x),), domain="first not negative", sign="of the operand"
    ),
    "sin": _smooth(torch.sin, elementary.sin, lambda y, x: (x.cos(),)),
    "cos": _smooth(torch.cos, elementary.cos, lambda y, x: (-x.sin(),)),
    "atan": _smooth(torch.atan, elementary.atan, lambda y, x: (1 / (1 + x * x),), "arctan", sign="of the operand"),
    "sinh": _smooth(torch.sinh, elementary.sinh, lambda y, x: (x.cosh(),), sign="of the operand"),
    "cosh": _smooth(torch.cosh, elementary.cosh, lambda y, x: (x.sinh(),), sign="positive"),
    "tanh": _smooth(torch.tanh, elementary.tanh, lambda y, x: (1 - y * y,), sign="of the operand"),
    "asinh": _smooth(
        torch.asinh, elementary.asinh, lambda y, x: ((1 + x * x).rsqrt(),), "arcsinh", sign="of the operand"
    ),
    "sigmoid": _smooth(torch.sigmoid, elementary.sigmoid, lambda y, x: (y * (1 - y),), "expit", sign="positive"),
    "erf": _smooth(torch.erf, elementary.erf, lambda y, x: (_gaussian_slope(x),), sign="of the operand"),
    "erfc": _smooth(torch.erfc, elementary.erfc, lambda y, x: (-_gaussian_slope(x),), sign="positive"),
    "log2": _expanded(lambda x: x.log() / math.log(2), _SMOOTH),
    "log10": _expanded(lambda x: x.log() / math.log(10), _SMOOTH),
    "tan": _expanded(lambda x: x.sin() / x.cos(), _SMOOTH),
    "ndtr": _expanded(expansions.ndtr, _SMOOTH),
    "silu": _expanded(lambda x: x * x.sigmoid(), _SMOOTH),
    "gelu": _expanded(expansions.gelu, _SMOOTH),
    "softplus": _expanded(expansions.softplus, _SMOOTH),
    # Kinks
    "abs": _pointwise(torch.abs, _absolute, "absolute")._replace(
        continuity=_LIPSCHITZ, partials=lambda y, x: (x.sign(),), sign="not negative"
    ),
    "maximum": _extreme(torch.maximum, _larger, _of_the_winner(torch.gt))._replace(on_booleans="logical_or"),
    "minimum": _extreme(torch.minimum, _smaller, _of_the_winner(torch.lt))._replace(on_booleans="logical_and"),
    "relu": _expanded(expansions.relu, _LIPSCHITZ),
    "clamp": _expanded(expansions.clamp, _LIPSCHITZ, "clip"),
    "clamp_min": _expanded(lambda x, min: expansions.clamp(x, min=min), _LIPSCHITZ),
    "clamp_max": _expanded(lambda x, max: expansions.clamp(x, max=max), _LIPSCHITZ),
    # Jumps. `where` itself is smooth: it is its condition that jumps.
    "where": _pointwise(torch.where, lambda c, a, b: c.k.where(c, a, b))._replace(
        continuity=_SMOOTH, selection=lambda y, operands, tangents: torch.where(operands[0], tangents[1], tangents[2])
    ),
    "floor": Operation(Axes.POINTWISE, meaning=torch.floor, kernel=lambda x: x.k.unary("floor", x)),
    "round": Operation(Axes.POINTWISE, meaning=torch.round, kernel=lambda x: x.k.rint(x)),
    "sign": _pointwise(torch.sign, lambda x: (x > 0).to(x.type) - (x < 0).to(x.type), "sgn"),
    "ceil": _expanded(lambda x: -(-x).floor(), _JUMPS),
    "trunc": _expanded(expansions.trunc, _JUMPS, "fix"),
    "lt": _predicate(torch.lt, operator.lt, "less"),
    "le": _predicate(torch.le, operator.le, "less_equal"),
    "gt": _predicate(torch.gt, operator.gt, "greater"),
    "ge": _predicate(torch.ge, operator.ge, "greater_equal"),
    "eq": _predicate(torch.eq, Value.equals),
    "ne": _predicate(torch.ne, Value.differs, "not_equal"),
    "isnan": _expanded(lambda x: x != x, _JUMPS)._replace(boolean=True),
    "isfinite": _expanded(lambda x: x.abs() < math.inf, _JUMPS)._replace(boolean=True),
    "logical_and": _predicate(torch.logical_and, operator.and_)._replace(on_booleans="logical_and", dtype=torch.bool),
    "logical_or": _predicate(torch.logical_or, operator.or_)._replace(on_booleans="logical_or", dtype=torch.bool),
    "logical_xor": _predicate(torch.logical_xor, operator.xor)._replace(on_booleans="logical_xor", dtype=torch.bool),
    "logical_not": _predicate(torch.logical_not, operator.invert)._replace(on_booleans="logical_not", dtype=torch.bool),
    "bitwise_and": _pointwise(torch.bitwise_and, operator.and_)._replace(on_booleans="logical_and"),
    "bitwise_or": _pointwise(torch.bitwise_or, operator.or_)._replace(on_booleans="logical_or"),
    "bitwise_xor": _pointwise(torch.bitwise_xor, operator.xor)._replace(on_booleans="logical_xor"),
    "bitwise_not": _pointwise(torch.bitwise_not, lambda x: x ^ -1)._replace(on_booleans="logical_not"),
    # The tracer marks with the last two what was computed under no_grad, or in a torch.autograd.Function.
    "detach": _IDENTITY._replace(integers=True, aliases=("data",)),
    "no_grad": _IDENTITY,
    "own_backward": _IDENTITY,
    # Conversions, and new tensors
    **_same("to type type_as clone contiguous positive", Operation(Axes.CONVERTS, _SMOOTH)),
    "half": Operation(Axes.CONVERTS, _SMOOTH, dtype=torch.float16),
    "bfloat16": Operation(Axes.CONVERTS, _SMOOTH, dtype=torch.bfloat16),
    "float": Operation(Axes.CONVERTS, _SMOOTH, dtype=torch.float32),
    "double": Operation(Axes.CONVERTS, _SMOOTH, dtype=torch.float64),
    "int": Operation(Axes.CONVERTS, dtype=torch.int32),
    "long": Operation(Axes.CONVERTS, dtype=torch.int64),
    "bool": Operation(Axes.CONVERTS, dtype=torch.bool),
    **_same("zeros_like ones_like full_like new_zeros new_ones new_full new_tensor", Operation(Axes.FILLS, _SMOOTH)),
    # Moves of elements. The tracer finds out where each element goes, so they need no code of their own.
    **_same(
        "getitem setitem take select narrow index_select unbind split chunk tensor_split "
        "reshape view flatten unflatten squeeze unsqueeze reshape_as view_as atleast_1d atleast_2d atleast_3d "
        "expand expand_as broadcast_to broadcast_tensors repeat tile "
        "transpose swapaxes permute movedim t T mT flip roll pad diag_embed diagonal tril triu "
        "stack cat concat concatenate hstack column_stack",
        Operation(Axes.MOVES, _SMOOTH),
    ),
    # Reductions, products and searches
    "sum": _reduction("add", torch.sum),
    "mean": _reduction("add", torch.mean)._replace(fold=lambda parts: functools.reduce(torch.add, parts) / len(parts)),
    "prod": _reduction("mul", torch.prod),
    "any": _reduction("logical_or", torch.any)._replace(continuity=_JUMPS),
    "all": _reduction("logical_and", torch.all)._replace(continuity=_JUMPS),
    "amax": _extreme_of_many(torch.amax, _larger)._replace(combines="maximum"),
    "amin": _extreme_of_many(torch.amin, _smaller)._replace(combines="minimum"),
    "matmul": Operation(Axes.PRODUCT, _SMOOTH, aliases=("mm", "bmm", "mv"), meaning=torch.matmul),
    **_same("bucketize searchsorted", Operation(Axes.SEARCHES)),
    # Only torch computes the rest. Their rows spare a function the checks that an opaque operation calls for.
    **_same(
        "mish softsign log_sigmoid tanhshrink exp2 sinc asin acos atanh acosh lgamma gammaln digamma erfinv erfcx "
        "ndtri log_ndtr logit logaddexp addcmul addcdiv",
        Operation(Axes.POINTWISE, _SMOOTH),
    ),
    **_same(
        "leaky_relu relu6 elu selu celu hardtanh hardsigmoid hardswish fmax fmin hypot",
        Operation(Axes.POINTWISE, _LIPSCHITZ),
    ),
    **_same("floor_divide remainder isclose", Operation(Axes.POINTWISE)),
    **_same("cumsum cumprod logcumsumexp logsumexp softmax log_softmax var", Operation(Axes.ALONG, _SMOOTH)),
    **_same("max min cummax cummin median sort std", Operation(Axes.ALONG, _LIPSCHITZ)),
    **_same("argmax argmin count_nonzero nansum nanmean nanmedian", Operation(Axes.ALONG)),
    **_same("norm linalg_norm linalg_vector_norm", Operation(Axes.ALONG, _LIPSCHITZ, dim_argument=2)),
    **_same("linear layer_norm embedding", Operation(Axes.LAST, _SMOOTH)),
    **_same(
        "einsum tensordot conv1d conv2d conv3d batch_norm group_norm scaled_dot_product_attention",
        Operation(Axes.UNKNOWN, _SMOOTH),
    ),
}


def _linear_in_first(degrees: Sequence[float]) -> float:
    return math.inf if any(degrees[1:]) else degrees[0]


def _linear_in_branches(degrees: Sequence[float]) -> float:
    return math.inf if degrees[0] else max(degrees)


_DEGREES: dict[str, Degree] = {
    **dict.fromkeys(("add", "sub", "neg", "sum", "mean", "cumsum"), max),
    **dict.fromkeys(("mul", "matmul", "einsum", "tensordot"), sum),
    **dict.fromkeys(("div", "linear", "conv1d", "conv2d", "conv3d"), _linear_in_first),
    "square": lambda degrees: 2 * degrees[0],
    "where": _linear_in_branches,
}
OPERATIONS |= {name: OPERATIONS[name]._replace(degree=degree) for name, degree in _DEGREES.items()}

_NAMES = {alias: name for name, row in OPERATIONS.items() for alias in row.aliases}


def canonical(name: str) -> str:
    """Gives the name under which the table lists one of torch's functions."""
    name = name.removeprefix("special_")
    return _NAMES.get(name, name)


@functools.lru_cache(maxsize=1024)
def row_of(name: str) -> Operation:
    """Gives an operation's row. Of one that has none, nothing is known but whether torch declares it pointwise."""
    if name in OPERATIONS:
        return OPERATIONS[name]
    packet = getattr(torch.ops.aten, name, None) or getattr(torch.ops.aten, f"special_{name}", None)
    overloads = packet.overloads() if packet is not None and hasattr(packet, "overloads") else []
    tags = {tag for each in overloads for tag in getattr(packet, each).tags}
    is_pointwise = torch.Tag.pointwise in tags and torch.Tag.nondeterministic_seeded not in tags
    return Operation(Axes.POINTWISE if is_pointwise else Axes.UNKNOWN)
