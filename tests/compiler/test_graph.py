"""A function is traced once, into nodes with shapes and dtypes, and what is not known gets the cautious answer."""

import functools
import math
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.autograd import forward_ad

import ito_noise as ito
from ito_noise.compiler.graph import Varies
from ito_noise.compiler.tracing import functions
from ito_noise.compiler.tracing.functions import Argument
from tests.common import F64, agree, within

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit")


def traced(function, d=3):
    arguments = [Argument((), (), torch.float32, Varies.WITH_TIME), Argument((13,), (d,), torch.float32)]
    return functions.trace(function, arguments, torch.device("cpu"))


def on_both(drift, y0, **how):
    equation = ito.SDE(drift, lambda t, y: 1.0, y0)
    return [ito.solve(equation, 8, 64, backend=backend, **how) for backend in ("fused", "torch")]


def test_the_graph_does_not_grow_with_the_state():
    def drift(t, y):
        coupling = (y.roll(-1, -1) - y.roll(2, -1)) * F.pad(y[:, :-1], (1, 0))
        return coupling - y.mean(-1, keepdim=True) + y @ torch.eye(y.shape[-1])

    small, large = traced(drift, 8), traced(drift, 1000)
    assert [node.op for node in small.graph.nodes] == [node.op for node in large.graph.nodes]
    assert large.batch and large.graph.nodes[-1].shape == (1000,) and len(large.graph.nodes) < 15


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y: -0.5 * (y < 0).sum(-1, keepdim=True) + 0 * y,
        lambda t, y: (y.long() & 1) * 1.0,
        lambda t, y: ((y * 2**20).long() * 2**20 + 1 - (y * 2**20).long() * 2**20).float(),
        lambda t, y: ((y > 0) + (y > 1)) * 1.0,
        lambda t, y: ((y.double() + 1e9) - 1e9).float(),
        lambda t, y: torch.stack([y, -2 * y]).sum(0),
    ],
)
def test_the_kernel_follows_torchs_types(drift):
    agree(*on_both(drift, torch.ones(5)))


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda t, y: y.half() * 3, "float16"),
        (lambda t, y: (y.abs() * 200).to(torch.uint8) * 1.0, "uint8"),
        (lambda t, y: (y.long() * (2**60 + 1)) & 1, "53 bits"),
    ],
)
def test_a_type_that_the_kernel_lacks_is_left_to_torch(drift, reason):
    with pytest.raises(ito.InputError, match=reason):
        on_both(drift, 1.0)


def changes_a_constant(t, y):
    c = torch.ones(())
    first = c * y
    c *= 2
    return first - c * y


def writes_through_an_unknown_view(t, y):
    z = y * 1
    torch.ops.aten.alias(z).mul_(-1)
    return z


def reads_through_an_unknown_view(t, y):
    z = y * 1
    view = torch.ops.aten.alias(z)
    z *= -1
    return view


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("drift", [changes_a_constant, writes_through_an_unknown_view, reads_through_an_unknown_view])
def test_a_write_that_the_graph_would_miss_makes_the_function_opaque(drift, inference):
    with torch.inference_mode(inference):
        assert "in place" in traced(drift).refusal


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y: (y[:, :, None] * torch.arange(3.0)).sum(np.int64(1)),
        lambda t, y: torch.logical_and(t + 0.25, y > 0) * y + (t + 0.25).bool(),
        lambda t, y: torch.where(y > 0, input=y, other=-2 * y),
        lambda t, y: y * torch.isclose(t + 0.25, t + 0.5),
    ],
)
def test_rare_spellings_mean_the_same_in_the_kernel(drift):
    agree(*on_both(drift, torch.ones(3)))


def subtracts_from_a_slice(t, y):
    out = torch.zeros_like(y)
    out[..., 1:] = y[..., :-1]
    out[..., 0] -= y[..., -1]
    return out


def writes_between_slices(t, y):
    z = -y
    first, second, _ = z.unbind(-1)
    tail = z[..., 1:]
    first += second
    tail[..., 0].mul_(first)
    z *= 0.5
    return z + (first - second + tail.sum(-1))[..., None]


@pytest.mark.parametrize(
    "drift", [subtracts_from_a_slice, writes_between_slices, lambda t, y: torch.tensor([1.0, 2, 3]).to(y) * y]
)
def test_slices_follow_writes_in_place(drift):
    agree(*on_both(drift, torch.ones(3)))


def test_a_cache_that_the_first_call_fills_keeps_its_gradient():
    """E exp(X) is 1 for every σ, if the drift is −σ²/2."""
    sigma = torch.tensor(0.2, requires_grad=True)
    variance = functools.cache(lambda: sigma * sigma)
    equation = ito.SDE(lambda t, y: -variance() / 2, lambda t, y: sigma, 0.0)
    assert abs(ito.sensitivity(equation, torch.exp, sigma, tolerance=0.01).value) < 0.02

    layer = torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(2, 1))
    with torch.nn.utils.parametrize.cached():
        ito.integrate(lambda t, w: layer(torch.stack([t, w], -1))[..., 0], 8, 16).sum().backward()
    assert all(each.grad is not None for each in layer.parameters())


def test_a_real_tensor_beside_a_stand_in_is_not_taken_for_positions():
    assert traced(lambda t, y: sum(torch.atleast_1d(y, torch.ones(3)))).refusal


def test_a_tied_maximum_shares_its_gradient_evenly(backend):
    p, one = torch.tensor(1.0, requires_grad=True), torch.tensor(1.0)
    start = torch.stack([p, one, one])
    equation = ito.SDE(lambda t, y: y.amax(-1, keepdim=True) + 0 * y, lambda t, y: 0 * y + 0.1, start)
    (gradient,) = torch.autograd.grad(ito.solve(equation, 1, 8, backend=backend).mean(), p)
    assert float(gradient) == pytest.approx(2 / 3)


def test_the_function_runs_once_on_tensors_and_once_on_stand_ins():
    calls = []

    def drift(t, y):
        calls.append(type(y) is torch.Tensor)
        return y - y**3

    equation = ito.SDE(drift, lambda t, y: 1.0, 0.5, method="auto")
    for _ in range(2):
        calls.clear()
        ito.solve(equation, 4, 8, backend="fused")
    assert calls.count(False) == 1


@pytest.mark.parametrize(
    ("function", "reads_time", "may_jump", "is_proof"),
    [
        (lambda t, y: F.linear(y, torch.eye(3)).tanh(), False, False, True),
        (lambda t, y: torch.where(y > 0, y, 0) * t, True, False, True),
        (lambda t, y: y.frac(), False, True, True),
        (lambda t, y: torch.cdist(y[..., None], y[..., None])[..., 0], False, True, False),
        (lambda t, y: y * math.exp(t), True, True, False),
        (lambda t, y: torch.from_numpy(y.numpy()), True, True, False),
    ],
)
def test_what_is_not_known_gets_the_cautious_answer(function, reads_time, may_jump, is_proof):
    found = traced(function)
    assert (found.reads_time, found.may_jump, bool(found.batch)) == (reads_time, may_jump, is_proof)


def test_a_function_cannot_hide_a_refusal_by_catching_it():
    def drift(t, y):
        try:
            return y * float(t)
        except Exception:
            return y

    assert traced(drift).refusal


def test_a_pulse_in_torchscript_is_found():
    """The pulse adds 1 at t = 0.3013, which then decays."""
    pulse = torch.jit.trace(lambda t: torch.where((t > 0.3011) & (t < 0.3015), 2500.0, 0.0), torch.tensor(0.5))
    equation = ito.SDE(lambda t, y: pulse(t) - y, lambda t, y: 0.1, 0.0)
    found = ito.expectation(equation, lambda y: y, tolerance=0.01, budget=3e7)
    assert within(math.exp(0.3013 - 1), found.value, found.low, found.high)


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        (lambda y: y.frac(), ["jump"]),
        (lambda y: F.threshold(y, 1.0, 0.0), ["jump"]),
        (torch.jit.trace(lambda y: y + (y > 1), torch.ones(3)), ["jump"]),
        (torch.jit.trace(lambda y: y.relu() + y.sin(), torch.ones(3)), []),
        (lambda y: torch.special.i0e(y), []),
    ],
)
def test_an_opaque_jump_is_found_by_its_values(payoff, expected):
    scale = torch.tensor(1.0, requires_grad=True)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        ito.expectation(lambda t, w: scale, payoff, 4)
    assert [each.message.kind for each in seen if each.category is ito.ResultWarning] == expected


def test_a_draw_that_involves_no_argument_is_noticed_in_any_call():
    spread = None
    f = lambda t, w: w * (torch.ones(()) if spread is None else torch.normal(1.0, spread, ()))
    ito.integrate(f, 4)
    spread = 0.5
    with pytest.raises(ito.InputError, match="from call to call"):
        ito.integrate(f, 4)


def test_forward_mode_through_an_expectation_is_refused():
    with forward_ad.dual_level(), pytest.raises(ito.InputError, match="forward-mode"):
        a = forward_ad.make_dual(torch.tensor(1.0), torch.tensor(1.0))
        ito.expectation(ito.SDE(lambda t, y: -a * y, lambda t, y: 0.5, 1.0), torch.square, n=32)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("read", ["by time", "by state"])
def test_gradients_in_the_entries_of_a_table(read, order):
    table = torch.linspace(0.1, 0.5, 20, **F64).requires_grad_()
    index = (lambda t, y: (t * 20).long()) if read == "by time" else (lambda t, y: (y * 5 + 10).long().clamp(0, 19))
    drift = (lambda t, y: -y.relu().sqrt()) if order == 1 else (lambda t, y: -y.sin())
    found = []
    for backend in ("fused", "torch"):
        equation = ito.SDE(drift, lambda t, y: table[index(t, y)] * y.cos(), 0.5)
        result = ito.solve(equation, 30, 64, backend=backend, **F64)
        for left in reversed(range(order)):
            (result,) = torch.autograd.grad(result.square().sum(), table, create_graph=left > 0)
        found.append(result)
    torch.testing.assert_close(*found, rtol=1e-8, atol=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_integers_and_mixed_floats_in_triton(triton):
    def f(t, w):
        counts = (3 * w).long().abs() ^ (w > t).int()
        return (counts & 3) * w.double().sin() + torch.stack([w, t + 0 * w], -1).amax(-1) + (t * 7).int()

    agree(ito.integrate(f, 5, 9, **triton), ito.integrate(f, 5, 9, device=triton["device"], backend="torch"))


def gradient_in_the_start(payoff):
    start = torch.tensor(0.3, requires_grad=True)
    ito.expectation(ito.SDE(lambda t, y: 0 * y, lambda t, y: 1.0, start), payoff, 4, 1000).value.backward()
    return float(start.grad)


@pytest.mark.parametrize("sign", [lambda y: y / y.abs(), lambda y: y.relu() / y, lambda y: y / (y * y).sqrt()])
def test_a_jump_that_is_spelt_as_a_quotient_draws_the_warning(sign):
    with pytest.warns(UserWarning, match="jumps at a place"):
        gradient_in_the_start(sign)


def test_a_continuous_quotient_of_a_kink_draws_none():
    x = torch.linspace(-8, 8, 16001, dtype=torch.float64)
    truth = float(torch.trapezoid(torch.exp(-((x - 0.3) ** 2) / 2) / (1 + x.abs()) ** 2, x)) / math.sqrt(2 * math.pi)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert gradient_in_the_start(lambda y: y / (1 + y.abs())) == pytest.approx(truth, abs=0.03)
