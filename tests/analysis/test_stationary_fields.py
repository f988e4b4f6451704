"""Stationary means of stiff fields, against Boltzmann's law and Lyapunov's equation."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, linalg

import ito_noise as ito
from scripts.benchmarks.generated import large
from tests.analysis.test_long_run import holds, limit, one

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def laplacian(u):
    return u.roll(1, -1) + u.roll(-1, -1) - 2 * u


def ring_force(t, u):
    return 100 * laplacian(u) - u - u**3


def turning_force(t, u):
    """An antisymmetric matrix times the force keeps Boltzmann's law, but the drift is no longer a gradient."""
    force = ring_force(t, u)
    return force + 0.01 * (force.roll(1, -1) - force.roll(-1, -1))


def mean_square(u):
    return u.square().mean(-1)


@pytest.mark.parametrize("drift, method", [(ring_force, "preconditioner"), (turning_force, "exponential integrator")])
def test_a_stiff_field_takes_the_step_that_fits_it(drift, method):
    truth = large.ring_means(16, 100, lambda x: x**2 / 2 + x**4 / 4, 16, 5)["mean square"]
    found = limit(ito.SDE(drift, lambda t, u: 4.0, torch.zeros(16)), mean_square)
    assert holds(truth, found) and method in found.method


@pytest.mark.parametrize("size", [12, 200])
def test_the_preconditioned_step_agrees_on_all_back_ends(size, device):
    equation = ito.SDE(ring_force, one, torch.zeros(size), method="auto")
    keywords = {"n": 16, "tolerance": 1, "device": device, "dtype": torch.float64, "budget": 1e5}
    with warnings.catch_warnings(action="ignore"):
        fused, plain = (limit(equation, mean_square, backend=each, **keywords) for each in ("fused", "torch"))
    assert fused.value == pytest.approx(plain.value, rel=1e-6)


@pytest.mark.parametrize(
    "mobility, tolerance, method",
    [(torch.ones(12), 0.3, "preconditioner"), (torch.linspace(1, 2, 12), 0.1, "integrator")],
)
def test_the_bias_on_fast_nonlinear_modes_is_in_the_interval(mobility, tolerance, method):
    """Each bond of this chain is stiff and anharmonic. With a free end, the bonds are independent in the long run."""

    def drift(t, u):
        stretch = u - torch.nn.functional.pad(u[:, :-1], (1, 0))
        tension = 1000 * (stretch + 0.02 * stretch**3)
        return mobility * (torch.nn.functional.pad(tension[:, 1:], (0, 1)) - tension)

    def moment(k):
        return integrate.quad(lambda x: x**k * math.exp(-(x**2) / 2 - 0.005 * x**4), -9, 9)[0]

    equation = ito.SDE(drift, lambda t, u: (2000 * mobility).sqrt(), torch.zeros(12))
    found = limit(equation, lambda u: u.diff().pow(4).mean(-1), tolerance=tolerance)
    assert holds(moment(4) / moment(0), found) and method in found.method


@pytest.mark.parametrize("T", [math.inf, 5.0])
def test_a_slow_mode_adds_up_fast_ones_that_have_uneven_noise(T):
    """The differences between neighbours obey a linear equation, and the mean of the field relaxes to one of them."""
    sigma = torch.where(torch.arange(12) == 3, 3.0, 1.0)
    a = (1000 * laplacian(torch.eye(12)) - 2 * torch.eye(12)).double().numpy()
    c = linalg.solve_continuous_lyapunov(a, -np.diag(sigma.double().numpy() ** 2))

    def drift(t, u):
        return 1000 * laplacian(u) - 2 * u + 2000 * (u[:, 3:4] - u[:, 4:5]) ** 2

    equation = ito.SDE(drift, lambda t, u: sigma, torch.zeros(12))
    found = ito.expectation(equation, lambda u: u.mean(-1), T=T, tolerance=0.05)
    assert holds(1000 * (c[3, 3] + c[4, 4] - 2 * c[3, 4]), found) and "exponential" in found.method


def test_a_force_that_is_as_stiff_as_the_linear_part_limits_the_step():
    truth = large.ring_means(16, 300, lambda x: 5 * x**2 - np.cos(60 * x) / 4, 2, 0.8)["differences"]
    equation = ito.SDE(
        lambda t, u: 300 * laplacian(u) - 10 * u - 15 * (60 * u).sin(), lambda t, u: 2**0.5, torch.zeros(16)
    )
    found = limit(equation, lambda u: mean_square(u - u.roll(1, -1)), tolerance=None, rtol=0.03)
    assert holds(truth, found) and found.step < 1 / 900


def test_two_wells_do_not_lengthen_the_step_of_a_field_without_bound():
    equation = ito.SDE(lambda t, u: 200 * laplacian(u) + u - u**3, lambda t, u: 4.0, torch.ones(16))
    found = limit(equation, mean_square)
    assert holds(large.ring_means(16, 200, lambda x: x**4 / 4 - x**2 / 2, 16, 4)["mean square"], found)
    assert found.step < 1


def test_the_noise_that_fast_modes_feed_to_a_slow_one_is_not_extrapolated_away():
    rates = 1 + 600 * (1 - np.cos(np.pi * np.arange(16) / 8))
    shares = (rates - 1) / rates / 4800  # of each mode in the mean square of the differences

    def drift(t, u):
        return 300 * laplacian(u) - u + 3000 * (mean_square(u - u.roll(1, -1))[:, None] - float(shares.sum()))

    found = limit(ito.SDE(drift, lambda t, u: 2**0.5, torch.zeros(16)), lambda u: u.mean(-1) ** 2, tolerance=0.05)
    assert holds(1 / 16 + 3000**2 * np.sum(2 * shares**2 / (1 + 2 * rates)), found)
