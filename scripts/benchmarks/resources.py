"""Scaling, memory and start-up, each in a process of its own; and what the compilers made of the kernel."""

import re
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator

import torch

import ito_noise as ito
from ito_noise.backends.cpu import numba_internals
from ito_noise.backends.cpu.printer import LLVMEmitter, Processor
from ito_noise.backends.engine import engine
from ito_noise.kernel import algorithm
from ito_noise.kernel.program import Program
from ito_noise.model.integrand import from_function
from ito_noise.model.noises import Noises
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from scripts.benchmarks.problems import INTEGRANDS, interleaved, markdown

_MEASURED = """
import time, torch
start = time.perf_counter()
import ito_noise as ito
from ito_noise.integrands import *
layers = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
network = lambda t, w: layers(torch.stack([t, w], -1)).squeeze(-1)
def peak():
    return int(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]) / 1000
before = peak()
{code}
print(time.perf_counter() - start, peak() - before)
"""


def fresh(code: str) -> list[float]:
    """Seconds since torch was imported, and peak megabytes beyond the imports. Linux only."""
    output = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", _MEASURED.format(code=code)],
        check=True,
        capture_output=True,
        text=True,
    )
    return [float(word) for word in output.stdout.split()[-2:]]


def scaling(options: Namespace) -> str:
    sizes = [
        (2048, 2**14),
        (2048, 2**17),
        (2048, 2**20),
        (2**14, 2**14),
        (2**17, 2**14),
        (2**20, 2**8),
        (32, 2**24),
    ]
    sizes = sizes[:2] if options.quick else sizes
    calls = {
        (paths, n): lambda seed, paths=paths, n=n: ito.integrate(INTEGRANDS["put"], n, paths, seed=seed)
        for paths, n in sizes
    }
    calls[sizes[0]](0)
    times = interleaved({str(size): call for size, call in calls.items()}, 3)
    rows = [[paths, n, 1e9 * time / (paths * n)] for (paths, n), time in zip(sizes, times.values(), strict=True)]
    return "The put in float32:\n\n" + markdown([["paths", "n", "ns a path-step"], *rows])


def memory(options: Namespace) -> str:
    calls = [
        "ito.integrate(Put(), n=2**24, paths=256)",
        "ito.expectation(Put(), ito.payoffs.Put(2.0), n=64, paths=10**7)",
        "ito.strong_error(Wiener(), n=[4, 16, 64, 256], paths=10**7)",
        "ito.strong_error(Put(), n=[4, 16], paths=10**7, refine=50)",
        *(f"ito.integrate(network, n=2**{k}, paths=1024).square().mean().backward()" for k in (10, 14)),
    ]
    rows = [[f"`{call}`", *fresh(call)] for call in (calls[:1] if options.quick else calls)]
    return markdown([["call", "seconds", "MB beyond the imports"], *rows])


def startup(options: Namespace) -> str:
    call = "ito.integrate(lambda t, w: torch.cos(w) * t, n=1024, paths={})"
    rows = [
        [name, fresh(call.format(paths))[0]]
        for name, paths in (("small job", 100), ("empty cache", 2048), ("warm cache", 2048))
    ]
    return markdown([["first result", "seconds after `import torch`"], *rows])


def _programs(options: Namespace) -> Iterator[tuple[str, str, Program]]:
    for dtype in options.dtypes:
        for problem in options.problems:
            settings = Settings.from_keywords(1, 0, 0, getattr(torch, dtype), "cpu", "fused")
            integrand = from_function(INTEGRANDS[problem], 1.0, settings.paths.dtype, settings.paths.device)
            yield problem, dtype, engine(Scheme(integrand, Noises()), Mesh(1024, 1.0), settings, 0).program


def vectors(options: Namespace) -> str:
    """The share of floating-point instructions that work on whole registers."""

    def share(program: Program, processor: Processor, register: str) -> str:
        algorithm.write(k := LLVMEmitter(processor, program.real), program)
        lines = re.findall(
            r"\tv(?:add|sub|mul|div|sqrt|fn?m)\w*[ps][sd]\t.*", numba_internals.compiled(k.source()).get_asm_str()
        )
        return f"{sum(register in line for line in lines) / len(lines):.0%}"

    targets = ((Processor("haswell", ""), "ymm"), (Processor("skylake-avx512", "+avx512f"), "zmm"))
    rows = [[*names, *(share(program, *each) for each in targets)] for *names, program in _programs(options)]
    return markdown([["problem", "dtype", "AVX2", "AVX-512"], *rows])


def registers(options: Namespace) -> str:
    """What the compiled CUDA binaries use. A spill would show as stack."""
    import triton

    from ito_noise.backends.cuda import runtime

    def usage(program: Program, capability: int) -> str:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(runtime.load(program).binary(capability).asm["cubin"])
            file.flush()
            report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        return " / ".join(re.findall(r"(?:REG|STACK):(\d+)", report)[:2])

    rows = [[*names, usage(program, 80), usage(program, 90)] for *names, program in _programs(options)]
    return markdown([["problem", "dtype", "sm_80 registers / stack bytes", "sm_90"], *rows])
