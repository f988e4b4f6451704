"""What the command prints: the progress of long work, and the closing table."""

import datetime
import io
import math
import os
import re
import shlex
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from ito_noise._base import progress
from ito_noise.analysis.samples import intervals
from ito_noise.storage.schema import Answer, Curve, Interval, Results, Verdict, panel_config

DASHBOARD = "http://localhost:6006/?smoothing=0#timeseries"
_LONG_JOB = 60  # seconds


class _Progress:
    """A bar on a terminal. Elsewhere, one line with the time that a long job will take."""

    def __init__(self) -> None:
        self.bar = tqdm(total=0, unit="step", unit_scale=True, delay=1, leave=False, disable=None)
        self.left, self.told, self.said = 0, False, time.monotonic()
        self.mark: tuple[float, int] | None = None

    def expect(self, work: int) -> None:
        self.left += work
        self.bar.total += work

    def advance(self, work: int) -> None:
        self.left -= work
        self.bar.update(work)
        now = time.monotonic()
        self.mark = self.mark or (now, self.left)  # the first launch, which waited for the compiler, is over
        if self.bar.disable and not self.told and now - self.mark[0] > 5 and self.mark[1] > self.left:
            seconds = self.left * (now - self.mark[0]) / (self.mark[1] - self.left)
            if seconds > _LONG_JOB:
                self.told = True
                remaining = datetime.timedelta(seconds=round(min(seconds, 1e13)))
                print(f"This job will take about {remaining} more (h:mm:ss).", file=sys.stderr, flush=True)

    def status(self, text: str) -> None:
        self.told = True  # the work that is expected is only that of this round
        self.bar.set_postfix_str(text, refresh=False)
        if self.bar.disable and time.monotonic() - self.said > 10:
            self.said = time.monotonic()
            print(f"So far: {text}", file=sys.stderr, flush=True)


@contextmanager
def progress_shown() -> Iterator[None]:
    listener = _Progress()
    token = progress.listener.set(listener)
    try:
        yield
    finally:
        progress.listener.reset(token)
        listener.bar.close()


def tolerate_any_encoding() -> None:
    """A terminal that has no δ is no reason to lose a result."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


def how_to_open(folder: Path) -> str:
    """TensorBoard smooths curves unless told not to, which would change their slope."""
    return f"Dashboard: tensorboard --logdir {shlex.quote(str(folder))}  and open  {DASHBOARD}"


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def say(text: str) -> None:
    """Prints it. A reader that has left, as `head` does, must not cost the results."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _interval(value: float, low: float | None, high: float | None, least: int) -> str:
    digits = 3 if low is None or high is None else intervals.digits(value, low, high, 4) - 1
    digits = max(digits, min(len(f"{abs(value):.0f}"), 6))  # thousands need no exponent
    return f"{number(value, max(digits, least))} [{number(low, digits)}, {number(high, digits)}]"


def shown(label: str) -> str:
    """A stored label calls the absence of noise "exact", which would read as a result without error."""
    label = re.sub(r"(^X|, W) exact(?=,|$)", r"\1 without noise", label)
    return re.sub(r"^exact(?=,|$| \()", "no noise", label)


def estimate(given: Interval | Answer | None) -> str:
    if given is None or given["value"] is None:
        return "n/a"
    return _interval(given["value"], given["low"], given["high"], 3)


def aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table]


def _point(curve: Curve, j: int) -> str:
    error, low, high, status = curve["error"][j], curve["low"][j], curve["high"][j], curve["status"][j]
    if status == "unresolved":
        return f"unresolved, < {number(high, 2)}"
    return status if error is None else _interval(error, low, high, 4)


def plan_rows(results: Results) -> list[list[str]]:
    rows = [["format", "verdict", "n", "paths", "error", "bits stored"]]
    for choice in filter(None, (curve["choice"] for curve in results["curves"])):
        reachable = choice["status"] == "reachable"
        rows.append([
            shown(choice["format"]).replace("noise", "rounding"),
            "cheapest" if choice["best"] else choice["status"], f"{choice['n']:,}",
            f"{choice['paths']:,}" if choice["paths"] else "", "at best " * (not reachable) + estimate(choice["error"]),
            f"{choice['bits']:,}" if reachable else "",
        ])  # fmt: skip
    return rows if any(row[3] for row in rows[1:]) else [row[:3] + row[4:] for row in rows]


def _range(low: float | None, high: float | None) -> str:
    return f"at most {high}" if low is None else f"at least {low}" if high is None else f"{low} to {high}"


def _ending_in_a_label(text: str, after: str) -> str:
    head, mark, label = text.rpartition(after)
    return head + mark + shown(label)


def claim_rows(claims: Sequence[Verdict]) -> list[list[str]]:
    return [["claim", "curve", "measure", "measured", "claimed", "verdict"]] + [
        [
            each["says"],
            _ending_in_a_label(each["curve"], ": "),
            _ending_in_a_label(each["measure"], "that of "),
            estimate(each["measured"]),
            _range(*each["between"]),
            each["verdict"],
        ]
        for each in claims
    ]


def tally(claims: Sequence[Verdict]) -> str:
    return f"{sum(claim['verdict'] == 'held' for claim in claims)} of {len(claims)} claims held."


def _curve_lines(curves: list[Curve], where: str) -> list[str]:
    """A row for each n and a column for each curve."""
    first = curves[0]
    lines = [f"{first['title'] or first['problem']}: {first['task']} error [95% interval], {where}"]
    for start in range(0, len(curves), 4):
        part = curves[start : start + 4]
        body = [[str(n), *(_point(curve, j) for curve in part)] for j, n in enumerate(first["n"])]
        orders = ["order", *(estimate(curve["order"]) for curve in part)]
        lines += aligned([["n", *(shown(curve["label"]) for curve in part)], *body, orders])
    return lines


def derivative_name(results: Results, answer: Answer) -> str:
    key = answer.get("wrt")
    return "" if key is None else f"d/d {key}" if panel_config(results, answer)["order"] == 1 else f"d²/d {key}²"


def answer_name(results: Results, answer: Answer) -> str:
    name = ", ".join(filter(None, [derivative_name(results, answer), shown(answer["label"])]))
    if (place := answer["component"]) is None:
        return name
    strikes = panel_config(results, answer)["payoff"].get("strike")
    which = f"strike {strikes[place]}" if isinstance(strikes, list) and place < len(strikes) else f"value {place}"
    return f"{name}, {which}"


def _method(answer: Answer) -> str:
    parts = [answer["method"]]
    if (run := answer.get("long_run")) and run["burn_in"]:
        parts.append(
            f"step {run['step']:.3g}, burn-in {run['burn_in']:.3g}, chains of length {run['length']:.3g}, "
            f"effective sample size {number(run['effective_sample_size'], 2)}"
        )
    return "; ".join(parts if answer["task"] == "data" else [*parts, f"{answer['cost']:.2g} path-steps"])


def answer_rows(runs: Sequence[Results]) -> list[list[str]]:
    rows = [["run", "problem", "series", "n", "paths", "value [95% interval]", "plain sum", "method"]]
    for results in runs:
        for each in results["answers"]:
            value = "not finite" if each["value"] is None else _interval(each["value"], each["low"], each["high"], 4)
            rows.append(
                [
                    results["name"],
                    each["problem"],
                    answer_name(results, each),
                    f"{each['n']:,}",
                    f"{each['paths']:,}",
                    value,
                    number(each["trace"]["plain"], 10) if "trace" in each else "",
                    _method(each),
                ]
            )
    return rows if any(row[-2] for row in rows[1:]) else [row[:-2] + row[-1:] for row in rows]


def answer_notes(runs: Sequence[Results]) -> list[str]:
    return list(
        dict.fromkeys(
            f"{shown(each['label'])}: {note}" for run in runs for each in run["answers"] for note in each["notes"]
        )
    )


def table(results: Results) -> str:
    config, where = results["config"], f"{results['backend']} back end on {results['device']}"
    lines: list[str] = []
    if claims := results["claims"]:  # an experiment has too many curves to print
        missed = [": ".join(row) for row in claim_rows([each for each in claims if each["verdict"] != "held"])[1:]]
        return "\n  ".join([f"{config['title'] or results['name']}: {tally(claims)}", *missed])
    for panel in dict.fromkeys(curve["panel"] for curve in results["curves"]):
        curves = [curve for curve in results["curves"] if curve["panel"] == panel]
        if config["task"] == "plan":
            lines += [
                f"{curves[0]['problem']}: tolerance {config['tolerance']:g}, {where}",
                *aligned(plan_rows(results)),
            ]
        else:
            lines += _curve_lines(curves, where)
        lines += [f"  {shown(curve['label'])}: {note}" for curve in curves for note in curve["notes"]]
    if results["answers"]:
        what = config["payoff"]["name"] if "_target_" in config["payoff"] else "end state"
        kind = "Derivatives of the expectation" if config["wrt"] else "Expectation"
        heading = "The integral of the record" if config["task"] == "data" else f"{kind} of the {what}, {where}"
        rows = answer_rows([results])
        methods = {row[-1] for row in rows[1:]}  # one that all rows share stands once, below them
        lines += [heading, *aligned([row[1 : -1 if len(methods) == 1 else None] for row in rows])]
        lines += [f"  method: {method}" for method in methods if len(methods) == 1]
        lines += [f"  {note}" for note in answer_notes([results])]
    return "\n".join(lines)
