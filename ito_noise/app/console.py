"""What the command prints: the progress of long work, and the closing table."""

import datetime
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ito_noise import _progress
from ito_noise.app.results import Results

_LONG_JOB = 60  # seconds


class _Progress:
    """A bar on a terminal. Elsewhere, one line with the time that a long job will take."""

    def __init__(self) -> None:
        self.bar = tqdm(total=0, unit="step", unit_scale=True, delay=1, leave=False, disable=None)
        self.left, self.told = 0, False
        self.mark: tuple[float, int] | None = None

    def expect(self, work: int) -> None:
        self.left += work
        self.bar.total += work

    def advance(self, work: int) -> None:
        self.left -= work
        self.bar.update(work)
        now = time.monotonic()
        self.mark = self.mark or (
            now,
            self.left,
        )  # from the end of the first launch, which waited for the compiler
        if self.bar.disable and not self.told and now - self.mark[0] > 2 and self.mark[1] > self.left:
            seconds = self.left * (now - self.mark[0]) / (self.mark[1] - self.left)
            if seconds > _LONG_JOB:
                self.told = True
                remaining = datetime.timedelta(seconds=round(min(seconds, 1e13)))
                print(f"This job will take about {remaining} more (h:mm:ss).", file=sys.stderr, flush=True)


@contextmanager
def progress() -> Iterator[None]:
    listener = _Progress()
    token = _progress.listener.set(listener)
    try:
        yield
    finally:
        _progress.listener.reset(token)
        listener.bar.close()


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def estimate(given: dict[str, Any] | None) -> str:
    if given is None or given["value"] is None:
        return "n/a"
    return f"{number(given['value'], 3)} [{number(given['low'], 3)}, {number(given['high'], 3)}]"


def aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table]


def _point(curve: dict[str, Any], j: int) -> str:
    error, low, high, status = (curve[key][j] for key in ("error", "low", "high", "status"))
    if status == "unresolved":
        return f"unresolved, < {number(high, 2)}"
    return status if error is None else f"{number(error)} [{number(low, 3)}, {number(high, 3)}]"


def table(results: Results) -> str:
    """A row for each n and a column for each curve, with 95% intervals."""
    lines = []
    for panel in dict.fromkeys(curve["panel"] for curve in results["curves"]):
        curves = [curve for curve in results["curves"] if curve["panel"] == panel]
        first = curves[0]
        lines.append(
            f"{first['title'] or first['problem']}: {first['task']} error [95% interval], {results['backend']} back end on {results['device']}"
        )
        for start in range(0, len(curves), 4):
            part = curves[start : start + 4]
            body = [[str(n), *(_point(curve, j) for curve in part)] for j, n in enumerate(first["n"])]
            lines += aligned(
                [
                    ["n", *(curve["label"] for curve in part)],
                    *body,
                    ["order", *(estimate(curve["order"]) for curve in part)],
                ]
            )
        lines += [f"  {curve['label']}: {note}" for curve in curves for note in curve["notes"]]
    return "\n".join(lines)
