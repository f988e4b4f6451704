"""The exponential integrator against Lyapunov's equation, and against Boltzmann's law."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg

import ito_noise as ito
from ito_noise.model import problems
from ito_noise.model.linear import propagators
from ito_noise.paths.philox import Paths
from scripts.benchmarks.generated.large import laplacian, ring_means

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")

WEIGHTS = torch.linspace(0.5, 2, 12)
DENSE = 3000 * laplacian(torch.eye(12), "fixed", "slices")


def oscillators(y):
    x, v = y.chunk(2, -1)
    return torch.cat([v, 30 * laplacian(x, "periodic", "roll") - x - 0.2 * v], -1)


LINEAR = {
    "rolled": (lambda u: 3000 * laplacian(u, "periodic", "roll") - u, (12,), 1.0),
    "transported": (lambda u: 300 * (u.roll(1, -1) - u) - u, (12,), 1.0),
    "convolved in the plane": (lambda u: 500 * laplacian(u, "free", "convolution") - u, (3, 4), 1.0),
    "periodic in the plane": (lambda u: 500 * laplacian(u, "periodic", "slices") - u, (3, 4), 1.0),
    "a float32 matrix": (lambda u: u @ DENSE.to(u) - u, (12,), 1.0),
    "uneven noise": (lambda u: 3000 * laplacian(u, "fixed", "slices"), (12,), WEIGHTS),
    "oscillators": (oscillators, (12,), (torch.arange(12) >= 6).float()),
}


def law(function, shape, sigma, start):
    size = math.prod(shape)
    a = function(torch.eye(size).double().reshape(size, *shape)).reshape(size, size).T.numpy()
    flow = linalg.expm(a / 2)
    stationary = linalg.solve_continuous_lyapunov(a, -np.diag(np.ones(size) * np.square(np.asarray(sigma))))
    return flow @ start.flatten().double().numpy(), stationary - flow @ stationary @ flow.T


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("by_transforms", [False, True])
def test_one_step_has_the_true_law(name, by_transforms, monkeypatch):
    monkeypatch.setattr(propagators, "_MOST_AS_MATRICES", 0 if by_transforms else 99)
    function, shape, sigma = LINEAR[name]
    start = WEIGHTS.reshape(1, *shape).double()
    mean, covariance = law(function, shape, sigma, start)
    equation = ito.SDE(lambda t, u: function(u), lambda t, u: sigma, start, method="auto")
    ends = ito.solve(equation, 1, 20_000, T=0.5, backend="torch").flatten(1).numpy()
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (ends - mean).T)
    assert abs(whitened.mean(1)).max() < 0.03 and abs(np.cov(whitened) - np.eye(12)).max() < 0.04


@pytest.mark.parametrize("name", ["transported", "periodic in the plane", "a float32 matrix", "oscillators"])
def test_a_tolerance_takes_one_step(name, monkeypatch):
    monkeypatch.setattr(propagators, "_MOST_AS_MATRICES", 0)
    function, shape, sigma = LINEAR[name]
    start = torch.zeros(1, *shape)
    covariance, gaps = law(function, shape, sigma, start)[1], np.eye(12) - np.roll(np.eye(12), 1, 0)
    equation = ito.SDE(lambda t, u: function(u), lambda t, u: sigma, start)
    found = ito.expectation(
        equation, lambda u: (u.flatten(1).roll(1, -1) - u.flatten(1)).square().sum(-1), T=0.5, rtol=5e-3
    )
    assert found.n == 1 and "exponential integrator, which is exact" in found.method
    assert found.value == pytest.approx(np.trace(gaps @ covariance @ gaps.T), rel=8e-3)


def test_a_stiff_ring_reaches_boltzmanns_law():
    equation = ito.SDE(
        lambda t, u: 400 * laplacian(u, "periodic", "roll") - u - u**3, lambda t, u: 4.0, torch.zeros(16)
    )
    found = ito.expectation(equation, lambda u: u.square().mean(-1), T=4, rtol=0.02)
    assert "exponential integrator" in found.method and "exact" not in found.method and found.n < 1000
    assert found.low < ring_means(16, 400, lambda x: x**2 / 2 + x**4 / 4, 16, 4)["mean square"] < found.high


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, u: 100 * laplacian(u, "periodic", "roll") - u + 5 * (u - 4).relu(),
        lambda t, u: 100 * laplacian(u, "periodic", "roll") - u * t,
        lambda t, u: 100 * laplacian(u, "periodic", "roll") - u.half(),
    ],
)
def test_a_drift_that_only_looks_linear_is_not_called_exact(drift):
    equation = ito.SDE(drift, lambda t, u: 1.0, torch.zeros(12), method="auto")
    (method,) = problems.build(equation, 1.0, Paths(0, 0, 8, torch.float32, torch.device("cpu"))).methods
    assert method.name == "an exponential integrator" and not method.exact


def test_the_corrector_has_the_second_order_with_any_matrix():
    def end(n, method):
        def drift(t, u):
            return 400 * WEIGHTS * laplacian(u, "fixed", "slices") + 30 * (u + t).cos()

        return ito.solve(ito.SDE(drift, lambda t, u: 0.0, torch.zeros(12).double(), method=method), n, 1, T=0.1)

    truth = end(4000, "heun")
    assert (end(64, "auto") - truth).norm() < (end(16, "auto") - truth).norm() / 10


def test_a_derivative_in_a_parameter_of_the_linear_part():
    decay = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    equation = ito.SDE(lambda t, u: 40 * laplacian(u, "periodic", "roll") - decay * u, lambda t, u: 0.1, WEIGHTS)
    found = ito.sensitivity(equation, lambda u: u.mean(-1), decay, rtol=0.03)
    assert found.low < -1.25 / math.e < found.high


def test_a_drift_that_is_stiff_for_a_while_gets_stable_steps():
    def drift(t, u):
        return 100 * (t < 0.25) * (u.roll(1, -1) + u.roll(-1, -1) - 2 * u) + u

    start = 1 + torch.sin(2 * math.pi * torch.arange(40) / 40) / 2
    found = ito.expectation(ito.SDE(drift, lambda t, u: 0.1, start), lambda u: u[:, 10], tolerance=0.02)
    truth = math.e * (1 + math.exp(-100 * math.sin(math.pi / 40) ** 2) / 2)
    assert found.low < truth < found.high < found.low + 0.04
