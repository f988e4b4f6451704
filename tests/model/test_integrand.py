import math

import pytest
import torch

import ito_noise as ito
from ito_noise import drivers, noise
from tests.common import F64, PROBLEMS, agree, mean_is, within

PEAK = ito.Integrand(lambda t, w, top: top, state=0.0, update=lambda s, top: torch.maximum(top, s.w + s.dw))


def correlated(function, rho=0.6):
    return ito.Integrand(function, correlation=[[1, rho], [rho, 1]])


def peak_isometry(n):
    """Σ E M_i² / n for the maximum of a Gaussian walk, by Spitzer's identity."""
    means = [1 / math.sqrt(2 * math.pi * k * n) for k in range(1, n)]
    squares = [i / (2 * n) + sum(means[j] * means[k] for j in range(i) for k in range(i - j - 1)) for i in range(n)]
    return sum(squares) / n


def test_a_running_maximum_meets_the_isometry(backend):
    integrals = ito.integrate(PEAK, 32, 200_000, backend=backend)
    assert mean_is(integrals, 0) and mean_is(integrals**2, peak_isometry(32))


def test_states_see_the_past_alone(backend):
    dw = ito.brownian_increments(1100, 600, **F64)
    w = dw.cumsum(-1) - dw
    average = ito.Integrand(
        lambda t, w, top, area: top + area,
        state=(0.0, 0.0),
        update=lambda s, top, area: (torch.maximum(top, s.w + s.dw), area + s.w * s.dt),
    )
    truth = ito.riemann_maruyama(w.cummax(-1).values + (w.cumsum(-1) - w) / 600, dw=dw)
    agree(ito.integrate(average, 600, 1100, backend=backend, **F64), truth)


def test_an_euler_stepped_variance_has_its_error_curve():
    def update(s, v):
        return v + 2 * (0.5 - v) * s.dt + 0.3 * v.relu().sqrt() * s.increments[0]

    heston = ito.Integrand(lambda t, w, w2, v: v.relu().sqrt(), drivers=[drivers.Wiener()], state=0.5, update=update)
    assert mean_is(ito.integrate(heston, 64, 50_000, backend="fused") ** 2, 0.5)
    curves = [ito.strong_error(heston, [16, 64], 2048, refine=16, backend=each) for each in ("fused", "torch")]
    assert curves[0].error == pytest.approx(curves[1].error, rel=1e-3)
    assert curves[0].order.value == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("rho", [0.6, -1])
def test_correlated_drivers_have_their_covariance(rho, backend):
    first, second = (
        ito.integrate(correlated(f, rho), 8, 100_000, T=2, backend=backend)
        for f in (lambda t, a, b: (1, 0), lambda t, a, b: (0, 1))
    )
    assert mean_is(first * second, 2 * rho) and mean_is(second**2, 2)


def test_the_product_rule_for_correlated_drivers(backend):
    f = ito.Integrand(lambda t, a, b: (b, a), correlation=[[1, 0.6], [0.6, 1]], exact=lambda T, a, b: a * b - 0.6 * T)
    curve = ito.strong_error(f, 16, 2**14, backend=backend)
    assert within(math.sqrt((1 + 0.6**2) / 16), curve.error[0], curve.low[0], curve.high[0])


@pytest.mark.parametrize("keywords", [{}, {"noise_w": noise.Gaussian(0.1)}, {"noise_sum": noise.Rounding("float16")}])
def test_the_running_integral_ends_in_the_integral(keywords, backend):
    running = ito.running_integral(PROBLEMS["put"], 600, 1100, backend=backend, **keywords, **F64)
    agree(running[:, -1], ito.integrate(PROBLEMS["put"], 600, 1100, backend=backend, **keywords, **F64))
    assert running.shape == (1100, 601) and not running[:, 0].any()


def test_the_running_integral_at_every_node(backend):
    dw = ito.brownian_increments(1100, 600, **F64)
    truth = (dw.cumsum(-1) ** 2 - (dw**2).cumsum(-1)) / 2
    agree(ito.running_integral(PROBLEMS["wiener"], 600, 1100, backend=backend, **F64)[:, 1:], truth)
