import pytest
import torch

import ito_noise as ito
from ito_noise import drivers, integrands, noise, payoffs

W = integrands.Wiener()
BAD = [
    (lambda: ito.integrate(W, 0), "n must be at least 1"),
    (lambda: ito.integrate(W, 2.5), "n must be a whole number"),
    (lambda: ito.integrate(W, True), "n must be a whole number"),
    (lambda: ito.integrate(W, 2**33), "n must be at most"),
    (lambda: ito.integrate(W), "Give the number of steps"),
    (lambda: ito.integrate(W, 4, 0), "paths must be at least 1"),
    (lambda: ito.integrate(W, 4, 2, first_path=2**32 - 1), "first_path must be at most"),
    (lambda: ito.integrate(W, 4, T=0), "T must be greater than 0"),
    (lambda: ito.integrate(W, 4, T=float("nan")), "T must be a finite number"),
    (lambda: ito.integrate(W, 4, T=torch.tensor(1.0, requires_grad=True)), "no gradient with respect to T"),
    (lambda: ito.integrate(W, 4, seed=-1), "seed must be at least 0"),
    (lambda: ito.integrate(W, 4, times=[0, 1]), "leave out n"),
    (lambda: ito.integrate(W, times=[1, 2]), "start at 0"),
    (lambda: ito.integrate(W, 4, backend="fuse"), "Did you mean 'fused'"),
    (lambda: ito.integrate(W, 4, dtype=torch.float16), "noise.Rounding"),
    (lambda: ito.integrate(W, 4, device="cuda:99"), "CUDA was asked for"),
    (lambda: ito.integrate(W, 4, device="gpu"), "Unknown device"),
    (lambda: ito.integrate(integrands.Wiener, 4), "pass an instance"),
    (lambda: ito.integrate(torch.ones(4), 4), "riemann_maruyama"),
    (lambda: ito.integrate(lambda w: w, 4), r"must take \(t, w\)"),
    (lambda: ito.integrate(lambda t, w: w[..., None], 4), "squeeze"),
    (lambda: ito.integrate(lambda t, w: None, 4), "returned NoneType"),
    (lambda: ito.integrate(W, 4, noise_x=0.1), "must be a noise"),
    (lambda: ito.integrate(W, 4, noise_x=noise.Increments(noise.Relative(1))), "is for noise_w"),
    (lambda: ito.integrate(W, 4, noise_x=noise.Relative(torch.ones(3))), "single number"),
    (lambda: ito.integrate(W, 4, noise_sum=noise.Relative(1)), "noise_sum must be"),
    (lambda: ito.integrate(ito.Integrand(lambda t, w, s: s, state=0.0), 4), "go together"),
    (lambda: ito.integrate(ito.Integrand(lambda t, a, b: (a, b), correlation=[[1, 2], [2, 1]]), 4), "semi-definite"),
    (lambda: ito.integrate(ito.Integrand(lambda t, a, b: a, correlation=[[1, 0], [0, 1]]), 4), "tuple of 2"),
    (lambda: ito.strong_error(W, []), "n is empty"),
    (lambda: ito.strong_error(W, [4], r=0.5), "r must be at least 1"),
    (lambda: ito.strong_error(W, [4], refine=0), "refine must be at least 1"),
    (lambda: ito.strong_error(W, [4], grading=0), "grading must be greater"),
    (lambda: ito.strong_error(W, [4], group=True), "process group"),
    (lambda: ito.strong_error(integrands.Put(), [2**30]), "Lower refine"),
    (lambda: ito.weak_error(W, None, [4]), "payoff must be a function"),
    (lambda: ito.expectation(W, lambda y: y - y.mean(), 4), "each element alone"),
    (lambda: ito.brownian_increments(10**7, 10**7), "400,000.0 GB.*stream"),
    (lambda: ito.running_integral(W, 10**7, 10**7), "GB of memory"),
    (lambda: ito.plan(W, 0), "tolerance must be greater"),
    (lambda: ito.plan(lambda t, w: w.log(), 0.1, budget=1e8), "integral is not finite on"),
    (lambda: ito.plan(W, 0.1, budget=10), "too small to begin"),
    (lambda: ito.plan(W, 0.1, stored=["X"]), "Unknown entry of stored"),
    (lambda: noise.Relative(-0.1), "delta must be at least 0"),
    (lambda: noise.Relative(0.1, decay=0.5)(0, 1.0), "n="),
    (lambda: noise.Analytic(0.1, torch.sin), "needs a function"),
    (lambda: noise.Rounding("bfloat"), "Did you mean 'bfloat16'"),
    (lambda: noise.Rounding("float4_e2m1fn", saturate=False), "only saturate"),
    (lambda: integrands.Weierstrass(0), "rho must be greater"),
    (lambda: drivers.Poisson(-1), "rate must be at least 0"),
    (lambda: payoffs.Put("2"), "strike must be a finite number"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_gets_a_clear_error(call, message):
    with pytest.raises(ito.InputError, match=message):
        call()


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="noise"):
        ito.integrate(W, 4, noise=noise.Relative(0.1))


def test_whole_floats_are_whole_numbers():
    assert torch.equal(ito.integrate(W, 1e1, 1e2), ito.integrate(W, 10, 100))
