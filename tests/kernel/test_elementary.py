"""The kernel's polynomials against mpmath, or in float32 against float64, in units of the last place."""

import itertools
import math

import llvmlite.binding as llvm
import mpmath
import numpy as np
import pytest
import torch

from ito_noise.backends.cpu.printer import LLVMEmitter, Processor
from ito_noise.kernel import elementary
from ito_noise.kernel.emitter import Array
from ito_noise.kernel.operations import OPERATIONS, Axes
from ito_noise.paths import philox
from tests.common import DTYPES, in_kernel

TRUTHS = {
    name: getattr(mpmath, name)
    for name in (
        "exp",
        "expm1",
        "log",
        "log1p",
        "sin",
        "cos",
        "tanh",
        "erf",
        "sigmoid",
        "erfc",
        "atan",
        "sinh",
        "cosh",
        "asinh",
    )
}
SPECIAL = [
    0.0,
    -0.0,
    1,
    -1,
    0.5,
    2,
    -2,
    3,
    -3,
    2.5,
    1e-42,
    -1e-42,
    5e-324,
    100,
    -100,
    1e4,
    1e30,
    -1e30,
    math.inf,
    -math.inf,
    math.nan,
]


def points(dtype):
    """Over every octave of the type, over the usual ranges, and next to the zeros of sin and cos."""
    random, (count, real, integer) = (
        np.random.default_rng(0),
        (400_000, "f4", "u4") if dtype == torch.float32 else (1000, "f8", "u8"),
    )
    parts = [random.integers(0, np.iinfo(integer).max, count, integer).view(real), np.arange(-500, 500) * np.pi / 2]
    x = torch.cat(
        [
            torch.tensor(part).to(dtype)
            for part in parts + [random.uniform(-size, size, count) for size in (1, 6, 100, 750, 1e4)]
        ]
    )
    return x[x.isfinite()]


def ulps(found, truth):
    """truth is float64 for a float32 result, and a list of mpmath numbers for a float64 one."""
    info = torch.finfo(found.dtype)
    rounded = truth if isinstance(truth, torch.Tensor) else torch.tensor([float(y) for y in truth], dtype=torch.float64)
    miss = (
        found - truth
        if isinstance(truth, torch.Tensor)
        else torch.tensor([float(a - b) for a, b in zip(found.tolist(), truth, strict=True)], dtype=torch.float64)
    )
    unit = torch.exp2(rounded.abs().clamp(min=info.tiny).log2().floor()) * info.eps
    return torch.where(found == rounded.to(found.dtype), 0, miss.abs() / unit), miss.abs()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", TRUTHS)
def test_within_four_ulp(name, dtype):
    x = points(dtype)
    x = x[x > {"log": 0, "log1p": -1}.get(name, -math.inf)]
    found = in_kernel(OPERATIONS[name].kernel, x)
    with mpmath.workprec(120):
        bounded = x if name in ("log", "log1p", "sin", "cos", "atan", "asinh") else x.clamp(-800, 800)
        truth = (
            getattr(torch, name)(x.double())
            if dtype == torch.float32
            else [TRUTHS[name](mpmath.mpf(v)) for v in bounded.tolist()]
        )
        error, miss = ulps(found, truth)
    # As in torch, a sigmoid below the smallest normal number may come out as zero.
    excused = miss < torch.finfo(dtype).tiny if name == "sigmoid" else torch.zeros_like(miss, dtype=torch.bool)
    assert error[~excused].max() <= (6 if name == "erfc" else 4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_powers(dtype):
    random = np.random.default_rng(0)
    x, y = (
        torch.tensor(np.exp(random.uniform(-8, 8, 3000))).to(dtype),
        torch.tensor(random.uniform(-10, 10, 3000)).to(dtype),
    )
    with mpmath.workprec(120):
        truth = (
            x.double() ** y.double()
            if dtype == torch.float32
            else [mpmath.mpf(a) ** b for a, b in zip(x.tolist(), y.tolist(), strict=True)]
        )
        assert ulps(in_kernel(elementary.power, x, y), truth)[0].max() <= 4


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 4e-7), (torch.float64, 1e-15)])
def test_box_muller_within_its_absolute_bound(dtype, bound):
    words = torch.tensor(np.random.default_rng(0).integers(0, 2**32, (2, 200_000)))
    words[0, :64] = torch.cat([2 ** torch.arange(32), 2**32 - 2 ** torch.arange(32)])
    truth, real = philox.box_muller(*words, torch.float64), "f32" if dtype == torch.float32 else "f64"
    for j in (0, 1):
        found = in_kernel(
            lambda a, b, j=j: elementary.box_muller(*((x - 2**31).to("i32").view("u32") ^ 2**31 for x in (a, b)), real)[
                j
            ],
            *words.double(),
        )
        assert ((found - truth[j]).abs() <= bound * torch.hypot(*truth)).all()


def check_special_values(name, dtype, **where):
    operation = OPERATIONS[name]
    binary = name in ("add", "sub", "mul", "div", "pow", "maximum", "minimum") or operation.boolean
    inputs = torch.tensor(list(itertools.product(SPECIAL, repeat=1 + binary)), dtype=dtype).unbind(-1)
    found = in_kernel(operation.kernel, *inputs, **where)
    torch.testing.assert_close(
        found,
        operation.meaning(*inputs).to(dtype),
        rtol=8 * torch.finfo(dtype).eps,
        atol=torch.finfo(dtype).tiny,
        equal_nan=True,
    )


NUMERIC = [
    name
    for name, row in OPERATIONS.items()
    if row.kernel and row.axes is Axes.POINTWISE and not name.startswith(("logical", "bitwise")) and name != "where"
]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", NUMERIC)
def test_special_values_behave_as_in_torch(name, dtype):
    check_special_values(name, dtype)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", DTYPES)
def test_special_values_in_triton(dtype, triton):
    for name in NUMERIC:
        check_special_values(name, dtype, target="triton", device=triton["device"])


@pytest.mark.parametrize("features", ["+avx512f", "+avx2"])
@pytest.mark.parametrize("function", [elementary.exp, elementary.expm1, elementary.tanh, elementary.sinh])
def test_a_value_that_all_lanes_share_gives_valid_code_on_any_processor(function, features):
    k = LLVMEmitter(Processor("x86-64", features), "f32")
    with k.task() as task:
        shared = k.load(Array("x", "f32"), task, wide=False)
        k.store(Array("carry", "f32"), task * k.lanes, k.widen(function(shared)))
    module = llvm.parse_assembly(k.source())
    module.verify()
    assert any(not each.is_declaration for each in module.functions)
