"""Calls in a loop, many dimensions, tables, and meshes that crowd at the end."""

import math

import pytest
import torch
import torch.nn.functional as F

import ito_noise as ito
from ito_noise import noise, sde
from ito_noise.backends import eager
from ito_noise.model.checks import probe
from tests.common import F64, agree


def test_a_loop_needs_no_trials_gets_the_kernel_and_sees_every_change(monkeypatch):
    real, weight = [], torch.tensor(1.0)
    monkeypatch.setattr(eager, "chunks", lambda *args, chunks=eager.chunks: real.append(1) or chunks(*args))
    monkeypatch.setattr(probe, "_put_to_trial", lambda *args: real.append(0))
    made = lambda scale: lambda t, w: (scale * w).atan().cos() * 0 + scale * weight * w
    first = ito.integrate(made(1.0), 16, 8)
    for scale in (2.0, 3.0, 4.0, 5.0):
        weight.fill_(scale + 1)
        agree(ito.integrate(made(scale), 16, 8), scale * (scale + 1) * first)
    assert real == [1, 1, 1]


def test_a_change_that_makes_a_function_unusable_is_seen():
    level, layer = 0.5, torch.nn.Dropout().eval()
    f = lambda t, w: w.cumsum(-1) if level > 1 else layer(w)
    ito.integrate(f, 4)
    for level, training in ((2.0, False), (0.5, True)):  # noqa: B007
        layer.train(training)
        with pytest.raises(ito.InputError, match="each element alone"):
            ito.integrate(f, 4)


@pytest.mark.parametrize(("d", "backend"), [(3, "fused"), (3, "torch"), (12, "torch")])
def test_one_tensor_has_the_paths_of_many_arguments(d, backend):
    keywords = {"n": 300, "paths": 1200, "first_path": 5, "noise_x": noise.Gaussian(0.1) if d == 3 else None, **F64}
    apart = ito.Integrand(lambda t, *w: [t * x for x in w[::-1]], correlation=torch.eye(d))
    together = ito.Integrand(lambda t, w: t[..., None] * w.flip(-1), dimension=d)
    agree(
        ito.integrate(together, backend=backend, **keywords)[:4],
        ito.integrate(apart, backend="torch", **keywords | {"paths": 4}),
    )


GRID = torch.linspace(-1, 1, 11, **F64)
VALUES, SURFACE = GRID.cos(), torch.outer(GRID, GRID.exp())


def interpolated(t, x):
    i = (torch.bucketize(x, GRID) - 1).clamp(0, 9)
    return (
        torch.lerp(VALUES[i], VALUES[i + 1], (x - GRID[i]) / 0.2)
        + SURFACE[(t * 10).long(), torch.searchsorted(GRID, x, right=True) - 1]
    )


def smooth(t, x):
    waves = x.atan() + x.sinh() + x.cosh() + x.asinh() + x.erfc() + torch.special.ndtr(x)
    return waves + F.gelu(x) + F.gelu(x, approximate="tanh") + torch.distributions.Normal(0.0, 1.0).cdf(x)


@pytest.mark.parametrize("f", [interpolated, smooth])
def test_what_quants_write_is_fused_with_its_gradient(f):
    p = torch.tensor(0.7, requires_grad=True, **F64)
    both = [ito.integrate(lambda t, w: f(t, p * w), 50, 40, backend=each, **F64) for each in ("fused", "torch")]
    agree(*both)
    agree(*(torch.autograd.grad(each.square().sum(), p)[0] for each in both))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_tables_and_bundles_in_triton(triton):
    grid = GRID.to(triton["device"])
    f = lambda t, w: grid[torch.bucketize(w, grid) - 1]
    agree(ito.integrate(f, 5, 9, **triton, **F64), ito.integrate(f, 5, 9, device=grid.device, backend="torch", **F64))
    f = ito.Integrand(lambda t, w: w.sinc(), dimension=3)
    found = [ito.integrate(f, 5, 9, device=grid.device, **F64) for _ in range(5)]
    agree(found[-1], torch.stack(found[:1])[0])


def test_an_index_out_of_range_is_an_error(backend):
    with pytest.raises(ito.InputError, match="out of range"):
        ito.integrate(lambda t, w: VALUES[(t > 0.98) * 20 + (w > 0).long()], 100, 8, backend=backend, **F64)


@pytest.mark.gpu
def test_a_warm_call_waits_for_the_card_at_most_twice():
    counts = pytest.importorskip("simulated_gpu").STATS
    for call in (
        lambda: ito.integrate(lambda t, w: 2 * w.sin() * t, 64, 64, device="cuda"),
        lambda: ito.solve(sde.heston(), 8, 64, device="cuda"),
    ):
        for _ in range(6):
            before = counts["sync"]
            call()
        assert counts["sync"] - before <= 2


@pytest.mark.parametrize(("power", "order"), [(1, 0.25), (3, 0.5)])
def test_the_hedge_of_a_digital_needs_nodes_that_crowd_at_the_end(power, order):
    hedge = lambda t, w: torch.exp(-w * w / (1 - t) / 2) / torch.sqrt(2 * math.pi * (1 - t))
    f = ito.Integrand(hedge, exact=lambda T, w: (w > 0).to(w.dtype) - 0.5)
    curve = ito.strong_error(
        f, [16, 64, 256], 2**15, times=lambda n: 1 - torch.linspace(1, 0, n + 1, **F64) ** power, **F64
    )
    assert curve.order.value == pytest.approx(order, abs=0.06)


def test_a_function_of_plain_numbers_is_traced_again_when_one_changes():
    scale = 1.0
    f = lambda t, w: scale * torch.sin(w)
    first = ito.integrate(f, 16, 8, backend="fused")
    scale = 2.0
    agree(ito.integrate(f, 16, 8, backend="fused"), 2 * first)
    assert not torch.equal(ito.integrate(f, 16, 8, seed=1, backend="fused"), 2 * first)
