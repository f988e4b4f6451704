"""Walls and first passages, against the laws of Brownian motion."""

import math
from dataclasses import replace

import pytest
import torch

import ito_noise as ito
from ito_noise import payoffs
from tests.common import F64, agree, mean_is, within

BROWNIAN = ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, 0.0)
PULLED = ito.SDE(lambda t, y: -y - 0.5, lambda t, y: 1.0, 0.0)


def holds(truth, found):
    return within(truth, found.value, found.low, found.high)


def values(f, function, *statistics, **keywords):
    """On each path."""
    kept = []
    ito.expectation(f, payoffs.OfPath(lambda *x: (kept.append(x), function(*x))[1], *statistics), **keywords)
    return kept[-1]


@pytest.mark.parametrize("f", [BROWNIAN, lambda t, w: 1.0], ids=["equation", "integrand"])
@pytest.mark.parametrize("n", [1, 7])
def test_the_law_of_the_passage_time(f, n, backend):
    _, when = values(f, lambda y, when: y, payoffs.FirstPassage(high=0.5), n=n, paths=40_000, backend=backend)
    assert all(mean_is(when <= t, math.erfc(0.5 / math.sqrt(2 * t))) for t in (0.05, 0.2, 0.5, 1))
    assert ((when <= 1) | when.isinf()).all()


@pytest.mark.parametrize("n", [3, 40])
def test_passages_walls_and_extremes_agree_on_each_path(n, backend):
    keywords = {"n": n, "paths": 2000, "backend": backend, **F64}
    statistics = payoffs.FirstPassage(-0.8, 0.6), payoffs.Minimum(), payoffs.Maximum()
    free, when, low, top = values(PULLED, lambda y, *others: y, *statistics, **keywords)
    assert (when.isfinite() == ((low <= -0.8) | (top >= 0.6))).all()
    walled = replace(PULLED, walls=ito.Walls(-0.8, 0.6))
    y, stop, low, top = values(walled, lambda y, *others: y, *statistics, **keywords)
    agree(stop, when)
    agree(ito.solve(walled, **keywords), y)
    assert (when.isfinite() == ((y == -0.8) | (y == 0.6))).all() and (y == free)[when.isinf()].all()
    assert ((low == -0.8) == (y == -0.8)).all() and ((top == 0.6) == (y == 0.6)).all()


def test_a_start_on_a_wall(backend):
    assert not ito.solve(replace(BROWNIAN, walls=ito.Walls(0)), 4, backend=backend).any()
    assert not values(BROWNIAN, lambda y, when: y, payoffs.FirstPassage(low=1), n=4, backend=backend)[1].any()


def test_reflected_brownian_motion_in_one_step(backend):
    ends = ito.solve(replace(BROWNIAN, walls=ito.Walls(0, kind="reflecting")), 1, 40_000, backend=backend)
    assert ends.min() >= 0 and mean_is(ends, math.sqrt(2 / math.pi)) and mean_is(ends**2, 1)


def test_between_two_reflecting_walls_it_becomes_uniform():
    box = replace(BROWNIAN, walls=ito.Walls(0, 1, "reflecting"))
    assert holds(1 / 3, ito.expectation(box, torch.square, T=3, tolerance=0.003))


def test_the_time_to_a_decision():
    decision = ito.SDE(lambda t, y: 0.5, lambda t, y: 1.0, 0.0, walls=ito.Walls(-1, 1))
    time = payoffs.OfPath(lambda y, when: when.clamp(max=12), payoffs.FirstPassage(-1, 1))
    assert holds(2 * math.tanh(0.5), ito.expectation(decision, time, T=12, tolerance=0.01))


def test_the_bias_falls_like_the_step():
    reflected = replace(PULLED, walls=ito.Walls(0, kind="reflecting"))
    bias = [ito.expectation(reflected, lambda y: y, n=n, T=2, tolerance=3e-4).value - 0.4155113 for n in (8, 32)]
    assert 3 < bias[0] / bias[1] < 6


def test_the_whole_state_stops(backend):
    """Martingales keep their means when they are stopped, and a clock tells when that was."""
    three = ito.SDE(
        lambda t, a, b, clock: (0, 0, 1),
        lambda t, a, b, clock: (1, 2, 0),
        (0.0, 0.0, 0.0),
        correlation=[[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]],
        walls=ito.Walls(high=0.3),
    )
    a, b, clock, when = values(
        three, lambda *x: x[0], payoffs.FirstPassage(high=0.3), n=4, paths=40_000, backend=backend
    )
    agree(clock, when.clamp(max=1))
    assert mean_is(a, 0) and mean_is(b, 0) and mean_is(a * a - clock, 0)


def test_paths_that_have_stopped_are_left_out_without_a_change(backend):
    walled, keywords = replace(PULLED, walls=ito.Walls(-1.2, 0.5)), {"n": 1500, "paths": 150, "T": 4, **F64}
    expected = ito.solve(walled, at="all", backend="fused", **keywords)
    assert 0 < (expected[:, 700] != expected[:, 701]).sum() < 50
    agree(ito.solve(walled, backend=backend, **keywords), expected[:, -1])
    mean = ito.expectation(walled, payoffs.OfPath(lambda y, mean: mean, payoffs.Average()), backend=backend, **keywords)
    assert mean.value == pytest.approx(float(torch.trapezoid(expected).mean()) / 1500)


def test_in_triton(triton):
    walled, keywords = replace(PULLED, walls=ito.Walls(-0.1, 0.1)), {"n": 260, "paths": 40, "T": 2, **F64}
    agree(ito.solve(walled, **keywords, **triton), ito.solve(walled, **keywords, backend="torch"))


def test_derivatives_across_a_wall():
    level = torch.tensor(1.0, requires_grad=True)
    walled, absorbed = replace(BROWNIAN, walls=ito.Walls(high=level)), lambda y: y * y
    with pytest.warns(ito.ResultWarning, match="sensitivity"):
        ito.expectation(walled, absorbed, n=4)
    reached = payoffs.OfPath(lambda y, when: when <= 1, payoffs.FirstPassage(high=level))
    assert holds(-math.sqrt(2 / math.pi) * math.exp(-0.5), ito.sensitivity(BROWNIAN, reached, level, rtol=0.02))
    start = torch.tensor(0.5, requires_grad=True)
    bouncing = replace(BROWNIAN, y0=start, walls=ito.Walls(0, kind="reflecting"))
    assert holds(math.erf(0.5 / 2**0.5), ito.sensitivity(bouncing, lambda y: y, start, rtol=0.02))


def test_a_rare_passage():
    reached = payoffs.OfPath(lambda y, when: when.isfinite(), payoffs.FirstPassage(high=6))
    assert holds(math.erfc(6 / 2**0.5), ito.expectation(BROWNIAN, reached, rtol=0.03))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ito.Walls(1, -1), "low = 1 above high = -1"),
        (lambda: payoffs.FirstPassage(1, -1), "above high"),
        (lambda: ito.Walls(), "needs a level"),
        (lambda: ito.Walls(low=0.5), "starts beyond a wall"),
        (lambda: ito.Walls(high=-0.5, kind="reflecting"), "starts beyond a wall"),
        (lambda: ito.Walls(0, kind="reflect"), "Did you mean 'reflecting'"),
        (lambda: ito.Walls(0, component=1), "which the state lacks"),
        (lambda: ito.Walls(math.nan), "finite number"),
    ],
)
def test_bad_walls(build, words):
    with pytest.raises(ito.InputError, match=words):
        ito.solve(replace(BROWNIAN, walls=build()), n=2)
