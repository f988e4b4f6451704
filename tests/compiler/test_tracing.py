import logging

import pytest
import torch
import torch.nn.functional as F

import ito_noise as ito
from tests.common import DTYPES, agree

HALF = torch.tensor(0.5)
FORMULAS = {
    "arithmetic": lambda t, w: (1 - w) * 2 / (3 + w * w) - t + (-w) + HALF * w + 2 / (t + 1) + torch.add(w, t, alpha=2),
    "powers": lambda t, w: (
        w**2 + w**3 + (w.abs() + 1) ** -1.5 + 2**w + torch.pow(t + 1, w) + w.square() + (t + w * w).sqrt()
    ),
    "choices": lambda t, w: (
        torch.where((w > 0) & ~(t >= 0.5), w, 0.25) + (w <= t).to(w.dtype) + w.where(w != 0, t) * (w < 1)
    ),
    "bounds": lambda t, w: (
        w.clamp(-0.5, 0.3)
        + torch.clamp(w, min=t)
        + torch.minimum(w, HALF)
        + torch.max(w, t)
        + F.relu(w)
        + abs(w).sign()
    ),
    "exponentials": lambda t, w: (
        w.exp() + torch.log(1 + w * w) + w.abs().log1p() + torch.expm1(w) + F.softplus(w, beta=2)
    ),
    "waves": lambda t, w: (
        torch.sin(3 * w) + w.cos() + w.tanh() + torch.sigmoid(w) + torch.erf(w) + torch.special.erf(t)
    ),
    "time alone": lambda t, w: torch.lgamma(t + 1) * torch.atan(t),
    "constant": lambda t, w: 2,
    "filled": lambda t, w: torch.ones_like(w) + torch.full_like(w, 3),
}


def both(f, **keywords):
    return [ito.integrate(f, 300, 70, backend=backend, **keywords) for backend in ("fused", "torch")]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", FORMULAS)
def test_formulas_are_fused(name, dtype):
    agree(*both(FORMULAS[name], dtype=dtype))


def test_changed_constants_are_seen():
    number, tensor = 1.0, torch.tensor(1.0)
    f = lambda t, w: number * w * tensor
    first = ito.integrate(f, 16, 8, backend="fused")
    number = 2.0
    tensor.fill_(3)
    agree(ito.integrate(f, 16, 8, backend="fused"), 6 * first)


def in_place(t, w):
    w *= 2
    return w


def aliased(t, w):
    y = (x := w + 1).detach()
    x += 1
    return y


@pytest.mark.parametrize(
    ("f", "same", "reason"),
    [
        (lambda t, w: torch.sinc(w), lambda t, w: w.sinc(), "no operation 'sinc'"),
        (lambda t, w: w if type(w) is torch.Tensor else -w, lambda t, w: w, "behaves differently"),
        (aliased, lambda t, w: w + 2, "another view"),
        (lambda t, w: torch.mul(w, 2, out=w), in_place, "in place"),
        (lambda t, w: w.numpy() * 2, lambda t, w: 2 * w, "in Python"),
    ],
)
def test_anything_else_runs_on_torch_and_says_why_once(f, same, reason, caplog):
    with caplog.at_level(logging.WARNING, "ito_noise"):
        results = [ito.integrate(f, 1100, 1000) for _ in range(2)]
    assert len(caplog.messages) == 1 and reason in caplog.messages[0]
    agree(results[0], ito.integrate(same, 1100, 1000, backend="torch"))
    with pytest.raises(ito.InputError, match=reason):
        ito.integrate(f, 4, backend="fused")


@pytest.mark.parametrize(
    "f",
    [
        lambda t, w: w.cumsum(-1),
        lambda t, w: w - w.mean(),
        lambda t, w: w - w.mean(0),
        lambda t, w: w.flip(-1),
        lambda t, w: w[..., -1:],
        lambda t, w: w / t.max(),
        lambda t, w: w / w.shape[-1],
        lambda t, w: w + torch.randn_like(w),
    ],
)
def test_a_function_that_mixes_elements_is_refused(f, backend):
    for keywords in ({"f": f}, {"f": lambda t, w: w, "noise_w": ito.noise.Analytic(f, 0.1)}):
        with pytest.raises(ito.InputError, match="each element alone"):
            ito.integrate(n=8, backend=backend, **keywords)
