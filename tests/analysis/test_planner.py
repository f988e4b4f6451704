import math

import pytest
import torch

import ito_noise as ito
from ito_noise import noise, payoffs
from tests.common import PROBLEMS, TRUE

W = PROBLEMS["wiener"]


@pytest.mark.parametrize(("tolerance", "bfloat16"), [(0.02, "reachable"), (0.01, "not reachable")])
def test_the_wiener_problem(tolerance, bfloat16):
    found = ito.plan(W, tolerance, budget=4e9)
    assert (found["bfloat16"].status, found["float4_e2m1fn"].status) == (bfloat16, "not reachable")
    assert found["float16"].reachable and found["float16"].error.high <= tolerance
    assert 1 <= found["exact"].n * 2 * tolerance**2 < 1.3
    assert found.best.bits == min(choice.bits for choice in found.values() if choice.reachable) == 32 * found.best.n
    assert found["float8_e4m3fn"].error.low > tolerance and 16 < found["float8_e4m3fn"].n < 512


def test_a_small_budget_is_not_taken_for_a_floor():
    found = ito.plan(W, 1e-4, formats=["float32", "float4_e2m1fn"], budget=1e8)
    assert [choice.status for choice in found.values()] == ["not found within the budget"] * 2 + ["not reachable"]
    assert found.best is None and "No format" in str(found)


def test_measurement_noise_comes_on_top():
    def planned(delta):  # the squared error is 1 / 2n + δ²
        return ito.plan(W, 0.05, formats=[torch.float16], noise_x=noise.Absolute(delta), budget=2e9)["float16"]

    assert 1 <= planned(0.04).n * 2 * (0.05**2 - 0.04**2) < 1.4
    assert planned(0.06).status == "not reachable"


def test_storing_increments_reaches_further():
    assert ito.plan(W, 0.01, formats="bfloat16", stored=["x", "dw"], budget=2e9)["bfloat16"].reachable


def test_a_payoff_gets_its_paths():
    f, put = PROBLEMS["linear_sde"], payoffs.Put(2.0)
    best = ito.plan(f, 0.1, put, formats=["float16"], budget=4e9).best
    half = noise.Rounding("float16")
    runs = [
        ito.expectation(f, put, best.n, best.paths, seed=seed, noise_x=half, noise_w=half) for seed in range(1, 101)
    ]
    misses = [abs(run.value - TRUE["weak_limit"]) for run in runs]
    assert sum(miss <= 0.1 for miss in misses) >= 94 and max(misses) > 0.04


@pytest.mark.parametrize(("name", "tolerance"), [("wiener", 0.15), ("put", 1.0), ("linear_sde", 1.0)])
def test_plans_hold_on_many_more_paths(name, tolerance):
    def error(n, format):
        stored = noise.Rounding(format)
        curve = ito.strong_error(PROBLEMS[name], n, 2**17, refine=12, seed=1000, noise_x=stored, noise_w=stored)
        return math.hypot(curve.error[0], curve.reference_error)

    plans = [
        ito.plan(PROBLEMS[name], tolerance, formats=["bfloat16", "float8_e4m3fn"], seed=seed, budget=2e8).best
        for seed in range(20)
    ]
    errors = {key: error(*key) for key in {(best.n, best.format) for best in plans}}
    assert sum(errors[best.n, best.format] <= tolerance for best in plans) >= 19
