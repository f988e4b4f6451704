"""Error curves against true values, and the theorems of the paper."""

import math

import numpy as np
import pytest
import torch

import ito_noise as ito
from ito_noise import integrands, noise, payoffs
from ito_noise.analysis.curves import bounds
from ito_noise.analysis.curves.study import Study, measure
from ito_noise.model.noises import Noises
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import meshes
from tests.common import F64, PROBLEMS, TRUE, within

KINDS = {"absolute": noise.Absolute, "relative": noise.Relative, "relative_t2": noise.RelativeT2}
W = PROBLEMS["wiener"]


def meets(curve, truths):
    """The true error includes what the reference leaves out."""
    points = zip(truths, curve.error, curve.low, curve.high, strict=True)
    return all(within(truth, *(math.hypot(x, curve.reference_error) for x in point)) for truth, *point in points)


def measured(f, n, pairs, paths, refine, backend="auto"):
    settings = Settings.from_keywords(paths, 0, 0, None, None, backend)
    noises = [Noises.from_arguments(*pair, T=1, paths=settings.paths) for pair in pairs]
    return [
        each.curve for each in measure(Study.from_arguments(f, meshes(n, 1, None, 1), settings, refine=refine), noises)
    ]


@pytest.mark.parametrize("name", PROBLEMS)
def test_true_strong_errors(name, backend):
    rows = [row for row in TRUE["strong"] if row["problem"] == name]
    pairs = [[KINDS[row[f"noise_{side}"]](row[f"delta_{side}"]) for side in "xw"] for row in rows]
    curves = measured(PROBLEMS[name], TRUE["n"], pairs, 2**16 if name == "poisson_exp" else 2**14, 16, backend)
    for row, curve in zip(rows, curves, strict=True):
        assert meets(curve, row["error"]), (row, curve)
        assert not meets(curve, [1.4 * error for error in row["error"]])


def test_the_right_end_fails_the_same_test():
    dw = ito.brownian_increments(2**14, 64, **F64)
    w, truth = dw.cumsum(-1), TRUE["strong"][0]["error"][2]

    def passes(x):
        squares = (ito.riemann_maruyama(x, dw=dw) - (w[:, -1] ** 2 - 1) / 2) ** 2
        half = 1.96 * squares.std() / len(squares) ** 0.5
        return within(truth, *(float(squares.mean() + each) ** 0.5 for each in (0, -half, half)))

    assert passes(w - dw) and not passes(w)


def test_true_weak_values(backend):
    f, put = PROBLEMS["linear_sde"], payoffs.Put(2.0)
    for n, truth in zip(TRUE["n"], TRUE["weak_value"], strict=True):
        found = ito.expectation(f, put, n, 2**25 // max(n, 64), backend=backend)
        assert within(truth, found.value, found.low, found.high) and found.high - found.low < 0.04
    curve = ito.weak_error(f, put, [4, 16], 2**17, refine=32, backend=backend)
    for j in (0, 1):
        assert within(TRUE["weak_limit"] - TRUE["weak_value"][j], curve.error[j], curve.low[j], curve.high[j])


@pytest.mark.parametrize("name", PROBLEMS)
def test_order_one_half_also_under_vanishing_noise(name):
    pairs = [(None, None), (noise.Absolute(1, decay=0.5), noise.Relative(1, decay=0.5))]
    for curve in measured(PROBLEMS[name], [16, 64, 256, 1024], pairs, 8192, 32):
        assert curve.order.value == pytest.approx(0.5, abs=0.05) and set(curve.status) == {"fitted"}


@pytest.mark.parametrize("rho", [0.25, 0.5, 0.75, 1])
def test_the_order_is_the_holder_exponent(rho):
    curve = ito.strong_error(integrands.Weierstrass(rho), [16, 32, 64, 128, 256, 512], 1024, backend="fused")
    assert curve.order.value == pytest.approx(rho, abs=0.05)


def test_what_a_coarse_reference_leaves_out_is_estimated():
    unknown = lambda t, w: w  # its integral is not declared
    with pytest.warns(ito.ResultWarning, match="reference is itself off"):
        curve = ito.strong_error(unknown, [4, 16, 64], 2**14, refine=4)
    assert curve.reference_error == pytest.approx(512**-0.5, rel=0.15)
    with pytest.warns(ito.ResultWarning, match="refine = 1"):
        ito.strong_error(unknown, [4], refine=1)
    assert not ito.strong_error(unknown, [4, 16, 64]).notes


def test_any_list_of_n(backend):
    for f in (W, lambda t, w: w):
        curve = ito.strong_error(f, [77, 10, 30, 10], 4096, refine=20, T=2, backend=backend)
        assert curve.n == [10, 30, 77] and meets(curve, [2 / math.sqrt(2 * n) for n in curve.n])


@pytest.mark.parametrize("f", [W, lambda t, w: w], ids=["exact", "refined"])
def test_irregular_and_graded_meshes(f, backend):
    irregular = np.append(0, np.sort(np.random.default_rng(0).random(300))) * 3
    for keywords, times in (({"times": irregular}, irregular), ({"n": 20, "grading": 3}, (np.arange(21) / 20) ** 3)):
        curve = ito.strong_error(f, paths=8192, refine=16, backend=backend, **keywords)
        assert meets(curve, [math.sqrt((np.diff(times) ** 2).sum() / 2)])


def test_other_moments():
    n = 16  # the error is (χ²_n − n) / 2n, whose fourth central moment is 12 n (n + 4) / (2n)⁴
    assert meets(ito.strong_error(W, n, 2**16, r=4), [(12 * n * (n + 4)) ** 0.25 / (2 * n)])
    assert meets(ito.strong_error(W, 2, 2**16, r=1), [1 / math.e])


def test_linear_sde_follows_the_horizon(backend):
    found = ito.expectation(integrands.LinearSDE(mu=1), torch.square, 32, 2**16, T=2, backend=backend)
    t = np.arange(32) / 16
    assert within((np.exp(2 * (2 - t)) * t).sum() / 16, found.value, found.low, found.high)


def test_proposition_1(backend):
    curve = ito.strong_error(
        integrands.Constant(3), [1, 7, 512], 8, T=2, noise_w=noise.Drift(0.01), backend=backend, **F64
    )
    assert curve.error == pytest.approx([3 * 2 * 0.01] * 3, rel=1e-11)


def test_absolute_noise_on_w_cancels(backend):
    plain, noisy = (
        ito.integrate(PROBLEMS["put"], 300, 9, noise_w=each, backend=backend) for each in (None, noise.Absolute(1e3))
    )
    assert torch.equal(plain, noisy)


def test_a_floor_is_not_taken_for_an_order():
    n = [4**k for k in range(1, 8)]
    curve = ito.strong_error(W, n, 4096, noise_x=noise.Absolute(0.03))
    assert meets(curve, [math.sqrt(1 / (2 * each) + 0.03**2) for each in n])
    assert min(curve.high) > 0.03 and within(0.03, curve.floor.value, curve.floor.low, curve.floor.high)
    assert curve.order.value == pytest.approx(0.5, abs=0.03) and curve.status[-1] == "floor" and curve.best_n == 4096
    assert math.isnan(ito.strong_error(W, n[3:], noise_x=noise.Absolute(0.5)).order.value)


@pytest.mark.parametrize(
    ("on_x", "on_w", "regularity", "growth"),
    [
        (noise.Oscillating(0.3, beta=0), noise.Oscillating(1), "C1", 0.5),
        (noise.Oscillating(0.3, beta=0), noise.Oscillating(0.1, beta=0.5), "Hölder", 0.75),
        (noise.Alternating(0.3, alpha=0), noise.Alternating(0.1, alpha=0.5), "Hölder", 0.5),
        (noise.Alternating(0.3, alpha=0), noise.Alternating(0.1, alpha=0.25), "Hölder", 0.75),
    ],
)
def test_rough_noise_grows_as_theorem_1_allows(on_x, on_w, regularity, growth):
    curve = ito.strong_error(W, [4**k for k in range(1, 9)], 256, noise_x=on_x, noise_w=on_w)
    assert (on_w.regularity, on_w.growth) == (regularity, growth)
    assert curve.growth.value == pytest.approx(growth, abs=0.05)
    assert curve.best_n == curve.n[np.argmin(curve.error)] < curve.n[-2]
    bound = bounds.fitted(curve, Noises((on_x,), (on_w,)), 0.5)
    assert bound.gamma == growth and all(0.999 < b / e < 2 for b, e in zip(bound.values, curve.error, strict=True))


@pytest.mark.parametrize("n", [4, 1000])
@pytest.mark.parametrize(
    ("made", "alpha", "beta"),
    [
        (noise.Oscillating(1, beta=1), 1, 1),
        (noise.Oscillating(1, beta=0.5), 1, 0.5),
        (noise.Alternating(1, alpha=0.25), 0.25, 1),
    ],
)
def test_rough_noises_lie_in_their_class(made, alpha, beta, n):
    random = np.random.default_rng(0)
    t, x, dt, dx = torch.tensor(
        random.random((4, 20_000)) * [[1], [3], [1], [3]] * random.choice([1, 1e-2, 1e-4], (4, 20_000))
    )
    change = (made(t + dt, x + dx, n=n) - x - dx) - (made(t, x, n=n) - x)
    assert (change.abs() <= dt**alpha + dx**beta).all()


@pytest.mark.parametrize(("first", "second"), [(0.2, 0), (0, 0.2), (0.1, 0.2)])
def test_gaussian_noise_adds_what_was_derived(first, second, backend):
    """docs/paper.md derives it. For X = W: E X₀² + E X²_{n−1} + Σ E (ΔX)² = 2 (n − 1) / n."""
    steps = [4, 64, 600]
    curve = ito.strong_error(
        W, steps, 8192, noise_x=noise.Gaussian(first), noise_w=noise.Gaussian(second), backend=backend
    )
    squares = [1 / (2 * n) + first**2 + second**2 * 2 * (n - 1) / n + 2 * n * (first * second) ** 2 for n in steps]
    assert meets(curve, np.sqrt(squares))


def test_summed_noises_disturb_the_exact_value_and_draw_apart():
    x = torch.full((200_000,), 2.0, **F64)
    assert (noise.Relative(0.5) + noise.Absolute(0.25))(0, x[0]) == 3.25
    assert float(sum([noise.Gaussian(3), noise.Gaussian(4)])(0, x).std()) == pytest.approx(5, rel=0.01)
