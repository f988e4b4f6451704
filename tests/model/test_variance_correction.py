"""Variance-corrected rounding keeps the mean and the variance of a step, on the numbers of its format."""

import pytest
import torch

import ito_noise as ito
from ito_noise import noise
from tests.common import F64, agree, mean_is


def corrected(name):
    return noise.Rounding(name, mode="variance_corrected")


def one_step(start, drift, diffusion, name="float8_e4m3fn", paths=200_000, **keywords):
    sde = ito.SDE(lambda t, y: drift + 0 * y, lambda t, y: diffusion + 0 * y, start)
    return ito.solve(sde, 1, paths, noise_sum=corrected(name), **keywords).double()


# The spacing is 1/8 from 1 to 2, and 1/16 below 1.
@pytest.mark.parametrize("start", [1.5, 1.0, -1.0, 2.0, 0.0])
@pytest.mark.parametrize("drift, diffusion", [(0.001, 0.02), (-0.001, 0.02), (0.02, 0.08), (-0.3, 0.2)])
def test_a_step_keeps_its_mean_and_its_variance(start, drift, diffusion, backend):
    y = one_step(start, drift, diffusion, backend=backend)
    assert y.equal(y.to(torch.float8_e4m3fn).double())
    assert mean_is(y, start + drift)
    assert float(y.var()) == pytest.approx(diffusion**2, rel=0.07)


def test_without_diffusion_it_is_stochastic_rounding():
    y = one_step(1.5, 0.025, 0.0)
    assert set(y.tolist()) == {1.5, 1.625}
    assert mean_is(y, 1.525)


def test_tiny_states_in_bfloat16_keep_their_variance():
    y = one_step(2.0**-50, 0.0, 2.0**-60, "bfloat16")
    assert float(y.std()) == pytest.approx(2.0**-60, rel=0.05, abs=0)


@pytest.mark.parametrize("size", [1, 3, 40])
def test_the_kernels_agree_with_torch(size, device):
    sde = ito.SDE(lambda t, y: -y, lambda t, y: torch.ones_like(y), torch.ones(size))
    keywords = {"noise_sum": corrected("e5m4"), "device": device, **F64}
    agree(*(ito.solve(sde, 40, 64, backend=backend, **keywords) for backend in ("fused", "torch")))


def test_the_triton_kernel_agrees_with_torch(triton):
    sde, keywords = ito.SDE(lambda t, y: -y, lambda t, y: 1.0, 1.0), {"noise_sum": corrected("e5m4"), **F64}
    agree(ito.solve(sde, 4, 8, **triton, **keywords), ito.solve(sde, 4, 8, backend="torch", **keywords))


def test_jumps_are_stored_without_bias(backend):
    sde = ito.SDE(lambda t, y: 0.0, lambda t, y: 0.0, 4.0, jumps=ito.Jumps(3.0, lambda t, y, z: 0.1))
    assert mean_is(ito.solve(sde, 2, 20_000, noise_sum=corrected("float8_e4m3fn"), backend=backend), 4.3)


def test_an_overflow_is_counted_once(backend):
    with pytest.warns(ito.ResultWarning, match="^8 values overflowed"):
        assert one_step(400.0, 400.0, 1.0, paths=8, backend=backend).tolist() == [448.0] * 8


def test_the_gradient_is_straight_through():
    rate = torch.tensor(0.3, requires_grad=True)
    ito.solve(ito.SDE(lambda t, y: rate, lambda t, y: 0.01, 1.0), 4, 8, noise_sum=corrected("e5m4")).mean().backward()
    assert float(rate.grad) == pytest.approx(1)


ROUNDING = corrected("bfloat16")
PLAIN = ito.SDE(lambda t, y: -y, lambda t, y: 1.0, 1.0)
PAIR = {"drift": lambda t, x, y: (-x, -y), "diffusion": lambda t, x, y: (1.0, 1.0), "y0": (0.0, 0.0)}
REFUSED = {
    "a coefficient": lambda: ito.solve(PLAIN, 4, noise_x=noise.Relative(0.1) + ROUNDING),
    "a value of W": lambda: ito.solve(PLAIN, 4, noise_w=noise.Increments(ROUNDING)),
    "noise_w makes": lambda: ito.solve(PLAIN, 4, noise_sum=ROUNDING, noise_w=noise.Gaussian(0.1)),
    "running sum of an integral": lambda: ito.integrate(lambda t, w: w, 4, noise_sum=ROUNDING),
    "not the state": lambda: ROUNDING(0.0, torch.ones(3)),
    "Kahan": lambda: noise.Kahan(ROUNDING),
    "Heun": lambda: ito.solve(ito.SDE(**PAIR, method="heun"), 4, noise_sum=ROUNDING),
    "correlation": lambda: ito.solve(ito.SDE(**PAIR, correlation=[[1, 0.5], [0.5, 1]]), 4, noise_sum=ROUNDING),
    "has no such variance": lambda: ito.plan(PLAIN, 0.1, mode="variance_corrected"),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_elsewhere_it_is_refused_with_the_reason(reason):
    with pytest.raises(ito.InputError, match=reason):
        REFUSED[reason]()
