import json
import os
import subprocess
import sys
from pathlib import Path

import torch

from ito_noise import integrands
from ito_noise.kernel.emitter import Array

ROOT = Path(__file__).parents[1]
TRUE = json.loads((ROOT / "tests/data/exact_values.json").read_text())
SDE_TRUE = json.loads((ROOT / "tests/data/sde_values.json").read_text())
PROBLEMS = {
    "wiener": integrands.Wiener(),
    "independent_wiener": integrands.IndependentWiener(),
    "put": integrands.Put(),
    "poisson_exp": integrands.PoissonExp(),
    "linear_sde": integrands.LinearSDE(),
}
DTYPES = [torch.float32, torch.float64]
F64 = {"dtype": torch.float64}


def within(truth, value, low, high, widths=2.0):
    """Whether the truth is inside the 95% interval stretched about the value; 2 makes that four standard errors."""
    return value - widths * (value - low) <= truth <= value + widths * (high - value)


def mean_is(sample, truth, errors=4):
    sample = sample.detach().double()
    return abs(sample.mean() - truth) < errors * sample.std() / len(sample) ** 0.5


def agree(a, b, dtype=None):
    tolerance = 1e-12 if (dtype or a.dtype) == torch.float64 else 2e-5
    a, b = a.detach().cpu().double(), b.detach().cpu().double()
    torch.testing.assert_close(
        a, b, rtol=tolerance, atol=tolerance * float(b.nan_to_num(0, 0, 0).abs().max()), equal_nan=True
    )


def python(*arguments, cwd=None, check=True, **variables):
    environment = {key: value for key, value in {**os.environ, **variables}.items() if value is not None}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=environment, capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


def in_kernel(function, *inputs, target="cpu", device="cpu"):
    """function of kernel values, compiled by itself and applied to each element."""
    real = "f32" if inputs[0].dtype == torch.float32 else "f64"

    def write(k):
        with k.task() as task:
            values = [k.load(Array(f"x{i}", real), task * k.lanes, wide=True) for i in range(len(inputs))]
            k.store(Array("carry", real), task * k.lanes, function(*values).to(real))

    if target == "cpu":
        from ito_noise.backends.cpu.runtime import CPUKernel

        kernel = CPUKernel(real, write)
    else:
        from ito_noise.backends.cuda.runtime import CUDAKernel

        kernel = CUDAKernel(write)
    count = len(inputs[0])
    padded = [torch.nn.functional.pad(x, (0, -count % kernel.lanes)).to(device) for x in inputs]
    result = torch.empty_like(padded[0])
    kernel.launch(len(result) // kernel.lanes, 0, {"carry": result, **{f"x{i}": x for i, x in enumerate(padded)}})
    return result[:count].cpu()
