import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from scripts.examples import decision_times, deep_bsde, diffusion_sampler, greeks, hedge, latent_sde, with_torchsde
from tests.common import within


def test_greeks_match_black_scholes():
    rows = list(greeks.main(rtol=0.01).values())
    assert [truth for _, truth in rows[:3]] == pytest.approx([0.5398278, 0.3969525, 1.9847627], rel=1e-5)
    assert all(within(truth, found.value, found.low, found.high) for found, truth in rows)


def test_the_network_learns_a_hedge(tmp_path):
    with torch.random.fork_rng():
        learnt, benchmark = hedge.main(100, tmp_path)
    losses = EventAccumulator(str(tmp_path)).Reload().Scalars("risk/network")
    assert learnt < 1.5 * benchmark < losses[0].value and len(losses) == 100


def test_decision_times_have_their_density(tmp_path):
    mean, density = decision_times.main(tmp_path / "times.png", 100_000)
    assert within(0.9242342, mean.value, mean.low, mean.high) and (tmp_path / "times.png").exists()
    truth = decision_times.true_density((torch.arange(400) + 0.5) / 100, 1).reshape(40, 10).mean(-1)
    assert (density[:40] - truth).abs().max() < 0.03


def test_torchsde_agrees():
    assert with_torchsde.main(n=300, paths=16) < 1e-11


def test_the_deep_bsde_solver_finds_the_value(tmp_path):
    with torch.random.fork_rng():
        learnt, truth = deep_bsde.main(200, tmp_path, d=10)
    assert truth == pytest.approx(2.15702, rel=1e-5) and learnt == pytest.approx(truth, rel=0.02)  # 2.259 without Z
    assert len(EventAccumulator(str(tmp_path)).Reload().Scalars("loss")) == 200


def test_the_latent_sde_trains(tmp_path):
    with torch.random.fork_rng():
        before, after = latent_sde.main(80, tmp_path)
    assert after < before / 5


def test_a_sampler_pays_for_fewer_bits(tmp_path):
    class Tiny(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(4, 4)

        def forward(self, t, x):  # near the noise's best estimate for standard normal data
            return torch.sigmoid(2 * t).sqrt() * (x + self.layer(x).tanh() / 2)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        errors, plan = diffusion_sampler.main(Tiny(), (3, 4, 4), tmp_path, budget=2e5)
    means = errors.groupby(["network", "n"]).error.mean()
    assert means["float32", 32] < means["float32", 8] / 3
    moved = (means.unstack()[32] - means["float32", 32]).abs()
    assert 0 < moved["bfloat16 weights"] < moved["4-bit weights"]
    assert plan["exact"].reachable and plan["exact"].n > 4 and (tmp_path / "error.png").exists()
    logged = EventAccumulator(str(tmp_path)).Reload()
    assert len(logged.Scalars("error/fp8 weights")) == len(logged.Images("images/fp8 weights")) == 3
