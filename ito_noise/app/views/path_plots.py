"""What lies behind one expectation: its paths, and its levels."""

import numpy as np
import seaborn
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ito_noise.app.views.console import estimate
from ito_noise.app.views.plots import legend, text
from ito_noise.storage.schema import Answer, Fan

_SIDE = 0.18  # of the width, for the distribution of the end


def fan(title: str, given: Fan, axes: Axes) -> None:
    blue, *colours = seaborn.color_palette("colorblind")
    times, (lowest, low, median, high, highest), T = given["times"], given["quantiles"], given["times"][-1]
    for band in ((lowest, highest), (low, high)):
        axes.fill_between(times, *band, color=blue, alpha=0.18, linewidth=0)
    for path, colour in zip(given["samples"], colours, strict=False):
        axes.plot(times, path, color=colour, lw=0.7)
    lines = axes.plot(times, median, color=blue, lw=1.8, label="the median, with half and 90% of the paths")
    for levels, style, name in ((given["walls"], "-", "wall"), (given["passages"], "--", "level of passage")):
        axes.hlines(levels, 0, T, "black", ls=style, lw=1.2)
        lines += [Line2D([], [], color="black", ls=style, label=name)] * bool(levels)
    if dates := given["dates"]:
        lines += axes.plot(dates, [0.02] * len(dates), "k|", transform=axes.get_xaxis_transform(), label="dates")
    # The histogram stands to the right of T, on the same scale of values.
    edges, counts = np.array(given["edges"]), np.array(given["counts"])
    axes.stairs(
        T * (1.02 + _SIDE * counts / max(counts.max(), 1)),
        edges,
        orientation="horizontal",
        baseline=1.02 * T,
        fill=True,
        color=blue,
        alpha=0.6,
    )
    axes.set(
        xlim=(0, T * (1.04 + _SIDE)), xticks=np.linspace(0, T, 5), xlabel="time, and at the right the distribution at T"
    )
    axes.use_sticky_edges = False
    axes.set_ylabel(f"component {given['component']}")
    axes.set_title(text(f"{title}: {given['paths']:,} paths of {given['n']} steps", 60, 2), y=1)
    legend(axes, lines, [])


def levels(title: str, answer: Answer, axes: Axes) -> None:
    n, values, halves = np.array([[each["n"], each["value"], each["half"]] for each in answer["levels"]], float).T
    lines = axes.plot(
        n, values, "o-", markersize=4, label="the estimate on n steps, with its interval beside the finest"
    )
    axes.vlines(n, values - halves, values + halves, linewidth=1.4)
    lines.append(axes.axhline(answer["value"], color="black", lw=1, label=f"the answer, {estimate(answer)}"))
    axes.axhspan(answer["low"], answer["high"], color="black", alpha=0.12, linewidth=0)
    axes.set_xscale("log", base=2)
    axes.set(xticks=n, xticklabels=[f"{each:,.0f}" for each in n], xlabel="steps  $n$")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_title(text(f"{title}: how the levels converged", 60, 2), y=1)
    legend(axes, lines, [])
