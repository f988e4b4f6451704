import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ito_noise as ito
from ito_noise import noise, payoffs
from tests.common import F64, agree


def test_the_sum_takes_the_left_end():
    assert ito.riemann_maruyama([1.0, 2.0, 99.0], [0.0, 0.5, 2.0]) == 3.5
    assert ito.riemann_maruyama([1.0, 2.0], dw=[0.5, 1.5]) == 3.5


def test_summation_by_parts():
    dw = ito.brownian_increments(5, 100, **F64)
    w = torch.nn.functional.pad(dw.cumsum(-1), (1, 0))
    agree(ito.riemann_maruyama(w, w), (w[:, -1] ** 2 - (dw**2).sum(-1)) / 2)


def test_measured_data_is_promoted():
    ticks = np.array([2**40, 2**40 + 1, 2**40 + 3])
    assert ito.riemann_maruyama([3, 5], ticks) == 13
    assert ito.riemann_maruyama([1, 1], np.array([5, 3, 0], np.uint8)) == -5
    assert ito.riemann_maruyama(np.array([2.0, 1.0])[::-1], np.array([0, 0.5, 2], ">f8")) == 3.5


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_short_formats_are_summed_in_float32(dtype, autocast):
    x = torch.full((2, 70_001), 1 + 2**-7, dtype=dtype)
    with torch.autocast("cpu", enabled=autocast):
        result = ito.riemann_maruyama(x, dw=x)
    assert result.dtype == torch.float32 and float(result[0]) == pytest.approx(70_001 * (1 + 2**-7) ** 2, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": torch.ones(64), "w": torch.ones(100)}, "w has 100 points but x has 64; x needs 99 or 100"),
        ({"x": torch.ones(9, 1), "w": torch.ones(9, 1)}, "Time is the last axis"),
        ({"x": torch.ones(3, 4), "w": torch.ones(2, 5)}, "do not broadcast"),
        ({"x": [1.0], "w": [0, 1], "dw": [1]}, "not both"),
        ({"x": [1.0]}, "either"),
        ({"x": 1.0, "w": [0, 1]}, "time axis"),
        ({"x": [[1], [1, 2]], "w": [0, 1]}, "rectangular"),
        ({"x": [1j], "w": [0, 1]}, "complex"),
        ({"x": np.ma.masked_invalid([np.nan]), "w": [0, 1]}, "masked"),
    ],
)
def test_unclear_input_is_refused(arguments, message):
    with pytest.raises(ito.InputError, match=message):
        ito.riemann_maruyama(**arguments)


SHAPES = st.lists(st.integers(0, 4), max_size=3).map(tuple)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(SHAPES, SHAPES, st.booleans())
def test_any_shapes_give_the_sum_or_a_clear_error(x_shape, w_shape, increments):
    random = np.random.default_rng(0)
    x, w = random.normal(size=x_shape), random.normal(size=w_shape)
    try:
        dw = w if increments else np.diff(w)
        fits = dw.shape[-1] > 0 and x.shape[-1] - dw.shape[-1] in (0, 1)
        truth = sum(x[..., i] * dw[..., i] for i in range(dw.shape[-1]))
    except (ValueError, IndexError):
        fits = False
    keywords = {"dw" if increments else "w": w}
    if fits:
        np.testing.assert_allclose(ito.riemann_maruyama(x, **keywords), truth, atol=1e-12)
    else:
        with pytest.raises(ito.InputError):
            ito.riemann_maruyama(x, **keywords)


def test_gradients_of_first_and_second_order():
    x, w = (ito.brownian_increments(3, n, seed=n, **F64).requires_grad_() for n in (5, 6))
    assert torch.autograd.gradcheck(ito.riemann_maruyama, (x, w))
    assert torch.autograd.gradgradcheck(ito.riemann_maruyama, (x, w))


NOISES = [
    noise.Absolute(0.1),
    noise.Relative(0.1, decay=0.5),
    noise.RelativeT2(0.1),
    noise.Drift(0.1),
    noise.Oscillating(0.1),
    noise.Alternating(0.1),
    noise.Analytic(lambda t, x: x.sin(), 0.1),
    noise.Gaussian(0.1),
    noise.Rounding("bfloat16"),
    noise.Relative(0.1) + noise.Rounding("float8_e4m3fn", mode="stochastic"),
]


@pytest.mark.parametrize("seen", NOISES, ids=lambda each: type(each).__name__)
def test_noises_and_payoffs_under_transforms(seen):
    t, w = torch.linspace(0, 1, 9), ito.brownian_increments(4, 9)

    def loss(w):
        noisy = seen(t, w, n=8)
        return payoffs.Put(2.0)(ito.riemann_maruyama(noisy, noisy)) + payoffs.Call(-1.0)(w[..., 0])

    agree(torch.vmap(loss)(w), torch.stack([loss(row) for row in w]))
    leaf = w[0].clone().requires_grad_()
    agree(torch.func.grad(loss)(w[0]), torch.autograd.grad(loss(leaf), leaf)[0])
    torch.compiler.reset()
    agree(torch.compile(loss, fullgraph=True, backend="eager")(w), loss(w))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers cannot make a frozen dataclass")
def test_objects_made_inside_a_transform():
    w = ito.brownian_increments(1, 9)[0]

    def loss(delta):
        return payoffs.Put(delta + 5)(ito.riemann_maruyama(noise.Relative(delta)(0.0, w), w))

    deltas = torch.tensor([0.1, 0.2])
    agree(torch.vmap(torch.func.grad(loss))(deltas), (1 - ito.riemann_maruyama(w, w)).expand(2))
    agree(torch.compile(loss, fullgraph=True, backend="eager")(deltas[0]), loss(deltas[0]))
