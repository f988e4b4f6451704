"""Expectations with their intervals."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import seaborn
from matplotlib.axes import Axes

from ito_noise.app.views.console import answer_name
from ito_noise.app.views.plots import MARKERS, MOST_LABELS, Plot, legend, text
from ito_noise.storage.schema import Answer, Results, Trace, panel_config


def _draw(title: str, series: dict[str, list[Answer]], axes: Axes) -> None:
    """Against n where there are several; otherwise side by side."""
    steps, colours, lines = (
        {each["n"] for answers in series.values() for each in answers},
        seaborn.color_palette("colorblind"),
        [],
    )
    for i, (label, answers) in enumerate(series.items()):
        value, low, high = np.array([[each["value"], each["low"], each["high"]] for each in answers], dtype=float).T
        x = [each["n"] for each in answers] if len(steps) > 1 else [i] * len(answers)
        lines += axes.plot(x, value, color=colours[i % 10], marker=MARKERS[i % 10], label=text(label, 90))
        axes.vlines(x, low, high, color=colours[i % 10], linewidth=1.6)
    if len(steps) > 1:
        axes.set_xscale("log", base=2)
        axes.set_xlabel("steps  $n$")
    else:
        axes.set(xticks=[], xlim=(-1, len(series)), xlabel=f"n = {min(steps):,}")
    axes.set_ylabel("expectation, with its 95% interval")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_title(text(title, 60, 2), y=1)
    legend(axes, lines, [])


def _running(answer: Answer, trace: Trace, axes: Axes) -> None:
    running, low, high = np.array([trace["running"], trace["low"], trace["high"]], dtype=float)
    lines = axes.plot(trace["rows"], running, linewidth=1.2, label=text(f"{answer['label']}, with its 95% band", 90))
    axes.fill_between(trace["rows"], low, high, alpha=0.25, linewidth=0)
    axes.set(xlabel="reading", ylabel="running integral")
    axes.set_title(text(answer["title"] or answer["problem"], 60, 2), y=1)
    legend(axes, lines, [])


def _signature(answer: Answer, trace: Trace, axes: Axes) -> None:
    lines = axes.plot(
        trace["strides"], trace["sums"], "o-", markersize=4, label="the plain sum; a drift at the left is noise"
    )
    lines.append(axes.axhline(answer["value"], color="black", lw=1, label="the value, with its 95% interval"))
    if answer["low"] is not None:
        axes.axhspan(answer["low"], answer["high"], color="black", alpha=0.1, linewidth=0)
    axes.set(xscale="log", xlabel="sampling interval, in readings", ylabel="integral")
    axes.set_title("The sum against the sampling interval", y=1)
    legend(axes, lines, [])


def plots(runs: Sequence[Results]) -> list[Plot]:
    """One for each problem, payoff and value of the payoff, and two for each of the first twelve records."""
    found: dict[str, dict[str, list[Answer]]] = {}
    records: list[Plot] = []
    for results in runs:
        settings = [part for part in results["name"].split(",") if not part.startswith("n=")] * (len(runs) > 1)
        for answer in results["answers"]:
            if trace := answer.get("trace"):
                records += [Plot(partial(draw, answer, trace), 1) for draw in (_running, _signature)]
                continue
            payoff = panel_config(results, answer)["payoff"]["name"].replace("none", "end state")
            title = answer["title"] or f"{answer['problem']}: {payoff}"
            if payoff == "end state" and answer["component"] is not None:  # the components have scales of their own
                title += f", component {min(answer['component'], 3)}" + " and up" * (answer["component"] > 2)
            found.setdefault(title, {}).setdefault(", ".join([answer_name(results, answer), *settings]), []).append(
                answer
            )
    return records[:24] + [Plot(partial(_draw, *each), min(len(each[1]), MOST_LABELS + 1)) for each in found.items()]
