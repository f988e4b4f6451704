"""Jumps, against the laws of compound Poisson processes and Merton's series."""

import math
from dataclasses import replace

import pytest
import torch

import ito_noise as ito
from ito_noise import noise, payoffs, sde
from tests.common import F64, agree, mean_is, within


def still(y0, jumps, **keywords):
    return ito.SDE(lambda t, y: 0 * y, lambda t, y: 0 * y, y0, jumps=jumps, **keywords)


def holds(truth, found):
    return within(truth, found.value, found.low, found.high)


COUNT = ito.Jumps(3.0, lambda t, y, z: 1.0)
SELF_EXCITING = ito.SDE(
    lambda t, y: 2 * (1 - y), lambda t, y: 0.0, 1.0, jumps=ito.Jumps(lambda t, y: y, lambda t, y, z: 0.8, bound=40)
)
MIXED = ito.SDE(
    lambda t, x, v: (v, -x),
    lambda t, x, v: (0.1, 0.3),
    (0.5, 0.0),
    jumps=[
        ito.Jumps(4.0, lambda t, x, v, z: (t * z, -v)),
        ito.Jumps(lambda t, x, v: 1 + torch.sin(x + t), lambda t, x, v, z: (0, z), bound=2),
    ],
    walls=[ito.Walls(low=-1), ito.Walls(high=0.5, kind="reflecting", component=1)],
)


def test_any_number_fall_within_one_step(backend):
    counts = ito.solve(still(0.0, ito.Jumps(30.0, lambda t, y, z: 1.0)), n=1, paths=20_000, backend=backend)
    assert mean_is(counts, 30) and mean_is((counts - 30) ** 2, 30) and mean_is((counts - 30) ** 3, 30)


def test_times_and_marks_belong_to_the_seed(backend):
    marked = still(0.0, [ito.Jumps(3.0, lambda t, y, z: t + z), ito.Jumps(2.0, lambda t, y, z: 0.5 * y)])
    whole = ito.solve(marked, n=1, paths=100, **F64)
    agree(ito.solve(marked, n=300, paths=100, backend=backend, **F64), whole)
    agree(ito.solve(marked, times=[0, 0.01, 0.7, 1], paths=9, first_path=91, backend=backend, **F64), whole[91:])
    agree(ito.solve(marked, n=5, paths=100, backend=backend), whole, torch.float32)


def test_the_wiener_path_stays():
    plain = ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, 0.0)
    with_jumps, alone = (ito.solve(x, n=8, paths=50, **F64) for x in (replace(plain, jumps=COUNT), still(0.0, COUNT)))
    agree(with_jumps - alone, ito.solve(plain, n=8, paths=50, **F64))


MEASURED = {"noise_x": noise.Gaussian(0.1) + noise.Alternating(0.1), "noise_w": noise.Relative(0.1)}
ROUNDED = {
    "noise_x": noise.Rounding("float8_e4m3fn"),
    "noise_sum": noise.Kahan(noise.Rounding("float16", mode="stochastic")),
}


@pytest.mark.parametrize(
    ("noises", "dtype"), [({}, torch.float32), (MEASURED, torch.float64), (ROUNDED, torch.float64)]
)
def test_back_ends_agree(noises, dtype):
    found = [ito.solve(MIXED, 9, 70, at="all", backend=x, dtype=dtype, **noises) for x in ("fused", "torch")]
    if dtype == torch.float32:  # a path may round to another side of a wall, or of a tie
        assert ((found[0] - found[1]).abs().amax((1, 2)) < 1e-3).sum() > 60
    else:
        agree(*found)


def test_in_triton(triton):
    payoff = payoffs.OfPath(
        lambda x, v, when, top, seen: torch.stack([x, v, when.clamp(max=2), top, seen[..., 0]], -1),
        payoffs.FirstPassage(high=0.8),
        payoffs.Maximum(),
        payoffs.At([0.5]),
    )
    found = (ito.expectation(MIXED, payoff, 4, 30, **each, **F64).value for each in (triton, {"backend": "torch"}))
    agree(*found)


def test_noise_acts_on_the_change(backend):
    found = ito.solve(still(0.0, COUNT), n=4, paths=30, noise_x=noise.Relative(0.5), backend=backend)
    agree(found, 1.5 * ito.solve(still(0.0, COUNT), n=4, paths=30))


@pytest.mark.parametrize(
    "change", [lambda t, y, z: y * z, lambda t, y, z: torch.stack([y[..., 0] * z, y[..., 1] * z], -1)]
)
def test_a_tensor_as_the_state(change, backend):
    parts = ito.SDE(
        lambda t, a, b: (0, 0),
        lambda t, a, b: (0, 0),
        (1.0, 2.0),
        jumps=ito.Jumps(2.0, lambda t, a, b, z: (a * z, b * z)),
    )
    found = ito.solve(still(torch.tensor([1.0, 2.0]), ito.Jumps(2.0, change)), 3, 20, backend=backend)
    agree(found, ito.solve(parts, 3, 20))


def merton_call(T):
    """Black and Scholes's price given the number of jumps, not discounted."""
    total, drift = 0.0, 0.05 - 0.1 * math.expm1(-0.9 + 0.45**2 / 2) - 0.15**2 / 2
    for k in range(20):
        mean, spread = drift * T - 0.9 * k, math.sqrt(0.15**2 * T + k * 0.45**2)
        above, beyond = (0.5 * math.erfc(-(mean / spread + x) / 2**0.5) for x in (0, spread))
        total += (
            math.exp(-0.1 * T) * (0.1 * T) ** k / math.factorial(k) * (math.exp(mean + spread**2 / 2) * beyond - above)
        )
    return 100 * total


def test_jumps_that_commute_leave_the_step_exact():
    found = ito.expectation(sde.merton(), payoffs.Call(100.0), T=2, tolerance=0.02)
    assert found.n == 1 and holds(merton_call(2), found)


def test_those_that_do_not_commute_take_levels():
    growing = ito.SDE(lambda t, y: y, lambda t, y: 0.2 * y, 1.0, jumps=COUNT)
    found = ito.expectation(growing, lambda y: y, tolerance=0.03)
    assert found.n > 1 and holds(math.e + 3 * (math.e - 1), found)


def test_a_jump_may_leave_the_form_that_the_step_fits():
    falls = ito.Jumps(2.0, lambda t, v, z: -1.0)
    root = ito.SDE(lambda t, v: 0.1 - v, lambda t, v: 0.3 * v.relu().sqrt(), 0.1, jumps=falls)
    assert holds(0.1 - 2 * (1 - math.exp(-1)), ito.expectation(root, lambda v: v, tolerance=0.01))


def test_a_rate_that_depends_on_the_state():
    limit = 2 / 1.2  # m′ = 2 (1 − m) + 0.8 m
    assert holds(limit + (1 - limit) * math.exp(-1.2), ito.expectation(SELF_EXCITING, lambda y: y, tolerance=0.01))
    timed = still(0.0, ito.Jumps(lambda t, y: 6 * t * t, lambda t, y, z: 1.0, bound=6))
    assert mean_is(ito.solve(timed, n=1, paths=20_000), 2)


def test_exceeding_the_bound_is_an_error(backend):
    with pytest.raises(ito.InputError, match="exceeded its bound"):
        ito.solve(still(1.0, ito.Jumps(lambda t, y: y, lambda t, y, z: 1.0, bound=2)), n=4, paths=200, backend=backend)


def test_statistics_see_the_jumps(backend):
    seen = payoffs.OfPath(
        lambda y, mean, top, when: torch.stack([mean, top - y + when.clamp(max=0), when.clamp(max=1)], -1) + y[:, None],
        payoffs.Average(),
        payoffs.Maximum(),
        payoffs.FirstPassage(high=0.5),
    )
    found = ito.expectation(still(0.0, COUNT), seen, n=2, paths=20_000, backend=backend)
    truths = (3 + 1.5, 3, 3 + (1 - math.exp(-3)) / 3)
    assert all(within(*each) for each in zip(truths, found.value, found.low, found.high, strict=True))


def test_a_rare_jump_is_waited_for_or_warned_of():
    def rare(rate):
        return ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, 0.0, jumps=ito.Jumps(rate, lambda t, y, z: 1e3))

    assert holds(0.1, ito.expectation(rare(1e-4), lambda y: y, tolerance=0.02))
    for keywords in ({"n": 1}, {"tolerance": 0.1, "budget": 1e6}):
        with pytest.warns(ito.ResultWarning, match="rarest jumps"):
            ito.expectation(rare(1e-7), lambda y: y, **keywords)


def test_ruin():
    claims = ito.Jumps(1.0, lambda t, y, z: torch.special.ndtr(z).log())  # exponential
    surplus = ito.SDE(lambda t, y: 2.0, lambda t, y: 0.0, 1.0, jumps=claims, walls=ito.Walls(low=0))
    assert holds(0.5 * math.exp(-0.5), ito.expectation(surplus, lambda y: y <= 0, T=40, tolerance=0.01))


def test_eulers_strong_order_is_a_half():
    jumping = ito.SDE(lambda t, y: 0.1 * y, lambda t, y: 0.5 * y, 1.0, jumps=ito.Jumps(2.0, lambda t, y, z: 0.3 * z))
    assert ito.strong_error(jumping, [16, 64, 256], 4096, refine=32).order.value == pytest.approx(0.5, abs=0.06)


def test_gradients(backend):
    rate, size = (torch.tensor(x, requires_grad=True, **F64) for x in (3.0, 2.0))
    ends = ito.solve(still(0.0, ito.Jumps(3.0, lambda t, y, z: size)), 2, 50, backend=backend, **F64)
    agree(torch.autograd.grad(ends.sum(), size)[0], ends.sum() / 2)
    for given in (ito.Jumps(rate, COUNT.change), ito.Jumps(lambda t, y: rate * t, COUNT.change, bound=4)):
        with pytest.warns(ito.ResultWarning, match="sensitivity"):
            ends = ito.solve(still(0.0, given), 2, 50, backend=backend)
        with pytest.raises(ito.InputError, match="no derivative in the rate"):
            ends.sum().backward()


def test_the_sensitivity_to_a_rate():
    rate = torch.tensor(3.0, requires_grad=True)
    assert holds(7, ito.sensitivity(still(0.0, ito.Jumps(rate, COUNT.change)), torch.square, rate, rtol=0.02))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ito.Jumps(-1, COUNT.change), "at least 0"),
        (lambda: ito.Jumps(lambda t, y: y, COUNT.change), "needs bound="),
        (lambda: ito.Jumps(1, 0.5), "change must be a function"),
        (lambda: ito.Jumps(1, lambda t, y: 1), r"must take \(t, y, z\)"),
        (lambda: ito.Jumps(1, lambda t, y, z: (y, z)), "must return 1 value"),
        (lambda: ito.Jumps(1, lambda t, y, z: torch.randn_like(y)), "not elementwise"),
        (lambda: ito.Jumps(1e7, COUNT.change), "at most"),
        (lambda: 3.0, "ito_noise.Jumps"),
    ],
)
def test_bad_jumps(build, words):
    with pytest.raises(ito.InputError, match=words):
        ito.solve(still(0.0, build()), n=2)
