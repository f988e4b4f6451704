"""Sensitivities, against derivatives of closed forms."""

import math
import warnings

import pytest
import torch
from torch.special import ndtr

import ito_noise as ito
from ito_noise import noise, payoffs
from tests.common import F64, within

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def leaves(*values):
    return [torch.tensor(x, requires_grad=True, **F64) for x in values]


def gbm(s0, sigma):
    return ito.SDE(lambda t, s: 0.05 * s, lambda t, s: sigma * s, s0)


def digital(s0, sigma, strike):
    return ndtr(((s0 / strike).log() + 0.05) / sigma - sigma / 2)


def call(s0, sigma, strike):
    return s0 * math.exp(0.05) * ndtr(((s0 / strike).log() + 0.05) / sigma + sigma / 2) - strike * digital(
        s0, sigma, strike
    )


def down_and_out(s0, sigma, barrier):
    return call(s0, sigma, 100.0) - (barrier / s0) ** (0.1 / sigma**2 - 1) * call(barrier**2 / s0, sigma, 100.0)


def derivative(formula, inputs, place, order):
    found = formula(*inputs)
    for _ in range(order):
        (found,) = torch.autograd.grad(found, inputs[place], create_graph=True)
    return float(found.detach())


def holds(truth, found):
    return within(truth, found.value, found.low, found.high)


CONTRACTS = {
    "call": (call, payoffs.Call, 105.0),
    "digital": (digital, lambda k: lambda s: (s > k).to(s.dtype), 105.0),
    "digital by its sign": (digital, lambda k: lambda s: ((s - k).sign() + 1) / 2, 105.0),
    "barrier": (
        down_and_out,
        lambda b: payoffs.OfPath(lambda s, low: (s - 100).relu() * (low > b), payoffs.Minimum()),
        92.0,
    ),
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", CONTRACTS)
def test_in_the_start_the_volatility_and_the_level(name, order):
    formula, payoff, level = CONTRACTS[name]
    s0, sigma, k = inputs = leaves(100.0, 0.2, level)
    found = ito.sensitivity(
        gbm(s0, sigma), payoff(k), inputs, order=order, rtol=0.3 if "sign" in name and order > 1 else 0.03
    )
    assert all(holds(derivative(formula, inputs, i, order), each) for i, each in enumerate(found)), found
    assert [x.item() for x in inputs] == [100, 0.2, level] and all(x.grad is None for x in inputs)


def test_the_shapes_of_a_vector_and_a_row(backend):
    (rates,), weights = leaves([0.5, 2.0]), torch.tensor([[1.0, 3.0], [-2.0, 1.0]])
    sde = ito.SDE(lambda t, y: -rates * y, lambda t, y: 0.3, torch.ones(2))
    found = ito.sensitivity(sde, lambda y: y @ weights.T, rates, tolerance=2e-3, backend=backend)
    truth = -weights * (-rates.detach()).exp()
    assert found.value.shape == (2, 2) and ((found.value - truth).abs() <= found.high - found.low).all()


def test_a_tensor_that_was_computed_beforehand():
    (log_sigma,), k = leaves(math.log(0.2)), 105.0
    found = ito.sensitivity(gbm(100.0, log_sigma.exp()), payoffs.Call(k), log_sigma, order=2, rtol=0.01)
    assert holds(derivative(lambda x: call(torch.tensor(100.0), x.exp(), k), [log_sigma], 0, 2), found)


def test_through_the_square_root_step_at_zero():
    """E V(T)² of a square-root diffusion is known. A path that leaves zero can have a huge derivative."""

    def second_moment(v0, xi):
        decay = math.exp(-0.5)
        return (v0 * decay + 0.04 * (1 - decay)) ** 2 + xi**2 * (1 - decay) * (2 * v0 * decay + 0.04 * (1 - decay))

    v0, xi = inputs = leaves(0.04, 0.6)
    sde = ito.SDE(lambda t, v: 0.5 * (0.04 - v), lambda t, v: xi * v.relu().sqrt(), v0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A few paths carry")
        found = ito.sensitivity(sde, torch.square, inputs, rtol=0.04)
    assert all(holds(derivative(second_moment, inputs, i, 1), each) for i, each in enumerate(found)), found


def test_a_drift_that_jumps_where_the_parameter_says():
    """An integrand that is 1 above a: the second moment is the time above a, whose slope is minus the local time."""
    (a,) = leaves(0.5)
    found = ito.sensitivity(lambda t, w: (w > a) * 1.0, torch.square, a, rtol=0.05)
    assert holds(-2 * (math.exp(-1 / 8) / math.sqrt(2 * math.pi) - 0.5 * float(ndtr(-a.detach()))), found)


def test_a_rare_event():
    s0, sigma = inputs = leaves(100.0, 0.2)
    found = ito.sensitivity(gbm(s0, sigma), payoffs.Call(250.0), s0, rtol=0.01)
    assert holds(derivative(call, [*inputs, 250.0], 0, 1), found)


def test_on_a_mesh_under_noise(backend):
    (sigma,), how = leaves(1.5), {"n": 4, "paths": 2**15, "noise_x": noise.Relative(0.1), "backend": backend}
    found = ito.sensitivity(lambda t, w: sigma, torch.square, sigma, **how)
    assert holds(3 * 1.1**2, found) and "bias" in str(found)


def test_where_there_is_no_derivative_it_says_so():
    (a,) = leaves(0.0)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ito.sensitivity(gbm(100.0, 0.2), lambda s: (s - 100).relu() > a, a, rtol=0.01, budget=1e8)
    assert any("no derivative" in str(each.message) for each in said)


def test_bad_requests():
    used, unused = leaves(0.2, 1.0)
    for wrt, keywords, text in (
        (unused, {}, "not used"),
        (0.2, {}, "requires a gradient"),
        (used, {"order": 3}, "order"),
    ):
        with pytest.raises(ito.InputError, match=text):
            ito.sensitivity(gbm(100.0, used), payoffs.Call(100.0), wrt, n=4, **keywords)


@pytest.mark.parametrize(("name", "level"), [("digital", 105.0), ("barrier", 97.0)])
@pytest.mark.parametrize("how", [{"n": 16, "paths": 4096}, {"tolerance": 0.1}])
def test_backward_across_a_jump_is_right_or_warns(name, level, how):
    formula, payoff, _ = CONTRACTS[name]
    s0, sigma = inputs = leaves(100.0, 0.2)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ito.expectation(gbm(s0, sigma), payoff(level), **how).value.backward()
    warned = any("sensitivity" in str(each.message) for each in said)
    assert warned or float(s0.grad) == pytest.approx(
        derivative(formula, [*inputs, torch.tensor(level)], 0, 1), rel=0.03
    )
