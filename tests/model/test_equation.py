"""SDEs against torchsde, exact solutions and closed-form prices."""

import math

import pytest
import torch
import torchsde

import ito_noise as ito
from ito_noise import noise, payoffs, sde
from ito_noise.app.config import contracts
from tests.common import F64, SDE_TRUE, agree, mean_is, within

GBM, HESTON = sde.gbm(), sde.heston()
COIN = noise.Rounding("bfloat16", mode="stochastic")
MIX = torch.tensor([[0.3, -0.2], [0.1, 0.4], [0.2, 0.2]], **F64)


class Peer(torch.nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type

    def f(self, t, y):
        return y.roll(1, -1).sin() * t - y

    def g(self, t, y):
        return {
            "diagonal": lambda: 0.5 * y.cos() + t,
            "scalar": lambda: (y.flip(-1).sin() + t).unsqueeze(-1),
            "additive": lambda: MIX.expand(len(y), 3, 2),
            "general": lambda: y.tanh()[..., None] * MIX,
        }[self.noise_type]()


class OurIncrements(torchsde.BaseBrownian):
    dtype, device, shape, levy_area_approximation = torch.float64, torch.device("cpu"), None, "none"

    def __init__(self, m, n, paths):
        w = ito.solve(ito.SDE(lambda t, y: 0, lambda t, y: 1, torch.zeros(m, **F64)), n, paths, at="all")
        agree(w[:, 0].diff(), ito.brownian_increments(paths, n, **F64))
        self.w, self.n, self.shape = w, n, (paths, m)

    def __call__(self, start, stop):
        return self.w[..., round(float(stop) * self.n)] - self.w[..., round(float(start) * self.n)]

    def __repr__(self):
        return "ours"


@pytest.mark.parametrize(
    ("kind", "calculus", "ours", "theirs"),
    [
        *((kind, "ito", "euler", "euler") for kind in ("diagonal", "scalar", "additive", "general")),
        *((kind, "ito", "milstein", "milstein") for kind in ("diagonal", "additive")),
        ("general", "stratonovich", "euler", "euler_heun"),
        ("diagonal", "stratonovich", "milstein", "milstein"),
    ],
)
def test_it_equals_torchsde(kind, calculus, ours, theirs, backend):
    peer, y0 = Peer(kind, calculus), torch.linspace(-1, 1, 15, **F64).reshape(5, 3)
    brownian = OurIncrements({"diagonal": 3, "scalar": 1}.get(kind, 2), 16, 5)
    truth = torchsde.sdeint(peer, y0, torch.tensor([0, 0.5, 1], **F64), brownian, theirs, dt=1 / 16)
    found = ito.solve(ito.SDE.from_torchsde(peer, y0, method=ours), 16, at=[0, 0.5, 1], backend=backend)
    agree(found, truth.permute(1, 2, 0))


def test_a_module_with_its_batch_size_written_in():
    peer, y0 = Peer("scalar", "ito"), torch.ones(4, 3, **F64)
    free = ito.solve(ito.SDE.from_torchsde(peer, y0), 8)
    peer.g = lambda t, y, g=peer.g: g(t, y).view(4, 3, 1)
    agree(ito.solve(ito.SDE.from_torchsde(peer, y0), 8), free)


def arctan(method):
    drift, exact = lambda t, y: -y.sin() * y.cos() ** 3, lambda T, w: (w + math.tan(0.3)).atan()
    return ito.SDE(drift, lambda t, y: y.cos() ** 2, 0.3, exact=exact, method=method)


def sinh(method):
    exact = lambda T, w: (w + math.asinh(0.5)).sinh()
    return ito.SDE(
        lambda t, y: 0, lambda t, y: (1 + y * y).sqrt(), 0.5, exact=exact, calculus="stratonovich", method=method
    )


COMMUTING = ito.SDE(
    lambda t, y: 0.1 * y,
    lambda t, y: [[0.3 * y, 0.4 * y]],
    1.0,
    correlation=[[1, 0.5], [0.5, 1]],
    exact=lambda T, a, b: torch.exp((0.1 - 0.37 / 2) * T + 0.3 * a + 0.4 * b),
    method="milstein",
)


@pytest.mark.parametrize(
    ("equation", "order"),
    [
        (arctan("euler"), 0.5),
        (arctan("milstein"), 1),
        (sinh("euler"), 1),
        (sinh("milstein"), 1),
        (COMMUTING, 1),
        (sde.ornstein_uhlenbeck(), 1),
    ],
)
def test_strong_orders(equation, order):
    curve = ito.strong_error(equation, [32, 128, 512], refine=32, backend="fused")
    assert curve.order.value == pytest.approx(order, abs=0.1) and not any("approach" in note for note in curve.notes)


def test_random_times_gain_on_a_rough_drift():
    waves = [(4 ** (-0.3 * k), math.tau * 4**k) for k in range(14)]  # Hölder with the exponent 0.3
    drift = lambda t, y: sum(a * torch.cos(b * t) for a, b in waves)
    exact = lambda T, w: sum(a * torch.sin(b * T) / b for a, b in waves) + w
    plain, randomized = (
        ito.strong_error(
            ito.SDE(drift, lambda t, y: 1, 0.0, exact=exact, method=method), [16, 64, 256, 1024], 256, **F64
        )
        for method in ("euler", "randomized_euler")
    )
    assert randomized.order.value == pytest.approx(0.8, abs=0.1) and plain.order.value == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize("place", ["noise_x", "noise_w", "noise_drift"])
def test_the_floor_is_in_proportion_to_the_noise(place):
    equation = sde.gbm(method="milstein")
    low, high = (ito.strong_error(equation, [1024, 4096], **{place: noise.Relative(d)}).error for d in (0.01, 0.02))
    assert low[0] == pytest.approx(low[1], rel=0.1) and high[1] / low[1] == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(
    ("name", "payoff"),
    [
        ("call", payoffs.Call(100)),
        ("digital", contracts.digital(100)),
        ("asian_call", contracts.asian(100)),
        ("down_and_out_call_barrier_85", contracts.barrier(100, 85)),
        ("lookback_end_minus_minimum", contracts.lookback()),
        (
            "geometric_asian_call",
            payoffs.OfPath(lambda y, m: (m.exp() - 100).relu(), payoffs.Average(lambda t, y: y.log())),
        ),
    ],
)
def test_option_values(name, payoff):
    found = ito.expectation(GBM, payoff, 128, 2**18, backend="fused")
    assert within(SDE_TRUE["gbm"][name] * math.exp(0.05), found.value, found.low, found.high)


@pytest.mark.parametrize("case", SDE_TRUE["heston"]["cases"][:2], ids=lambda case: case["name"])
def test_heston(case):
    equation = sde.heston(**{key: case[key] for key in ("v0", "r", "kappa", "theta", "xi", "rho")})
    found = ito.expectation(equation, payoffs.Call(100), 256, 2**17)
    assert within(case["value"] * math.exp(case["r"]), found.value, found.low, found.high)


def test_the_cir_bond():
    found = ito.expectation(sde.cir(), contracts.bond(5), 256, 2**16, T=5)
    assert within(SDE_TRUE["cir_bond"]["value"], found.value, found.low, found.high)


@pytest.mark.parametrize(
    ("name", "payoff", "n"),
    [
        ("down_and_out_call_barrier_85", contracts.barrier(100, 85), 2),
        ("lookback_end_minus_minimum", contracts.lookback(), 8),
    ],
)
def test_extremes_have_weak_order_one(name, payoff, n):
    truth = SDE_TRUE["gbm"][name] * math.exp(0.05)
    coarse, fine = (ito.expectation(GBM, payoff, each, 2**22).value - truth for each in (n, 4 * n))
    assert math.log(coarse / fine, 4) == pytest.approx(1, abs=0.25)


def test_the_maximum_of_an_integral(backend):
    found = ito.expectation(
        lambda t, w: 2.0, payoffs.OfPath(lambda y, top: top, payoffs.Maximum()), 3, 2**15, backend=backend
    )
    assert within(2 * math.sqrt(2 / math.pi), found.value, found.low, found.high)


NOISES = {"noise_x": noise.Gaussian(0.01) + COIN, "noise_w": noise.RelativeT2(0.1), "noise_drift": noise.Absolute(0.01)}
EXTREMES = payoffs.OfPath(
    lambda s, v, mean, low, top: torch.stack([mean, low, top], -1),
    payoffs.Average(lambda t, s, v: t * v),
    payoffs.Minimum(1),
    payoffs.Maximum(),
)


@pytest.mark.parametrize("keywords", [NOISES, {"noise_sum": noise.Kahan(COIN)}, {"n": None, "times": [0, 0.1, 0.5]}])
def test_the_back_ends_agree(keywords):
    both = [
        ito.expectation(HESTON, EXTREMES, **{"n": 300, **keywords}, paths=9, backend=b, **F64)
        for b in ("fused", "torch")
    ]
    agree(*(each.value for each in both))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_triton_kernel_agrees(triton):
    starts = sde.SDE(GBM.drift, GBM.diffusion, torch.linspace(1, 2, 9)[:, None], method="milstein")
    for run in (
        lambda **where: ito.expectation(HESTON, EXTREMES, 6, 9, **NOISES, **where, **F64).value,
        lambda **where: ito.solve(starts, 6, at=[0.3], **where),
    ):
        agree(run(**triton), run(backend="torch"))


def test_the_forms_of_a_state_agree(backend):
    def drift(t, y):
        result = torch.zeros_like(y)
        result[..., 0], result[..., 1] = HESTON.drift(t, *y.unbind(-1))
        return result

    diffusion = lambda t, y: torch.diag_embed(torch.stack(HESTON.diffusion(t, y[..., 0], y[..., 1]), -1))
    vector = ito.SDE(drift, diffusion, torch.tensor([100, 0.04], **F64), correlation=HESTON.correlation)
    agree(ito.solve(vector, 20, 7, backend=backend), ito.solve(HESTON, 20, 7, **F64))


def test_a_time_that_is_no_node_has_its_full_variance(backend):
    w = ito.solve(ito.SDE(lambda t, y: 0, lambda t, y: 1, 0.0), 2, 20_000, at=[0.75, 0.25, 0.25], backend=backend)
    assert mean_is(w[:, 0] ** 2, 0.75) and mean_is(w[:, 1] ** 2, 0.25) and torch.equal(w[:, 1], w[:, 2])


def test_a_row_of_strikes_shares_its_paths():
    row = ito.expectation(GBM, payoffs.Call(torch.tensor([90.0, 110.0])), 16)
    alone = ito.expectation(GBM, payoffs.Call(110.0), 16)
    assert row.value.shape == (2,) and (float(row.value[1]), float(row.low[1])) == pytest.approx(
        (alone.value, alone.low)
    )


def test_gradients_in_parameters_and_the_start(backend):
    def end(s0, sigma):
        equation = ito.SDE(lambda t, y: -y, lambda t, y: sigma * y.sin(), s0, method="milstein")
        return ito.solve(equation, 5, 3, at=[0.4, 1], backend=backend, **F64)

    assert torch.autograd.gradcheck(end, [torch.tensor(x, requires_grad=True, **F64) for x in (1.0, 0.3)])


def test_a_network_over_many_chunks_has_the_gradient_of_a_plain_loop():
    layer, y0 = torch.nn.Linear(3, 3).double(), torch.ones(4, 3, requires_grad=True, **F64)
    found = ito.solve(ito.SDE(lambda t, y: layer(y).tanh(), lambda t, y: 0.1, y0), 2**17 // 200)
    y = y0
    for dw in OurIncrements(3, 2**17 // 200, 4).w.diff().unbind(-1):
        y = y + layer(y).tanh() / (2**17 // 200) + 0.1 * dw
    for a, b in zip(*(torch.autograd.grad(x.square().sum(), [layer.weight, y0]) for x in (found, y)), strict=True):
        agree(a, b)


def test_float32_does_not_lose_small_steps():
    growth = ito.SDE(lambda t, y: y, lambda t, y: 0, 1.0)
    assert float(ito.solve(growth, 2**22, 1)) == pytest.approx(math.e, rel=1e-6)


def test_a_blow_up_is_counted_and_timed(backend):
    with pytest.warns(ito.ResultWarning, match=r"on 4 of 4 paths.*from t = 0\.5\. The drift is not a number.*Clip"):
        ito.solve(ito.SDE(lambda t, y: (0.45 - t).sqrt(), lambda t, y: 1, 0.0), 10, 4, backend=backend)
    with pytest.warns(ito.ResultWarning, match="blew up.*steps are too long"):
        ito.expectation(sde.ornstein_uhlenbeck(kappa=200), torch.sign, 16, backend=backend)


ONE = lambda t, *y: 1


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (ito.SDE(lambda t, a, b: (a, b, a), ONE, (1, 2)), "drift must return 2 values"),
        (ito.SDE(ONE, lambda t, a, b: ((a, b), (a,)), (1, 2)), "rows of one length"),
        (ito.SDE(lambda t, y: y, ONE, (1, 2)), r"must take \(t, y1, y2\)"),
        (ito.SDE(lambda t, y: y[..., :2], ONE, torch.ones(3)), "must return 3 values"),
        (ito.SDE(lambda t, y: y - y.mean(0), ONE, torch.ones(3)), "each element alone"),
        (ito.SDE(ONE, ONE, (1, 2), correlation=[[1, 2], [2, 1]]), "semi-definite"),
        (ito.SDE(ONE, ONE, 1.0, correlation=[[1, 0], [0, 1]]), "uses 1 Wiener"),
        (ito.SDE(ONE, ONE, torch.eye(3, 2)), "each of 3 paths"),
        (sde.heston(method="milstein"), "commutes"),
    ],
)
def test_bad_equations(equation, message):
    with pytest.raises(ito.InputError, match=message):
        ito.solve(equation, 4, 8)


def test_a_plan_for_an_equation():
    best = ito.plan(GBM, 0.5, formats=["float16"], stored=["sum"], budget=1e8).best
    assert best.format == "float16" and ito.strong_error(GBM, best.n, noise_sum=noise.Rounding("float16")).low[0] < 0.5
