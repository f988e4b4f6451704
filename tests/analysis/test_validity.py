"""Sensitivities where a pathwise derivative would be wrong, and where finite differences could be fooled."""

import math
from unittest import mock

import pytest
import torch
from scipy.stats import norm
from torch.nn import functional

import ito_noise as ito
from ito_noise import SDE, noise
from ito_noise.analysis.derivatives import proof
from ito_noise.analysis.derivatives.differences import Stencil
from ito_noise.payoffs import At, Average, Call, Maximum, Minimum, OfPath
from tests.common import F64, ROOT, python, within

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def leaf(value, **keywords):
    return torch.tensor(value, requires_grad=True, **keywords)


def gbm(s0=100.0, sigma=0.2, **keywords):
    return SDE(lambda t, s: 0.05 * s, lambda t, s: sigma * s, s0, **keywords)


def brownian(y0=0.0, sigma=1.0, **keywords):
    return SDE(lambda t, y: 0.0, lambda t, y: sigma, y0, **keywords)


def drifting(drift, y0=0.5, **keywords):
    return SDE(drift, lambda t, y: 1.0, y0, **keywords)


def holds(truth, found):
    return within(truth, found.value, found.low, found.high)


def is_pathwise(build, x, **keywords):
    """build gives the equation and the payoff for a parameter."""
    x, how = leaf(x), {"n": 4, "tolerance": 1e9, "backend": "torch"} | keywords
    return ito.sensitivity(*build(x), x, **how).method.startswith("pathwise")


def test_a_jump_that_has_no_comparison():
    """Black's formula gives the true value."""
    s0 = leaf(100.0)
    assert holds(2.64188, ito.sensitivity(gbm(s0), lambda s: functional.threshold(s, 100.0, 0.0), s0, rtol=0.01))


def test_a_sign_that_is_written_as_a_quotient():
    y0 = leaf(0.5)
    found = ito.sensitivity(brownian(y0), lambda y: y * y + y / y.abs(), y0, tolerance=0.01)
    assert holds(1 + 2 * norm.pdf(0.5), found)


@pytest.mark.parametrize("own", [0.0, 1e-5])
def test_a_barrier_on_a_position_with_next_to_no_noise(own):
    """Differences in a NumPy simulation give 0.11, to 0.03. The pathwise derivative is 0.86."""
    x0 = leaf(0.0)
    sde = SDE(lambda t, x, v: (v, -v), lambda t, x, v: (own, 1.0), (x0, 0.0))
    payoff = OfPath(lambda x, v, top: (2 + x) * (top < 1), Maximum(0))
    assert holds(0.11, ito.sensitivity(sde, payoff, x0, T=2, n=16, tolerance=0.15, backend="torch"))


def test_two_digitals_at_one_level():
    a, b = leaf(100.0), leaf(100.0)
    found = ito.sensitivity(gbm(), lambda s: 1.0 * (s > a) + 2.0 * (s > b), (a, b), tolerance=1e-4)
    assert holds(-0.019724, found[0]) and holds(-2 * 0.019724, found[1])


@pytest.mark.parametrize("read", [lambda date: date, float])
def test_the_date_on_which_the_volatility_changes(read):
    """Black's formula gives the true value."""
    date = leaf(0.4)
    sde = SDE(lambda t, s: 0 * s, lambda t, s: torch.where(t < read(date.detach()), 0.1, 0.4) * s, 100.0)
    assert holds(-9.34421, ito.sensitivity(sde, Call(100.0), date, rtol=0.005))


def test_a_correlation_of_one():
    """Margrabe's formula gives the derivative from below."""
    rho = leaf(1.0)
    correlation = [[1, rho], [rho, 1]]
    sde = SDE(lambda t, a, b: (0.0, 0.0), lambda t, a, b: (0.2 * a, 0.3 * b), (100.0, 95.0), correlation=correlation)
    found = ito.sensitivity(sde, lambda a, b: torch.relu(a - b), rho, tolerance=0.4)
    assert holds(-20.4291, found) and "one-sided" in found.method


@pytest.mark.parametrize("root", [torch.sqrt, lambda x: math.sqrt(x.item())])
def test_a_variance_of_zero(root):
    variance = leaf(0.0)
    sde = SDE(lambda t, y: 0.0, lambda t, y: root(variance), 0.0)
    found = ito.sensitivity(sde, lambda y: y * y, variance, tolerance=0.01)
    assert holds(1, found) and "one-sided" in found.method


def test_a_value_with_no_room_on_either_side():
    a = leaf(0.0)
    with pytest.raises(ito.InputError, match="both sides"):
        ito.sensitivity(brownian(), lambda y: y + (-a.abs()).sqrt(), a, n=2)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_parameter_inside_a_new_tensor():
    """Lyapunov's equation gives the true value."""
    k = leaf(2.0)
    drift = lambda t, y: y @ torch.tensor([[0.0, 1.0], [-k, -0.5]]).T
    sde = SDE(drift, lambda t, y: torch.tensor([0.0, 1.0]).expand_as(y), torch.tensor([1.0, 0.0]))
    assert holds(-0.079717, ito.sensitivity(sde, lambda y: k * y[..., 0] ** 2 / 2, k, tolerance=0.004))


PATHWISE = {
    "a call": lambda x: (gbm(100 * x), Call(100.0)),
    "a row of strikes": lambda x: (gbm(100 * x), Call([90.0, 100.0])),
    "a large constant": lambda x: (brownian(x), lambda y: 1e6 + y * y),
    "a digital": lambda x: (gbm(100 * x), lambda s: s > 100),
    "a strike": lambda x: (gbm(), lambda s: s > 100 * x),
    "a barrier": lambda x: (gbm(100 * x), OfPath(lambda s, low: (s - 100).relu() * (low > 90), Minimum())),
    "a clamp at a parameter": lambda x: (brownian(), lambda y: y.clamp(-x, x).abs()),
    "dates": lambda x: (gbm(100 * x), OfPath(lambda s, seen: (seen.mean(-1) - 100).relu(), At([0.5, 1.0]))),
    "an average": lambda x: (gbm(100 * x), OfPath(lambda s, mean: mean, Average(lambda t, s: s * s))),
    "positive divisors": lambda x: (brownian(x), lambda y: y / (1 + y * y) + 1 / y.exp() + 1 / y.clamp(min=0.5)),
    "a root of a positive value": lambda x: (brownian(x), lambda y: (y.abs() + 1).sqrt() / x),
    "a wave in time": lambda x: (drifting(lambda t, y: (x * t).sin() + (t < 0.5)), torch.square),
    "a table of parameters": lambda x: (drifting(lambda t, y: torch.stack([x, 2 * x])[(t > 0.5).long()]), torch.square),
    "an integrand": lambda x: (lambda t, w: x * (w > 0), torch.square),
}
DIFFERENCES = {
    "a rare jump in the payoff": lambda x: (brownian(x), lambda y: y * y + (y.abs() > 7)),
    "a pole beyond a strike": lambda x: (brownian(), lambda y: (y > x) * (1 + 1 / (y - 9))),
    "a digital with next to no noise": lambda x: (
        SDE(lambda t, y, v: (v, 0.0), lambda t, y, v: (1e-5, 1.0), (x, 0.0)),
        lambda y, v: y * y + (y > 9),
    ),
    "two rare digitals at one level": lambda x: (brownian(), lambda y: x * y * y + (y > 9 * x) + (y > 9)),
    "a rare pole": lambda x: (brownian(x), lambda y: y * y + 1 / (y + 9)),
    "a rare singularity": lambda x: (brownian(x), lambda y: y * y + (y + 9).abs().log()),
    "branches that do not meet": lambda x: (drifting(lambda t, y: torch.where(y < 9, -y, 0.0), x), torch.square),
    "a clamp that reaches zero": lambda x: (brownian(x), lambda y: y * y + 1 / (y + 9).clamp(max=20)),
    "an unknown operation": lambda x: (brownian(x), lambda y: y * y + torch.frac(y / 100)),
    "a date between two nodes": lambda x: (drifting(lambda t, y: x + (t < x * 0.6)), torch.square),
    "a part that is detached": lambda x: (brownian(x), lambda y: y * y + (y.detach() - 9).relu()),
    "an item that is rarely read": lambda x: (brownian(x), lambda y: y * y + (y - 9 * x.item()).relu()),
    "a product with an item": lambda x: (brownian(x), lambda y: y * y + (y - 9 * x * x.item()).relu()),
    "a rare kink under Milstein's step": lambda x: (
        SDE(lambda t, y: 0.0, lambda t, y: y.clamp(min=-9) + 10, x, method="milstein"),
        torch.square,
    ),
    "a jump that the state sizes": lambda x: (
        brownian(x, jumps=ito.Jumps(1.0, lambda t, y, z: 1.0 * (y > 20))),
        torch.square,
    ),
}


@pytest.mark.parametrize("name", [*PATHWISE, *DIFFERENCES])
def test_paths_are_differentiated_only_where_the_graphs_prove_that_valid(name):
    """No trial path meets the faults of the second list, so only the graphs can show them."""
    assert is_pathwise((PATHWISE | DIFFERENCES)[name], 1.0) == (name in PATHWISE)


def test_the_logarithm_of_a_price_is_pathwise():
    assert is_pathwise(lambda x: (gbm(x, method="auto"), lambda s: s.log() + 1 / s), 100.0)


def test_rounding_is_not_differentiated_path_by_path():
    build = lambda x: (lambda t, w: x, torch.square)
    assert is_pathwise(build, 1.0, noise_x=noise.Relative(0.1))
    assert not is_pathwise(build, 1.0, noise_w=noise.Rounding("float16"))


@pytest.mark.parametrize("name", ["s0", "v0", "rho"])
def test_only_what_does_not_reach_a_square_root_is_pathwise(name):
    value = {"s0": 100.0, "v0": 0.04, "rho": -0.5}[name]
    assert is_pathwise(lambda x: (ito.sde.heston(**{name: x}, method="auto"), Call(100.0)), value) == (name == "s0")


def test_the_quadratic_exponential_step_is_not_differentiated():
    """Its coefficients are smooth where it reads them, and the trial paths are far from its switch."""
    theta = lambda x: (SDE(lambda t, v: x - v, lambda t, v: 0.1 * v.sqrt(), 1.0, method="auto"), torch.square)
    assert not is_pathwise(theta, 1.0)


class _WrongSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return 1.02 * gradient


@pytest.mark.parametrize(
    ("payoff", "truth"),
    [(lambda y: y * y + y.sign(), 1 + 2 * norm.pdf(0.5)), (lambda y: _WrongSlope.apply(y * y), 1)],
)
def test_a_central_difference_overrules_a_proof_that_is_wrong(monkeypatch, payoff, truth):
    monkeypatch.setattr(proof, "holds", lambda *given: True)
    y0, others = leaf(0.5), leaf([1.0, 2.0])
    found = ito.sensitivity(
        brownian(y0), lambda y: payoff(y) + (others[0] * 2 - others[1]) * y, (y0, others), n=1, tolerance=0.01
    )
    assert holds(truth, found[0]) and "finite differences" in found[0].method


@pytest.mark.parametrize("start", [8.0, 1024.0])
def test_widths_that_are_whole_periods(start):
    y0 = leaf(start)
    found = ito.sensitivity(brownian(y0, 0.1), lambda y: torch.cos(2 * math.pi * y), y0, order=2, tolerance=0.3)
    assert holds(-4 * math.pi**2 * math.exp(-0.02 * math.pi**2), found)


def test_a_fast_wave_that_is_small_beside_the_noise():
    k = leaf(8.0, **F64)
    found = ito.sensitivity(brownian(), lambda y: 100 * y + torch.cos(2000 * math.pi * k), k, order=2, rtol=0.01)
    assert holds(-((2000 * math.pi) ** 2), found)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("origin", "value", "unit"),
    [(0, 1e-9, 1), (0, 0, 1), (1e6, 1e6 + 0.5, 1), (0, 0, 1e-9), (0, 1e-9, 1e-9), (0, 0, 1e9)],
)
def test_differences_in_any_units_and_from_any_origin(origin, value, unit, dtype):
    y0, z = leaf(float(value), dtype=dtype), (value - origin) / unit
    sign = lambda y: (y - origin).sign() / 2
    found = ito.sensitivity(brownian(y0, float(unit)), sign, y0, n=1, rtol=0.02)
    assert holds(norm.pdf(z) / unit, found) and "finite differences" in found.method


def test_small_moves_are_run_in_float64_without_a_tolerance_too():
    y0 = leaf(1e6, **F64)
    found = ito.sensitivity(brownian(y0, 0.01), lambda y: (y - 1e6).sign() / 2, y0, n=1, paths=2**14)
    assert holds(100 * norm.pdf(0), found) and found.high - found.low < 10


def test_the_cost_does_not_depend_on_the_origin():
    def cost(origin):
        y0 = leaf(origin, **F64)
        return ito.sensitivity(brownian(y0), lambda y: (y - origin).sign(), y0, n=1, rtol=0.01, **F64).cost

    assert cost(0.0) == cost(0.1) == cost(100.0)


def test_a_tensor_that_was_computed_beforehand_is_moved_by_what_its_dtype_allows():
    shift = leaf(0.5)
    found = ito.sensitivity(brownian(1e6 + shift), lambda y: (y - 1e6).sign() / 2, shift, n=1, rtol=0.02)
    assert holds(norm.pdf(0.5), found)


def test_a_parameter_that_float32_cannot_move_finely_enough():
    y0 = leaf(1e6)
    with pytest.warns(ito.ResultWarning, match="float64"):
        ito.sensitivity(brownian(y0, 0.05), lambda y: (y - 1e6).sign(), y0, n=1, rtol=0.02)


@pytest.mark.parametrize("z", [0.9, 0.95, 1.0, 1.01, 1.02, 1.05])
def test_a_bound_on_the_bias_that_vanishes_by_chance(z):
    """The third derivative of a normal distribution function is zero at 1, and nothing random is left."""
    a, b = leaf(0.0, **F64), leaf(0.0, **F64)
    found = ito.sensitivity(brownian(z), lambda y: 1.0 * (y > a) + (y > b), a, rtol=0.01, **F64)
    assert found.low < -norm.pdf(z) < found.high


def test_two_ranks_give_the_serial_answers(tmp_path):
    (script := tmp_path / "script.py").write_text("""if True:
        import torch, torch.distributed as dist, ito_noise as ito
        dist.init_process_group("gloo")
        y0 = torch.tensor(0.5, requires_grad=True)
        sde = ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, y0)
        for payoff, method in ((torch.square, "pathwise"), (torch.sign, "finite")):
            call = lambda **more: ito.sensitivity(sde, payoff, y0, n=2, tolerance=0.05, backend="torch", **more)
            shared, alone = call(group=dist.group.WORLD), call()
            assert abs(shared.value - alone.value) < 1e-5 and shared.method.startswith(method)
        # A rare event beside jumps; a feature that needs finer meshes; and a bound that few coarse paths exceed.
        walk = lambda **more: ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, 0.0, **more)
        rare = walk(jumps=ito.Jumps(1.0, lambda t, y, z: -0.1)), lambda y: y > 3
        layered = ito.SDE(lambda t, y: 0.0, lambda t, y: 2 + (3 * y).sin(), 0.0), torch.square
        kicks = ito.Jumps(lambda t, y: y, lambda t, y, z: 1.0, bound=40)
        excited = ito.SDE(lambda t, y: 8 * (1 - y), lambda t, y: 0.0, 1.0, jumps=kicks), lambda y: y
        for problem in (rare, layered, excited):
            call = lambda **more: ito.expectation(*problem, rtol=0.3, budget=3e7, **more)
            shared, alone = call(group=dist.group.WORLD), call()
            assert abs(shared.value / alone.value - 1) < 1e-4 and shared.method == alone.method
        start = ito.RandomStart(lambda z: z)
        pulled = lambda k: ito.SDE(lambda t, y, a: k * a * y, lambda t, y, a: 1.0, start, t0=2.0, args=torch.arange(3))
        keywords = dict(n=4, rtol=0.05, surrogate=pulled(1.1), backend="torch")
        call = lambda **more: ito.expectation(pulled(1.0), torch.square, **keywords, **more)
        assert abs(call(group=dist.group.WORLD).value / call().value - 1) < 1e-4
        escape = ito.SDE(lambda t, y: -y, lambda t, y: 1.0, 0.0, walls=ito.Walls(high=1))
        until = ito.payoffs.OfPath(lambda y, when: when, ito.payoffs.FirstPassage(high=1))
        for problem in ((ito.sde.double_well(), torch.square), (escape, until)):
            call = lambda **more: ito.expectation(*problem, T=float("inf"), rtol=0.03, **more)
            shared, alone = call(group=dist.group.WORLD), call()
            assert abs(shared.value / alone.value - 1) < 1e-4 and shared.paths == alone.paths
        call = lambda paths, **more: ito.expectation(lambda t, w: w, torch.square, 8, paths, **more)
        shared = [call(paths, group=dist.group.WORLD) for paths in (1001, 1)]
        if dist.get_rank() == 0:  # Ranks are opt-in, so a collective here would fail.
            assert abs(shared[0].high - call(1001).high) < 1e-6 and abs(shared[1].value - call(1).value) < 1e-6
        dist.destroy_process_group()
    """)  # fmt: skip
    python(ROOT / "tests/loopback_torchrun.py", script)


def test_the_gamma_of_an_asian_option_takes_few_paths():
    """The geometric mean is lognormal."""
    s0 = leaf(100.0, **F64)
    asian = OfPath(lambda s, mean: torch.relu(mean.exp() - 105), Average(lambda t, s: s.log()))
    found = ito.sensitivity(gbm(s0, 0.3), asian, s0, order=2, rtol=0.02)
    assert holds(0.0233361, found) and found.cost < 1e8


@pytest.mark.parametrize("wall", [0.3, 0.45, 0.6])
def test_no_difference_starts_beyond_a_wall(wall):
    """The image of the start in the reflecting wall gives the law."""
    y0 = leaf(0.0, **F64)
    reflected = ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, y0, walls=ito.Walls(high=wall, kind="reflecting"))
    found = ito.sensitivity(reflected, lambda y: y < -0.5, y0, tolerance=0.03)
    assert holds(norm.pdf(0.5 + 2 * wall) - norm.pdf(0.5), found)


def test_no_difference_starts_beyond_a_barrier():
    """The chance that a Brownian motion with drift stays above 0 is Φ(x + μ) − exp(−2 μ x) Φ(μ − x)."""

    def survival(x):
        return torch.special.ndtr(x + 3) - torch.exp(-6 * x) * torch.special.ndtr(3 - x)

    y0 = leaf(0.02, **F64)
    truth = float(torch.autograd.functional.hessian(survival, y0))
    drifting = SDE(lambda t, y: 3.0, lambda t, y: 1.0, y0)
    with mock.patch.object(Stencil, "weights", side_effect=Stencil.weights, autospec=True) as weights:
        found = ito.sensitivity(drifting, OfPath(lambda y, low: low > 0, Minimum()), y0, order=2, rtol=0.1)
    nodes = [0.02 + offset for call in weights.call_args_list for offset in call.args[1]]
    assert holds(truth, found) and min(nodes) > 0
