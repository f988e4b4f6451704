"""The integral of a measured record."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ito_noise.app.views.plots import Plot, legend, text
from ito_noise.storage.schema import Answer, Trace


def _running(answer: Answer, trace: Trace, axes: Axes) -> None:
    running, low, high = np.array([trace["running"], trace["low"], trace["high"]], dtype=float)
    x = np.array(trace.get("times", trace["rows"]))
    if x.dtype.kind == "U":
        x = x.astype("datetime64[ms]")
        axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    lines = axes.plot(x, running, linewidth=1.2, label=text(f"{answer['label']}, with its 95% band", 90))
    axes.fill_between(x, low, high, alpha=0.25, linewidth=0)
    lines += axes.plot(x[-1:], [trace["plain"]], "ko", markersize=4, label=f"the plain sum, {trace['plain']:.8g}")
    axes.set(xlabel=text(trace.get("time_name", "reading"), 60), ylabel="running integral")
    axes.set_title(text(answer["title"] or answer["problem"], 60, 2), y=1)
    legend(axes, lines, [])


def _signature(answer: Answer, trace: Trace, axes: Axes) -> None:
    lines = axes.plot(
        trace["strides"], trace["sums"], "o-", markersize=4, label="the plain sum; a drift at the left is noise"
    )
    lines.append(
        axes.axhline(answer["value"], color="black", lw=1, label="the value, with its 95% confidence interval")
    )
    if answer["low"] is not None:
        axes.axhspan(answer["low"], answer["high"], color="black", alpha=0.1, linewidth=0)
    axes.set(xscale="log", xlabel="sampling interval, in readings", ylabel="integral")
    axes.set_title("The sum against the sampling interval", y=1)
    legend(axes, lines, [])


def plots(answer: Answer, trace: Trace) -> list[Plot]:
    return [Plot(partial(draw, answer, trace), 1) for draw in (_running, _signature)]
