import math

import gfloat
import gfloat.formats
import ml_dtypes
import numpy as np
import pytest
import torch

import ito_noise as ito
from ito_noise._noise.formats import FORMATS, Rule, format_of, rounded
from ito_noise.kernel import rounding
from ito_noise.noise import Increments, Kahan, Relative, Rounding
from tests.common import DTYPES, F64, PROBLEMS, agree, in_kernel, mean_is

W = PROBLEMS["wiener"]
MODES = {"nearest": gfloat.RoundMode.TiesToEven, "toward_zero": gfloat.RoundMode.TowardZero}


def ieee(exponent, mantissa):
    half = gfloat.formats.format_info_binary16
    changes = {
        "k": 1 + exponent + mantissa,
        "precision": mantissa + 1,
        "bias": 2 ** (exponent - 1) - 1,
        "num_high_nans": 2**mantissa - 1,
    }
    return gfloat.FormatInfo(
        "custom",
        **{
            "is_signed": True,
            "domain": half.domain,
            "has_nz": True,
            "has_subnormals": True,
            "is_twos_complement": False,
            **changes,
        },
    )


PEERS = {
    "float32": gfloat.formats.format_info_binary32, "tf32": ieee(8, 10), "float16": gfloat.formats.format_info_binary16,
    "bfloat16": gfloat.formats.format_info_bfloat16, "float8_e4m3fn": gfloat.formats.format_info_ocp_e4m3,
    "float8_e5m2": gfloat.formats.format_info_ocp_e5m2, "float6_e3m2fn": gfloat.formats.format_info_ocp_e3m2,
    "float6_e2m3fn": gfloat.formats.format_info_ocp_e2m3, "float4_e2m1fn": gfloat.formats.format_info_ocp_e2m1,
    "e3m4": ieee(3, 4), "e9m5": ieee(9, 5), "e6m30": ieee(6, 30), "e8m22": ieee(8, 22),
}  # fmt: skip


def hard_cases(name, dtype):
    """Every value, every tie and both neighbours of every tie; for a format above 16 bits, a sample of them."""
    info, random = PEERS[name], np.random.default_rng(0)
    count = 2 ** (info.k - 1)
    codes = np.arange(count) if info.k <= 16 else np.append(random.integers(0, count, 30_000), [0, info.code_of_max])
    codes = codes[codes <= info.code_of_max]
    values, above = (gfloat.decode_ndarray(info, np.minimum(codes + step, info.code_of_max)) for step in (0, 1))
    top_gap = 2.0 ** (math.floor(math.log2(info.max)) + 1 - info.precision)
    ties = torch.tensor(np.append((values + above) / 2, info.max + top_gap / 2)).to(dtype)
    far = torch.tensor(
        [math.inf, math.nan, torch.finfo(dtype).max, torch.finfo(dtype).tiny / 8, 3 * info.max], **F64
    ).to(dtype)
    x = torch.cat([torch.tensor(values).to(dtype), ties, ties.nextafter(far[:1]), ties.nextafter(-far[:1]), far])
    return torch.cat([x, -x])


def same_bits(found, truth):
    truth = torch.as_tensor(truth).to(found.dtype)
    return bool((((found == truth) & (found.signbit() == truth.signbit())) | (found.isnan() & truth.isnan())).all())


def by_kernel(x, rule, *uniform, **where):
    how, numbers = rounding.prepared(rule, x.dtype)

    def store(x, *uniform):
        constants = rounding.Numbers(*(x.k.constant(each, "f64").to("f64" if how.wide else x.type) for each in numbers))
        return rounding.store(x, how, constants, uniform, x.k.variable(x))

    return in_kernel(store, x, *uniform, **where)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", PEERS)
def test_bit_exact_against_gfloat(name, dtype):
    x, info = hard_cases(name, dtype), PEERS[name]
    for mode, saturate in [("nearest", True), ("toward_zero", True), ("nearest", False), ("toward_zero", False)][
        : 4 if info.num_nans else 2
    ]:
        truth = (
            gfloat.round_ndarray(info, x.double().numpy(), MODES[mode], saturate)
            if info.num_nans
            else np.where(
                x.isnan(), np.nan, gfloat.round_ndarray(info, x.double().nan_to_num(0).numpy(), MODES[mode], True)
            )
        )
        assert same_bits(Rounding(name, mode=mode, saturate=saturate)(0, x), truth), (mode, saturate)
        assert same_bits(by_kernel(x, Rule(format_of(name), mode, saturate)), truth), (mode, saturate)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in FORMATS if name != "tf32"])
def test_bit_exact_against_ml_dtypes(name):
    x, saturate = hard_cases(name, torch.float32), FORMATS[name].top == "nothing"
    x = x[~x.isnan()]
    truth = x.numpy().astype(getattr(ml_dtypes, name, None) or getattr(np, name)).astype(np.float32)
    assert same_bits(Rounding(name, saturate=saturate)(0, x), truth)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("mode", ["nearest", "toward_zero", "stochastic"])
def test_triton_rounds_alike(dtype, mode, triton):
    for name, stride in (("float8_e4m3fn", 1), ("bfloat16", 499), ("e9m5", 499)):
        x, rule = (
            torch.cat([(cases := hard_cases(name, dtype))[::stride], cases[-6:]]),
            Rule(format_of(name), mode, False),
        )
        uniform = [torch.tensor(np.random.default_rng(0).random(len(x))).to(dtype)] if mode == "stochastic" else []
        truth = rounded(x, rule, *uniform or [None])[0]
        assert same_bits(by_kernel(x, rule, *uniform, target="triton", device=triton["device"]), truth)
        assert same_bits(by_kernel(x, rule, *uniform), truth)


def test_float64_is_rounded_once():
    assert Rounding("bfloat16")(0, torch.tensor(1 + 2**-8 + 2**-40, **F64)) == 1 + 2**-7


@pytest.mark.parametrize(("value", "low", "high"), [(1.1, 1, 1.125), (-0.0003, -(2**-9), 0)])
def test_stochastic_rounding_is_unbiased_and_seeded(value, low, high):
    stochastic, x = Rounding("float8_e4m3fn", mode="stochastic"), torch.full((200_000,), value, **F64)
    found = stochastic(0, x)
    assert found.unique().tolist() == [low, high] and mean_is(found, value)
    assert torch.equal(found, stochastic(0, x)) and not torch.equal(found, stochastic(0, x, seed=1))


def test_the_gradient_is_straight_through():
    x = torch.tensor([0.3, 1e9], requires_grad=True)
    assert torch.autograd.grad(Rounding("float16")(0, x).sum(), x)[0].tolist() == [1, 1]


def test_overflows_are_counted(backend, two_threads):
    w = ito.brownian_increments(70, 3000, T=30, **F64).cumsum(-1)
    count = int((w.abs() >= 7).sum() + (w[:, :-1].abs() >= 7).sum())
    small = Rounding("float4_e2m1fn")
    with pytest.warns(ito.ResultWarning, match=f"^{count:,} values overflowed"):
        ito.integrate(W, 3000, 70, T=30, noise_x=small, noise_w=small, backend=backend, **F64)
    with pytest.warns(ito.ResultWarning, match="overflowed"):
        ito.strong_error(W, [4], T=30, noise_x=small, backend=backend)


def test_each_place_is_rounded_as_torch_would(backend):
    half, dw = Rounding("float16"), ito.brownian_increments(20, 600, **F64)
    w = torch.nn.functional.pad(dw.cumsum(-1), (1, 0))
    cast = lambda x: torch.tensor(x.numpy().astype(np.float16)).double()
    run = lambda **keywords: ito.integrate(W, 600, 20, backend=backend, **keywords, **F64)
    agree(run(noise_x=half), ito.riemann_maruyama(cast(w), w))
    agree(run(noise_w=Relative(0.1) + half), ito.riemann_maruyama(w, cast(1.1 * w)))
    agree(run(noise_w=Increments(half)), ito.riemann_maruyama(w, dw=cast(dw)))
    plain = total = lost = torch.zeros(20, **F64)
    for term in (w[:, :-1] * dw).T:
        plain, corrected = cast(plain + term), cast(term - lost)
        following = cast(total + corrected)
        total, lost = following, cast(cast(following - total) - corrected)
    agree(run(noise_sum=half), plain)
    agree(run(noise_sum=Kahan(half)), total)


def test_a_rounded_path_turns_upwards_and_rounded_increments_do_not():
    """With W's spacing q above the size of a step, the mean error is half of Σ (ΔW̃)² − T."""
    short, n = Rounding("bfloat16"), [2**11, 2**13, 2**15, 2**17]
    curve = ito.strong_error(W, n, 4096, noise_x=short, noise_w=short)
    assert curve.error == pytest.approx([0.016, 0.018, 0.063, 0.22], rel=0.12) and curve.status[-1] == "rising"
    falling = ito.strong_error(W, n[-1], noise_x=short, noise_w=Increments(short))
    assert falling.error == pytest.approx([0.0025], rel=0.1)


def test_rounding_in_the_sum_grows_like_the_root_of_n_unless_compensated():
    half, n = Rounding("float16"), [256, 1024, 4096, 16384, 65536]
    assert ito.strong_error(W, n, 1024, noise_sum=half).growth.value == pytest.approx(0.5, abs=0.07)
    assert ito.strong_error(W, n, 1024, noise_sum=Kahan(half)).order.value == pytest.approx(0.5, abs=0.03)


def test_python_numbers_and_integers_are_rounded_once():
    short = Rounding("bfloat16")
    assert short(0.0, 1 + 2**-8 + 2**-30) == 1 + 2**-7 and short(0.0, [2**25 + 2**17 + 1]) == 2**25 + 2**18
    assert short(0.0, torch.tensor([2**60 + 2**52 + 1])) == 2**60 + 2**53 and short(0.0, [0.1]).dtype == torch.float32
    assert Rounding("e11m40")(0.0, 1 + 2**-35).item() == 1 + 2**-35


@pytest.mark.parametrize("clock", [0, 1 / 500])
def test_stochastic_rounding_in_a_loop_does_not_stall(clock):
    coin, total = Rounding("bfloat16", mode="stochastic"), torch.ones(1000, 1)
    for i in range(500):
        total = coin(torch.tensor([i * clock]), total + 2**-10)
    assert mean_is(total[:, 0], 1 + 500 / 1024) and total.std() < 0.07
    with pytest.warns(ito.ResultWarning, match="same t, x and seed"):
        for _ in range(16):
            coin(0.0, 1 + 2**-10)
