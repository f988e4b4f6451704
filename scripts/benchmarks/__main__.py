import argparse
import os
import platform
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import torch

import ito_noise as ito
from ito_noise.backends.cpu import runtime
from scripts.benchmarks import (
    answers,
    calls,
    coverage,
    equations,
    files,
    kernels,
    large,
    long_run,
    records,
    resources,
    samplers,
    targets,
)
from scripts.benchmarks.problems import INTEGRANDS

SECTIONS = {
    section.__name__: section
    for section in (
        kernels.peers,
        kernels.study,
        equations.equations,
        large.large,
        samplers.samplers,
        long_run.long_run,
        answers.answers,
        coverage.coverage,
        answers.curves,
        calls.calls,
        records.records,
        files.files,
        kernels.gpu,
        resources.scaling,
        resources.memory,
        resources.startup,
        resources.vectors,
        resources.registers,
        kernels.rounding,
        kernels.gradients,
        kernels.parameters,
    )
}


@contextmanager
def _empty_kernel_cache() -> Iterator[None]:
    """Keeps compiled kernels in a temporary folder for a while, so that compile times are real."""
    usual = os.environ.get("ITO_NOISE_CACHE_DIR")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["ITO_NOISE_CACHE_DIR"] = cache
        runtime.load.cache_clear()
        try:
            yield
        finally:
            del os.environ["ITO_NOISE_CACHE_DIR"]
            if usual is not None:
                os.environ["ITO_NOISE_CACHE_DIR"] = usual


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/benchmark", description="Prints Markdown tables, and saves them with the charts."
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default peers, study and gpu")
    parser.add_argument("--problems", nargs="+", choices=list(INTEGRANDS), default=list(INTEGRANDS))
    parser.add_argument("--dtypes", nargs="+", choices=["float32", "float64"], default=["float32", "float64"])
    groups = ["mild", *targets.GROUPS]
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups, help="for answers")
    parser.add_argument("--first-seed", type=int, default=0, help="for coverage: the seed of the first problem")
    parser.add_argument("--count", type=int, help=f"for coverage: how many problems; by default {coverage.COUNT}")
    parser.add_argument("--generator", choices=list(coverage.GENERATORS), default="small", help="for coverage")
    parser.add_argument("--workers", type=int, default=2, help="for coverage: how many processes")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ito.ResultWarning)
    print(
        f"{platform.machine()} {runtime.processor().name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
    )
    for name in options.sections or ("peers", "study", "gpu"):
        # Coverage times nothing, and a second run of it is much faster with the kernels of the first.
        with nullcontext() if name == "coverage" else _empty_kernel_cache():
            text = SECTIONS[name](options)
        print(f"\n## {name}\n\n{text}", flush=True)
        (options.output / f"{name}.md").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
