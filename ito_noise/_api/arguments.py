"""The arguments that several public functions share, each explained once and shown by `help()` on all of them."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

_Function = TypeVar("_Function", bound=Callable[..., object])

MEANINGS = {
    "f": "the integrand: a function X(t, w) of tensors that treats each element by itself, or an `Integrand`.",
    "payoff": "a function of the end state, such as `payoffs.Put(strike=2.0)`, or a `payoffs.OfPath`.",
    "noise_drift": "how the drift of an SDE is seen. For an SDE, noise_x acts on the diffusion's values.",
    "n": "the number of equal steps from 0, or from the t0 of an SDE, to T.",
    "paths": "how many Brownian paths to simulate.",
    "refine": "how many times finer the mesh of the reference is. It is not used if f declares `exact`.",
    "rtol": "the wanted half-width of each 95% interval, as a share of its error. paths and refine are then chosen.",
    "budget": "the most work to spend on a tolerance, in path-steps (paths × steps) of the fused kernel.",
    "reference": "the problem whose limit counts as the truth, if it is not f: the original of a quantised network.",
    "r": "the error is measured as (E |error|^r)^(1/r), with r ≥ 1.",
    "T": "the end of the time interval; 1 by default. If it lies below the t0 of an SDE, time runs backward.",
    "times": "the nodes of any mesh from 0, or from the t0 of an SDE, in place of n and T.",
    "grading": "the nodes are t_i = T (i / n)^grading, so a grading above 1 crowds them toward 0.",
    "seed": "a whole number that fixes the paths. torch's own generator is not used.",
    "first_path": "row j is path first_path + j of the seed, so that a large job can be taken in parts.",
    "noise_x": "how X is seen: a noise such as `noise.Relative(0.01)`, or a function (t, x) -> x̃. None is exact.",
    "noise_w": "how W is seen, in the same way.",
    "noise_sum": "the format of the running sum, or of an SDE's state: a `noise.Rounding` or a `noise.Kahan`.",
    "dtype": "torch.float32 or torch.float64; torch's default if None.",
    "device": '"cpu", "cuda" and so on; torch\'s default if None.',
    "backend": '"fused" compiles one kernel, "torch" runs tensor code, and "auto" chooses. The paths are the same.',
    "group": "a torch.distributed process group whose ranks share the paths. Each passes the same arguments.",
}


def explained(function: _Function) -> _Function:
    """Puts a line for each argument under "Args:", in order. A line that the docstring has there is kept."""
    if function.__doc__:  # python -OO has dropped it otherwise
        head, _, rest = inspect.cleandoc(function.__doc__).partition("\nArgs:\n")
        own, _, tail = rest.partition("\nReturns:")
        lines = MEANINGS | dict(re.findall(r"^    (\w+): (.*)", own.replace("\n        ", " "), re.MULTILINE))
        listed = [
            textwrap.fill(f"{name}: {lines[name]}", 116, initial_indent=" " * 4, subsequent_indent=" " * 8)
            for name in inspect.signature(function).parameters
        ]
        function.__doc__ = "\n".join([head, "Args:", *listed, "", f"Returns:{tail}"])
    return function
