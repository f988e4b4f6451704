"""Each allowance in the interval of an answer has a test here that fails without it."""

import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import norm, poisson

import ito_noise as ito
from ito_noise import SDE, Jumps, drivers, expectation, payoffs
from ito_noise.analysis.answers import bias, estimator
from ito_noise.analysis.answers.expectations import Expectation
from ito_noise.analysis.answers.levels import CHANGE, PAYOFF, Level
from ito_noise.analysis.answers.quantities import Sample, Sampler
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from tests.analysis.test_soundness import brownian, holds

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


@pytest.fixture
def unchecked(monkeypatch):
    """The check against plain steps would take most of the time of so many small answers."""
    monkeypatch.setattr(Expectation, "cross_checked", lambda self, found, goal: found)


def misses(truth, seeds, *args, **keywords):
    """How far each answer is from the truth, in half-widths."""
    found = [expectation(*args, seed=seed, **keywords) for seed in range(seeds)]
    return np.array([abs(each.value - truth) / (each.high - each.value) for each in found])


def test_the_interval_is_one_of_95_percent(unchecked):
    """Nothing else widens it here. One of 90% would miss 40 times, and one of 99% four times."""
    off = misses(0, 400, lambda t, w: 1.0, torch.tanh, 1, tolerance=0.1, sampler="random")
    assert 8 <= (off > 1).sum() <= 29


def test_sobol_groups_that_all_count_the_same(unchecked):
    assert misses(2 * norm.sf(2**0.5), 40, brownian(), lambda y: y * y > 2, rtol=0.05).max() < 1


def test_a_call_under_jumps_at_a_loose_tolerance(unchecked):
    """Merton's series of Black's formulas."""
    truth = 0
    for count in range(30):
        spread = math.hypot(0.2, 0.15 * count**0.5)
        d = (0.03 - math.expm1(-0.1 + 0.15**2 / 2) - 0.1 * count) / spread
        truth += (
            poisson.pmf(count, 1) * 100 * (math.exp(d * spread + spread**2 / 2) * norm.cdf(d + spread) - norm.cdf(d))
        )
    merton = ito.sde.merton(100.0, 0.05, 0.2, 1.0, -0.1, 0.15)
    assert (misses(truth, 150, merton, payoffs.Call(100.0), rtol=0.3) < 1).sum() >= 141


def level_of(values, changes=lambda p: 0 * p):
    """A level whose path p has the value values(p), and the change changes(p)."""
    settings = Settings.from_keywords(64, 0, 0, torch.float64, "cpu", "torch")
    traits = SimpleNamespace(
        needs_torch=False, rounding_growth=1, expected_candidates=0, components=1, drivers=1, outputs=1
    )
    evaluator = SimpleNamespace(
        settings=settings, traits=traits, payoff=SimpleNamespace(values=1), has_no_variance=False
    )
    evaluator.is_deterministic = lambda state: False

    def draw(batch, sloped):
        paths = torch.arange(batch.first, batch.first + batch.count)
        x = values(paths).double()[None]
        return Sample(x, changes(paths).double()[None], 0 * x if sloped else None, x, 0, 0)

    quantity = SimpleNamespace(evaluator=evaluator, on=lambda *_: Sampler(draw, "fused", 1))
    return Level(quantity, Mesh(1, 1.0), None, settings.paths, 0)


def test_a_variance_that_falls_by_luck_is_not_believed():
    level = level_of(lambda p: (p % 2) * (1 - 2 * (p >= 2048)))  # the second half cancels the first in every group
    level.add(2048)
    before = level.variance(PAYOFF)
    level.add(2048)
    assert level.variance(PAYOFF) == pytest.approx(before / 4)


def test_skewed_groups_are_covered():
    """The groups' means are exponential, for which Student's interval misses 7.5% of the time."""
    random, missed = torch.Generator().manual_seed(0), 0
    for _ in range(1000):
        groups = torch.empty(32).exponential_(generator=random)
        level = level_of(lambda p, groups=groups: groups[p % 32])
        level.add(1024)
        missed += abs(level.mean(PAYOFF) - 1) > 2.04 * np.sqrt(estimator.variances([level], [PAYOFF])[0])
    assert missed <= 55


def left(errors, noise=1e-6, rough=False):
    """For levels with these biases: how far each way of estimating is off, and its bound on that."""
    changes = bias.Changes(np.diff(errors)[:, None], np.full((len(errors) - 1, 1), noise**2))
    last = changes.means[-1, 0]
    return [
        (abs(errors[-1] + way.extrapolation * last), way.bound[0])
        for way in bias.bounds(changes, bias.Theory(rough=rough))
    ]


H = 2.0 ** -np.arange(1, 6)
BIASES = {
    "order 1/2": (H**0.5, False),
    "order 0.3": (H**0.3, False),
    "orders 1 and 3/2": (H - 0.2 * H**1.5, False),
    "orders 1 and 2": (H + 20 * H**2, False),
    "order 2": (H**2, False),
    "a rough order 0.4": (H**0.4, True),
}


@pytest.mark.parametrize("name", BIASES)
def test_each_bound_holds_the_bias_that_is_left(name):
    errors, rough = BIASES[name]
    assert all(off <= 1.06 * bound for off, bound in left(errors, rough=rough))


@pytest.mark.parametrize(("order", "rough"), [(0.7, False), (0.35, True)])
def test_an_order_that_is_lost_in_noise_is_assumed_to_be_low(order, rough):
    assert all(off <= 1.001 * bound for off, bound in left(H**order, noise=1.0, rough=rough))


def test_a_last_change_that_is_small_by_chance():
    """The bias turns round between the last two meshes, and is far from zero there."""
    errors = H - H**2 / (H[-1] + H[-2])
    assert all(off <= 1.001 * bound for off, bound in left(errors))


def bounds_of(means, errors, rough=False):
    changes = bias.Changes(np.array(means)[:, None], np.array(errors)[:, None] ** 2)
    return [way.bound[0] for way in bias.bounds(changes, bias.Theory(rough=rough))]


def test_an_order_near_two_leaves_up_to_a_third_of_the_last_change():
    """The last change is known too poorly for anything to be certain, and ⅔ of it are added where ⅓ are to come."""
    assert bounds_of([16, 4, 1, 0.25], [1, 0.6, 0.6, 0.2]) == pytest.approx([0.25 / 3])


def test_an_order_that_has_just_risen_to_one_may_rise_further():
    """These are the changes of a discounted time of passage up a steep wall. Those on finer meshes add up to 134."""
    assert bounds_of([1070, 799, 462, 241], [5] * 4)[0] > (241 - 134) * 0.75


def test_a_discounted_passage_up_a_steep_wall():
    """The truth is from Kolmogorov's backward equation."""
    well = SDE(lambda t, y: 2.06 * (y - y**3), lambda t, y: 1.2, -1.26)
    paid = payoffs.OfPath(lambda y, when: torch.exp(-0.513 * when), payoffs.FirstPassage(low=-1.7872))
    assert holds(0.17679, expectation(well, paid, tolerance=0.004))


def test_a_bias_that_turns_round_has_no_order():
    """These are the changes of a narrow double barrier. Those on finer meshes add up to fifteen times the last."""
    assert min(bounds_of([-1560, -198, -14.5, 65], [64, 23, 40, 3.1])) > 5 * 65
    assert min(bounds_of([1560, 198, 14.5, 65], [64, 23, 10, 3.1])) > 5 * 65  # they grow again with no change of sign


def test_a_last_rest_that_is_small_by_chance():
    """The last two changes alone would show a bias in 1/n and nothing else, but the one before them does not fit."""
    assert bounds_of([1.6, 0.8, 0.2, 0.1], [1e-6] * 4)[0] >= 0.55 * 0.4 / 4 * 0.99


def test_a_last_change_that_is_lost_in_noise_is_no_proof_of_a_small_bias():
    assert min(bounds_of([4, 2, 1, 0.0], [0.1, 0.1, 0.1, 0.3])) >= 0.49


def test_a_rough_bias_is_bounded_from_the_changes_where_their_residuals_are_noise():
    """These changes fall like n^(−0.4) but for the noise of the last, which makes its residual vanish."""
    means = 2 ** (-0.4 * np.arange(4))
    assert bounds_of([*means[:3], means[2] / 2], [0.12] * 4, rough=True)[0] > 0.3


def test_a_rough_order_is_the_least_that_the_noise_allows():
    changes = bias.Changes(2 ** (-0.5 * np.arange(4))[:, None], np.full((4, 1), 0.05**2))
    assert 0.3 < bias.observed_order(changes, bias.Theory(rough=True))[0] < 0.4


def test_a_level_that_saw_no_change_allows_for_one_like_the_others():
    """A digital changes on few paths of a fine level, and on none by chance."""
    changed, quiet = level_of(lambda p: 0 * p, lambda p: p == 5), level_of(lambda p: 0 * p)
    changed.add(1024), quiet.add(1024)
    assert estimator.variances([changed, quiet], [CHANGE] * 2)[1] == pytest.approx(3 / 1024**2, rel=0.01)


def test_a_low_order_on_coarse_meshes_gives_way_to_small_changes_on_fine_ones():
    means = np.array([[1.0], [0.95], [0.3], [0.1], [0.03], [0.01]])
    variances = np.array([[1e-4], [1e-4], [1e-2], [1e-3], [1e-4], [1e-4]])
    assert bias.observed_order(bias.Changes(means, variances), bias.Theory(rough=True)) == pytest.approx(0.7)


def test_the_noise_of_the_bound_widens_the_interval(monkeypatch):
    bounds = bias.bounds
    noisy = lambda *args: [each._replace(variances=(np.full(1, 9.0), np.full(1, 16.0))) for each in bounds(*args)]
    monkeypatch.setattr(bias, "bounds", noisy)
    found = expectation(lambda t, w: w, torch.tanh, tolerance=100)
    assert found.high - found.value == pytest.approx(2.04 * 5, rel=0.01)


def test_a_wave_that_all_levels_step_over_is_found_by_a_much_finer_mesh(monkeypatch):
    monkeypatch.setattr("ito_noise.model.traits.describe._special_times", lambda scheme, T: [])
    assert holds(0.5, expectation(lambda t, w: torch.sin(64 * math.pi * t), torch.square, tolerance=0.05))


def test_a_stiff_drift_that_cannot_be_checked_is_warned_of():
    stiff = SDE(lambda t, y: -1e7 * y**3, lambda t, y: 5e6**0.5, 0.0)
    with pytest.warns(ito.ResultWarning, match="drift is stiff"):
        expectation(stiff, torch.square, tolerance=0.2, budget=1e8)


def test_the_rounding_of_a_narrow_window_is_allowed_for():
    """Nothing is random, so the error is that of float32 alone."""
    found = expectation(brownian(), lambda y: (y > 4) & (y < 4.01), rtol=0.02)
    assert found.low < norm.sf(4) - norm.sf(4.01) < found.high < 1.001 * found.low


def test_a_derivative_through_a_penalty_that_no_path_meets():
    sigma = torch.tensor(1.0, requires_grad=True)
    with pytest.warns(ito.ResultWarning, match="Rare states"):
        found = ito.sensitivity(
            brownian(sigma=sigma), lambda y: y * y + 1e6 * (y - 5).relu(), sigma, rtol=0.02, budget=1e7
        )
    assert found.low < 2 + 1e6 * norm.pdf(5) < found.high


def test_a_rare_mark_is_waited_for_as_long_as_that_helps():
    """The budget is too small for the tolerance, but not for meeting such marks."""
    marked = brownian(jumps=Jumps(2.0, lambda t, y, z: torch.where(z > 4, 1e5, 1.0)))
    with pytest.warns(ito.ResultWarning):
        found = expectation(marked, lambda y: y, rtol=0.05, budget=1e8)
    assert holds(2 + 2e5 * norm.sf(4), found) and found.high - found.value < 2


def test_a_thin_sample_is_widened_before_it_is_trusted(unchecked):
    """Some six of the first 2048 paths carry the mean, and no shift of the Wiener process helps."""
    counts = brownian(sigma=1e-3, jumps=Jumps(1.0, lambda t, y, z: 1.0))
    found = expectation(counts, lambda y: y + 1e3 * (y > 4.5) - 1, tolerance=10.0)
    assert holds(1e3 * poisson.sf(4, 1), found) and found.high - found.value < 0.15 * found.value


def test_a_penalty_beyond_the_most_extreme_path(unchecked):
    """One path in 30,000 pays it."""
    found = expectation(brownian(), lambda y: y + 3e4 * (y * y > 17.25), tolerance=0.3)
    assert holds(6e4 * norm.sf(17.25**0.5), found)


def test_rare_jumps_are_waited_for():
    count = ito.Integrand(lambda t, w, count: 1 + 100 * count, drivers=[drivers.Poisson(1e-4)])
    found = expectation(count, lambda y: y.square().clamp(max=100), 8, tolerance=0.3, seed=1)
    assert found.paths * 1e-4 >= 200 and 1.004 < found.value < 1.012  # about 7 in 100,000 paths reach the cap


def test_jumps_that_are_too_rare_are_warned_of():
    count = ito.Integrand(lambda t, w, count: 1 + 1e4 * count, drivers=[drivers.Poisson(1e-8)])
    with pytest.warns(ito.ResultWarning, match="rarest jumps"):
        expectation(count, torch.square, tolerance=0.05, budget=1e7)


def one_large_jump(size):
    return brownian(jumps=Jumps(1.0, lambda t, y, z: torch.where(z < -4.7534243, size, -0.01)))


@pytest.mark.parametrize(
    "payoff",
    [
        lambda y: y,
        payoffs.OfPath(lambda y, mean: 2 * mean, payoffs.Average()),
        payoffs.OfPath(lambda y, x: x[..., 0], payoffs.At([1.0])),
    ],
)
def test_a_rare_mark_that_moves_the_mean(payoff):
    """One mark in a million takes a million away."""
    with pytest.warns(ito.ResultWarning, match="Rare jumps"):
        found = expectation(one_large_jump(-1e6), payoff, tolerance=0.05, budget=1e6)
    assert holds(-1.01, found)


def test_a_rare_mark_that_is_another_route_to_a_rare_event():
    """A mixture of normals. The Wiener process alone gives a tenth of it."""
    with pytest.warns(ito.ResultWarning, match="Rare jumps"):
        found = expectation(one_large_jump(-8.0), lambda y: y < -5.2, rtol=0.05, budget=5e8)
    assert found.low < 1.10282e-6 < found.high


def test_jumps_count_against_the_budget():
    busy = brownian(jumps=Jumps(1e4, lambda t, y, z: 0.01 * z))
    with pytest.warns(ito.ResultWarning):
        assert expectation(busy, torch.square, rtol=0.002, budget=1e7).paths <= 256


def test_the_same_value_on_all_paths_is_warned_of_only_where_it_proves_little():
    decay = expectation(SDE(lambda t, y: -y.tanh(), lambda t, y: 0.0, 1.0), lambda y: y, tolerance=1e-3)
    assert holds(math.asinh(math.sinh(1) / math.e), decay) and decay.paths < 2**15
    assert holds(1, expectation(brownian(), lambda y: y * y < 1e4, tolerance=1e-3))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = expectation(brownian(), lambda y: (y - 0.5) ** 2 < 1e-18, tolerance=1e-3, budget=1e6)
    assert "same on all" in str(seen[0].message) and found.high > 1e-9
