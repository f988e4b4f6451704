"""Parameters are inputs: a derivative leaves the user's tensors alone, and its cost hardly grows with their number."""

import math

import pytest
import torch
from scipy.stats import norm

import ito_noise as ito
from ito_noise import SDE, Jumps, Walls, noise
from ito_noise.model import problems
from ito_noise.payoffs import Call, FirstPassage, OfPath
from tests.common import F64, within

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning", "ignore:`torch.jit")


def brownian(y0=0.0, **keywords):
    return SDE(lambda t, y: 0.0, lambda t, y: 1.0, y0, **keywords)


def test_a_vega_for_each_of_fifty_periods(monkeypatch):
    """They share Black and Scholes's vega equally. The value itself does not show where the periods begin."""
    built, build = [], problems.build
    monkeypatch.setattr(problems, "build", lambda *args, **how: built.append(1) or build(*args, **how))
    sigma = torch.full((50,), 0.2, requires_grad=True)
    equation = SDE(lambda t, s: 0.05 * s, lambda t, s: sigma[(t * 50).long().clamp(max=49)] * s, 100.0)
    found = ito.sensitivity(equation, Call(100.0), sigma, rtol=0.02, budget=3e7)
    assert found.value.tolist() == pytest.approx([100 * norm.pdf(0.35) * math.exp(0.05) / 50] * 50, rel=1e-3)
    assert found.method.startswith("pathwise") and len(built) < 8


def test_the_users_tensor_keeps_its_value_throughout():
    level = torch.tensor(0.5, requires_grad=True)
    seen, address = set(), level.data_ptr()

    def payoff(y):
        with torch._C.DisableTorchFunction():  # so that the tensor itself is read, as another thread would read it
            seen.add((level.item(), level.data_ptr()))
        return (y - level).sign()

    found = ito.sensitivity(brownian(), payoff, level, n=1, tolerance=0.02)
    assert "finite differences" in found.method and within(-2 * norm.pdf(0.5), found.value, found.low, found.high)
    assert seen == {(0.5, address)} and level.data_ptr() == address and level._version == 0


class Remembering:
    """An integrand that is the constant first value of its state."""

    def __init__(self, state):
        self.state, self.update = state, lambda step, x: x

    def __call__(self, t, w, x):
        return x


# For each place where a parameter may stand: a problem, and the second derivative of its mean at 0.5.
SECOND = {
    "start": (lambda x: (brownian(x), torch.square, {}), 2),
    "rows of starts": (lambda x: (brownian(x.expand(3, 1)), lambda y: y[..., 0] ** 2, {}), 2),
    "strike": (lambda x: (brownian(), Call(x), {}), norm.pdf(0.5)),
    "row of strikes": (lambda x: (brownian(), Call(x[None]), {}), norm.pdf(0.5)),
    "rate": (lambda x: (brownian(jumps=Jumps(x, lambda t, y, z: 1.0)), torch.square, {}), 2),
    "change": (lambda x: (brownian(jumps=[Jumps(1.0, lambda t, y, z: x)]), torch.square, {}), 4),
    "wall": (lambda x: (brownian(walls=Walls(high=x, kind="reflecting")), lambda y: y, {}), -2 * norm.pdf(0.5)),
    "passage": (lambda x: (brownian(), OfPath(lambda y, when: when < 2, FirstPassage(high=x)), {}), norm.pdf(0.5)),
    "noise": (lambda x: (brownian(), torch.square, {"noise_w": noise.Increments(noise.Relative(x))}), 2),
    "state": (lambda x: (Remembering(x), torch.square, {}), 2),
    "correlation": (
        lambda x: (
            SDE(lambda t, a, b: (0, 0), lambda t, a, b: (1, 1), (0.0, 0.0), correlation=[[1, x], [x, 1]]),
            lambda a, b: (a * b) ** 2,
            {},
        ),
        4,
    ),
}


@pytest.mark.parametrize("place", SECOND)
def test_a_parameter_is_moved_wherever_it_stands(place):
    x, (pose, truth) = torch.tensor(0.5, requires_grad=True, **F64), SECOND[place]
    f, payoff, keywords = pose(x)
    found = ito.sensitivity(f, payoff, x, order=2, n=1, tolerance=0.3 * abs(truth), backend="torch", **keywords)
    assert within(truth, found.value, found.low, found.high)


def test_a_parameter_that_torchscript_reads_is_not_silently_left_in_place():
    scaled = torch.jit.trace(lambda y, a: a * y, (torch.ones(3), torch.tensor(1.0)))
    a = torch.tensor(0.5, requires_grad=True)
    with pytest.raises(ito.InputError, match="TorchScript"):
        ito.sensitivity(brownian(a), lambda y: scaled(y, a), a, n=1, tolerance=0.1)
    found = ito.sensitivity(brownian(a), lambda y: scaled(y, a.clone()), a, n=1, tolerance=0.1)
    assert within(1, found.value, found.low, found.high)
