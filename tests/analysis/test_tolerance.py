"""Sobol points, answers to a tolerance and curves to a relative one, against true values."""

import math
import warnings

import numpy as np
import pytest
import torch

import ito_noise as ito
from ito_noise import integrands, noise, payoffs, sde
from ito_noise.analysis.answers import bias
from ito_noise.analysis.samples import sampling
from ito_noise.app.config import contracts
from ito_noise.paths import sobol
from ito_noise.paths.philox import Paths
from tests.common import F64, PROBLEMS, SDE_TRUE, TRUE, agree, within

GBM, CALL, GROWTH = sde.gbm(), payoffs.Call(100), math.exp(0.05)


def test_each_scramble_is_a_net():
    u = torch.special.ndtr(sobol.normals(Paths(3, 0, 32 * 256, torch.float64, torch.device("cpu")), 40, slice(None)))
    for points in (u[::32], u[5::32]):
        assert torch.equal((points * 256).long().sort(0).values, torch.arange(256)[:, None].expand(256, 40))
        assert len(((points[:, 0] * 16).long() * 16 + (points[:, 1] * 16).long()).unique()) == 256
    assert not torch.allclose(u[::32], u[5::32], atol=0.1)


@pytest.mark.parametrize("n", [5, 300])
def test_sobol_paths_are_the_same_on_each_back_end_and_for_any_batch(n, monkeypatch):
    def run(backend):
        keywords = {"sampler": "sobol", "noise_w": noise.Gaussian(0.01), "backend": backend, **F64}
        return ito.expectation(PROBLEMS["poisson_exp"], torch.square, n, 192, **keywords).value

    whole = run("fused")
    monkeypatch.setattr(sampling, "batch_size", lambda paths, outputs=1: 64)
    assert [run("fused"), run("torch")] == pytest.approx([whole] * 2, rel=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_sobol_points_in_triton(triton):
    run = lambda **where: ito.expectation(PROBLEMS["linear_sde"], torch.square, 3, 64, sampler="sobol", **where).value
    assert run(**triton) == pytest.approx(run(backend="torch"), rel=1e-4)


def test_intervals_cover_with_the_bias():
    truth, unknown = (
        SDE_TRUE["gbm"]["call"] * GROWTH,
        ito.SDE(lambda t, y: 0.05 * y, lambda t, y: 0.2 * y.log().exp(), 100.0),
    )
    found = [ito.expectation(unknown, CALL, tolerance=0.03, seed=seed) for seed in range(30)]
    assert sum(each.low < truth < each.high for each in found) >= 27
    assert all(each.high - each.value <= 0.03 and each.cost < 2e7 and "Euler" in each.method for each in found)


@pytest.mark.parametrize(
    ("f", "payoff", "truth", "keywords"),
    [
        (PROBLEMS["linear_sde"], payoffs.Put(2.0), TRUE["weak_value"][0], {"n": 4}),
        (GBM, contracts.barrier(100, 85), SDE_TRUE["gbm"]["down_and_out_call_barrier_85"] * GROWTH, {}),
        (lambda t, w: torch.sin(64 * math.pi * t), torch.square, 0.5, {}),  # the first meshes see only its zeros
        (sde.ornstein_uhlenbeck(kappa=100, sigma=10), torch.square, 0.5, {}),  # the first meshes blow up
    ],
)
def test_answers(f, payoff, truth, keywords):
    found = ito.expectation(f, payoff, tolerance=0.02, **keywords)
    assert within(truth, found.value, found.low, found.high, 1.5) and found.high - found.value <= 0.02


@pytest.mark.parametrize("case", SDE_TRUE["heston"]["cases"][2:], ids=lambda case: case["name"])
def test_a_slow_weak_order_is_covered_or_warned_of(case):
    equation = sde.heston(**{key: case[key] for key in ("v0", "r", "kappa", "theta", "xi", "rho")})
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = ito.expectation(equation, CALL, T=case["T"], tolerance=0.3, budget=2e8)
    truth = case["value"] * math.exp(case["r"] * case["T"])
    assert found.low < truth < found.high or any("bias could not" in str(each.message) for each in seen)


@pytest.mark.parametrize(("error", "order"), [(0.45, 0.7), (0.01, 0.25)])
def test_noise_alone_shows_no_low_order(error, order):
    changes = bias.Changes(np.array([[3.1], [2.6]]), np.full((2, 1), error**2))
    assert bias.observed_order(changes, bias.Theory()) == pytest.approx(order, abs=0.03)


def test_an_order_that_only_passes_one_is_not_taken_for_it():
    """The changes of a chance to cross a hill, in percent of it. Those on finer meshes add up to 5.6."""
    changes = bias.Changes(np.array([[9.4], [37.5], [30.0], [14.0]]), np.full((4, 1), 1.0))
    assert all(abs(each.extrapolation * 14 - 5.6) < each.bound for each in bias.bounds(changes, bias.Theory()))


def test_a_rough_integrand():
    f = integrands.Weierstrass(0.3)
    truth = float(f(torch.tensor(np.random.default_rng(0).random(2**18)), None).square().mean())
    found = ito.expectation(f, torch.square, tolerance=0.02, budget=2e8)
    assert found.low - 0.005 < truth < found.high + 0.005


def test_the_budget_rare_events_and_float32_are_warned_of():
    with pytest.warns(ito.ResultWarning, match="budget ran out"):
        ito.expectation(GBM, CALL, 8, tolerance=1e-3, budget=1e5)
    with pytest.warns(ito.ResultWarning, match="proves little"):
        ito.expectation(GBM, payoffs.Call(1000), 2, tolerance=1e-3, budget=1e6)
    large = (lambda t, w: 1.0, lambda y: y + 1e5, 1)
    with pytest.warns(ito.ResultWarning, match="float64"):
        ito.expectation(*large, tolerance=1e-3, dtype=torch.float32)
    assert ito.expectation(*large, tolerance=1e-3).value == pytest.approx(1e5, abs=1e-3)


def test_gradients_and_rows_of_strikes():
    s0 = torch.tensor(100.0, requires_grad=True)
    found = ito.expectation(ito.SDE(GBM.drift, GBM.diffusion, s0), payoffs.Call([100, 0]), tolerance=0.03)
    assert ((found.value - torch.tensor([SDE_TRUE["gbm"]["call"], 100]) * GROWTH).abs() < 0.04).all()
    delta = torch.special.ndtr(torch.tensor(0.35)) * GROWTH
    agree(torch.autograd.grad(found.value[0], s0)[0].round(decimals=2), delta.round(decimals=2))


def test_a_short_reference_is_made_up_for():
    truths = next(row["error"] for row in TRUE["strong"] if row["problem"] == "put")
    curve = ito.strong_error(PROBLEMS["put"], TRUE["n"], rtol=0.05)
    for truth, error, low, high in zip(truths, curve.error, curve.low, curve.high, strict=True):
        assert within(truth, error, low, high, 1.5) and high <= 1.0501 * error
    curve = ito.weak_error(PROBLEMS["linear_sde"], payoffs.Put(2.0), [4], rtol=0.3)
    assert within(TRUE["weak_limit"] - TRUE["weak_value"][0], curve.error[0], curve.low[0], curve.high[0], 1.5)
    with pytest.warns(ito.ResultWarning, match="not known to ± 1%"):
        ito.strong_error(PROBLEMS["put"], [4], rtol=0.01, budget=1e6)


@pytest.mark.parametrize("seed", [24, 25, 26])
def test_a_heavy_tail_that_looks_tame_at_first_is_covered(seed):
    """On these seeds the plain interval is narrow enough while it still lies below the truth."""
    truth = next(row["error"][1] for row in TRUE["strong"] if row["problem"] == "poisson_exp")
    curve = ito.strong_error(PROBLEMS["poisson_exp"], [16], rtol=0.1, seed=seed)
    assert curve.low[0] < truth < curve.high[0]
