import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

import ito_noise as ito
from ito_noise.analysis.samples import intervals
from ito_noise.analysis.samples.moments import Moments
from tests.common import PROBLEMS, TRUE


def test_moments_of_batches_are_those_of_the_whole():
    sample = np.random.default_rng(0).lognormal(size=(2, 1000)) * [[1e200], [1]]
    first, second, third = (
        Moments.from_samples(torch.tensor(part), None) for part in np.split(sample, [1, 400], axis=1)
    )
    total = first + second + third
    scaled = sample / total.scale[:, None]
    np.testing.assert_allclose(total.products / 999, np.cov(scaled))
    np.testing.assert_allclose([total.cubes / 1000, total.fourths / 1000], stats.moment(scaled, [3, 4], axis=1))


def test_the_interval_allows_for_skewness():
    samples = torch.tensor(np.random.default_rng(0).lognormal(sigma=1.5, size=(1500, 100)))
    truth, moments = np.exp(1.5**2 / 2), Moments.from_samples(samples, None)
    ours = np.mean([(each := intervals.mean(moments, j)).low < truth < each.high for j in range(len(samples))])
    plain = ((samples.mean(-1) - truth).abs() < 1.96 * samples.std(-1) / 10).double().mean()
    assert plain < 0.88 and 0.92 < ours < 0.98


@pytest.mark.parametrize(("name", "least"), [("wiener", 0.92), ("poisson_exp", 0.89)])
def test_intervals_cover_the_true_errors_and_order(name, least):
    truth = np.array(next(row for row in TRUE["strong"] if row["problem"] == name)["error"][:2])
    order = np.log(truth[0] / truth[1]) / np.log(4)
    curves = [ito.strong_error(PROBLEMS[name], [4, 16], refine=100, seed=seed, backend="fused") for seed in range(200)]
    assert least < np.mean([(curve.low < truth) & (truth < curve.high) for curve in curves]) < 0.985
    assert least < np.mean([curve.order.low < order < curve.order.high for curve in curves]) < 0.99


def test_shared_paths_narrow_the_interval_of_the_order():
    sample = torch.tensor(np.random.default_rng(0).normal(size=500))
    logs = intervals.Logs.from_moments(Moments.from_samples(torch.stack([sample, sample / 2]), 2), [0, 1])
    slope = logs.estimate(logs.fit([1, 4]))
    assert (slope.low, slope.high) == pytest.approx((-0.5, -0.5), abs=1e-6)


def test_heavy_tails_are_warned_of():
    with pytest.warns(ito.ResultWarning, match="A few paths carry") as seen:
        ito.strong_error(PROBLEMS["poisson_exp"], [4, 16], refine=100)
    assert seen[0].message.kind == "heavy tails"
    assert not ito.strong_error(PROBLEMS["put"], [4, 16], refine=100).notes


def test_an_unresolved_weak_error_is_kept_out_of_the_fit():
    def curve(n):  # E A_n² = ½ − 1 / 2n
        return ito.weak_error(PROBLEMS["wiener"], torch.square, n, 4096)

    whole = curve([2, 4, 8, 4096])
    assert whole.status == ["fitted"] * 3 + ["unresolved"] and whole.low[-1] == 0 and "unresolved" in str(whole)
    assert whole.order.value == pytest.approx(1, abs=0.2)


def test_results_that_are_not_finite_are_counted(backend):
    f = lambda t, w: torch.log(w + 1)
    w = ito.brownian_increments(500, 16).cumsum(-1)[:, :-1]
    message = f"not finite on {int((w < -1).any(-1).sum())} of 500 paths"
    with pytest.warns(ito.ResultWarning, match=message):
        ito.integrate(f, 16, 500, backend=backend)
    with pytest.warns(ito.ResultWarning, match=message):
        assert np.isnan(ito.expectation(f, torch.sign, 16, 500, backend=backend).value)
    with pytest.warns(ito.ResultWarning, match="not finite"):
        assert ito.strong_error(f, [16], 500, refine=2, backend=backend).status == ["not finite"]


def test_every_estimate_has_the_fields_that_the_manual_names():
    found = ito.expectation(lambda t, w: w, torch.square, n=4, paths=100)
    assert (found.method, found.n, found.paths, found.cost, found.burn_in) == ("random paths", 4, 100, 400, None)
    plain = ito.Estimate(0.5, 0.25, 0.75)
    assert plain.method == "" and dataclasses.astuple(plain) == (0.5, 0.25, 0.75)
