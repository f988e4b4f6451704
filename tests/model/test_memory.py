"""No call depends on an earlier one, and a kernel computes what the function computes."""

import random
import warnings
from unittest import mock

import pytest
import torch
import torch.nn.functional as F

import ito_noise as ito
from ito_noise.model.checks import memo
from ito_noise.model.checks.recorder import Recorder
from tests.common import F64, agree

LEVEL = 0.0


class Held:
    row = torch.ones(1, 1, **F64)
    strikes = torch.ones(2, **F64)


def world(chance):
    """Calls, and changes to the closures, globals, class attributes and tensors that they read."""
    c, weight, layer = 0.0, torch.zeros((), **F64), torch.nn.Dropout(0.0)
    p, table, shared = torch.tensor(1.0, requires_grad=True, **F64), torch.zeros(2, **F64), {"n": 4, "paths": 6, **F64}
    crossed = lambda t, x, y: (1 + c * y, 1 + table[1] * x)
    loaded = lambda t, y: Held.row.expand(len(y), -1, -1)
    calls = [
        lambda: ito.integrate(lambda t, w: c * torch.sin(w) + LEVEL, **shared),
        lambda: ito.integrate(lambda t, w: layer(w), **shared),
        lambda: ito.integrate(lambda t, w: w + weight * w.flip(-1), **shared),
        lambda: ito.integrate(lambda t, w: w + table[0] * w.roll(1, 0), **shared),
        lambda: ito.integrate(lambda t, w: w / w.shape[-1] ** LEVEL, **shared),
        lambda: ito.integrate(lambda t, w: p * w + c * (w > p - 1), **shared),
        lambda: ito.integrate(lambda t, w: w, noise_x=lambda t, x: x + weight * torch.rand_like(x), **shared),
        lambda: ito.integrate(lambda t, w: w + weight * isinstance(w, torch.Tensor), backend="fused", **shared),
        lambda: ito.solve(ito.SDE(lambda t, y: 0 * y, loaded, torch.zeros(1)), **shared),
        lambda: ito.solve(ito.SDE(lambda t, x, y: (0, 0), crossed, (0.0, 0.0), method="milstein"), **shared),
        lambda: ito.expectation(lambda t, w: w, lambda y: (y - Held.strikes).relu(), **shared).value,
    ]

    def change():
        nonlocal c
        c, layer.p, globals()["LEVEL"] = (chance.choice([0.0, 0.0, 0.5]) for _ in range(3))
        weight.fill_(chance.choice([0, 1])), table.copy_(torch.tensor(chance.choices([0, 1], k=2)))
        Held.row, Held.strikes = torch.ones(1, chance.randint(1, 3), **F64), torch.ones(chance.randint(1, 3), **F64)

    return calls, change


def outcome(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", ito.ResultWarning)
        try:
            value = pytest.approx(torch.as_tensor(call()).detach().numpy(), rel=1e-10)
        except ito.InputError as error:
            value = str(error)
    return value, [str(each.message) for each in seen if each.category is ito.ResultWarning]


@pytest.mark.parametrize("seed", range(3))
def test_each_call_is_as_the_first_of_a_new_process(seed):
    calls, change = world(chance := random.Random(seed))
    refused = 0
    for _ in range(120):
        change()
        value, said = outcome(call := chance.choice(calls))
        with mock.patch.object(memo, "_known", {}):
            assert outcome(call) == (getattr(value, "expected", value), said)
        refused += isinstance(value, str)
    assert 15 < refused < 70


def test_python_may_not_draw_for_a_function_that_looks_like_an_earlier_one():
    ito.integrate(lambda t, w: w * 0.5, 4)
    with pytest.raises(ito.InputError, match="from call to call"):
        ito.integrate(lambda t, w: w * random.random(), 4)


@pytest.mark.parametrize(
    ("f", "proven"),
    [
        (lambda t, w: F.linear(torch.stack([t, w], -1), torch.ones(3, 2)).softmax(-1)[..., 0], True),
        (lambda t, w: torch.arange(9.0)[(t * 0).long()] * F.dropout(w, training=False).lgamma(), True),
        (lambda t, w: w[..., :1] + t, False),
        (lambda t, w: w.sum(1, keepdim=True), False),
        (lambda t, w: w @ torch.eye(7), False),
        (lambda t, w: w * torch.arange(7), False),
        (lambda t, w: w + 0 * torch.rand(()), False),
        (lambda t, w: w.reshape(7, 5).T, False),
        (lambda t, w: w - w.max(), False),
    ],
)
def test_what_a_graph_proves(f, proven):
    (recorder := Recorder(f, 2))(torch.ones(5, 7), torch.ones(5, 7))
    assert bool(recorder.traced().batch) == proven


@pytest.mark.parametrize("read", [lambda t: t.reshape(-1)[0], torch.max, torch.mean, lambda t: t.flatten()[-1]])
def test_time_that_is_read_as_one_number_is_each_steps_own(read, backend):
    equation = ito.SDE(lambda t, y: read(t) + 0 * y, lambda t, y: 0 * y, 0.0)
    assert float(ito.solve(equation, 500, 64, backend=backend)[0]) == pytest.approx(0.499, abs=1e-5)


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(context, y):
        return y.sin()


def unwatched(y):
    with torch.no_grad():
        return y.sin()


def test_milstein_does_not_lose_a_derivative(backend):
    solved = lambda b, **how: ito.solve(ito.SDE(lambda t, y: 0, lambda t, y: b(y), 1.0, method="milstein"), 8, 3, **how)
    with pytest.raises(ito.InputError, match="jvp"):
        solved(Sine.apply, backend=backend)
    for _ in range(5):  # a loop would get the kernel
        agree(solved(unwatched), solved(torch.sin, backend=backend))
