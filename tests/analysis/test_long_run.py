"""Answers for T = ∞, against stationary laws that are known in closed form or by quadrature."""

import math
import pickle
import warnings
from dataclasses import replace

import pytest
import torch
from scipy import integrate, special

import ito_noise as ito
from ito_noise import noise, sde
from ito_noise.analysis.long_run import chains
from ito_noise.model.methods import langevin
from ito_noise.payoffs import At, Average, FirstPassage, OfPath
from scripts.benchmarks.generated import boltzmann, judge
from tests.common import within

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")
SMALL_BUDGET = 3e8
OU = sde.ornstein_uhlenbeck(y0=3.0, sigma=2**0.5)


def limit(equation, payoff=torch.square, **keywords):
    return ito.expectation(equation, payoff, T=math.inf, **{"tolerance": 0.01, **keywords})


def holds(truth, found):
    return within(truth, found.value, found.low, found.high, 1.5)


def boltzmann_square(temperature):
    def moment(k):
        return integrate.quad(lambda x: x**k * math.exp((x**2 / 2 - x**4 / 4) / temperature), -6, 6)[0]

    return moment(2) / moment(0)


def well(t, y):
    return y - y**3


def one(t, y):
    return 1.0


def same(y):
    return y


def population():
    jumps = [ito.Jumps(3.0, lambda t, y, z: 1.0), ito.Jumps(lambda t, y: y, lambda t, y, z: -1.0, bound=25)]
    return ito.SDE(lambda t, y: 0.0, lambda t, y: 0.0, 0.0, jumps=jumps)


def with_momenta(t, y):
    return torch.cat([y[..., 6:], well(t, y[..., :6]) - y[..., 6:]], -1)


def coupled(rate, common_noise=0.0):
    """x − y is stationary at once, with the variance 1, while x + y goes from 0 to 2 at twice that rate."""
    return ito.SDE(
        lambda t, x, y: (y - x + rate * (2 - x - y), x - y + rate * (2 - x - y)),
        lambda t, x, y: ([1.0, common_noise], [-1.0, common_noise]),
        (0.0, 0.0),
    )


SQUARE = boltzmann_square(0.5)
STATIONARY = {
    "double well": (sde.double_well(), torch.square, SQUARE, "Leimkuhler–Matthews"),
    "from far out": (sde.double_well(y0=300.0), torch.square, SQUARE, "Leimkuhler–Matthews"),
    "in tiny units": (
        ito.SDE(lambda t, y: 1e3 * well(t, 1e6 * y), lambda t, y: 1e-3**0.5, 3e-6),
        lambda y: (1e6 * y) ** 2, SQUARE, "float64",
    ),
    "far from the origin": (
        ito.SDE(lambda t, y: well(t, y - 1e6), one, 1e6), lambda y: (y - 1e6) ** 2, SQUARE, "float64"
    ),
    "with momentum": (sde.underdamped_langevin(), lambda x, v: x * x, boltzmann_square(0.32), "BAOAB"),
    "its momentum": (sde.underdamped_langevin(), lambda x, v: v * v, 0.32, "BAOAB"),
    "many momenta": (
        ito.SDE(with_momenta, lambda t, y: 0.8 * (torch.arange(12) > 5), torch.zeros(12)),
        lambda y: y[..., :6].square().mean(-1), boltzmann_square(0.32), "BAOAB",
    ),
    "no gradient system": (
        ito.SDE(lambda t, x, y: (well(t, x) + well(t, y), well(t, y) - well(t, x)), lambda t, x, y: (1, 1), (0.0, 0.0)),
        lambda x, y: x * x, SQUARE, "Heun",
    ),
    "a slow sum": (coupled(1e-3), lambda x, y: x * x, 1.25, "chains"),
    "a conserved sum": (coupled(0.0), lambda x, y: x * x, 0.25, "chains"),
    "a sum that does not matter": (coupled(0.0, 0.1), lambda x, y: (x - y) ** 2 / 4, 0.25, "chains"),
    "linear": (OU, torch.square, 1, "which is exact"),
    "square root": (sde.cir(3.0, 2.0, 0.5, 2.0), torch.square, 0.75, "quadratic-exponential"),
    "Student's law": (ito.SDE(lambda t, y: -4 * y, lambda t, y: (1 + y * y).sqrt(), 0.0), torch.square, 1 / 7, "Euler"),
    "population": (population(), same, 3, "which is exact"),
    "shot noise": (
        ito.SDE(lambda t, y: -y, lambda t, y: 0.0, 0.0, jumps=ito.Jumps(2.0, lambda t, y, z: 1.0)), same, 2, "chains"
    ),
    "queue": (ito.SDE(lambda t, y: -1.0, one, 0.0, walls=ito.Walls(low=0, kind="reflecting")), same, 0.5, "exact"),
    "angle": (ito.SDE(lambda t, y: -y.sin(), lambda t, y: 2**0.5, 0.0), torch.cos, 0.4463899659, "chains"),
    "random start": (replace(OU, y0=ito.RandomStart(lambda z: 5 * z), t0=2.0), torch.square, 1, "chains"),
    "one steep side": (ito.SDE(lambda t, y: 1 - y.exp(), one, 0.0), same, special.digamma(2) - math.log(2), "chains"),
    "pendulum": (
        ito.SDE(lambda t, x, v: (v, -x.sin() - v), lambda t, x, v: (0, 1), (0.0, 0.0)),
        lambda x, v: x.cos(), special.i1(2) / special.i0(2), "BAOAB",
    ),
    "two wells that are alike": (sde.double_well(1.0, sigma=0.3), torch.square, boltzmann_square(0.045), "chains"),
}  # fmt: skip


@pytest.mark.parametrize("name", STATIONARY)
def test_a_stationary_mean_is_right_and_as_narrow_as_asked(name):
    equation, payoff, truth, method = STATIONARY[name]
    found = limit(equation, payoff)
    assert holds(truth, found) and found.high - found.low <= 0.02
    assert method in found.method


def test_chains_that_the_first_step_throws_off_a_steep_side_are_not_kept():
    equation = ito.SDE(lambda t, y: 4 * (-2 * y).exp() - 5, lambda t, y: 2**0.5, 2.0)
    assert holds((math.log(2) - special.digamma(2.5)) / 2, limit(equation, same, budget=1e9))


def test_the_result_tells_what_was_chosen(device, backend):
    found = limit(OU, same, n=4, device=device, backend=backend, budget=SMALL_BUDGET)
    assert (found.step, found.n) == (0.25, 4) and found.burn_in > 8 and "burn-in" in str(found)
    # Euler's chain is an autoregression with the factor 3/4, of which 7 steps are worth one independent draw.
    # Not every step is recorded, which loses some of them.
    assert 0.6 < found.effective_sample_size / (found.paths * found.length * 4 / 7) < 1.1
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize("name", ["double well", "with momentum", "many momenta"])
def test_the_steps_for_langevin_dynamics_agree_on_all_back_ends(name, device):
    equation, payoff = replace(STATIONARY[name][0], method="auto"), STATIONARY[name][1]
    keywords = {"n": 16, "tolerance": 1, "device": device, "dtype": torch.float64, "budget": 1e5}
    with warnings.catch_warnings(action="ignore"):  # So small a budget ends both after their first round.
        fused, plain = (limit(equation, payoff, backend=each, **keywords) for each in ("fused", "torch"))
    assert fused.value == pytest.approx(plain.value, rel=1e-6)


def test_a_payoff_of_several_values():
    found = limit(OU, lambda y: torch.stack([y, y * y, (y > 1).to(y)], -1))
    for j, truth in enumerate([0, 1, 0.158655]):
        assert within(truth, found.value[j], found.low[j], found.high[j])


def test_each_row_of_args_has_its_own_law():
    equation = ito.SDE(lambda t, y, m: m - y, lambda t, y, m: 1.0, 0.0, args=torch.tensor([0.0, 2.0]))
    assert holds(2.5, limit(equation, tolerance=0.1))


# Euler's chain is y′ = (1 − h) y + √2 ΔW, with h = 1/8.
UNDER_NOISE = [
    ({}, 16 / 15),
    ({"noise_x": noise.Relative(0.1)}, 1.21 * 16 / 15),
    ({"noise_x": noise.Relative(0.8, decay=1)}, 1.21 * 16 / 15),
    ({"noise_drift": noise.Absolute(0.5)}, 16 / 15 + 0.25),
    ({"noise_w": noise.Gaussian(0.3)}, 16 / 15 + 4 * 0.09 / (2 - 1 / 8)),
    ({"noise_sum": noise.Rounding("float8_e4m3fn", mode="variance_corrected")}, 16 / 15),
]


@pytest.mark.parametrize("noises, truth", UNDER_NOISE)
def test_with_a_given_n_it_is_the_mean_of_that_chain(noises, truth):
    found = limit(OU, n=8, **noises)
    assert holds(truth, found) and "leaves out the bias" in str(found)


def test_rounding_heats_a_chain_unless_its_variance_is_corrected():
    def variance(mode):
        return limit(OU, n=512, tolerance=0.03, noise_sum=noise.Rounding("float8_e4m3fn", mode=mode))

    assert variance("stochastic").low > 1.3 and holds(1, variance("variance_corrected"))


WARNED = {
    "a Wiener process": (ito.SDE(lambda t, y: 0.0, one, 0.0), torch.square, "no limit"),
    "growth": (ito.SDE(lambda t, y: y, one, 1.0), same, "no limit"),
    "an explosion": (ito.SDE(lambda t, y: y * y, one, 1.0), same, "no limit"),
    "a mean that no path shows": (sde.gbm(1.0, 0.1, 1.0), same, "no limit"),
    "a hidden clock": (
        ito.SDE(lambda t, y, s: (s.sin() - y, 1.0), lambda t, y, s: (1.0, 0.0), (0.0, 0.0)), lambda y, s: y, "no limit"
    ),
    "a forcing": (ito.SDE(lambda t, y: t.sin() - y, one, 0.0), same, "time dependence"),
    "a late switch": (ito.SDE(lambda t, y: (t > 1e9) * 1.0 - y, one, 0.0), same, "time dependence"),
    "two deep wells": (sde.double_well(0.0, 0.02, 0.15), same, "not mixed"),
    "a well that none reaches": (sde.double_well(1.0, sigma=0.1), same, "not mixed"),
    "a slow sum of two fast components": (coupled(1e-6), lambda x, y: x * x, "slow leak"),
    "a sum that spreads slowly": (coupled(0.0, 1e-4), lambda x, y: x * x, "slow leak"),
    "a wall that only the steps reach": (
        replace(sde.cir(1.0, 1.0, 0.6, 1.0), walls=ito.Walls(0)),
        OfPath(lambda y, when: when, FirstPassage(0)), "no limit",
    ),
    "a leak": (ito.SDE(well, lambda t, y: 0.2 * (1 + 0.01 * y * y), 1.0), same, "slow leak"),
}  # fmt: skip


@pytest.mark.parametrize("name", WARNED)
def test_a_warning_names_the_cause(name):
    equation, payoff, kind = WARNED[name]
    with pytest.warns(ito.ResultWarning) as caught:
        limit(equation, payoff, budget=SMALL_BUDGET)
    assert caught[0].message.kind == kind


@pytest.mark.parametrize("temperature", [0.285, 0.2])
def test_wells_whose_means_differ_only_slightly_are_told_apart(temperature):
    """By quadrature, the well around y0 alone is off by several times the tolerance. Few chains leave it, or none."""
    equation = ito.SDE(lambda t, y: 1.14 * y - 0.146 * y**3 - 0.014, lambda t, y: (2 * temperature) ** 0.5, 2.8)
    with pytest.warns(ito.ResultWarning, match="not mixed|leak slowly"):
        limit(equation, lambda y: (2 * y).cos(), tolerance=0.002, budget=SMALL_BUDGET)


def test_rounding_w_itself_has_no_long_run():
    with pytest.warns(ito.ResultWarning, match="grows without bound"):
        limit(OU, n=8, noise_w=noise.Rounding("bfloat16"), budget=SMALL_BUDGET)


def test_a_function_that_reads_t_and_ignores_it_draws_no_warning():
    assert holds(0.5, limit(ito.SDE(lambda t, y: 0 * t - y, lambda t, y: torch.ones_like(t), 0.0)))


def test_a_small_budget_is_named():
    with pytest.warns(ito.ResultWarning, match="budget ran out"):
        assert holds(SQUARE, limit(sde.double_well(), tolerance=1e-4, budget=SMALL_BUDGET))


def test_a_wrong_shortcut_is_caught_by_eulers_step(monkeypatch):
    def too_hot(step):
        return step.a * step.dt + 1.3 * step.diffusion_increment

    monkeypatch.setattr(langevin, "LEIMKUHLER_MATTHEWS", replace(langevin.LEIMKUHLER_MATTHEWS, change=too_hot))
    found = limit(sde.double_well())
    assert holds(SQUARE, found) and "contradicted a shortcut" in found.method


def test_the_records_do_not_grow_with_the_length(monkeypatch):
    sizes, run = [], chains.Chains.run
    monkeypatch.setattr(
        chains.Chains, "run", lambda self, *given: sizes.append((self.mesh.n, len(self.nodes))) or run(self, *given)
    )
    limit(OU, n=2048, tolerance=0.1)
    assert max(steps for steps, _ in sizes) >= 2**17 and max(records for _, records in sizes) <= 4096


def passage(**levels):
    return OfPath(lambda y, when: when, FirstPassage(**levels))


def test_a_format_that_freezes_the_state_is_named():
    with pytest.warns(ito.ResultWarning, match="too small for the number format"):
        limit(sde.ornstein_uhlenbeck(8.0, sigma=0.1), n=64, noise_sum=noise.Rounding("float8_e4m3fn"), tolerance=1)


def test_the_stationary_bias_of_eulers_step():
    curve = ito.weak_error(OU, torch.square, n=[2, 4, 8], T=math.inf, rtol=0.1)
    for n, *point in zip(curve.n, curve.error, curve.low, curve.high, strict=True):
        assert within(1 / (2 * n - 1), *point) and point[2] - point[1] <= 0.2 * point[0]
    assert 1 < curve.order.value < 1.25


def test_a_plan_finds_the_steps_and_rules_out_a_format():
    found = ito.plan(OU, 0.1, torch.square, T=math.inf, formats=["bfloat16", "e4m1"], stored=["sum"], mode="stochastic")
    assert found["exact"].n == found["bfloat16"].n == 16  # The bias is 1 / (2 n − 1).
    assert found.best.format == "bfloat16" and found["e4m1"].status == "not reachable"


RATE = torch.tensor(1.0, requires_grad=True)
REFUSED = {
    "needs tolerance= or rtol=": lambda: ito.expectation(OU, same, n=4, T=math.inf),
    "Leave out paths= and sampler=": lambda: limit(OU, paths=10, sampler="sobol"),
    "is for an SDE": lambda: limit(lambda t, w: w),
    "needs n= too": lambda: limit(OU, noise_x=noise.Relative(0.1)),
    "time average already": lambda: limit(OU, OfPath(lambda y, mean: mean, Average())),
    "At needs a finite T": lambda: limit(OU, OfPath(lambda y, seen: seen, At([1.0]))),
    "needs paths that stop": lambda: limit(OU, passage(high=4)),
    "sensitivity needs a finite T": lambda: ito.sensitivity(OU, lambda y: RATE * y, RATE, T=math.inf, rtol=0.1),
    "never reaches its wall": lambda: limit(replace(sde.gbm(r=-1.0), walls=ito.Walls(0), exact=None), passage(low=0)),
    "needs a payoff": lambda: ito.plan(OU, 0.1, T=math.inf),
    "is for one": lambda: ito.weak_error(OU, lambda y: torch.stack([y, y], -1), n=[2], T=math.inf),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_long_run_is_refused(message):
    with pytest.raises(ito.InputError, match=message):
        REFUSED[message]()


def test_generated_gradient_systems():
    outcomes = [judge(boltzmann.problem(seed)) for seed in range(12)]
    assert [each for each in outcomes if each.wrong or each.error] == []
    assert sum(each.right for each in outcomes) >= 10
