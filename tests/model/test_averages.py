"""Averages that leave out a first part of the time, and averages of several values."""

import math
import pickle

import pytest
import torch

import ito_noise as ito
from ito_noise.payoffs import Average, Maximum, OfPath
from tests.common import F64, agree, within

LINE = ito.SDE(lambda t, y: 1.0, lambda t, y: 0.0, 0.0)


def itself(y, mean):
    return mean


@pytest.mark.parametrize("since", [0.0, 0.5, 0.6, 1.99])
def test_the_mean_of_a_line_is_exact_whether_or_not_since_is_a_node(since, backend):
    found = ito.expectation(LINE, OfPath(itself, Average(since=since)), 8, 4, T=2, backend=backend, **F64)
    assert found.value == pytest.approx((since + 2) / 2, rel=1e-12)


@pytest.mark.parametrize("t0, T, since", [(1.0, 3.0, 2.5), (3.0, 1.0, 1.5)])
def test_since_is_a_time_of_the_equation(t0, T, since):
    line = ito.SDE(LINE.drift, LINE.diffusion, 0.0, t0=t0)
    found = ito.expectation(line, OfPath(itself, Average(lambda t, y: t, since)), 8, 4, T=T, **F64)
    assert found.value == pytest.approx((since + T) / 2, rel=1e-12)


def test_a_pole_before_since_does_no_harm(backend):
    payoff = OfPath(itself, Average(lambda t, y: y / t, since=0.5))
    assert ito.expectation(LINE, payoff, 8, 4, backend=backend).value == pytest.approx(1)


def test_the_late_moments_of_an_ornstein_uhlenbeck_process_to_a_tolerance():
    sde = ito.SDE(lambda t, y: -y, lambda t, y: 1.0, 2.0)
    found = ito.expectation(sde, OfPath(itself, Average(lambda t, y: (y, y * y), since=0.7)), T=2, tolerance=0.005)
    first, second = ((math.exp(-k * 0.7) - math.exp(-k * 2)) / (k * 1.3) for k in (1, 2))
    assert within(2 * first, found.value[0], found.low[0], found.high[0])
    assert within(0.5 + 3.5 * second, found.value[1], found.low[1], found.high[1])


@pytest.mark.parametrize("shape", [(3,), (40,), (1, 3, 4)])
def test_a_row_of_averages_equals_each_by_itself(shape, backend, device):
    start = torch.linspace(1, 2, math.prod(shape), dtype=torch.float64).reshape(shape)
    sde = ito.SDE(lambda t, y: -y, lambda t, y: torch.ones_like(y), start)
    keywords = {"n": 300, "paths": 64, "backend": backend, "device": device}
    row = OfPath(lambda y, means, top: means + 0 * y, Average(lambda t, y: y * y, 0.3), Maximum(0))
    last = OfPath(itself, Average(lambda t, y: y.flatten(1)[:, -1] ** 2, 0.3))
    together = ito.expectation(sde, row, **keywords).value
    assert together.shape == shape[-2:]
    agree(together.flatten()[-1], torch.tensor(ito.expectation(sde, last, **keywords).value, dtype=torch.float64))


@pytest.mark.parametrize("size", [2, 40])
def test_a_time_beside_one_component_is_not_taken_for_a_row(size):
    line = ito.SDE(LINE.drift, LINE.diffusion, torch.zeros(size))
    single = ito.expectation(line, OfPath(itself, Average(lambda t, y: t + y[..., 0])), 8, 4)
    pair = ito.expectation(line, OfPath(itself, Average(lambda t, y: torch.stack([t + y[..., 0], 2 * t], -1))), 8, 4)
    assert single.value == pytest.approx(1) and pair.value.tolist() == pytest.approx([1, 1])


def test_a_row_of_averages_has_a_sensitivity():
    rate = torch.tensor(1.0, requires_grad=True)
    sde = ito.SDE(lambda t, y: rate, lambda t, y: 1.0, 0.0)
    found = ito.sensitivity(sde, OfPath(itself, Average(lambda t, y: (y, y * y), 0.5)), rate, tolerance=0.01)
    assert found.value.tolist() == pytest.approx([3 / 4, 7 / 6], abs=0.015)


@pytest.mark.parametrize("since", [-0.1, 1.0, 5.0])
def test_since_outside_the_interval_is_refused(since):
    with pytest.raises(ito.InputError, match="since must lie from t0 = 0 to before T = 1"):
        ito.expectation(LINE, OfPath(itself, Average(since=since)), 8)


def test_an_average_that_was_pickled_without_since_loads():
    old = Average()
    del old.__dict__["since"]
    assert pickle.loads(pickle.dumps(old)).since is None
