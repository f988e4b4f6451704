"""No conclusion goes beyond what the sample shows."""

import math
import warnings

import pytest
import torch

import ito_noise as ito
from ito_noise import noise
from tests.common import F64, PROBLEMS

W = PROBLEMS["wiener"]


def test_an_event_that_no_path_reached():
    with pytest.warns(ito.ResultWarning, match="probability of up to 0.0018"):
        found = ito.expectation(lambda t, w: 1.0, lambda y: (y > 4).float(), n=4)
    assert found.value == 0 and found.low <= 3.17e-5 <= found.high < 0.01
    for curve in (
        lambda: ito.weak_error(W, lambda y: (y > 30).float(), [4, 16]),
        lambda: ito.strong_error(lambda t, w: 1 + 1000 * (w > 6), [4, 16], refine=16),
    ):
        with pytest.warns(ito.ResultWarning, match="proves little"):
            assert curve().status == ["unresolved"] * 2
    assert ito.strong_error(ito.integrands.Constant(), [4, 16]).status == ["rounding"] * 2


@pytest.mark.parametrize("level", [9, 30])
def test_no_plan_is_certified_on_it(level):
    with pytest.warns(ito.ResultWarning):
        assert ito.plan(W, 1e-6, lambda y: (y > level).float(), formats=["float16"], budget=2e8).best is None


def test_a_floor_is_foretold_only_where_the_theorem_gives_one():
    short = noise.Rounding("bfloat16")
    curve = ito.strong_error(W, [4, 16, 64, 256], noise_x=short, noise_w=short)
    assert curve.floor is None and curve.best_n is None
    assert ito.strong_error(W, [4, 16, 64, 256], noise_x=short).best_n > 256


def test_the_order_of_a_bent_curve_or_of_few_paths_has_an_interval_that_holds_it():
    curve = ito.strong_error(lambda t, w: torch.sin(8 * w), [4, 16, 64, 256], 1024, 100)
    assert curve.order.low < 0.5 < curve.order.high and "not yet straight" in str(curve)
    curve = ito.strong_error(PROBLEMS["poisson_exp"], [4, 8], refine=512_000 // 64, noise_x=noise.RelativeT2(0.01))
    assert curve.order.low < math.log2(3.33259 / 1.51055) / 2 < curve.order.high


class Unrelated(torch.nn.Module):
    def forward(self, t, w):
        return w

    def exact(self, t, x):
        return torch.exp(-t) * x.sin()


@pytest.mark.parametrize("f", [ito.Integrand(lambda t, w: w, exact=lambda T, w: w * w / 2), Unrelated()])
def test_a_wrong_exact_is_found_and_not_used(f):
    with pytest.warns(ito.ResultWarning, match="do not approach `exact`"):
        curve = ito.strong_error(f, [4, 16], refine=100)
    assert curve.error == pytest.approx([8**-0.5, 32**-0.5], rel=0.1)


def test_no_node_before_the_last_becomes_the_horizon(backend):
    hedge = lambda t, w: torch.exp(-w * w / (1 - t) / 2) / torch.sqrt(2 * math.pi * (1 - t))
    f = ito.Integrand(hedge, exact=lambda T, w: (w > 0).to(w.dtype) - 0.5)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        curve = ito.strong_error(f, times=1 - (1 - torch.arange(1025, **F64) / 1024) ** 3, paths=512, backend=backend)
    assert 0.02 < curve.error[0] < 0.04 and "wrong exact" not in [each.message.kind for each in seen]


def test_an_estimate_shows_its_interval():
    assert str(ito.Estimate(1000.012, 999.97, 1000.055)) == "1000.012 [999.97, 1000.055]"
