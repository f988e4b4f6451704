"""Whatever the kernel computes, in value and gradient, is what torch computes."""

import random

import pytest
import torch

import ito_noise as ito
from ito_noise import drivers, payoffs
from tests.common import F64, agree


def random_function(seed, p):
    """A straight-line program over a pool of tensors, some of which share their memory."""

    def f(t, w, state):
        chance, pool = random.Random(seed), [t + 0 * w, w * p + 0.1, state + w, (p * t - 0.2).relu().sqrt() * w]
        for _ in range(5):
            a, b, kind = chance.choice(pool), chance.choice(pool), chance.random()
            if kind < 0.3:
                pool.append(chance.choice([torch.mul, torch.maximum])(a, b.relu().sqrt()))
            elif kind < 0.5:
                with torch.no_grad():
                    pool.append(a * p)
            else:
                x = a + 1
                alias = chance.choice(
                    [x, x.clone(), x.detach(), +x, x.contiguous(), x.to(x.dtype), x[..., None][..., 0]]
                )
                chance.choice([x.__iadd__, x.add_])((t > 0.985) * b)  # too late for any trial point to show
                pool.append(x + alias if kind < 0.75 else x)
        return sum(pool[3:]).tanh() + p * w

    update = lambda step, v: v + p * (0.2 - v) * step.dt + p * v.relu().sqrt() * step.dw / 4 - step.dt
    return ito.Integrand(f, state=0.3, update=update)


@pytest.mark.parametrize("seed", range(12))
def test_random_functions_that_write_in_place(seed):
    p = torch.tensor(0.7, requires_grad=True, **F64)
    run = lambda backend: ito.integrate(random_function(seed, p), 100, 16, backend=backend, **F64)
    try:
        fused = run("fused")
    except ito.InputError as refusal:
        assert "another view" in str(refusal)
        return
    for found, expected in zip(
        *((y, *torch.autograd.grad(y.square().sum(), p)) for y in (fused, run("torch"))), strict=True
    ):
        torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-9)


def test_the_gradient_through_a_clipped_root_is_the_central_difference(backend):
    def price(xi):
        step = lambda s, v: v + 2 * (0.04 - v) * s.dt + xi * v.relu().sqrt() * s.increments[0]
        f = ito.Integrand(lambda t, w, w2, v: v.relu().sqrt(), drivers=[drivers.Wiener()], state=0.04, update=step)
        return ito.expectation(f, payoffs.Call(0.0), n=100, paths=20000, backend=backend, **F64).value

    xi = torch.tensor(0.3, requires_grad=True, **F64)
    assert float(torch.autograd.grad(price(xi), xi)[0]) == pytest.approx(-0.0133881, rel=1e-5)


def test_a_change_in_place_shows_under_every_name():
    def f(t, w, alias):
        x = y = w * 1
        x *= 1 + (t > 0.99)
        return y if alias else x

    truth = ito.integrate(lambda t, w: w * (1 + (t > 0.99)), 1100, 1000)
    agree(ito.integrate(lambda t, w: f(t, w, False), 1100, 1000, backend="fused"), truth)
    agree(ito.integrate(lambda t, w: f(t, w, True), 1100, 1000, backend="fused"), truth)


def test_a_backward_pass_of_the_users_own_is_obeyed():
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x + 0)
        backward = staticmethod(lambda ctx, gradient: 2 * gradient)

    p = torch.tensor(1.0, requires_grad=True)
    for f in (lambda t, w: Doubled.apply(p * w), lambda t, w: Doubled.apply(p * t) * w):
        found = ito.integrate(f, 1100, 1000).square().sum()
        agree(torch.autograd.grad(found, p)[0], 4 * found)
