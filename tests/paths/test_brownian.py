"""`BrownianPath` has the law of Brownian motion, and its values depend on the seed, the element and the time alone."""

import pytest
import torch
from scipy import stats

import ito_noise as ito
from ito_noise.paths import levy
from tests.common import F64, agree, mean_is

TIMES = [-3.0, -1e-4, 1e-7, 0.3, 0.30001, 1.0, 80.0]


def test_the_weights_give_the_covariance_of_brownian_motion():
    for a in TIMES:
        for b in TIMES:
            first, second = levy.weights(0, a), levy.weights(0, b)
            covariance = sum(weight * second.get(node, 0) for node, weight in first.items())
            assert covariance == pytest.approx(min(abs(a), abs(b)) * (a * b > 0), rel=1e-9)


def test_increments_are_independent_normals():
    w = ito.BrownianPath((200, 101), seed=3)
    z = torch.stack([w(a, b).flatten() / (b - a) ** 0.5 for a, b in zip(TIMES, TIMES[1:], strict=False)])
    assert all(stats.kstest(row, "norm").pvalue > 1e-3 for row in z)
    assert (torch.corrcoef(torch.cat([z, z.roll(1, 1), z.roll(101, 1)])) - torch.eye(18)).abs().max() < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_value_depends_on_no_batch_device_or_earlier_query(dtype, device):
    w = ito.BrownianPath((5, 3, 7), seed=2**63 + 1, dtype=dtype, device=device)
    found = w(0.7, torch.tensor([0.25]))
    agree(found, w(0.25) - w(0.7))
    agree(found[:2], ito.BrownianPath((2, 3, 7), seed=2**63 + 1, dtype=dtype)(0.7, 0.25))
    plain = levy.summed(levy.weights(0.7, 0.25), 2**63 + 1, 5, 6, torch.empty(0, dtype=dtype))
    agree(found.flatten(1), plain.permute(1, 2, 0).flatten(1)[:, :21])
    agree(found[0], ito.BrownianPath((2, 3, 7), seed=[4, 2**63 + 1], dtype=dtype, device=device)(0.7, 0.25)[1])
    assert not w(0.5, 0.5).any()


def test_a_seed_keeps_its_path():
    w = ito.BrownianPath((2, 1), seed=7, **F64)
    pinned = [-0.33316958492, 0.41459019761, -3.2679981685, -2.07244531258]
    assert torch.cat([w(0.3), w(-80.0)]).flatten().tolist() == pytest.approx(pinned, rel=1e-9)


@pytest.mark.parametrize(("t0", "T"), [(0.0, 1.0), (2.0, 0.5)])
def test_meshes_follow_one_path(t0, T):
    w = ito.BrownianPath((6, 2), **F64)
    sde = ito.SDE(lambda t, y: 0 * y, lambda t, y: 3.0, torch.zeros(2, **F64), t0=t0)
    for n in (3, 10):
        agree(ito.solve(sde, n, T=T, brownian=w), 3 * w(t0, T))
    with pytest.raises(ito.InputError, match="brownian gives the shape"):
        ito.solve(sde, 3, T=T, brownian=ito.BrownianPath((6, 3)))


def test_it_serves_a_scheduler_of_diffusers():
    diffusers = pytest.importorskip("diffusers")

    def samples(w):
        scheduler = diffusers.DPMSolverSDEScheduler(noise_sampler_seed=0)
        scheduler.set_timesteps(30)
        if w:
            scheduler.noise_sampler = lambda a, b: w(a, b) / (b - a).abs().sqrt()
        x = scheduler.init_noise_sigma * ito.BrownianPath((64, 3, 8, 8), seed=2)(1.0)
        for timestep, sigma in zip(scheduler.timesteps, _levels(scheduler), strict=True):
            x = scheduler.step(sigma * (x - 0.5) / (0.3**2 + sigma**2), timestep, x).prev_sample
        return x.flatten()

    # The data is normal, with the mean 0.5 and the spread 0.3. The scheduler's own steps narrow that a little.
    ours, with_its_own_tree = samples(ito.BrownianPath((64, 3, 8, 8), seed=1)), samples(None)
    assert mean_is(ours, 0.5) and 0.25 < float(ours.std()) == pytest.approx(float(with_its_own_tree.std()), rel=0.03)


def _levels(scheduler):
    """Yields the noise level of each call. Every second one is in the middle of a step, on the logarithmic scale."""
    for i in range(len(scheduler.timesteps)):
        sigmas = scheduler.sigmas
        yield sigmas[i] if i % 2 == 0 else (sigmas[i - 1] * sigmas[i]).sqrt()


def test_a_step_below_its_resolution_draws_a_warning():
    with pytest.warns(ito.ResultWarning, match="of the true variance"):
        ito.BrownianPath((2,))(1.7e9, 1.7e9 + 0.01)
