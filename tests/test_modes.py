"""Every function that simulates gives the values and gradients of the plain call, whatever the caller's torch does."""

import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import ito_noise as ito
from ito_noise import payoffs
from ito_noise._api import isolation
from tests.common import F64, agree

WEIGHTS = torch.tensor([[0.3, -0.2], [0.1, 0.4]], dtype=torch.float32)


def network(a):
    layer = lambda y: torch.nn.functional.linear(y, WEIGHTS.to(y.device) * a).tanh()
    return ito.SDE(lambda t, y: layer(y), lambda t, y: 0.2, WEIGHTS[0])


PROBLEMS = {
    "integrand": lambda a: lambda t, w: (a * w).sin() + t,
    "equation": lambda a: ito.SDE(lambda t, y: t - y, lambda t, y: a * y, 1.0),
    "milstein": lambda a: ito.SDE(lambda t, y: t - y, lambda t, y: a * y, 1.0, method="milstein"),
    "network": network,
}


def square(y):
    return y.square() if y.ndim == 1 else y.square().sum(-1)


def everything(name, a, **how):
    """The differentiable results, and then the others."""
    f = PROBLEMS[name](a)
    how = {"dtype": torch.float32, "device": "cpu", **how}
    simulate = [ito.solve] if isinstance(f, ito.SDE) else [ito.integrate, ito.running_integral]
    found = [each(f, 6, 64, **how).square().mean() for each in simulate]
    found += [ito.expectation(f, square, 6, 64, sampler=each, **how).value for each in ("random", "sobol")]
    if (name, how.get("backend")) != ("milstein", "torch"):  # The search knows no method, and is slow with this one.
        found += [ito.expectation(f, square, tolerance=0.5, budget=1e6, **how).value]
    found += [ito.strong_error(f, [2], 64, 3, **how).error[0], ito.weak_error(f, square, [2], 64, 3, **how).error[0]]
    moved = torch.tensor(0.5, requires_grad=True, dtype=torch.float32, device="cpu")
    for order in (1, 2) * (not torch.is_inference_mode_enabled()):  # it makes tensors that autograd cannot use
        assert ito.sensitivity(PROBLEMS[name](moved), square, moved, order=order, n=2, paths=64, **how).value != 0
    found += [ito.brownian_increments(4, 3, **how).sum()]
    return torch.stack([torch.as_tensor(x, dtype=torch.float32, device="cpu") for x in found])


def within(context):
    def run(function, a):
        with context():
            return function(a)

    return run


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def in_threads(function, a):
    with ThreadPoolExecutor(3) as pool:
        return sum(pool.map(function, [a * 1] * 3)) / 3


MODES = {
    "no_grad": within(torch.no_grad),
    "inference_mode": within(torch.inference_mode),
    "autocast": within(lambda: torch.autocast("cpu")),
    "checkpoint": lambda function, a: checkpoint(function, a, use_reentrant=False),
    "reentrant checkpoint": lambda function, a: checkpoint(function, a, use_reentrant=True),
    "compile": lambda function, a: torch.compile(function, backend="eager")(a),
    "default device": within(lambda: torch.device("meta")),
    "default float64": within(lambda: default_dtype(torch.float64)),
    "default bfloat16": within(lambda: default_dtype(torch.bfloat16)),
    "threads": in_threads,
}


def outcome(mode, function):
    a = torch.tensor(0.5, requires_grad=True)
    if (values := mode(function, a)).requires_grad:
        values.sum().backward()
    return values, a.grad


@pytest.mark.parametrize(
    ("name", "backend"),
    [*itertools.product(("integrand", "milstein"), ("torch", "fused")), ("equation", "fused"), ("network", "auto")],
)
def test_the_modes_of_torch_change_nothing(name, backend):
    function = lambda a: everything(name, a, backend=backend)
    values, gradient = outcome(lambda function, a: function(a), function)
    for mode, run in MODES.items():
        found, slope = outcome(run, function)
        tolerance = 0.05 if (name, mode) == ("network", "autocast") else 1e-4  # autocast is meant for the network
        assert found.tolist() == pytest.approx(values.tolist(), rel=tolerance, abs=tolerance / 100), mode
        if mode not in ("no_grad", "inference_mode"):
            assert float(slope) == pytest.approx(float(gradient), rel=tolerance), mode


def test_the_planner_in_every_mode():
    f, how = PROBLEMS["equation"](0.5), {"formats": [], "budget": 5e7, "dtype": torch.float32, "device": "cpu"}
    plan = lambda a: a * ito.plan(f, 0.05, **how)["exact"].n
    found = {mode: float(outcome(run, plan)[0].detach()) for mode, run in MODES.items()}
    assert found == dict.fromkeys(MODES, plan(0.5))


def test_our_own_tensors_name_their_device(monkeypatch, backend):
    """Under a default of CUDA nothing isolates them, and those that are meant for the host must stay there."""
    a = torch.tensor(0.5, requires_grad=True)
    plain = everything("milstein", a, backend=backend)
    monkeypatch.setattr(isolation, "_isolating_contexts", lambda device: [])
    with torch.device("meta"):
        found = everything("milstein", a, backend=backend)
        ito.solve(PROBLEMS["equation"](a), times=[0, 0.3, 1], at=[0.2], backend=backend, device="cpu")
    agree(found, plain)


@pytest.mark.gpu
def test_a_default_of_cuda():
    plain = everything("equation", 0.5, backend="fused")
    with torch.device("cuda"):
        assert everything("equation", 0.5, backend="fused", device=None).tolist() == pytest.approx(plain.tolist(), 1e-3)


def test_a_worker_thread_keeps_the_gradient_of_what_the_caller_computed():
    leaf = torch.tensor(0.5, requires_grad=True, **F64)
    for _ in range(50):
        a = leaf.exp()

    def slope():
        ends = ito.solve(PROBLEMS["equation"](a), 600, 8, backend="torch", **F64)
        return float(torch.autograd.grad(ends.mean(), a)[0])

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(slope).result() == pytest.approx(slope(), rel=1e-12)


def test_autocast_spares_the_wiener_process():
    sde = ito.SDE(lambda t, y: 0, lambda t, y: 1, torch.zeros(40), correlation=0.5 * torch.eye(40) + 0.5)
    with torch.autocast("cpu"):
        found = ito.solve(sde, 8, 64, backend="torch")
    agree(found, ito.solve(sde, 8, 64, backend="torch"))


@pytest.mark.parametrize("y0", [100.1 + 1e-9, (100.1 + 1e-9,), torch.tensor([100.1 + 1e-9], **F64)])
def test_nothing_passes_through_float32(y0, backend):
    still, how = ito.SDE(lambda t, y: 0 * y, lambda t, y: 0 * y, y0), {"n": 1, "backend": backend, **F64}
    for payoff in (payoffs.Call([100.1, 100.1]), payoffs.Call(100.1), lambda y: y - 100.1):
        assert torch.as_tensor(ito.expectation(still, payoff, **how).value).flatten()[0] == pytest.approx(
            1e-9, rel=1e-4
        )
    assert payoffs.Call([1.0, 2.0])(torch.ones(3, 1)).dtype == torch.float32


@pytest.mark.parametrize(("y0", "factor"), [(1j, 1), (torch.tensor(1j), 1), (torch.ones(2) * 1j, 1), (1.0, 1j)])
def test_complex_numbers_are_refused_with_the_remedy(y0, factor):
    with pytest.raises(ito.InputError, match="two components"):
        ito.solve(ito.SDE(lambda t, y: factor * y, lambda t, y: y, y0), 2)


def test_a_statistic_of_a_vector_needs_its_component():
    sde = ito.SDE(lambda t, y: 0 * y, lambda t, y: torch.tensor([1.0, 5.0]) + 0 * y, torch.zeros(2))
    for unclear in (payoffs.Maximum(), payoffs.Average()):
        with pytest.raises(ito.InputError, match="Say which"):
            ito.expectation(sde, payoffs.OfPath(lambda y, top: top - 0 * y, unclear), n=16)
    found = ito.expectation(sde, payoffs.OfPath(lambda y, top: top - 0 * y, payoffs.Maximum(1)), n=16)
    assert found.value[0] == pytest.approx(5 * (2 / torch.pi) ** 0.5, rel=0.06)
