"""One problem measured against another, and a cheap one that helps to find the other's mean."""

import math

import pytest
import torch

import ito_noise as ito
from tests.common import within

TORCH = {"backend": "torch"}


def pushed(push, rate=0.0):
    return ito.SDE(lambda t, y: push - rate * y, lambda t, y: 1.0, 0.0)


def test_the_gap_to_a_reference_is_a_floor():
    keywords = {"n": [2, 8], "paths": 256, "refine": 4, "reference": pushed(1.0), **TORCH}
    assert list(ito.strong_error(pushed(1.25), **keywords).error) == pytest.approx([0.25, 0.25], rel=1e-4)
    assert list(ito.weak_error(pushed(0.5), lambda y: y, **keywords).error) == pytest.approx([0.5, 0.5], rel=1e-4)
    with pytest.raises(ito.InputError, match="reference"):
        ito.strong_error(ito.SDE(lambda t, y: y, lambda t, y: 1.0, torch.ones(2)), **keywords)


def test_a_plan_judges_variants_and_rounds_the_drift():
    variants = {"near": pushed(1.11), "far": pushed(1.5)}
    plan = ito.plan(
        pushed(1.1), 0.02, formats=["float8_e4m3fn"], stored="drift", variants=variants, budget=2e9, **TORCH
    )
    assert [name for name in plan if plan[name].reachable] == ["exact", "near"]
    assert plan["float8_e4m3fn"].error.value == pytest.approx(1.125 - 1.1, rel=0.02)
    assert "Each format rounds the drift. It does not round the state" in str(plan)


@pytest.mark.parametrize("keywords", [{"rtol": 0.01}, {"n": 32, "paths": 20_000}])
@pytest.mark.parametrize(("surrogate", "helps"), [(pushed(1.15, 1.0), True), (pushed(-2.0, 9.0), False)])
def test_the_interval_is_for_the_first_problem(keywords, surrogate, helps):
    found = ito.expectation(pushed(1.0, 1.0), torch.square, surrogate=surrogate, **keywords, **TORCH)
    decay, variance = ((31 / 32) ** 32, 1 / (2 - 1 / 32)) if "n" in keywords else (1 / math.e, 1 / 2)
    assert within((1 - decay) ** 2 + variance * (1 - decay**2), found.value, found.low, found.high)
    assert found.high - found.low < (0.02 * found.value if "rtol" in keywords else 0.04)
    assert "n" in keywords or ("not close enough" not in found.method) == helps
