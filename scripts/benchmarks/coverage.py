"""How often the intervals hold the truth on generated problems, on which no estimator was tuned."""

import json
import multiprocessing
import os
import statistics
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from itertools import groupby

import torch

from scripts.benchmarks.generated import VARIANTS, Outcome, boltzmann, fields, judge, large, problem, samplers
from scripts.benchmarks.problems import markdown

COUNT, QUICK_COUNT = 1000, 10
GENERATORS = {
    "small": problem,
    "large": large.problem,
    "samplers": samplers.problem,
    "long_run": boltzmann.problem,
    "fields": fields.problem,
}
COLUMNS = ["problems", "right", "miss", "warn", "wrong with no warning", "raise", "median s"]


def coverage(options: Namespace) -> str:
    """Runs the generated problems, writes a line of coverage.jsonl for each, and returns the report."""
    count = options.count or (QUICK_COUNT if options.quick else COUNT)
    seeds = range(options.first_seed, options.first_seed + count)
    outcomes = []
    with (options.output / "coverage.jsonl").open("w", encoding="utf-8") as lines:
        for outcome in _outcomes(seeds, options.workers, options.generator):
            outcomes.append(outcome)
            verdicts = {"right": outcome.right, "wrong": outcome.wrong}
            print(json.dumps(asdict(outcome) | verdicts), file=lines, flush=True)
            print(f"\r{len(outcomes)} of {count}", end="", file=sys.stderr)
    print(file=sys.stderr)
    return report(sorted(outcomes, key=lambda outcome: outcome.seed))


def report(outcomes: Sequence[Outcome]) -> str:
    """Returns the shares over all outcomes and for each feature, and the seeds that need a look."""
    overall = [["seeds", *COLUMNS], _row(f"{outcomes[0].seed} to {outcomes[-1].seed}", outcomes)]
    features = sorted({feature for outcome in outcomes for feature in outcome.features})
    rows = [_row(feature, [each for each in outcomes if feature in each.features]) for feature in features]
    wrong = ", ".join(str(each.seed) for each in outcomes if each.wrong)
    raised = ", ".join(str(each.seed) for each in outcomes if each.error)
    return "\n\n".join(
        [
            markdown(overall),
            markdown([["feature", *COLUMNS], *rows]),
            f"Seeds that are wrong by more than two half-widths with no warning: {wrong or 'none'}.",
            f"Seeds that raised an error: {raised or 'none'}.",
        ]
    )


def _row(name: str, outcomes: Sequence[Outcome]) -> list[str]:
    verdicts = [(each.right, each.missed, bool(each.warnings), each.wrong, bool(each.error)) for each in outcomes]
    shares = [f"{statistics.fmean(column):.1%}" for column in zip(*verdicts, strict=True)]
    return [name, str(len(outcomes)), *shares, f"{statistics.median(each.seconds for each in outcomes):.2f}"]


def _outcomes(seeds: range, workers: int, generator: str) -> Iterator[Outcome]:
    """Yields the outcomes as they are finished, by processes with one thread each."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers' NumPy reads this when it is imported
    context = multiprocessing.get_context("spawn")  # a fork would inherit the locks of this process's threads
    pool = ProcessPoolExecutor(workers, context, initializer=torch.set_num_threads, initargs=(1,))
    try:
        # Seeds that share their kernels go to one process, so that each kernel is compiled once.
        batches = [list(batch) for _, batch in groupby(seeds, key=lambda seed: seed // VARIANTS)]
        for future in as_completed([pool.submit(_judged, batch, generator) for batch in batches]):
            yield from future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _judged(seeds: Sequence[int], generator: str) -> list[Outcome]:
    return [judge(GENERATORS[generator](seed)) for seed in seeds]
