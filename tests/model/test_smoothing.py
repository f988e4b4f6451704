"""Payoffs that are integrated out, where a level is met exactly and in unusual units."""

import math

import pytest
import torch
from scipy.stats import norm

import ito_noise as ito
from ito_noise.model import problems, smoothing
from ito_noise.model.methods.choice import Needs
from ito_noise.model.payoff import Payoff
from ito_noise.paths.philox import Paths
from ito_noise.payoffs import Maximum, Minimum, OfPath
from tests.common import F64, within

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def brownian(y0=0.0, sigma=1.0, **keywords):
    return ito.SDE(lambda t, y: 0.0, lambda t, y: sigma, y0, **keywords)


def holds(truth, found):
    """The answer must be right by itself, and not because plain steps have overruled it."""
    return within(truth, found.value, found.low, found.high) and "contradicted" not in found.method


def test_a_queue_that_is_strictly_above_a_level():
    """The true value is from the matrix exponential of an M/M/1 queue."""
    jumps = [ito.Jumps(1.0, lambda t, y, z: 1.0), ito.Jumps(1.2, lambda t, y, z: -y.clamp(max=1))]
    above = OfPath(lambda y, top: top > 5, Maximum())
    assert holds(0.0667401, ito.expectation(brownian(sigma=0.0, jumps=jumps), above, T=5, tolerance=0.005))


def test_a_price_that_jumps_to_zero_is_never_below_it():
    default = ito.Jumps(0.5, lambda t, s, z: -s)
    sde = ito.SDE(lambda t, s: 0 * s, lambda t, s: 0.2 * s, 100.0, jumps=default)
    found = ito.expectation(sde, OfPath(lambda s, low: (low < 0) + 1.0 * (low <= 0), Minimum()), tolerance=0.01)
    assert holds(1 - math.exp(-0.5), found)


def test_a_path_that_leaves_its_level_before_the_noise_begins():
    """It starts on the level and falls by 0.1, and from there the reflection principle holds."""
    sde = ito.SDE(lambda t, y: -10.0 * (t < 0.01), lambda t, y: 1.0 * (t >= 0.01), 0.0)
    found = ito.expectation(sde, OfPath(lambda y, top: top > 0, Maximum()), tolerance=0.01)
    assert holds(2 * norm.sf(0.1 / 0.99**0.5), found)


def test_an_integral_that_may_rest_at_zero():
    """It moves only if W is above 0 at the time 1/2, and then passes 0 at once."""
    above = OfPath(lambda y, top: top > 0, Maximum())
    assert holds(0.5, ito.expectation(lambda t, w: 1.0 * (w > 0), above, n=2, tolerance=0.02))


@pytest.mark.parametrize(("compare", "truth"), [(torch.gt, 0.25), (torch.ge, 0.75)])
def test_an_end_that_has_no_noise_on_half_of_the_paths(compare, truth):
    found = ito.expectation(lambda t, w: 1.0 * (w > 0), lambda y: compare(y, 0), n=2, tolerance=0.01)
    assert holds(truth, found) and "integrated out" in found.method


def test_a_price_that_starts_at_zero_stays_there():
    sde = ito.SDE(lambda t, s: 0 * s, lambda t, s: 0.2 * s, 0.0)
    assert ito.expectation(sde, lambda s: s > 0, tolerance=0.01, budget=1e6).value == 0


@pytest.mark.parametrize(
    ("sigma", "payoff"),
    [
        (1e-9, lambda y: y > 0),
        (1e9, lambda y: y + 1e9 > 1e9),
        (1e-120, lambda y: y > 0),
        (1e6, lambda y: (y / 1e6).exp() > 1),
    ],
)
def test_a_level_of_zero_in_any_units(sigma, payoff):
    sde = ito.SDE(lambda t, y: sigma, lambda t, y: sigma, 0.0)
    found = ito.expectation(sde, payoff, tolerance=1e-3, dtype=torch.float64 if sigma < 1e-30 else torch.float32)
    assert holds(norm.cdf(1), found) and "integrated out" in found.method


def test_the_logarithm_of_a_price_below_a_level():
    found = ito.expectation(ito.sde.gbm(r=0.02), lambda s: s.log() < math.log(100), tolerance=1e-3)
    assert holds(0.5, found) and "integrated out" in found.method


@pytest.mark.parametrize(
    ("drift", "noise", "certain"),
    [
        (lambda t, y, x: (x.sin(), 1.0), 0.0, True),
        (lambda t, y, x: (0.0, y.sin()), 1.0, True),
        (lambda t, y, x: (50 * (x - 4).relu(), 0.0), 1.0, False),
        (lambda t, y, x: (x, (y - 4).relu()), 0.0, False),
    ],
)
def test_an_end_is_certain_only_if_nothing_random_can_reach_it(drift, noise, certain):
    sde = ito.SDE(drift, lambda t, y, x: (1.0, noise), (0.0, 0.0))
    problem = problems.build(sde, 1.0, Paths(0, 0, 64, torch.float64, torch.device("cpu")), True).fitted(
        Needs(smoothing=True)
    )
    assert (
        smoothing.smooth_payoff(Payoff.for_problem(lambda y, x: y > 1, problem, 1.0), problem, False).certain == certain
    )


def test_earlier_noise_is_not_taken_for_rounding_far_from_the_origin():
    problem = problems.build(brownian(1e9), 1.0, Paths(0, 0, 64, torch.float64, torch.device("cpu")))
    smoothed = smoothing.smooth_payoff(Payoff.for_problem(lambda y: y > 1e9, problem, 1.0), problem, False)
    ends, kicks, variances = [1e9 + 1, 1e9 - 1], [0.5, 0.5], [0.5, 0.5]
    smoothed(torch.tensor([ends, kicks, variances, [1.0, 1.0]], **F64), 1)
    assert not smoothed.certain
