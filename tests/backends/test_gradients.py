import weakref

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import ito_noise as ito
from ito_noise import integrands, noise, payoffs
from ito_noise._api import isolation
from tests.common import F64, agree, mean_is


def leaves(*values):
    return [torch.tensor(value, requires_grad=True, **F64) for value in values]


def test_parameters_and_noise_levels(backend):
    def integrals(strike, sigma, first, second):
        noises = {"noise_x": noise.Gaussian(first), "noise_w": noise.RelativeT2(second)}
        return ito.integrate(integrands.Put(strike, sigma), 20, 3, backend=backend, **noises, **F64)

    assert gradcheck(integrals, leaves(9, 0.7, 0.1, 0.2))
    assert gradgradcheck(lambda sigma: integrals(9, sigma, 0.1, 0.2), leaves(0.7))


def test_states_and_correlations(backend):
    def integrals(start, rate, rho):
        update = lambda step, v: v + rate * (1 - v) * step.dt + 0.1 * v * step.increments[0]
        f = ito.Integrand(lambda t, a, b, v: (v, b), state=start, update=update, correlation=[[1, rho], [rho, 1]])
        return ito.integrate(f, 6, 3, backend=backend, **F64)

    assert gradcheck(integrals, leaves(0.5, 2, 0.3))


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)).double()

    def forward(self, t, w):
        return self.layers(torch.stack([t, w], -1)).squeeze(-1)


def test_a_networks_weights():
    network = Network()

    def integrals(weight):
        return ito.integrate(
            lambda t, w: torch.func.functional_call(network, {"layers.0.weight": weight}, (t, w)), 9, 3, **F64
        )

    assert gradcheck(integrals, [network.layers[0].weight.detach().requires_grad_()])


def test_the_backward_pass_draws_the_same_paths_and_stores_none(monkeypatch):
    network, saved = Network(), []
    monkeypatch.setattr(isolation, "_isolating_contexts", lambda device: [])  # they would keep these hooks out
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(weakref.ref(x := x.detach())) or x, lambda x: x
    ):
        streamed = ito.integrate(network, 2000, 400, **F64)
    assert saved and sum(x().numel() for x in saved if x() is not None) < 20 * 400
    dw = ito.brownian_increments(400, 2000, **F64)
    whole = ito.riemann_maruyama(network((torch.arange(2000, **F64) / 2000).expand_as(dw), dw.cumsum(-1) - dw), dw=dw)
    for a, b in zip(
        *(torch.autograd.grad(y.square().mean(), list(network.parameters())) for y in (streamed, whole)), strict=True
    ):
        agree(a, b)


@pytest.mark.parametrize("kind", ["leaf", "derived", "hooked"])
def test_derivatives_through_several_windows(kind):
    """Euler's method takes dY = a Y dt from y0 to y0 (1 + a / n)^n."""
    n, (root, y0) = 600, leaves(0.5, 2)
    if kind == "hooked":
        root.register_hook(lambda gradient: 3 * gradient)
    a = root.square() if kind == "derived" else root
    solved = ito.solve(ito.SDE(lambda t, y: a * y, lambda t, y: 0, y0.exp()), n, 2, backend="torch", **F64)[0]
    found = []
    for y in (solved, y0.exp() * (1 + a / n) ** n):
        first = torch.autograd.grad(y, [root, a, y0], create_graph=True)
        found.append(torch.stack([*first, *torch.autograd.grad(first[0] * first[2], [root, y0], retain_graph=True)]))
    agree(*found)


def test_a_change_before_the_backward_pass_is_an_error():
    (theta,), scale = leaves(1), 1
    result = ito.integrate(lambda t, w: scale * theta * w, 2000, 400, backend="torch", **F64)
    scale = 2
    with pytest.raises(RuntimeError, match="changed between"):
        result.sum().backward()


def test_fused_and_torch_gradients_agree_over_many_chunks():
    def gradient(backend):
        sigma, mu, delta = parameters = leaves(0.7, 0.5, 0.1)
        f = lambda t, w: integrands.Put(sigma=sigma)(t, w) * torch.exp(mu * t)
        seen = noise.Relative(delta) + noise.Rounding("bfloat16")
        value = ito.expectation(f, payoffs.Put(2.0), 1500, 1100, noise_w=seen, backend=backend, **F64).value
        return torch.stack(torch.autograd.grad(value, parameters))

    agree(gradient("fused"), gradient("torch"))
    assert torch.equal(gradient("auto"), gradient("fused"))


def test_the_gradient_of_the_second_moment(backend):
    """E (∫ θ W dW)² on n steps is θ² (n − 1) / 2n."""
    theta, n = torch.tensor(1.5, requires_grad=True), 64
    f = lambda t, w: theta * w
    (found,) = torch.autograd.grad(ito.expectation(f, torch.square, n, 100_000, backend=backend).value, theta)
    by_path = 2 * ito.integrate(f, n, 100_000, backend=backend).detach() ** 2 / 1.5
    assert float(found) == pytest.approx(float(by_path.mean()), rel=1e-4) and mean_is(by_path, 1.5 * (n - 1) / n)


def test_auto_keeps_every_kind_of_gradient():
    vector, base = torch.tensor([2.0, 3.0], requires_grad=True), ito.integrate(lambda t, w: w, 1100, 1000).sum()
    for f in (lambda t, w: vector[0] * w, lambda t, w: (vector * (t[..., None] * 0 + 1))[..., 0] * w):
        agree(torch.autograd.grad(ito.integrate(f, 1100, 1000).sum(), vector)[0][0], base)
    total = lambda theta: ito.integrate(lambda t, w: theta * w, 1100, 1000).sum()
    agree(torch.func.grad(total)(torch.tensor(2.0)), base)
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(torch.tensor(2.0), torch.tensor(1.0))
        agree(torch.autograd.forward_ad.unpack_dual(total(dual)).tangent, base)
    agree(
        torch.autograd.grad(ito.running_integral(lambda t, w: vector[0] * w, 1100, 1000)[:, -1].sum(), vector)[0][0],
        base,
    )
