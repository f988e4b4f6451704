"""Levels are trusted only once they resolve the problem, in a precision that resolves it too."""

import math

import pytest
import torch
from scipy.stats import norm

import ito_noise as ito
from ito_noise import SDE, Jumps, Walls, expectation
from ito_noise.model import problems
from ito_noise.model.methods.choice import Needs
from ito_noise.model.noises import Noises
from ito_noise.model.scheme import Scheme
from ito_noise.model.traits import resolution
from ito_noise.paths.philox import Paths
from ito_noise.payoffs import Average, OfPath
from tests.analysis.test_soundness import above, brownian, holds

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def needs(drift, diffusion, length=1.0, origin=0.0):
    """For states that fill the range from −2 to 2, written in other units."""
    x = lambda y: (y - origin * length) / length
    equation = SDE(lambda t, y: length * drift(x(y)), lambda t, y: length * diffusion(x(y)), origin * length)
    problem = problems.build(equation, 1.0, Paths(0, 0, 8, torch.float64, torch.device("cpu")), ours=True).fitted(
        Needs(smoothing=True)
    )
    ends = length * (origin + torch.linspace(-2, 2, 2048, dtype=torch.float64))
    return resolution.examine(Scheme(problem, Noises()), ends[None], accuracy=0.01)


ONE = lambda x: 1 + 0 * x


@pytest.mark.parametrize(("length", "origin"), [(1, 0), (1e-9, 0), (1e9, 1e5)])
@pytest.mark.parametrize(
    ("drift", "diffusion", "feature"),
    [
        (lambda x: -x, lambda x: 2 + (100 * x).sin(), 0.03),
        (lambda x: 1e3 * x * (-((100 * x) ** 2)).exp() * 40 - 5 * x, ONE, 0.01),
        (lambda x: 1e5 * (1e5 * x).sin(), ONE, 3e-5),  # the line through all states aliases this wave
        (lambda x: 100.0 * ((x - 1).abs() < 0.005), ONE, 0.01),
    ],
)
def test_the_steps_must_be_short_beside_a_feature(drift, diffusion, feature, length, origin):
    assert feature / 30 < math.sqrt(needs(drift, diffusion, length, origin).resolving.step) < feature


@pytest.mark.parametrize(
    ("drift", "diffusion", "rough"),
    [
        (lambda x: -x.tanh(), lambda x: (1 + x * x).sqrt(), False),
        (lambda x: -torch.where(x > 1, 1.0, x), lambda x: (x + 3).relu() ** 0.7, False),  # no path nears that zero
        (lambda x: 0.01 * (1e3 * x).sin(), lambda x: 1 + 1e-4 * (1e3 * x).sin(), False),  # too faint to matter
        (lambda x: -x.sign(), ONE, True),
        (lambda x: -x.tanh(), lambda x: (x + 1.994).abs().sqrt(), True),
    ],
)
def test_jumps_and_roots_are_rough_only_where_paths_meet_them(drift, diffusion, rough):
    found = needs(drift, diffusion)
    assert found.resolving.step > 0.2 and (found.smooth_step < 1 / 32) == rough


def test_a_narrow_gap_between_walls():
    """The uniform law. Long steps end on one wall or the other, on all of the first levels alike."""
    narrow = brownian(0.01, walls=Walls(0, 0.02, "reflecting"))
    assert holds(1 / 3, expectation(narrow, lambda y: (50 * y) ** 2, rtol=0.2, budget=1.5e8))


def test_a_maximum_before_an_early_absorption():
    """Optional stopping."""
    absorbed = brownian(1.0, walls=Walls(low=0))
    assert holds(0.5, expectation(absorbed, above(2), T=1e5, tolerance=0.1, budget=1e8))


def test_a_layered_medium_is_homogenised():
    """The effective variance is the harmonic mean of b², 3^(3/2) / 2. Long steps give the plain mean, 4.5."""
    layered = SDE(lambda t, y: 0.0, lambda t, y: 2 + y.sin(), 0.0)
    assert holds(3**1.5 / 2, expectation(layered, lambda y: y * y / 300, T=300, tolerance=0.6, budget=3e8))


@pytest.mark.parametrize(
    ("equation", "payoff", "T", "cause"),
    [
        (SDE(lambda t, y: 0.0, lambda t, y: 2 + y.sin(), 0.0), torch.square, 1e4, "diffusion varies over"),
        (SDE(lambda t, r: 0.5 / r, lambda t, r: 1.0, 0.5), lambda r: r < 1, 1, "drift varies over"),
        (SDE(lambda t, y: -1e5 * y, lambda t, y: 1e5, 0.0), OfPath(lambda y, m: m.cos(), Average()), 1, "drift acts"),
        (brownian(0.0, walls=Walls(0, 1e-4, "reflecting")), lambda y: y, 1, "walls are only"),
    ],
)
def test_what_the_budget_cannot_resolve_is_named(equation, payoff, T, cause):
    with pytest.warns(ito.ResultWarning, match=f"do not resolve the problem.*{cause}"):
        expectation(equation, payoff, T=T, rtol=0.1, tolerance=0.05, budget=1e7)


def test_a_boundary_layer_slows_the_bias():
    """Finite volumes on 1601 cells give 16.216. The first levels fall nearly like 1/n, and later ones more slowly."""
    c = [0.001, 0.0136245, -0.00263245, 2.11875e-4, -8.65898e-6, 1.7623e-7, -1.40918e-9]
    diffusivity = lambda z: sum(a * z**k for k, a in enumerate(c))
    slope = lambda z: sum(k * a * z ** (k - 1) for k, a in enumerate(c) if k)
    walls = Walls(0, 40, "reflecting")
    column = SDE(lambda t, z: slope(z), lambda t, z: (2 * diffusivity(z)).sqrt(), 20.0, walls=walls)
    found = expectation(column, lambda z: z, T=21600, tolerance=0.07)
    assert found.low < 16.216 < found.high


def test_small_noise_on_a_large_value():
    """The reflection principle. The last bit of float32 is a sixth of the noise."""
    pressure, truth = brownian(101325.0, 0.05), 2 * norm.sf(1)
    assert holds(truth, expectation(pressure, above(101325.05), tolerance=0.002))
    assert holds(truth, expectation(pressure, above(101325.05), 2, 2**16))
    with pytest.warns(ito.ResultWarning, match="float64"):
        found = expectation(pressure, above(101325.05), tolerance=0.002, dtype=torch.float32)
    assert found.low < truth < found.high


@pytest.mark.parametrize("keywords", [{"n": 2}, {"tolerance": 0.02}])
def test_noise_that_float32_would_round_away(keywords):
    found = expectation(brownian(1e9), lambda y: (y - 1e9) ** 2, **keywords)
    assert holds(1, found)


def test_a_solution_beyond_the_range_of_float32():
    found = expectation(SDE(lambda t, y: y, lambda t, y: 0.1 * y, 1.0), torch.log, T=200, tolerance=0.02)
    assert holds(199, found) and "float64" in found.method


def test_a_blow_up_on_thousands_of_steps_is_not_the_end():
    """Stratonovich noise that depends on the state gets an explicit step, which needs 5000 of them to be stable here.
    The law is symmetric about zero."""
    stiff = SDE(lambda t, y: -1e4 * y, lambda t, y: 100 + y * y / 100, 0.0, calculus="stratonovich")
    found = expectation(stiff, lambda y: y, tolerance=0.5, budget=4e8)
    assert found.n > 5000 and holds(0, found)


def test_only_a_coarse_mesh_takes_a_rate_past_its_bound():
    """The mean of a Hawkes process solves a linear equation."""

    def hawkes(bound):
        kicks = Jumps(lambda t, rate, count: rate, lambda t, rate, count, z: (1.5, 1.0), bound=bound)
        equation = SDE(
            lambda t, rate, count: (2 * (1 - rate), 0), lambda t, rate, count: (0, 0), (1.0, 0.0), jumps=kicks
        )
        return expectation(equation, lambda rate, count: count, T=10, rtol=0.1, budget=1e9 if bound > 3 else 1e7)

    assert holds(40 + 6 * math.expm1(-5), hawkes(200))
    with pytest.raises(ito.InputError, match="exceeded its bound"):
        hawkes(3)


def test_a_true_explosion_ends_in_a_warning():
    with pytest.warns(ito.ResultWarning, match="grew without bound"):
        found = expectation(SDE(lambda t, y: y * y.abs(), lambda t, y: 0.1, 1.0), torch.tanh, T=2, rtol=0.1, budget=1e7)
    assert math.isnan(found.high)


def test_a_narrow_pulse_in_time_is_found_in_a_large_state():
    def drift(t, y):
        return torch.where((t > 0.30110) & (t < 0.30113), 1e4, 0.0) - y.roll(1, -1)

    found = ito.expectation(ito.SDE(drift, lambda t, y: 0.1, torch.zeros(4000)), lambda y: y.mean(-1), tolerance=0.005)
    assert found.value == pytest.approx(0.3 * math.exp(-0.699), abs=0.005)
