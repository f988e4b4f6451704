"""The steps that fit an equation: which is chosen however it is spelt, and that each has the equation's own limit."""

import itertools
import math
import random

import numpy as np
import pytest
import scipy.linalg
import torch

import ito_noise as ito
from ito_noise import noise, payoffs, sde
from ito_noise.model import problems
from ito_noise.paths.philox import Paths
from tests.common import F64, agree, within

ROOTS = [
    lambda v: v.relu().sqrt(),
    lambda v: v.clamp(min=0) ** 0.5,
    lambda v: v.abs().sqrt(),
    lambda v: torch.sqrt(torch.maximum(v, torch.zeros_like(v))),
    lambda v: torch.where(v > 0, v, 0.0).pow(0.5),
    lambda v: (4 * v.clamp(min=0.0)).sqrt() / 2,
    torch.sqrt,
]
PULLS = [lambda v: 0.5 * (0.04 - v), lambda v: 0.02 - v.relu() / 2, lambda v: -(v.clamp_min(0) - 0.04) * 0.5]


def auto(drift, diffusion, y0, **keywords):
    return ito.SDE(drift, diffusion, y0, method="auto", **keywords)


def steps(equation):
    return problems.build(equation, 1.0, Paths(0, 0, 8, torch.float32, torch.device("cpu"))).steps_in_words


def heston(root, pull, logarithm, tensor, inside, rho=-0.9):
    def drift(t, s, v):
        return (0.03 - v / 2 if logarithm else 0.03 * s), pull(v)

    def diffusion(t, s, v):
        first = root(v) if logarithm else s * root(v)
        return [[first, 0 * s], [rho * root(v), root(v) * (1 - rho**2) ** 0.5]] if inside else (first, root(v))

    def stack(x):
        return torch.stack([stack(each) for each in x], 1) if isinstance(x, tuple | list) else x

    y0, correlation = (math.log(100) if logarithm else 100.0, 0.04), None if inside else [[1, rho], [rho, 1]]
    if tensor:
        functions = [lambda t, y, f=f: stack(f(t, y[:, 0], y[:, 1])) for f in (drift, diffusion)]
        return auto(*functions, torch.tensor(y0, **F64), correlation=correlation)
    return auto(drift, diffusion, y0, correlation=correlation)


def test_every_spelling_of_heston_gives_the_same_paths():
    plain = ito.solve(heston(ROOTS[0], PULLS[0], False, False, False), 6, 32, **F64)
    for spelling in random.Random(0).sample([*itertools.product(ROOTS, PULLS, *[[False, True]] * 3)], 60):
        s, v = ito.solve(heston(*spelling), 6, 32, backend="torch", **F64).T
        torch.testing.assert_close(torch.stack([s.exp() if spelling[2] else s, v], -1), plain, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "equation",
    [
        auto(lambda t, v: 0.5 * (0.04 - v), lambda t, v: v.relu() ** 0.6, 0.04),
        auto(lambda t, v: -0.02 - v, lambda t, v: v.relu().sqrt(), 0.04),
        auto(lambda t, v: torch.where((t - 0.3).abs() < 1e-4, -1.0, 1.0) - v, lambda t, v: v.abs().sqrt(), 0.04),
        auto(lambda t, v: 0.02 - v, lambda t, v: v.abs().sqrt(), -0.04),
        auto(lambda t, v: torch.where(v > 0, 0.02 - v, 0.0), lambda t, v: v.relu().sqrt(), 0.04),
        auto(lambda t, v: 0.02 - v, lambda t, v: v.clamp(min=0.01).sqrt(), 0.04),
        auto(lambda t, v: 0.02 - v, lambda t, v: v.relu().sqrt(), 0.04, calculus="stratonovich"),
        auto(lambda t, v: 0.02 - v, lambda t, v: v.clamp(min=1e-14).sqrt(), 0.04),
        auto(lambda t, v: 0 * v, lambda t, v: (v + 1).sqrt(), 2e6),
        auto(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s.clamp(min=10.0), 1e8),
        auto(lambda t, s: 0.05 * s, lambda t, s: 0.2 * torch.where(s > 10, s, 10.0), 1e8),
        auto(lambda t, y: y - 1, lambda t, y: y, 1.0),
        auto(lambda t, y: y, lambda t, y: y.abs(), -1.0),
        auto(lambda t, y: y, lambda t, y: y * y.cos(), 1.0),
    ],
)
def test_near_misses_get_the_general_step(equation):
    assert "Euler" in steps(equation)


LIMITS = {
    "a root with coefficients in t": (
        auto(lambda t, v: t - v, lambda t, v: (1 + t) * v.relu().sqrt(), 0.5), lambda v: v, 1.5 / math.e, "quadratic"),
    "a negative start": (auto(lambda t, y: t * y, lambda t, y: y / 4, -1.0), torch.abs, math.exp(0.5), "logarithm"),
    "Stratonovich": (
        auto(lambda t, y: 0, lambda t, y: y, 1.0, calculus="stratonovich"), lambda y: y, math.exp(0.5), "exact"),
    "logistic": (auto(lambda t, y: y * (1 - y), lambda t, y: y / 2, 9.0), torch.reciprocal,
                 4 / 3 + (1 / 9 - 4 / 3) * math.exp(-0.75), "logarithm"),
    "stiff": (auto(lambda t, y: 1e5 * (1 - y), lambda t, y: 100.0, 0.0), torch.square, 1.05, "exact"),
    "stiff and steep": (
        auto(lambda t, y: -1e3 * y**3, lambda t, y: 500**0.5, 30.0), lambda y: y**4, 0.25, "linearisation"),
    "stiff, with noise in the state": (
        auto(lambda t, y: 1e3 * (1 - y), lambda t, y: 10 * y, 1.0), lambda y: y**3, 1 / 0.95 / 0.9, "linearisation"),
    "a stiff root": (auto(lambda t, v: 1e3 * (1 - v), lambda t, v: 20 * v.sqrt(), 3.0), torch.square, 1.2, "quadratic"),
}  # fmt: skip


@pytest.mark.parametrize("name", LIMITS)
def test_the_limit_is_the_equation_s_own(name):
    equation, payoff, truth, words = LIMITS[name]
    found = ito.expectation(equation, payoff, tolerance=0.01 * truth)
    assert within(truth, found.value, found.low, found.high, 1.5) and words in found.method


@pytest.mark.parametrize("friction", [1, 3000])
def test_a_linear_system_has_its_true_covariance_in_one_step(friction, backend):
    a = np.array([[0, 1], [-4 * friction, -friction]])
    spring = auto(lambda t, x, v: (v, -friction * (4 * x + v)), lambda t, x, v: (0, friction), (1.0, 0.0))
    decay, lasting = scipy.linalg.expm(a), scipy.linalg.solve_continuous_lyapunov(a, -np.diag([0, friction**2]))
    ends, covariance = ito.solve(spring, 1, 2**17, backend=backend).double(), lasting - decay @ lasting @ decay.T
    scale = np.sqrt(covariance.diagonal())
    assert (ends.mean(0).numpy() - decay[:, 0]) / scale == pytest.approx(0, abs=0.012)
    assert (ends.T.cov().numpy() - covariance) / np.outer(scale, scale) == pytest.approx(0, abs=0.016)


def test_andersen_s_first_case():
    equation = sde.heston(r=0, kappa=0.5, xi=1, rho=-0.9, method="milstein")
    found = ito.expectation(equation, payoffs.Call(100.0), T=10, tolerance=0.13)
    assert found.low < 13.0846701 < found.high and "component 1: the quadratic-exponential" in found.method


def test_an_exact_step_is_taken_once():
    low = payoffs.OfPath(lambda s, low: torch.relu(s - 100) * (low > 85), payoffs.Minimum())
    for payoff, truth in ((payoffs.Call(100.0), 10.9863964), (low, 10.4593803)):
        found = ito.expectation(sde.gbm(), payoff, tolerance=0.01)
        assert found.n == 1 and "exact" in found.method and within(truth, found.value, found.low, found.high)
    assert max(ito.strong_error(sde.gbm(method="auto"), [1, 2048], 64, **F64).error) < 1e-10
    assert float(ito.expectation(sde.gbm(sigma=2), torch.log, T=9, tolerance=0.01)) == pytest.approx(-12.945, abs=0.02)


def mixed(a):
    """A component for each kind of step."""
    drift = lambda t, s, v, y, p, q: (0.1 * s, a * (0.1 - v), y - y**3, q, -a * p)
    return auto(
        drift, lambda t, s, v, y, p, q: (v.relu().sqrt() * s, a * v.relu().sqrt(), a, 0, 1), (1.0, 0.1, 2.0, 1.0, 0.0)
    )


NOISY = {"noise_x": noise.Gaussian(0.02), "noise_drift": noise.Relative(0.1), "noise_w": noise.Relative(0.01)}
RANGE = payoffs.OfPath(lambda *x: sum(x), payoffs.Minimum(0), payoffs.Maximum(1), payoffs.Average())


@pytest.mark.parametrize("noises", [{}, NOISY])
def test_values_and_gradients_agree_with_differences(noises, backend):
    value = lambda a, how: ito.expectation(mixed(a), RANGE, 5, 64, backend=how, **noises, **F64).value
    found = value(a := torch.tensor(0.7, requires_grad=True, **F64), backend)
    assert found.item() == pytest.approx(value(0.7, "torch"), rel=1e-9)
    slope = (value(0.7 + 1e-6, "torch") - value(0.7 - 1e-6, "torch")) / 2e-6
    assert float(torch.autograd.grad(found, a)[0]) == pytest.approx(slope, rel=1e-4)


def test_the_triton_kernel_agrees(triton):
    agree(ito.solve(mixed(0.7), 3, 32, **triton), ito.solve(mixed(0.7), 3, 32, backend="torch"))


@pytest.mark.gpu
def test_torch_on_cuda_agrees():
    agree(*(ito.solve(mixed(0.7), 3, 32, backend="torch", device=each) for each in ("cuda", "cpu")))


def test_noise_acts_on_the_values_of_the_coefficients():
    seen = ito.solve(sde.gbm(method="auto"), 1, 8, noise_x=noise.Relative(0.5), noise_drift=noise.Relative(1.0))
    agree(seen, ito.solve(sde.gbm(r=0.1, sigma=0.3, method="auto"), 1, 8))
    shifted = ito.expectation(sde.gbm(1, 0, 1, "auto"), torch.square, 256, 2**16, noise_drift=noise.Absolute(1.0))
    assert within(5 * math.e - 6, shifted.value, shifted.low, shifted.high)


def test_an_unknown_equation_keeps_its_numbers():
    f = lambda method: ito.SDE(lambda t, y: y.sin(), lambda t, y: y.cos(), 1.0, method=method)
    assert torch.equal(*(ito.solve(f(each), 8, 8, backend="fused") for each in ("auto", "euler")))


def test_the_square_root_step_from_zero_has_three_true_moments():
    """From zero the true law is a gamma's, here of the shape 0.08."""
    root = ito.SDE(lambda t, v: 0.04, lambda t, v: v.relu().sqrt(), 0.0, method="auto")
    found = ito.expectation(root, lambda v: torch.stack([v, v**2, v**3], -1), 1, 2**22, sampler="sobol", **F64)
    assert found.value.tolist() == pytest.approx([0.04, 0.04 * 0.54, 0.04 * 0.54 * 1.04], rel=0.02)
