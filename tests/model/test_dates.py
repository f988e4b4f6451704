"""payoffs.At."""

import math

import pytest
import torch

import ito_noise as ito
from ito_noise import payoffs
from ito_noise.analysis.samples import sampling
from ito_noise.paths.philox import Paths
from tests.common import F64, agree, within

GBM = ito.SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100.0)
SPRING = ito.SDE(lambda t, y: y.flip(-1) * torch.tensor([1, -1]), lambda t, y: 0.1 + 0 * y, torch.tensor([1.0, 0.0]))


def seen(times, **keywords):
    return payoffs.OfPath(lambda y, values: values, payoffs.At(times, **keywords))


@pytest.mark.parametrize("times", [[0.25, 1.0], [0.9, 0, 0.123, 0.9, 1], [0.5]])
@pytest.mark.parametrize("n", [4, 600])
def test_it_is_what_solve_gives(times, n, backend):
    keywords = {"n": n, "paths": 70, "backend": backend, **F64}
    found = ito.expectation(SPRING, seen(times, component=1), **keywords).value
    agree(torch.as_tensor(found, **F64).flatten(), ito.solve(SPRING, at=times, **keywords)[:, 1].mean(0))


def test_an_integral_on_dates(backend):
    found = ito.expectation(lambda t, w: w, seen([0, 0.5, 1]), n=8, paths=50, backend=backend, **F64).value
    agree(found, ito.running_integral(lambda t, w: w, n=8, paths=50, **F64)[:, ::4].mean(0))


def test_with_an_exact_step_the_dates_are_the_mesh():
    times = [0.1, 0.35, 0.4, 1.0]
    geometric = payoffs.OfPath(lambda s, values: values.log().mean(-1).exp(), payoffs.At(times))
    variance = 0.04 * sum(min(a, b) for a in times for b in times) / 16
    found = ito.expectation(GBM, geometric, tolerance=0.002)
    assert found.n == 4 and "exact" in found.method
    assert within(100 * math.exp(0.03 * sum(times) / 4 + variance / 2), found.value, found.low, found.high)


def test_every_level_has_the_dates():
    quadratic = ito.SDE(lambda t, y: -y * y, lambda t, y: 0.0, 1.0)
    found = ito.expectation(quadratic, seen([0.123, 0.77]), tolerance=1e-4, **F64)
    assert ((found.value - 1 / torch.tensor([1.123, 1.77])).abs() < 1e-4).all()
    curve = ito.weak_error(GBM, seen([0.3]), n=[2, 4], refine=64, paths=64, **F64)
    assert curve.error[0] > 0 and curve.n == [2, 4]


def test_dates_that_miss_a_node_by_rounding_are_that_node():
    rounded = [*torch.linspace(0, 0.7, 8).tolist(), 0.1 * 3, 0.7 + 1e-9]
    keywords = {"n": 7, "T": 0.7, "paths": 16, **F64}
    found = ito.expectation(GBM, seen(rounded), **keywords).value
    agree(found, ito.solve(GBM, at="all", **keywords).mean(0)[[*range(8), 3, 7]])


def test_gradients_and_rows_of_strikes(backend):
    s0, rate = (torch.tensor(x, requires_grad=True, **F64) for x in (100.0, 0.0))
    sde = ito.SDE(lambda t, s: rate * s, lambda t, s: 0.0, s0)
    strikes = torch.tensor([90.0, 200.0], **F64)
    asian = payoffs.OfPath(lambda s, values: torch.relu(values.mean(-1) - strikes), payoffs.At([0, 0.5, 1]))
    value = ito.expectation(sde, asian, n=2, paths=4, backend=backend, **F64).value
    assert value.tolist() == [10, 0]
    assert [float(x) for x in torch.autograd.grad(value[0], (s0, rate))] == pytest.approx([1, 50])


def test_a_batch_holds_a_bounded_number_of_values():
    paths = Paths(0, 0, 10**7, torch.float32, torch.device("cpu"))
    assert all(sampling.batch_size(paths, dates) * dates <= 2**22 for dates in (1, 64, 65, 5000, 30_000))


@pytest.mark.parametrize(
    ("times", "words"), [(0.5, "list of times"), ([], "no times"), ([-1], "at least t0 = 0"), ([1.5], "beyond T")]
)
def test_bad_dates(times, words):
    with pytest.raises(ito.InputError, match=words):
        ito.expectation(GBM, seen(times), n=4)


def test_in_triton(triton):
    keywords = {"n": 5, "paths": 30, **F64}
    payoff = seen([0, 0.5, 0.2, 0.5])
    agree(ito.expectation(GBM, payoff, **keywords, **triton).value, ito.expectation(GBM, payoff, **keywords).value)
