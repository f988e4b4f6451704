"""The kernel that loops over components gives what torch gives, on the same paths."""

import math

import pytest
import torch
import torch.nn.functional as F

import ito_noise as ito
from ito_noise import noise, payoffs
from ito_noise.backends.looped import run
from ito_noise.kernel import loops

D = 45  # no whole number of tiles
WAVE = torch.arange(D).sin()
STENCIL = torch.tensor([[[[0.0, 1, 0], [1, -4, 1], [0.5, 1, 0]]]])


def lorenz(t, x):
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x


def many_moves(t, y):
    x, v = y[:, :20], y[:, 20:]
    walls = F.pad(x, (1, 1), value=0.5).diff(n=2)
    return torch.cat([walls + v[:, :20].flip(-1), (t * WAVE[20:]).cos() - v], -1) * (y > WAVE).roll(3, -1)


def reductions(t, y):
    pairs = (y[:, :, None] - y[:, None]).tanh()
    extremes = y.amax(-1, keepdim=True) * (1 + y / 9).prod(-1, keepdim=True) / (y < 0).sum(-1, keepdim=True).clamp(1)
    return pairs.mean(-1) + pairs.square().mean((-1, -2))[:, None] - extremes


def field(t, u):
    return F.conv2d(u[:, None], STENCIL, padding=1)[:, 0] + u.mT.mean(-1)[:, None] - u**3


def equation(drift=lorenz, diffusion=lambda t, y: 0.3 + 0.1 * y.sin(), start=WAVE, **keywords):
    return ito.SDE(drift, diffusion, start, **keywords)


EQUATIONS = {
    "moves": equation(many_moves),
    "reductions": equation(reductions),
    "field": equation(field, start=WAVE.reshape(1, 5, 9)),
    "general noise": equation(diffusion=lambda t, y: y[..., None] * WAVE[:3], correlation=0.5 + 0.5 * torch.eye(3)),
    "products": equation(lambda t, y: y @ torch.eye(D).roll(1, 0) - y, correlation=0.5 + 0.5 * torch.eye(D)),
    "milstein": equation(method="milstein"),
    "walls": equation(walls=[ito.Walls(low=-0.1, kind="reflecting"), ito.Walls(high=0.9, component=1)]),
}


def on_both(call, **fused):
    return call(**(fused or {"backend": "fused"})).cpu(), call(backend="torch")


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("paths", [3, 35])
def test_it_agrees_with_torch(name, paths):
    found, expected = on_both(lambda **how: ito.solve(EQUATIONS[name], 9, paths, T=0.25, first_path=7, **how))
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=2e-5)


def test_groups_windows_and_parts_change_nothing(monkeypatch, two_threads):
    start = torch.randn(5, D, generator=torch.Generator().manual_seed(0)).double()

    def solved(**how):
        return ito.solve(equation(reductions, start=start), 300, T=0.1, at=[0, 0.05, 0.1], **how)

    expected = solved(backend="torch")
    torch.testing.assert_close(solved(backend="fused"), expected)
    for name, value in {"_LARGEST_GROUP": 1, "_WINDOW_STEPS": 7, "_LEAST_PART": {"cpu": 1}}.items():
        monkeypatch.setattr(run, name, value)
    torch.testing.assert_close(solved(backend="fused"), expected)


STOCHASTIC = noise.Rounding("bfloat16", mode="stochastic")
NOISES = {
    "coefficients": {"noise_x": noise.Gaussian(0.1) + STOCHASTIC, "noise_drift": noise.Gaussian(0.1) + noise.Drift(1)},
    "processes": {"noise_w": noise.Gaussian(0.01) + STOCHASTIC + noise.Increments(noise.Gaussian(0.01))},
    "state": {"noise_sum": noise.Kahan(STOCHASTIC), "noise_w": noise.Gaussian(0.01) + noise.Alternating(0.1)},
}


@pytest.mark.parametrize("name", NOISES)
def test_each_component_keeps_the_noise_that_it_has_in_a_small_state(name):
    def solved(size, **how):
        sde = ito.SDE(lambda t, y: -y, lambda t, y: 0.5, WAVE[:size].double())
        return ito.solve(sde, 6, 3, **NOISES[name], **how)

    found, expected = on_both(lambda **how: solved(D, **how))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(found[:, :2], solved(2, backend="torch"))


@pytest.mark.parametrize("paths", [3, 35])
def test_overflows_are_counted_once(paths):
    sde = ito.SDE(lambda t, y: 500.0, lambda t, y: 0.0, torch.zeros(D))
    with pytest.warns(ito.ResultWarning, match=f"{2 * D * paths:,} values overflowed"):
        ends = ito.solve(sde, 2, paths, noise_drift=noise.Rounding("float8_e4m3fn"), backend="fused")
    assert (ends == 448).all()


@pytest.mark.parametrize("n", [4, 100])
def test_sobol_points_and_statistics_agree_with_torch(n):
    statistics = payoffs.Average(lambda t, y: y.mean(-1)), payoffs.At([0, 0.25], 3), payoffs.Maximum(2)
    payoff = payoffs.OfPath(lambda y, mean, seen, top: torch.stack([mean, *seen.T, top, y[:, 5]], -1), *statistics)
    torch.testing.assert_close(
        *on_both(lambda **how: ito.expectation(equation(), payoff, n, 64, T=0.5, sampler="sobol", **how).value)
    )


def test_an_error_curve_agrees_with_torch():
    sde = equation(lambda t, y: 0.0, lambda t, y: y, exact=lambda T, w: WAVE * (w - T / 2).exp())
    found, expected = (ito.strong_error(sde, [2, 8], paths=512, backend=each).error for each in ("fused", "torch"))
    assert list(found) == pytest.approx(list(expected), rel=1e-4)


def test_torch_computes_a_function_that_the_kernel_cannot(caplog):
    sde = equation(lambda t, y: torch.fft.irfft(torch.fft.rfft(y) * -t, D))
    found = ito.solve(sde, 300, 80, noise_drift=noise.Gaussian(0.1))
    assert "a kernel computes the rest of each step" in caplog.text
    torch.testing.assert_close(found, ito.solve(sde, 300, 80, noise_drift=noise.Gaussian(0.1), backend="torch"))
    with pytest.raises(ito.InputError, match="cannot be fused"):
        ito.solve(sde, 4, backend="fused")


@pytest.mark.parametrize("opaque", [False, True])
def test_a_gradient_is_not_lost(opaque):
    rate = torch.tensor(1.0, requires_grad=True)
    drift = (lambda t, y: -rate * torch.fft.irfft(torch.fft.rfft(y), D)) if opaque else (lambda t, y: -rate * y)
    mean = ito.solve(equation(drift, lambda t, y: 0.0, torch.ones(D)), 300, 1).mean()
    assert torch.autograd.grad(mean, rate)[0] == pytest.approx(-1 / math.e, rel=1e-2)


def test_a_gradient_that_appears_late_is_not_lost():
    pull = torch.tensor(1.0, requires_grad=True)
    sde = equation(lambda t, y: pull + 0 * y if t > 0.99 else 0 * y, lambda t, y: 0.0, torch.ones(D))
    assert torch.autograd.grad(ito.solve(sde, 512, 1).mean(), pull)[0] == pytest.approx(5 / 512)


@pytest.mark.parametrize("size", [9, D])
def test_error_curves_need_no_exact_solution(size):
    sde = equation(lambda t, y: -y, start=torch.ones(size))
    fused, plain = (ito.strong_error(sde, [4, 16], 64, refine=8, backend=each) for each in ("fused", "torch"))
    assert list(fused.error) == pytest.approx(list(plain.error), rel=1e-3)


def test_one_kernel_serves_every_size(monkeypatch):
    written, write = [], loops.write
    monkeypatch.setattr(loops, "write", lambda k, program: written.append(write(k, program)))
    for size in (100, 30_001):
        sde = equation(lambda t, y: lorenz(t, y) * y.mean(-1, keepdim=True), start=torch.zeros(size))
        ito.solve(sde, 2, 1, backend="fused")
    assert len(written) == 1


@pytest.mark.parametrize("paths", [1, 33])
def test_triton_agrees_with_torch(paths, triton):
    sde = equation(lambda t, y: lorenz(t, y) + t * y.mean(-1, keepdim=True), start=torch.arange(70 // paths + 8).sin())
    found, expected = on_both(lambda **how: ito.solve(sde, 2, paths, noise_x=noise.Gaussian(0.1), **how), **triton)
    torch.testing.assert_close(found, expected)


@pytest.mark.gpu
@pytest.mark.parametrize("paths", [1, 64])
def test_the_gpu_takes_products_formats_and_statistics(paths):
    def estimate(device):
        matrix, start = torch.eye(300, device=device).roll(1, 0), torch.arange(300, device=device).double().sin()
        sde = equation(lambda t, y: y @ matrix.double() - y if paths == 1 else lorenz(t, y), start=start)
        if paths == 1:
            return ito.solve(sde, 5, 1, at="all", noise_sum=STOCHASTIC, backend="fused").cpu()
        payoff = payoffs.OfPath(lambda y, top: top, payoffs.Average(lambda t, y: y.amax(-1)))
        return ito.expectation(sde, payoff, 20, paths, T=0.1, sampler="sobol", backend="fused").value

    torch.testing.assert_close(estimate("cuda"), estimate("cpu"))


@pytest.mark.parametrize("keywords", [{"padding": "same", "dilation": 2}, {"stride": (2, 1), "groups": 2}])
def test_a_small_convolution_is_fused(keywords):
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(1, 2, 6, 5, generator=generator)
    weight, bias = torch.randn(2, 2 // keywords.get("groups", 1), 3, 2, generator=generator), torch.tensor([1.0, 2.0])

    def drift(t, u):
        found = F.conv2d(u, weight, bias, **keywords)
        return F.pad(found, (0, 5 - found.shape[-1], 0, 6 - found.shape[-2]))

    found = ito.solve(ito.SDE(drift, lambda t, u: 0.0, start), 1, 1, backend="fused")
    torch.testing.assert_close(found, start + drift(0, start))
