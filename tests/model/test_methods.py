"""Every method has its orders, and the right limit."""

import math

import pytest
import torch

import ito_noise as ito
from ito_noise.model.methods import choice
from tests.common import F64, agree


def growth(method, calculus):
    """Y = exp(t + W / 2), by its Itô or its Stratonovich equation."""
    rate, exact = 1 + (calculus == "ito") / 8, lambda T, w: torch.exp(T + w / 2)
    return ito.SDE(lambda t, y: rate * y, lambda t, y: y / 2, 1.0, exact=exact, method=method, calculus=calculus)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("name", ["euler", "randomized_euler", "milstein"])
def test_orders_and_limit(name, calculus):
    method, equation = choice.named_method(name, calculus == "stratonovich"), growth(name, calculus)
    strong = ito.strong_error(equation, [256, 1024, 4096], **F64)
    assert not any("approach" in note for note in strong.notes) and strong.error[-1] < 0.01
    # With one process, Heun's mean of two diffusions is as good as Milstein's term.
    assert strong.order.value == pytest.approx(1 if calculus == "stratonovich" else method.strong_order, abs=0.08)
    means = [ito.expectation(equation, lambda y: y, n, 2**16, sampler="sobol", **F64).value for n in (16, 64)]
    coarse, fine = (math.exp(1.125) - mean for mean in means)
    assert math.log(coarse / fine, 4) == pytest.approx(method.weak_order, abs=0.08)


def test_components_may_take_different_methods(backend):
    solved = lambda method: ito.solve(
        ito.SDE(lambda t, x, y: (x.sin(), y), lambda t, x, y: (x.cos(), y), (1.0, 2.0), method=method),
        9,
        5,
        backend=backend,
    )
    w = ito.solve(ito.SDE(lambda t, x, y: 0, lambda t, x, y: 1, (0.0, 0.0)), 9, 5)[:, 1]
    agree(solved("auto"), torch.stack([solved("euler")[:, 0], 2 * torch.exp(0.5 + w)], -1))


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_heuns_step_keeps_the_calculus(calculus):
    found = ito.expectation(growth("heun", calculus), lambda y: y, 64, 2**14, sampler="sobol", **F64)
    assert found.value == pytest.approx(math.exp(1.125), rel=5e-3)


def test_heuns_step_has_the_weak_order_two_under_additive_noise():
    equation = ito.SDE(lambda t, y: -2 * y, lambda t, y: t.exp(), 0.0, method="heun")
    truth = (math.exp(2) - math.exp(-4)) / 6
    coarse, fine = (ito.expectation(equation, torch.square, n, 2**17, sampler="sobol", **F64).value for n in (4, 16))
    assert math.log((coarse - truth) / (fine - truth), 4) == pytest.approx(2, abs=0.25)


def own_heun(drift, diffusion, t, dt, y, dw):
    noise = diffusion(t, y) * dw
    return y + (drift(t, y) + drift(t + dt, y + drift(t, y) * dt + noise)) * dt / 2 + noise


@pytest.mark.parametrize("start", [0.5, torch.tensor([0.5, 1]), torch.linspace(0, 1, 40).reshape(1, 5, 8)])
def test_an_own_step_gets_the_noises_and_is_fused(start, backend):
    def solved(method, backend):
        equation = ito.SDE(lambda t, y: (t * y).cos(), lambda t, y: y.sin(), start, method=method)
        noises = {"noise_drift": ito.noise.Relative(0.5), "noise_x": ito.noise.Gaussian(0.1)}
        return ito.solve(equation, 5, 4, noise_w=ito.noise.Drift(0.2), backend=backend, **noises)

    torch.testing.assert_close(solved(own_heun, backend), solved("heun", "torch"))


def test_an_own_step_takes_a_matrix_of_noise_and_carries_its_gradient(backend):
    scale = torch.tensor(2.0, requires_grad=True)

    def step(drift, diffusion, t, dt, y, dw):
        return y + scale * drift(0.5, y) * dt + (diffusion(t, y) * dw[:, None]).sum(-1)

    def solved(method, factor):
        equation = ito.SDE(lambda t, y: factor + 0 * y, lambda t, y: torch.ones(2, 3), torch.zeros(2), method=method)
        return ito.solve(equation, 4, 3, backend=backend)

    found = solved(step, 1.0)
    torch.testing.assert_close(found, solved("euler", 2.0))
    assert torch.autograd.grad(found.sum(), scale)[0] == pytest.approx(6)


@pytest.mark.parametrize(
    ("method", "start", "message"),
    [
        (lambda drift, t, dt, y, dw: y, 1.0, r"must take \(drift, diffusion, t, dt, y, dw\)"),
        (lambda drift, diffusion, t, dt, y, dw: y + dw - dw.mean(), 1.0, "not elementwise"),
        (lambda drift, diffusion, t, dt, y, dw: None, 1.0, "must return the next state"),
        (own_heun, (1.0,), "Make y0 a tensor"),
    ],
)
def test_a_faulty_own_step_is_refused(method, start, message):
    with pytest.raises(ito.InputError, match=message):
        ito.solve(ito.SDE(lambda t, y: -y, lambda t, y: 1.0, start, method=method), 4)


def test_a_tolerance_does_not_take_an_own_step():
    equation = ito.SDE(lambda t, y: y.tanh(), lambda t, y: y.cos(), 0.0, method=lambda *arguments: 1 / 0)
    assert ito.expectation(equation, lambda y: y, tolerance=0.05).value == pytest.approx(0, abs=0.1)
