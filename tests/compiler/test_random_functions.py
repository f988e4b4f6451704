"""Random functions of all the operations in the table. The kernel must agree with torch in values and gradients."""

import random

import pytest
import torch
import torch.nn.functional as F

import ito_noise as ito
from ito_noise.compiler.graph import leaves_of
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.compiler.tracing import functions
from ito_noise.kernel.operations import OPERATIONS, Axes, row_of
from tests.common import F64

D = 3
GRID = torch.tensor([-0.9, -0.31, 0.13, 0.52, 1.1], **F64)
ORDER = torch.tensor([2, 0, 1])
IN_KERNEL = [Axes.CONVERTS, Axes.FILLS, Axes.MOVES, Axes.REDUCES, Axes.PRODUCT, Axes.SEARCHES]
FUSED = sorted(name for name, row in OPERATIONS.items() if row.kernel or row.expansion or row.axes in IN_KERNEL)


def positive(x):
    return x.abs() + 0.5


def written(x, y):
    x = x.clone()
    x[:, 1] = y[:, 0]
    return x


def unwatched(x, y):
    with torch.no_grad():
        return x * y


def square(x, y):
    return x[..., None] * y[:, None]


def function_of(name):
    return getattr(torch, name, None) or getattr(F, name, None) or getattr(torch.special, name)


def on_any(name, count):
    return "a" * count, function_of(name)


def on_floats(name, count=1):
    return "f" * count, function_of(name)


# For each operation: the kinds of its operands (float, integer, boolean, number or any), and a use of it. Operands
# and results are (paths, D), or (paths, 1).
USES = {
    **{name: on_any(name, 2) for name in "add mul maximum minimum lt le gt ge eq ne".split()},
    **{name: on_any(name, 2) for name in "logical_and logical_or logical_xor".split()},
    **{name: on_any(name, 1) for name in "logical_not isnan isfinite square detach clone zeros_like ones_like".split()},
    **{name: on_any(name, 1) for name in "sin cos atan tanh asinh sigmoid erf erfc".split()},
    **{name: ("n", function_of(name)) for name in "neg abs sign relu positive".split()},
    **{name: on_floats(name) for name in "ndtr silu gelu softplus".split()},
    **{name: ("f", lambda x, name=name: function_of(name)(x.tanh())) for name in "exp expm1 sinh cosh tan".split()},
    **{
        name: ("f", lambda x, name=name: function_of(name)(2.7 * x + 0.11)) for name in "floor round ceil trunc".split()
    },
    **{
        name: ("n", lambda x, name=name: function_of(name)(positive(x)))
        for name in "sqrt rsqrt reciprocal log log1p log2 log10".split()
    },
    **{name: ("ww", function_of(name)) for name in "bitwise_and bitwise_or bitwise_xor".split()},
    **{name: ("a", lambda x, name=name: getattr(x, name)()) for name in "float double bool contiguous".split()},
    **{name: ("f", lambda x, name=name: getattr(2.7 * x + 0.11, name)()) for name in ("int", "long")},
    **{name: ("bf", lambda x, y, name=name: getattr(x, name)() * y) for name in ("half", "bfloat16")},
    **{name: ("a", lambda x, name=name: getattr(x, name)(-1, keepdim=True)) for name in "sum prod any all".split()},
    **{name: ("n", lambda x, name=name: getattr(x, name)(1, True)) for name in ("amax", "amin")},
    "bitwise_not": ("w", lambda x: ~x),
    "sub": ("nn", lambda x, y: torch.sub(x, y, alpha=2) - (1 - y)),
    "div": ("an", lambda x, y: x / positive(y)),
    "pow": ("nf", lambda x, y: positive(x) ** y.tanh() + x**3 + 2**y),
    "lerp": ("ff", lambda x, y: torch.lerp(x.double(), y.double(), 0.3)),
    "clamp": ("nn", lambda x, y: x.clamp(-0.7, 1) + x.clamp(min=y)),
    "clamp_min": ("n", lambda x: x.clamp_min(0)),
    "clamp_max": ("nn", lambda x, y: x.clamp_max(y)),
    "where": ("baa", torch.where),
    "mean": ("f", lambda x: x.mean(-1, keepdim=True)),
    "no_grad": ("ff", unwatched),
    "to": ("aa", lambda x, y: x.to(torch.float64) + (x > 0).to(y)),
    "type": ("a", lambda x: x.type(torch.float64)),
    "type_as": ("bn", lambda x, y: x.type_as(y)),
    "full_like": ("a", lambda x: torch.full_like(x, 1.7)),
    "new_zeros": ("a", lambda x: x + x.new_zeros(D)),
    "new_ones": ("a", lambda x: x * x.new_ones(len(x), D)),
    "new_full": ("n", lambda x: x * x.new_full((D,), 2)),
    "new_tensor": ("n", lambda x: x * x.new_tensor([1, -2, 3])),
    "getitem": ("ai", lambda x, i: x[:, [1, 1, 0]] + x[..., 1:2] * x[:, ORDER] + GRID[i.clamp(-5, 4)]),
    "setitem": ("an", lambda x, y: written(x.double(), y)),
    "take": ("i", lambda i: ORDER.take(i.long().clamp(0, 2))),
    "select": ("a", lambda x: x.select(1, 2)[:, None]),
    "narrow": ("a", lambda x: x.narrow(1, 1, 1)),
    "index_select": ("a", lambda x: x.index_select(1, ORDER)),
    "unbind": ("a", lambda x: torch.stack(x.unbind(-1)[::-1], 1)),
    **{
        name: ("a", lambda x, name=name: torch.cat(getattr(x, name)(2, 1)[::-1], -1))
        for name in ("split", "chunk", "tensor_split")
    },
    **{
        name: ("a", lambda x, name=name: function_of(name)([x[:, 1:], x[:, :1]], -1))
        for name in ("concat", "concatenate")
    },
    **{
        name: ("aa", lambda x, y, name=name: function_of(name)([x[:, 1:], y[:, :1]]))
        for name in ("hstack", "column_stack")
    },
    "cat": ("aa", lambda x, y: torch.cat([x, y], 1)[:, ::2]),
    "stack": ("aa", lambda x, y: torch.stack([x, y], -1).sum(-1)),
    "reshape": ("aa", lambda x, y: square(x, y).reshape(-1, D * D)[:, 1::3]),
    "view": ("a", lambda x: x.contiguous().view(len(x), 1, D)[:, 0]),
    "flatten": ("aa", lambda x, y: square(x, y).flatten(1)[:, 2:5]),
    "unflatten": ("a", lambda x: x.unflatten(1, (D, 1))[..., 0]),
    "squeeze": ("a", lambda x: x[:, None].squeeze(1)),
    "unsqueeze": ("a", lambda x: x.unsqueeze(-1)[..., 0]),
    "reshape_as": ("aa", lambda x, y: x[:, None].reshape_as(y)),
    "view_as": ("aa", lambda x, y: x[:, None].view_as(y)),
    "atleast_1d": ("a", torch.atleast_1d),
    "atleast_2d": ("a", torch.atleast_2d),
    "atleast_3d": ("a", lambda x: torch.atleast_3d(x)[..., 0]),
    "expand": ("a", lambda x: x[:, :1].expand(-1, D)),
    "expand_as": ("aa", lambda x, y: x[:, 1:2].expand_as(y)),
    "broadcast_to": ("a", lambda x: x[:, 2:].broadcast_to(x.shape)),
    "broadcast_tensors": ("aa", lambda x, y: torch.broadcast_tensors(x[:, :1], y)[0]),
    "repeat": ("a", lambda x: x.repeat(1, 2)[:, 1:4]),
    "tile": ("a", lambda x: x.tile(2)[:, 2:5]),
    "transpose": ("aa", lambda x, y: square(x, y).transpose(1, 2)[:, 0]),
    "swapaxes": ("aa", lambda x, y: square(x, y).swapaxes(1, 2)[:, 1]),
    "permute": ("aa", lambda x, y: square(x, y).permute(0, 2, 1)[:, 2]),
    "movedim": ("aa", lambda x, y: square(x, y).movedim(1, 2)[:, 0]),
    "mT": ("aa", lambda x, y: square(x, y).mT[:, 1]),
    "t": ("a", lambda x: x.t().flip(0).t()),
    "T": ("f", lambda x: (square(GRID[None, :D], GRID[None, 2:])[0] @ x.double().T).T),
    "flip": ("a", lambda x: x.flip(-1)),
    "roll": ("a", lambda x: x.roll(1, -1)),
    "pad": (
        "f",
        lambda x: F.pad(x, (1, 0))[:, :-1] + F.pad(x, (0, 2), value=0.3)[:, 2:] * F.pad(x, (1, 1), "reflect")[:, :D],
    ),
    "diag_embed": ("n", lambda x: torch.diag_embed(x)[:, 1]),
    "diagonal": ("aa", lambda x, y: square(x, y).diagonal(0, 1, 2)),
    "tril": ("nn", lambda x, y: square(x, y).tril().sum(-1)),
    "triu": ("nn", lambda x, y: square(x, y).triu(1).sum(1)),
    "matmul": ("ff", lambda x, y: x.double() @ GRID[:D].outer(GRID[2:]) + (square(x, y) @ (x * y)[..., None])[..., 0]),
    "bucketize": ("f", lambda x: torch.bucketize(x.contiguous(), GRID)),
    "searchsorted": (
        "n",
        lambda x: torch.searchsorted(ORDER.sort().values, x.contiguous(), right=True, out_int32=True),
    ),
}
KINDS = {
    "f": lambda x: x.is_floating_point(),
    "i": lambda x: x.dtype in (torch.int32, torch.int64),
    "b": lambda x: x.dtype == torch.bool,
    "w": lambda x: not x.is_floating_point(),
    "n": lambda x: x.dtype != torch.bool,
    "a": lambda x: True,
}
GROUPS = 8
NARROW = "asin acos atanh lgamma gammaln digamma erfinv erfcx ndtri logit exp2".split()  # they are tried on (0, 1)
OPERANDS = dict.fromkeys("logaddexp fmax fmin hypot floor_divide remainder isclose".split(), 1) | {
    "addcmul": 2,
    "addcdiv": 2,
}


def random_drift(seed, p):
    """Applies every eighth operation, in a random order, to values of all dtypes that earlier ones have made."""
    names = sorted(USES)
    random.Random(seed // GROUPS).shuffle(names)

    def drift(t, y):
        chance, total = random.Random(seed), 0 * y
        pool = [y * p[0], (y + t * p[1]).sin(), (p[0] * y).cos().float(), y > 0.2, y.roll(1, 1) < t, (3 * y).long()]
        pool.append((2 * y.flip(1)).int())
        for name in names[seed % GROUPS :: GROUPS]:
            kinds, use = USES[name]
            x = use(*(chance.choice([x for x in pool if KINDS[kind](x)]) for kind in kinds)).expand_as(y)
            total = total + chance.uniform(0.5, 1) * x.double().tanh()
            # Rounding in float32 differs in its last bit, so only what is exact or in float64 may decide a branch.
            if x.dtype != torch.float32:
                pool.append(x if x.dtype == torch.bool else x.clamp(-4, 4))
        return total / 8

    return drift


def test_every_operation_of_the_kernel_is_used():
    assert sorted(USES) == [name for name in FUSED if name != "own_backward"]


@pytest.mark.filterwarnings("ignore:The drift jumps")
@pytest.mark.parametrize("seed", range(GROUPS))
def test_the_kernel_computes_what_torch_does(seed):
    p = torch.tensor([0.7, -1.3], requires_grad=True, **F64)
    sde = ito.SDE(random_drift(seed, p), lambda t, y: 1.0, torch.tensor([0.31, -0.77, 1.23], **F64))
    found = []
    for backend in ("fused", "torch"):
        ends = ito.solve(sde, 4, 48, backend=backend, seed=seed)
        found.append((ends, *torch.autograd.grad(ends.square().sum(), p)))
    for ours, theirs in zip(*found, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("name", USES)
def test_a_node_has_the_shape_the_dtype_and_the_value_that_torch_gives(name):
    y = torch.linspace(-2, 2, 7 * D, **F64).reshape(7, D).sin() * 2
    pool, (kinds, use), chance = (
        [y, y.float().flip(1), y > 0, y.long(), y.flip(0).int()],
        USES[name],
        random.Random(name),
    )
    for _ in range(6):
        args = [chance.choice([x for x in pool if KINDS[kind](x)]) for kind in kinds]
        traced = functions.trace(use, [functions.Argument((7,), (D,), x.dtype) for x in args], y.device)
        (result,), expected = leaves_of(traced.results), use(*args)
        assert traced.refusal is None and bool(traced.batch) == (name not in ("t", "T"))
        found = Evaluation(traced.graph, lambda node, args=args: args[node.detail])(result.node)
        assert result.dtype == expected.dtype and result.shape[-1:] == expected.shape[1:]
        torch.testing.assert_close(found.reshape(-1, expected.shape[1]).expand_as(expected), expected)


@pytest.mark.parametrize(
    "name", [name for name, row in OPERATIONS.items() if row.axes is Axes.POINTWISE and name not in FUSED]
)
def test_what_only_torch_computes_is_as_continuous_as_its_row_says(name):
    function = F.logsigmoid if name == "log_sigmoid" else function_of(name)
    x = torch.linspace(*{"acosh": (1.1, 5)}.get(name, (0.2, 0.8) if name in NARROW else (-7, 7)), 20001, **F64)
    values = function(x, *[torch.ones_like(x)] * OPERANDS.get(name, 0)).double()
    spacing = float(x[1] - x[0])
    jumps, bends = values.diff().abs().max() > 100 * spacing, values.diff(n=2).abs().max() > 1000 * spacing**2
    assert row_of(name).continuity <= (0 if jumps else 1 if bends else 2)
