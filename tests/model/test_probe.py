"""Functions that cannot be used as they stand, and gradients that cannot be trusted."""

import math
import warnings

import pytest
import scipy.stats
import torch

import ito_noise as ito
from ito_noise import payoffs
from tests.common import F64, agree

price = lambda t, w: torch.exp(0.2 * w - 0.02 * t)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, w: (price(t, w).amax(-1, keepdim=True) > 1.5).float().expand_as(w),
        lambda t, w: (price(t, w).cummax(-1).values > 1.6).float(),
        lambda t, w: w * ((w > 5) & (w < 6)).any(),
        lambda t, w: w * ((w - 8).abs() < 1).any(-1, keepdim=True),
        lambda t, w: (w[:, -1:] > 9) * w,
        lambda t, w: 0 * w if (w > 9).any() else w,
        lambda t, w: w / len(t),
        lambda t, w: w * (t.max() > 0.99),
    ],
)
def test_mixing_that_the_trial_points_do_not_show(f):
    with pytest.raises(ito.InputError, match="each element alone.*state="):
        ito.integrate(f, 8)


def test_work_along_a_feature_axis_is_elementwise():
    def f(t, w):
        features = torch.stack([w] * 37 + [t.expand_as(w)], -1)[..., :37]
        torch.distributions.Normal(0.0, 1.0).cdf(w)  # it validates with all()
        return (features.softmax(-1) * features).cumsum(-1).amax(-1) * 0 + features.mean(-1)

    agree(ito.integrate(f, 8, 4), ito.integrate(lambda t, w: w, 8, 4))


@pytest.mark.parametrize(
    ("f", "remedy"),
    [
        (lambda t, w: math.exp(-t) * w, "torch.exp"),
        (lambda t, w: w if t < 0.5 else -w, "torch.where"),
        (lambda t, w: max(w, 0), "torch.maximum"),
        (lambda t, w: torch.sin(scipy.stats.norm.cdf(w)), "torch.special.ndtr"),
        (lambda t, w: scipy.stats.norm.cdf(w * torch.ones((), requires_grad=True)), "torch.special.ndtr"),
    ],
)
def test_code_for_single_numbers_is_told_its_spelling(f, remedy):
    with pytest.raises(ito.InputError, match=remedy):
        ito.integrate(f, 8)


@pytest.mark.gpu
def test_a_network_on_another_device():
    layer = torch.nn.Linear(1, 1)
    with pytest.raises(ito.InputError, match=r"\.to\('cuda:0'\)"):
        ito.integrate(lambda t, w: layer(w[..., None])[..., 0], 8, device="cuda")


@pytest.mark.gpu
def test_the_nodes_are_the_same_on_every_device(backend):
    f = lambda t, w: (t <= 0.3) * 1.0
    agree(*(ito.integrate(f, 10, 8, device=device, backend=backend, **F64) for device in ("cuda", "cpu")))


def kinds(f, payoff, order=1):
    s = torch.tensor(1.0, requires_grad=True)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        value = ito.expectation(lambda t, w: f(s, w), lambda y: payoff(s, y), 4).value
        for left in reversed(range(order)):
            (value,) = torch.autograd.grad(value, s, create_graph=left > 0)
    return [each.message.kind for each in seen if each.category is ito.ResultWarning]


level, square = lambda s, w: s, lambda s, y: y * y


@pytest.mark.parametrize(
    ("f", "payoff", "order", "expected"),
    [
        (level, lambda s, y: torch.where(y > 1, y, 0.0), 1, ["jump"]),
        (level, lambda s, y: (y > 1).float(), 1, ["jump"]),
        (level, lambda s, y: y.floor() + y, 1, ["jump"]),
        (lambda s, w: 1.0, lambda s, y: s * (y > s), 1, ["jump"]),
        (lambda s, w: s * (w > s - 1), square, 1, ["jump"]),
        (level, lambda s, y: payoffs.Call(1.0)(y), 2, ["kink"]),
        (lambda s, w: (w + s).abs(), square, 2, ["kink"]),
        (level, lambda s, y: payoffs.Call(1.0)(y), 1, []),
        (level, lambda s, y: torch.where(y > 1, y - 1, 0.0), 1, []),
        (level, lambda s, y: (y > 1) * y + (y <= 1) * y * y, 1, []),
        (lambda s, w: s * (w > 0), square, 1, []),
        (level, lambda s, y: y.relu() ** 2, 2, []),
    ],
)
def test_only_a_gradient_that_misses_something_is_warned_of(f, payoff, order, expected):
    assert kinds(f, payoff, order) == expected
