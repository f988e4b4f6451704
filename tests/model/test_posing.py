"""Random starts, shifted and reversed time, and a row of arguments for each path."""

import itertools
import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import ito_noise as ito
from ito_noise import payoffs
from ito_noise._base import progress
from tests.common import F64, agree, mean_is, within


def holds(truth, found):
    return within(truth, found.value, found.low, found.high)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("shape", [(), (2, 3, 4)])
def test_backward_steps_are_those_of_a_loop(backend, shape, device):
    def drift(t, y):
        return t * y.sin()

    def solved(drift, diffusion, **keywords):
        sde = ito.SDE(drift, diffusion, ito.RandomStart(lambda z: 2 + z, shape), t0=3.0)
        return ito.solve(sde, 4, 5, T=1.0, device=device, **F64, **keywords)

    walk = solved(lambda t, y: 0.0, lambda t, y: 1.0, at="all", backend="torch")
    y = walk[..., 0]
    for i, t in enumerate([3, 2.5, 2, 1.5]):
        y = y - drift(t, y) / 2 + t * (walk[..., i + 1] - walk[..., i])
    agree(solved(drift, lambda t, y: t, backend=backend), y)


def test_a_random_start_belongs_to_the_seed_and_the_path():
    sde = ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, ito.RandomStart(lambda z: 1 + 2 * z))
    start, end = ito.solve(sde, 2, 4000, at=[0, 1]).T
    agree(ito.solve(sde, 7, 3, at=[0], first_path=100)[:, 0], start[100:103])
    assert mean_is(start, 1) and mean_is(start**2, 5) and mean_is(start * (end - start), 0)


def test_the_shape_of_a_random_start_does_not_count_paths():
    sde = ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, ito.RandomStart(lambda z: z, (3, 2)))
    assert ito.solve(sde, 1).shape == (2048, 3, 2)


def test_a_run_that_is_continued_gets_fresh_noise():
    first = ito.solve(ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, 0.0), 2, 4000)
    assert mean_is(ito.solve(ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, first, t0=1.0), 2, T=2.0) ** 2, 2)


def test_answers_and_derivatives_with_a_random_start():
    spread = torch.tensor(0.5, requires_grad=True)
    sde = ito.SDE(lambda t, y: y, lambda t, y: 1.0, ito.RandomStart(lambda z: spread * z), t0=1.0)
    keywords = {"T": 0.0, "rtol": 0.02, "backend": "torch"}
    with torch.no_grad():
        assert holds(0.25 / math.e**2 + (1 - math.e**-2) / 2, ito.expectation(sde, torch.square, **keywords))
    assert holds(math.e**-2, ito.sensitivity(sde, torch.square, spread, **keywords))


def test_dates_passages_and_jumps_are_on_the_users_axis():
    falling = ito.SDE(lambda t, y: 1.0, lambda t, y: 0.0, 5.0, t0=5.0)
    keywords = {"n": 8, "paths": 64, "T": 1.0, "backend": "torch"}
    passage = payoffs.OfPath(lambda y, when: when, payoffs.FirstPassage(low=2.25))
    assert ito.expectation(falling, passage, **keywords).value == pytest.approx(2.25, abs=0.26)
    agree(ito.solve(falling, 8, 1, T=1.0, at=[4.1, 2])[0], torch.tensor([4.1, 2]))
    counted = ito.SDE(lambda t, y: 0.0, lambda t, y: 0.0, 0.0, t0=5.0, jumps=ito.Jumps(2.0, lambda t, y, z: t))
    assert mean_is(ito.solve(counted, 8, 2000, T=1.0, backend="torch"), 24)
    with pytest.raises(ito.InputError, match="must lie from t0 = 5 to T = 1"):
        ito.solve(falling, 8, T=1.0, at=[0.5])


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_args_stay_with_their_paths(backend):
    rates, labels = torch.linspace(0.5, 2, 70, requires_grad=True), torch.arange(70) % 3
    levels = torch.tensor([0.0, 1, 5])
    sde = ito.SDE(lambda t, y, k, i: k * (levels[i] - y), lambda t, y, k, i: 0.0, 2.0, args=(rates, labels))
    found, truth = ito.solve(sde, 16, backend=backend), levels[labels] + (2 - levels[labels]) * (1 - rates / 16) ** 16
    agree(found, truth)
    agree(*(torch.autograd.grad(x.sum(), rates)[0] for x in (found, truth)))


def test_a_tolerance_draws_the_rows_of_args():
    sde = ito.SDE(lambda t, y, k: k, lambda t, y, k: 0.1, 0.0, args=torch.tensor([1.0, 2, 6]))
    assert holds(3, ito.expectation(sde, lambda y: y, rtol=0.03, backend="torch"))


@torch.no_grad()
def test_a_network_gets_few_more_rows_than_the_steps_need():
    network, rows = nn.Conv2d(3, 3, 3, padding=1), []
    network.register_forward_pre_hook(lambda _, given: rows.append(len(given[0]) * (type(given[0]) is torch.Tensor)))
    sde = ito.SDE(lambda t, x: network(x).tanh(), lambda t, x: 1.0, ito.RandomStart(lambda z: z, (3, 8, 8)), t0=1.0)
    ito.solve(sde, 20, 16, T=0.0)
    assert 320 <= sum(rows) <= 352


def test_slow_steps_tell_how_long_the_rest_will_take(monkeypatch, caplog):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count(0, 30).__next__))
    ito.solve(ito.SDE(lambda t, y: -y, lambda t, y: 1.0, 0.0), 22, 4, backend="torch")
    assert caplog.messages[0] == "After 60 s: 9.1% of the work in hand is done, and about 10 minutes are left."


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"y0": 0.0, "t0": 1.0}, "T is the end, not the length"),
        ({"y0": ito.RandomStart(lambda z: z.sum())}, "a row for each path"),
        ({"y0": ito.RandomStart(lambda z: z), "walls": ito.Walls(low=0)}, "wall"),
        ({"y0": 0.0, "args": 2.0}, "args must be a real tensor"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ito.InputError, match=message):
        ito.solve(ito.SDE(lambda t, y: -y, lambda t, y: 1.0, **keywords), 4, 64)


def test_times_that_float32_cannot_tell_apart_are_refused():
    sde = ito.SDE(lambda t, y: 2 * (t - 1.7e9), lambda t, y: 0.0, 0.0, t0=1.7e9)
    with pytest.raises(ito.InputError, match="would round the time"):
        ito.solve(sde, 100, 1, T=1.7e9 + 1)
    assert ito.solve(sde, 100, 1, T=1.7e9 + 1, **F64).item() == pytest.approx(0.99, rel=1e-5)
    assert ito.solve(ito.SDE(lambda t, y: 1.0, lambda t, y: 0.0, 0.0, t0=1.7e9), 4, 1, T=1.7e9 + 1).item() == 1


def test_the_end_of_a_float32_schedule_can_be_asked_for():
    falling = ito.SDE(lambda t, y: 1.0, lambda t, y: 0.0, 1.0, t0=1.0)
    assert ito.solve(falling, paths=1, times=torch.linspace(1, 1e-3, 5), at=[1e-3]).item() == pytest.approx(1e-3, 1e-3)


def test_a_tolerance_meets_a_rare_row_of_args():
    sde = ito.SDE(lambda t, y, k: k, lambda t, y, k: 0.1, 0.0, args=5000.0 * (torch.arange(10_000) == 77))
    assert holds(0.5, ito.expectation(sde, lambda y: y, n=1, tolerance=0.3, backend="torch"))


@pytest.mark.filterwarnings("error")
def test_a_state_that_stays_at_zero_has_not_blown_up():
    counter = ito.SDE(lambda t, y: 0.0, lambda t, y: 0.0, 0.0, jumps=ito.Jumps(2.0, lambda t, y, z: 1.0))
    assert mean_is(ito.solve(counter, 4, backend="torch") == 0, math.exp(-2))


def test_a_row_for_each_path_in_a_closure_points_to_args():
    rates = torch.linspace(0.5, 2, 8)[:, None]
    with pytest.raises(ito.InputError, match="as args="):
        ito.solve(ito.SDE(lambda t, y: -rates * y, lambda t, y: 0 * y, torch.ones(8, 1)), n=4)
