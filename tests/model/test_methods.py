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
