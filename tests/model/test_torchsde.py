"""Models that were written for torchsde, against torchsde on the same increments."""

import copy
import pickle

import pytest
import torch
import torchsde

import ito_noise as ito
from tests.common import F64, agree
from tests.model.test_equation import OurIncrements


class Model(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, f=None):
        super().__init__()
        if f:
            self.f = f

    def g(self, t, y):
        return 0 * y


class Latent(torch.nn.Module):
    sde_type = "ito"

    def __init__(self, noise_type, rows):
        super().__init__()
        self.noise_type, self.times = noise_type, torch.tensor([0.3, 0.7], **F64)
        self.context = torch.nn.Parameter(torch.arange(3 * rows * 2, **F64).reshape(3, rows, 2).sin())
        self.mix = torch.nn.Parameter(torch.tensor([[0.5, 0.1], [-0.2, 0.4]], **F64))

    def f(self, t, y):
        assert y.shape == self.context.shape[1:]
        return self.context[int(torch.searchsorted(self.times, t))] - y

    def h(self, t, y):
        return -y @ self.mix

    def g(self, t, y):
        return 0.5 + y.sigmoid() if self.noise_type == "diagonal" else (1 + y.sigmoid())[..., None] * self.mix


@pytest.mark.parametrize(("kind", "n"), [("diagonal", 16), ("general", 16), ("diagonal", 512)])
def test_values_divergence_and_gradients(kind, n):
    model, y0 = Latent(kind, 5), torch.linspace(-1, 1, 10, **F64).reshape(5, 2).requires_grad_()
    brownian, wanted = OurIncrements(2 + (kind == "diagonal"), n, 5), [y0, *model.parameters()]
    ends, divergence = torchsde.sdeint(model, y0, torch.tensor([0, 1], **F64), brownian, "euler", dt=1 / n, logqp=True)
    truth = torch.cat([ends[-1], divergence.T], -1)
    agree(found := ito.solve(ito.SDE.from_torchsde(model, y0, logqp=True), n), truth)
    for ours, theirs in zip(*(torch.autograd.grad(x.square().sum(), wanted) for x in (found, truth)), strict=True):
        agree(ours, theirs)


@pytest.mark.parametrize(("rows", "n"), [(2, 4), (16, 600), (70_000, 4)])
@pytest.mark.parametrize("cut", [False, True])
def test_each_row_keeps_its_context(rows, n, cut):
    context = (torch.arange(rows) == rows - 1).float()[:, None]
    model = Model(lambda t, y: (context[: len(y)] if cut else context) + 0 * y)
    sde = ito.SDE.from_torchsde(model, 0 * context)
    agree(ito.solve(sde, n), context)
    with pytest.raises(ito.InputError, match="different equations"):
        ito.expectation(sde, lambda y: y[..., 0], tolerance=0.1)


def test_names_one_method_and_one_row():
    class Joint(torch.nn.Module):
        noise_type, sde_type = "diagonal", "stratonovich"

        def f_and_g(self, t, y):
            return 1 + 0 * y, 0 * y

        def h(self, t, y):
            return 2 + 0 * y

    assert ito.solve(ito.SDE.from_torchsde(Joint(), torch.zeros(1, 3)), 4).tolist() == [[1, 1, 1]]
    assert ito.solve(ito.SDE.from_torchsde(Joint(), torch.zeros(1, 1), names={"drift": "h"}), 4).tolist() == [[2]]
    with pytest.raises(ito.InputError, match="no prior"):
        ito.SDE.from_torchsde(Joint(), torch.zeros(1, 1), names={"drift": "prior"})


def test_equal_rows_are_one_start():
    y0, model = torch.ones(4, 1, requires_grad=True), Model(lambda t, y: -y)
    found = ito.expectation(ito.SDE.from_torchsde(model, y0), lambda y: y[..., 0], tolerance=0.01)
    found.value.backward()
    assert found.low < 1 / torch.e < found.high and y0.grad.flatten().tolist() == pytest.approx(
        [0.25 / torch.e] * 4, 0.02
    )
    with pytest.raises(ito.InputError, match="another problem"):
        ito.expectation(ito.SDE.from_torchsde(model, y0.cumsum(0)), lambda y: y[..., 0], tolerance=0.01)


def test_rows_that_mix_are_refused():
    with pytest.raises(ito.InputError, match="each row alone"):
        ito.solve(ito.SDE.from_torchsde(Model(lambda t, y: y.mean(0) - y), torch.ones(4, 2)), 4)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_its_own_weights(copied):
    sde = ito.SDE.from_torchsde(model := Latent("diagonal", 3), torch.zeros(3, 2, **F64))
    twin, before = copied(sde), ito.solve(sde, 4)
    model.context.data += 1
    agree(ito.solve(twin, 4), before)
    assert (ito.solve(sde, 4) > before).all()


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("kind", ["diagonal", "general"])
def test_a_model_may_give_only_products(kind, together):
    class Plain:
        noise_type, sde_type = kind, "ito"

        def f(self, t, y):
            return -y

        def g(self, t, y):
            return y.cos() if kind == "diagonal" else y.cos()[..., None] * torch.tensor([1.0, 2, 3])

    def g_prod(self, t, y, v):
        return Plain().g(t, y) * v if kind == "diagonal" else torch.bmm(Plain().g(t, y), v[..., None])[..., 0]

    joint = {"f_and_g_prod": lambda self, t, y, v: (-y, g_prod(self, t, y, v))}
    methods = joint if together else {"f": Plain.f, "g_prod": g_prod}
    products = type("Products", (), {"noise_type": kind, "sde_type": "ito", **methods})
    found, expected = (ito.solve(ito.SDE.from_torchsde(each(), torch.ones(4, 2)), 8) for each in (products, Plain))
    torch.testing.assert_close(found, expected)
