"""Answers that were once narrow and far from the truth. No true value comes from the package."""

import math

import pytest
import torch
from scipy.stats import norm

import ito_noise as ito
from ito_noise import SDE, Jumps, expectation
from ito_noise.payoffs import Call, FirstPassage, Maximum, Minimum, OfPath
from tests.common import within

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def gbm(s0=100.0, r=0.05, sigma=0.2, **keywords):
    return SDE(lambda t, s: r * s, lambda t, s: sigma * s, s0, **keywords)


def brownian(y0=0.0, sigma=1.0, **keywords):
    return SDE(lambda t, y: 0.0, lambda t, y: sigma, y0, **keywords)


def above(level):
    return OfPath(lambda y, top: top > level, Maximum())


def holds(truth, found):
    return within(truth, found.value, found.low, found.high, 1.5)


def test_a_floor_is_kept_however_large_the_start():
    """Black's formula, since the floor is never met; and Itô's isometry."""
    floored = SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s.clamp(min=10.0), 1e8)
    assert holds(1.0986396e7, expectation(floored, Call(1e8), rtol=3e-3))
    root = SDE(lambda t, x: 0 * x, lambda t, x: (x + 1).sqrt(), 2e6)
    assert holds(2e6 + 1, expectation(root, lambda x: (x - 2e6) ** 2, rtol=0.01))


def test_a_barrier_after_a_jump_to_zero():
    """The method of images for the survivors. The others get the strike unless the barrier came first."""
    put = OfPath(lambda s, top: torch.relu(100 - s) * (top < 130), Maximum())
    assert holds(21.3785, expectation(gbm(jumps=Jumps(0.2, lambda t, s, z: -s)), put, rtol=0.01))


def test_both_extremes_of_one_long_step_among_many():
    """Feller's law of the range."""
    squared_range = OfPath(lambda y, low, top: (top - low) ** 2, Minimum(), Maximum())
    found = expectation(brownian(), squared_range, times=[i * 1e-6 for i in range(18)] + [1.0], paths=2**18)
    assert holds(4 * math.log(2), found)


@pytest.mark.parametrize("length", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("time", [1e-9, 1e9])
def test_bridges_do_not_depend_on_the_units(length, time):
    """On one mesh and in float32, the same seed must give the same numbers."""

    def run(length, time):
        statistics = Minimum(), Maximum(), FirstPassage(high=length)
        payoff = OfPath(
            lambda y, low, top, when: torch.stack([low / length, top / length, (when / time).clamp(max=1)], -1),
            *statistics,
        )
        equation = brownian(sigma=length / math.sqrt(time))
        return expectation(equation, payoff, 2, 512, T=time, dtype=torch.float32, backend="torch").value.tolist()

    assert run(length, time) == pytest.approx(run(1.0, 1.0), rel=1e-4)


def test_a_barrier_in_nanometres_and_nanoseconds():
    """The reflection principle."""
    found = expectation(brownian(sigma=math.sqrt(2e-9)), above(1e-9), 1, T=1e-9, tolerance=0.002, dtype=torch.float32)
    assert holds(2 * norm.sf(0.5**0.5), found)


@pytest.mark.parametrize("T", [200, 5000])
def test_a_barrier_on_a_price_that_underflows(T):
    """Optional stopping."""
    assert holds(0.5, expectation(gbm(r=0.0, sigma=1.0), above(200), T=T, tolerance=0.005))


def test_many_small_payments_are_not_rounded_away(backend):
    payments = brownian(1e4, jumps=Jumps(500.0, lambda t, y, z: 0.01))
    ends = ito.solve(payments, 1, 512, backend=backend).double()
    exact = ito.solve(payments, 1, 512, backend=backend, dtype=torch.float64)
    assert abs((ends - exact).mean()) < 0.002  # plain sums lose 0.12


def test_a_rate_that_is_not_a_number_is_refused(backend):
    jumps = Jumps(lambda t, y: (y - 5).sqrt(), lambda t, y, z: 1.0, bound=1)
    with pytest.raises(ito.InputError, match="not a number"):
        ito.solve(brownian(jumps=jumps), 4, 64, backend=backend)


def test_growth_is_no_blow_up():
    assert holds(29.85, expectation(gbm(1.0, 1.0, 0.1), torch.log, T=30, rtol=0.01))
    assert ito.solve(gbm(1.0, 1.0, 0.1), 200, 64, T=40).min() > 1e13  # Euler's steps follow it too


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_unstable_steps_are_warned_of_in_any_unit(unit):
    with pytest.warns(ito.ResultWarning, match="steps are too long"):
        ito.solve(SDE(lambda t, y: -200 * y, lambda t, y: unit, 0.0), 16, 64)


@pytest.mark.parametrize(
    ("equation", "T", "cause"),
    [
        (SDE(lambda t, y: y * y, lambda t, y: 0.1, 1.0), 2, "grew without bound"),
        (SDE(lambda t, y: -1.0, lambda t, y: y.sqrt(), 0.1), 1, "diffusion is not a number at the state -"),
        (gbm(1.0, 1.0, 0.1), 200, "outgrow the range"),
        (brownian(jumps=Jumps(5.0, lambda t, y, z: z.log())), 1, "change of the jumps"),
    ],
)
def test_a_warning_names_why_paths_broke_down(equation, T, cause):
    with pytest.warns(ito.ResultWarning, match=cause) as seen:
        ito.solve(equation, 250, 64, T=T)
    assert ("Clip" in str(seen[0].message)) == ("not a number" in cause)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["rare", "rare mark", "layered", "derivative"])
def test_the_checks_on_cuda(name):
    def answer(device):
        keywords = {"rtol": 0.2, "budget": 2e7, "device": device}
        if name == "derivative":
            y0 = torch.tensor(0.5, requires_grad=True, device=device)
            return ito.sensitivity(brownian(y0), lambda y: y * y + y.sign(), y0, **keywords)
        equation, payoff = {
            "rare": (brownian(), lambda y: y * y > 25),
            "rare mark": (brownian(1.0, jumps=Jumps(1.0, lambda t, y, z: torch.where(z > 5, 1e4, 0.1))), lambda y: y),
            "layered": (SDE(lambda t, y: 0.0, lambda t, y: 2 + (3 * y).sin(), 0.0), torch.square),
        }[name]
        return expectation(equation, payoff, **keywords)

    on_cuda, on_cpu = answer("cuda"), answer("cpu")
    assert holds(on_cpu.value, on_cuda) and on_cuda.method == on_cpu.method


@pytest.mark.gpu
def test_a_breakdown_is_explained_on_cuda():
    with pytest.warns(ito.ResultWarning, match="diffusion is not a number"):
        ito.solve(SDE(lambda t, y: -1.0, lambda t, y: y.sqrt(), 0.1), 8, 64, device="cuda")
