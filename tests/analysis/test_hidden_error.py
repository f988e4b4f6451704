"""An error curve warns when its reference hides over 1% of an error. The true errors are closed forms."""

import math
import warnings

import pytest
import torch

import ito_noise as ito
from ito_noise import integrands, noise

OU = ito.SDE(lambda t, x: -x, lambda t, x: 2**0.5, 0.0)
DECAY = ito.SDE(lambda t, x: -x, lambda t, x: 0.0, 1.0)


def wiener(t, w):
    """The integral of this is not declared, so it needs a reference."""
    return w


def variance_bias(n, T=5):
    """Return the variance of Euler's recursion for OU, less the true one."""
    h = T / n
    return (1 - (1 - h) ** (2 * n)) / (1 - h / 2) - (1 - math.exp(-2 * T))


def warned(function, *arguments, **keywords):
    """Return the curve, and whether there was a warning about its reference."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = function(*arguments, **keywords, seed=1, backend="fused")
    return curve, any(getattr(each.message, "kind", None) == "reference" for each in caught)


@pytest.mark.parametrize(("n", "refine"), [([16, 64], 8), ([16, 64], 50), ([32], 64), ([32], 200), ([16, 64], 1000)])
def test_weak_errors_add_plainly(n, refine):
    curve, warning = warned(ito.weak_error, OU, torch.square, n, 2**13, T=5, refine=refine)
    hidden = variance_bias(refine * n[-1])
    assert warning == (hidden > 0.01 * variance_bias(n[-1]))
    assert curve.reference_error == pytest.approx(hidden, rel=0.2)


@pytest.mark.parametrize("n", [[32], [8, 32]])
@pytest.mark.parametrize("refine", [16, 64, 128])
def test_deterministic_errors_add_plainly(n, refine):
    curve, warning = warned(ito.strong_error, DECAY, n, 64, refine=refine, dtype=torch.float64)
    true, hidden = (math.exp(-1) - (1 - 1 / steps) ** steps for steps in (32, 32 * refine))
    assert warning == (hidden > 0.01 * true)
    assert curve.reference_error == pytest.approx(hidden, rel=0.05)


@pytest.mark.parametrize("refine", [16, 200])
def test_errors_under_additive_noise_are_partly_correlated(refine):
    # The order is 1 and the correlation about ½, so about 1 / (2 refine) is hidden. In squares it would be far less.
    assert warned(ito.strong_error, OU, [16, 64], 1024, refine=refine)[1] == (refine == 16)


@pytest.mark.parametrize("r", [1, 2, 4])
@pytest.mark.parametrize("refine", [25, 200, 1000])
def test_orthogonal_errors_add_in_squares(r, refine):
    # The error is Σ (h − ΔW²) / 2, which is nearly normal, so every norm loses the same share.
    _, warning = warned(ito.strong_error, wiener, [32], 1024, r=r, refine=refine)
    assert warning == (1 - math.sqrt(1 - 1 / refine) > 0.01)


def test_an_unknown_order_may_be_low():
    rough = integrands.Weierstrass(0.25)
    assert warned(ito.strong_error, lambda t, w: rough(t, w), [64], 256, refine=200)[1]  # it hides 3.6%


def test_an_order_that_is_fitted_too_high():
    # Euler's method is unstable at n = 2, so the curve begins with a steep fall.
    curve, warning = warned(ito.weak_error, OU, torch.square, [2, 16], 2**13, T=5, refine=16)
    assert curve.order.value > 2 and warning
    assert curve.reference_error == pytest.approx(variance_bias(256), rel=0.25)


@pytest.mark.parametrize("refine", [2, 1000])
def test_an_unresolved_point(refine):
    curve, warning = warned(ito.weak_error, wiener, torch.square, [64], 256, refine=refine)
    assert curve.status == ["unresolved"] and warning == (refine == 2)


@pytest.mark.parametrize(("delta", "expected"), [(1e-3, True), (1.0, False)])
def test_under_noise_the_share_is_of_the_noisy_error(delta, expected):
    curve, warning = warned(
        ito.weak_error, OU, torch.square, [64], 2**13, T=5, refine=16, noise_w=noise.Relative(delta)
    )
    assert warning == expected == (variance_bias(1024) > 0.01 * curve.error[0])
