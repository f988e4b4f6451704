"""The CUDA kernel: run in Triton's interpreter or on a GPU, and compiled ahead of time."""

import re
import sys

import pytest
import torch

import ito_noise as ito
from ito_noise import integrands, noise
from ito_noise.backends import engine
from ito_noise.compiler.refusal import Untraceable
from tests.common import DTYPES, F64, PROBLEMS, ROOT, agree, python
from tests.model.test_integrand import PEAK, correlated

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
OWN = lambda t, w: torch.where(w > 0, torch.sin(w) * t, torch.exp(-w * w))


def compare(call, f, triton, **keywords):
    keywords = {"n": 22, "paths": 30, "seed": 2**63 + 1, **keywords}
    agree(call(f, **keywords, **triton), call(f, **keywords, backend="torch"))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("f", [*PROBLEMS.values(), OWN], ids=[*PROBLEMS, "lambda"])
def test_problems(f, dtype, triton):
    compare(ito.integrate, f, triton, n=10, dtype=dtype, noise_x=noise.Relative(0.1), noise_w=noise.RelativeT2(0.1))


def test_time_is_split(triton):
    f, seen = ("poisson_exp", noise.Gaussian(0.1)) if triton["device"] == "cuda" else ("wiener", None)  # or a minute
    compare(ito.integrate, PROBLEMS[f], triton, n=262, first_path=2**32 - 30, noise_w=seen)


STORED = noise.Rounding("bfloat16", mode="stochastic")
CASES = {
    "counts": (integrands.PoissonExp(30), {}),
    "mesh": (integrands.Weierstrass(0.5), {"n": None, "times": [0, 0.1, 0.15, 0.9, 2]}),
    "rough": (
        OWN,
        {"noise_x": noise.Oscillating(0.1) + noise.Absolute(0.1), "noise_w": noise.Alternating(0.1) + noise.Drift(1)},
    ),
    "rounding": (
        OWN,
        {
            "noise_x": STORED,
            "noise_w": noise.Rounding("float16") + noise.Increments(STORED),
            "noise_sum": noise.Kahan(STORED),
        },
    ),
    "state": (PEAK, {}),
    "correlated": (correlated(lambda t, a, b: (b, a * t)), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_features(name, triton):
    f, keywords = CASES[name]
    compare(ito.running_integral, f, triton, **{"n": 9, "paths": 40, **keywords}, **F64)


def test_error_curves_and_gradients(triton):
    curves = [
        ito.strong_error(OWN, [2, 4], 30, 4, noise_w=noise.Relative(0.1), **each, **F64)
        for each in (triton, {"backend": "torch"})
    ]
    assert curves[0].error == pytest.approx(curves[1].error, rel=1e-10)
    sigma = torch.tensor(0.5, requires_grad=True, **F64)
    slope = lambda *args, **keywords: torch.autograd.grad(ito.integrate(*args, **keywords).sum(), sigma)[0]
    compare(slope, integrands.Put(sigma=sigma), triton, n=6, **F64)


@pytest.mark.gpu
@pytest.mark.parametrize("name", PROBLEMS)
def test_large_jobs_on_the_gpu(name):
    keywords = {"n": 2**16, "paths": 2048}
    with torch.cuda.stream(torch.cuda.Stream()):
        first, second = (ito.integrate(PROBLEMS[name], device="cuda", backend="fused", **keywords) for _ in range(2))
        assert first.is_cuda and torch.equal(first, second)
        agree(first, ito.integrate(PROBLEMS[name], **keywords))
        agree(first, ito.integrate(PROBLEMS[name], device="cuda", backend="torch", **keywords))


def test_without_triton_there_is_a_reason(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "ito_noise.backends.cuda.runtime", raising=False)
    monkeypatch.delattr("ito_noise.backends.cuda.runtime", raising=False)
    with pytest.raises(Untraceable, match="needs Triton"):
        engine.kernels(torch.device("cuda"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_compiles_for_sm_80_and_sm_90_without_spills(dtype):
    pytest.importorskip("triton")
    problems = ["poisson_exp", "lambda"] if dtype == "float32" else ["put"]
    options = f"argparse.Namespace(dtypes={[dtype]}, problems={problems})"
    code = f"import argparse; from scripts.benchmarks import resources; print(resources.registers({options}))"
    table = python("-c", code, cwd=ROOT, TRITON_INTERPRET=None).stdout
    usage = re.findall(r"(\d+) / (\d+)", table)
    assert len(usage) == 2 * len(problems) and all(0 < int(registers) <= 168 for registers, _ in usage), table
    # The lambda's sine keeps a table on the stack for huge arguments, which is no spill.
    assert [int(stack) for _, stack in usage] == [32 * (name == "lambda") for name in problems for _ in (80, 90)], table
