import logging

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import ito_noise as ito
from tests.common import DTYPES, F64, agree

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


UNARY = [
    torch.sin,
    torch.cos,
    torch.tanh,
    torch.sigmoid,
    torch.erf,
    torch.abs,
    torch.relu,
    torch.neg,
    F.softplus,
    torch.square,
    lambda x: x.tanh().exp(),
    lambda x: x.abs().log1p(),
    lambda x: (x * x + 1).sqrt(),
    lambda x: x.clamp(-0.7, 0.9),
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.minimum,
    torch.maximum,
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > 0.123, a, b),
    lambda a, b: (a.abs() + 0.5) ** b.tanh(),
]
TREES = st.recursive(
    st.sampled_from(["w", "t", "p", "w"]) | st.floats(-2, 2),
    lambda trees: st.tuples(st.sampled_from(UNARY), trees) | st.tuples(st.sampled_from(BINARY), trees, trees),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(TREES, TREES)
def test_random_graphs_agree_in_value_and_gradient(first, second):
    p = torch.tensor(0.37, requires_grad=True, **F64)

    def value(tree, **leaves):
        if isinstance(tree, tuple):
            return tree[0](*(value(branch, **leaves) for branch in tree[1:]))
        return leaves[tree] if isinstance(tree, str) else torch.tensor(tree, **F64)

    results = both(lambda t, w: value(first, t=t, w=w, p=p) * w + value(second, t=t, w=p * w + 0.1, p=p) + p, **F64)
    agree(*results)
    agree(*(torch.autograd.grad(each.square().sum(), p)[0] for each in results))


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
        (lambda t, w: w if isinstance(w, torch.Tensor) else -w, lambda t, w: w, "behaves differently"),
        (aliased, lambda t, w: w + 2, "another view"),
        (lambda t, w: w.mul_(2), in_place, "in place"),
        (lambda t, w: w.numpy() * 2, lambda t, w: 2 * w, "numpy"),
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
