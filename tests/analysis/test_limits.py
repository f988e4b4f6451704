"""Intervals for the limit of many steps, where the first levels agree and are wrong."""

import math
from dataclasses import replace

import pytest
import torch

import ito_noise as ito
from ito_noise import payoffs, sde
from ito_noise.model.methods import linearised
from ito_noise.model.methods.method import Move
from tests.common import within


def holds(truth, found):
    return within(truth, found.value, found.low, found.high, 1.5)


@pytest.mark.parametrize("days", [[0.15] * 94 + [0.22] * 92 + [0.32] * 179, [0.2] * 100 + [3.0] + [0.2] * 264])
def test_a_volatility_by_day(days):
    table = torch.tensor(days)
    stock = ito.SDE(lambda t, s: 0 * s, lambda t, s: table[(t * 365).long().clamp(max=364)] * s, 100.0)
    truth = 100 * math.erf(math.sqrt(sum(each**2 for each in days) / 365 / 8))
    assert holds(truth, ito.expectation(stock, payoffs.Call(100.0), tolerance=0.02))


@pytest.mark.parametrize(
    ("pulse", "energy"),
    [
        (lambda t: 300.0 * ((t > 0.3712) & (t < 0.37121)), 0.9),
        (lambda t: 100 * torch.exp(-(((t - 0.613) / 1e-4) ** 2) / 2), math.sqrt(math.pi)),
        (lambda t: (192 * math.pi * t).sin(), 0.5),
    ],
)
def test_narrow_features_of_an_integrand(pulse, energy):
    assert holds(energy, ito.expectation(lambda t, w: pulse(t), torch.square, tolerance=0.03))


def test_a_function_of_one_time_is_scanned_too():
    burst = ito.SDE(lambda t, y: 500.0 if 0.3 < t < 0.302 else 0.0, lambda t, y: 0.1, 0.0)
    assert holds(1, ito.expectation(burst, lambda y: y, tolerance=0.02))


def test_a_bias_that_falls_like_a_root():
    inside = lambda y: (y.abs() < 1).to(y.dtype)
    leaving = ito.SDE(lambda t, y, clock: (0, inside(y)), lambda t, y, clock: (inside(y), 0), (0.0, 0.0))
    found = [ito.expectation(leaving, lambda y, clock: clock, T=12.0, tolerance=0.15, seed=seed) for seed in range(10)]
    assert sum(each.low <= 1 <= each.high for each in found) >= 9


def test_implicit_euler_would_not_pass_for_right(monkeypatch):
    implicit = lambda step: [Move((step.a * step.dt + step.diffusion_increment) / (1 + 1e5 * step.dt))]
    alone = linearised.scalar_method
    monkeypatch.setattr(
        linearised, "scalar_method", lambda *given: replace(alone(*given), change=implicit, exact=False)
    )
    stiff = ito.SDE(lambda t, y: 1e5 * (1 - y), lambda t, y: 100.0, 0.0, method="auto")
    assert float(ito.expectation(stiff, torch.square, 256)) == pytest.approx(1, abs=0.002)
    assert holds(1.05, ito.expectation(stiff, torch.square, tolerance=0.005))


def test_a_fast_component_that_a_slow_one_averages():
    averaged = ito.SDE(lambda t, x, y: (y**4, -300 * y**3), lambda t, x, y: (0, 150**0.5), (0.0, 0.5))
    assert holds(0.25, ito.expectation(averaged, lambda x, y: x, tolerance=0.01))


def test_a_given_n_is_said_to_leave_out_the_bias():
    run = lambda f, **how: "leaves out the bias" in str(ito.expectation(f, payoffs.Call(100.0), **how))
    assert run(sde.gbm(), n=4) and run(sde.gbm(), n=4, tolerance=1)
    assert not run(sde.gbm(), tolerance=1) and not run(sde.gbm(method="auto"), n=4)
