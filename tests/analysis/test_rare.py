"""Relative tolerances, the change of measure and smoothed payoffs, against closed forms."""

import cmath
import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import chi2, norm, poisson

import ito_noise as ito
from ito_noise import drivers, noise, payoffs
from tests.common import F64, agree, within

GBM = ito.SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100.0)
WIENER = ito.SDE(lambda t, y: 0, lambda t, y: 1, 0.0)
PLANE = ito.SDE(lambda t, x, y: (0, 0), lambda t, x, y: (1, 1), (0.0, 0.0))
pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def call(strike, sigma=0.2, T=1):
    d = (math.log(100 / strike) + (0.05 + sigma**2 / 2) * T) / (sigma * T**0.5)
    return 100 * math.exp(0.05 * T) * norm.cdf(d) - strike * norm.cdf(d - sigma * T**0.5)


def inside(a, b):
    """The chance that W stays in (−a, b) until 1."""
    w = a + b
    return sum(
        4 / (k * math.pi) * math.sin(k * math.pi * a / w) * math.exp(-((k * math.pi / w) ** 2) / 2)
        for k in range(1, 40, 2)
    )


def of_extremes(function):
    return payoffs.OfPath(function, payoffs.Minimum(), payoffs.Maximum())


def sampled_call(strike, T=1.0):
    """Read on a date, it is not integrated out."""
    return payoffs.OfPath(lambda s, seen: (seen[..., 0] - strike).relu(), payoffs.At([T]))


def crash(periods, level):
    """The returns of the periods are independent normals."""
    worst = lambda s, seen: (seen[..., 1:] / seen[..., :-1]).amin(-1) < level
    one = norm.cdf((math.log(level) - 0.03 / periods) / (0.2 / periods**0.5))
    return GBM, payoffs.OfPath(worst, payoffs.At([i / periods for i in range(periods + 1)])), periods * one


def ball(size):
    return ito.SDE(lambda t, y: 0 * y, lambda t, y: torch.ones_like(y), torch.zeros(size))


RARE = {
    "some quarter crashes": crash(4, 0.6),
    "some month crashes": crash(12, 0.74),
    "any of six components": (ball(6), lambda y: y.abs().amax(-1) > 5.5, 12 * norm.sf(5.5)),
    "far in any direction": (ball(6), lambda y: y.square().sum(-1) > 45, chi2.sf(45, 6)),
    "a narrow window": (WIENER, lambda y: (y * y > 36) & (y * y < 37), 2 * (norm.sf(6) - norm.sf(37**0.5))),
    "far call": (GBM, payoffs.Call(250.0), call(250)),
    "far call, sampled": (GBM, sampled_call(250.0), call(250)),
    "far put": (GBM, payoffs.Put(35.0), call(35) - 100 * math.exp(0.05) + 35),
    "two sides": (WIENER, lambda y: (y.abs() > 5.5) * 1.0, 2 * norm.sf(5.5)),
    "unequal sides": (WIENER, lambda y: (y * y - 0.2 * y > 30) * 1.0, norm.sf(5.578138) + norm.sf(5.378138)),
    "either component": (PLANE, lambda x, y: ((x > 5) | (y < -5)) * 1.0, 2 * norm.sf(5)),
    "both components": (PLANE, lambda x, y: ((x > 4) & (y < -4)) * 1.0, norm.sf(4) ** 2),
    "far from the origin": (PLANE, lambda x, y: (x * x + y * y > 36) * 1.0, math.exp(-18)),
    "maximum": (WIENER, payoffs.OfPath(lambda y, top: (top > 6) * 1.0, payoffs.Maximum()), 2 * norm.sf(6)),
    "average": (WIENER, payoffs.OfPath(lambda y, m: (m > 3) * 1.0, payoffs.Average()), norm.sf(3 * 3**0.5)),
    "integrand": (lambda t, w: 1 + t, lambda y: (y > 8) * 1.0, norm.sf(8 / (7 / 3) ** 0.5)),
}


@pytest.mark.parametrize("name", RARE)
def test_rare_events(name):
    f, payoff, truth = RARE[name]
    found = ito.expectation(f, payoff, rtol=0.03)
    assert within(truth, found.value, found.low, found.high) and found.high - found.value <= 0.03 * found.value


def test_a_faint_route_is_kept():
    found = ito.expectation(WIENER, lambda y: (y * y + y > 30) * 1.0, rtol=1e-3)
    assert within(norm.sf(5) + norm.sf(6), found.value, found.low, found.high)


def test_more_routes_than_the_pilot_can_follow_are_warned_of(monkeypatch):
    monkeypatch.setattr("ito_noise.analysis.rare.pilot._SEEDS", 1)
    with pytest.warns(ito.ResultWarning) as seen:
        ito.expectation(*crash(12, 0.74)[:2], rtol=0.1, budget=1e7)
    assert any("more ways than" in str(each.message) for each in seen)


def test_a_heavy_tail():
    wild = ito.SDE(lambda t, s: 0.05 * s, lambda t, s: 0.6 * s, 100.0)
    found = ito.expectation(wild, sampled_call(100.0, 30.0), T=30, rtol=1e-3)
    assert within(call(100, 0.6, 30), found.value, found.low, found.high) and "change of measure" in found.method


@pytest.mark.parametrize("sigma", [0.6, 2.3, 3.0])
def test_an_end_that_is_too_small_for_float32_keeps_its_mean(sigma):
    wild = ito.SDE(lambda t, s: 0.05 * s, lambda t, s: sigma * s, 100.0)
    assert ito.expectation(wild, payoffs.Call(100.0), T=30, rtol=1e-4).value == pytest.approx(
        call(100, sigma, 30), 1e-5
    )


def test_straight_pieces_of_a_normal_leave_nothing_random():
    found = ito.expectation(WIENER, torch.abs, rtol=1e-4)
    assert found.value == pytest.approx((2 / math.pi) ** 0.5) and found.paths == 2048


def test_a_hill_that_may_be_crossed_at_any_time():
    """The truth is from Kolmogorov's backward equation on a grid."""
    well = ito.SDE(lambda t, y: y - y**3, lambda t, y: 0.22, -1.0)
    found = ito.expectation(well, payoffs.OfPath(lambda y, top: (top >= 0.5) * 1.0, payoffs.Maximum()), T=4, rtol=0.1)
    assert within(3.0433e-6, found.value, found.low, found.high)


def test_rows_gradients_and_noise_under_a_change_of_measure(backend):
    strikes = [100.0, 180.0, 260.0]
    row = ito.expectation(GBM, payoffs.Call(strikes), rtol=0.01, backend=backend)
    assert all(within(call(k), *each) for k, *each in zip(strikes, row.value, row.low, row.high, strict=True))
    strike = torch.tensor(250.0, requires_grad=True)
    ito.expectation(GBM, sampled_call(strike), rtol=0.003, backend=backend).value.backward()
    assert float(strike.grad) == pytest.approx(call(250.5) - call(249.5), rel=0.02)
    noisy = ito.expectation(
        WIENER, lambda y: (y > 6) * 1.0, n=4, rtol=0.02, noise_w=noise.Relative(0.1), backend=backend
    )
    assert within(norm.sf(6 / 1.1), noisy.value, noisy.low, noisy.high)


def test_a_mild_problem_keeps_its_measure():
    assert "measure" not in ito.expectation(GBM, sampled_call(100.0), rtol=1e-3).method
    assert "measure" not in ito.expectation(GBM, payoffs.Call([60.0, 100.0, 170.0]), tolerance=0.01).method
    wide = ito.SDE(lambda t, s: 0.02 * s, lambda t, s: 0.4 * s, 100.0)
    asian = payoffs.OfPath(lambda s, x: (x.mean(-1) - 110).relu(), payoffs.At([i / 4 for i in range(1, 9)]))
    assert "measure" not in ito.expectation(wide, asian, T=2, rtol=2e-4).method


def test_what_no_shift_reaches_draws_a_warning():
    f = ito.Integrand(lambda t, w, count: (count > 11) * 1.0, drivers=[drivers.Poisson(1.0)])
    with pytest.warns(ito.ResultWarning):
        found = ito.expectation(f, torch.square, rtol=0.1, budget=1e8)
    assert found.high > poisson.sf(11, 1)


def test_a_value_of_zero():
    with pytest.warns(ito.ResultWarning, match="cannot be told from zero"):
        ito.expectation(lambda t, w: w.sin(), lambda y: y, rtol=0.01, budget=1e7)
    found = ito.expectation(lambda t, w: w.sin(), lambda y: y, rtol=0.01, tolerance=0.01)
    assert found.low < 0 < found.high < 0.02


@pytest.mark.parametrize("n", [None, 1, 3])
def test_two_barriers_by_their_chance_of_survival(n, backend):
    payoff = of_extremes(lambda y, low, top: (low > -0.8) * (top < 1.1) * 1.0)
    found = ito.expectation(WIENER, payoff, n, tolerance=3e-4, backend=backend)
    assert within(inside(0.8, 1.1), found.value, found.low, found.high) and "survival" in found.method


def test_the_extremes_of_one_step_are_tied(backend):
    """E (max − min)² = 4 log 2 (Feller, 1951)."""
    found = ito.expectation(WIENER, of_extremes(lambda y, low, top: (top - low) ** 2), 1, 2**18, backend=backend)
    assert within(4 * math.log(2), found.value, found.low, found.high)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: (s > 110) * 1.0,
        lambda s: 1 - (s <= 110).double(),
        lambda s: torch.where((s / 110).log() > 0, 1.0, 0.0),
        lambda s: ((s - 110).sign() + 1) / 2,
    ],
)
def test_spellings_of_a_digital(payoff):
    found = ito.expectation(GBM, payoff, tolerance=2e-4)
    assert within(norm.sf((math.log(1.1) - 0.03) / 0.2), found.value, found.low, found.high)


HESTON = {"r": 0.0, "v0": 0.09, "kappa": 2.0, "theta": 0.09, "xi": 1.0, "rho": -0.3}


def heston_call(strike):
    """Lewis's Fourier integral (2001), for a start of 100 and T = 1."""
    _, v0, kappa, theta, xi, rho = HESTON.values()

    def term(u):
        b = kappa - rho * xi * (0.5 + 1j * u)
        d = cmath.sqrt(b * b + xi * xi * (u * u + 0.25))
        g, e = (b - d) / (b + d), cmath.exp(-d)
        power = kappa * theta * (b - d - 2 * cmath.log((1 - g * e) / (1 - g))) + v0 * (b - d) * (1 - e) / (1 - g * e)
        return cmath.exp(power / xi**2 + 1j * u * math.log(100 / strike)).real / (u * u + 0.25)

    return 100 - math.sqrt(100 * strike) / math.pi * quad(term, 0, 200, limit=200)[0]


@pytest.mark.parametrize(
    ("payoff", "calls", "integrated"),
    [
        (payoffs.Call(100.0), {100: 1}, True),
        (lambda s, v: (s - 100).abs(), {100: 2}, True),
        (lambda s, v: (s - 90).relu() - 2 * (s - 100).relu() + (s - 110).relu(), {90: 1, 100: -2, 110: 1}, True),
        (lambda s, v: (s - 100).clamp(0, 20), {100: 1, 120: -1}, False),
    ],
)
def test_a_payoff_of_straight_pieces_beside_a_random_variance(payoff, calls, integrated):
    found = ito.expectation(ito.sde.heston(**HESTON), payoff, tolerance=0.02)
    assert within(sum(x * heston_call(k) for k, x in calls.items()), found.value, found.low, found.high)
    assert "integrated out" in found.method or not integrated


def test_straight_pieces_of_a_normal_beside_a_random_variance():
    """With a variance that is not random after all, the end is normal."""
    sde = ito.SDE(lambda t, x, v: (0, 1 - v), lambda t, x, v: (v.relu().sqrt(), 1e-4 * v.relu().sqrt()), (0.0, 1.0))
    found = ito.expectation(sde, lambda x, v: (x - 0.5).relu() - (x - 1).relu(), tolerance=1e-4)
    truth = sum(sign * (norm.pdf(k) - k * norm.sf(k)) for sign, k in ((1, 0.5), (-1, 1)))
    assert found.value == pytest.approx(truth, abs=1e-5) and "integrated out" in found.method


def test_a_curved_piece_is_not_taken_for_a_straight_one():
    squared = ito.expectation(ito.sde.heston(**HESTON), lambda s, v: (100 - s).relu() ** 2, tolerance=2)
    truth = 2 * quad(lambda k: heston_call(k) - 100 + k, 1, 100)[0]
    assert within(truth, squared.value, squared.low, squared.high)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_survival_and_ties_in_triton(triton):
    for function in (lambda y, low, top: (low > -0.8) * (top < 1.1) * y, lambda y, low, top: top - low):
        a = torch.tensor(1.0, requires_grad=True, **F64)
        sde = ito.SDE(lambda t, y: -y, lambda t, y, a=a: a, 0.0)
        found = [
            ito.sensitivity(sde, of_extremes(function), a, n=2, paths=64, **how, **F64).value
            for how in (triton, {"backend": "torch"})
        ]
        agree(*torch.tensor(found).float())


def test_a_far_digital_on_eulers_steps_gets_importance_sampling():
    """Only the last step's noise is integrated out, so the paths still differ, and few of them carry the mean."""
    equation = ito.SDE(lambda t, y: 0.5 * (y * y + 1).sqrt().clamp(max=1), lambda t, y: 1.0, 0.0)  # its drift is 1/2
    answer = ito.expectation(equation, lambda y: y > 5.5, rtol=0.05, budget=2e8)
    assert "Euler" in answer.method and "change of measure" in answer.method
    assert within(norm.sf(5), answer.value, answer.low, answer.high)


def test_a_far_digital_of_one_exact_step_has_no_tail_left_to_miss():
    answer = ito.expectation(ito.SDE(lambda t, y: -y, lambda t, y: 1.0, 0.0), lambda y: y > 3.5, rtol=0.05)
    assert answer.value == pytest.approx(norm.sf(3.5 / math.sqrt(-math.expm1(-2) / 2)), rel=1e-3)
    assert answer.high - answer.low < 1e-3 * answer.value
