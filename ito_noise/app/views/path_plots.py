"""What lies behind one expectation: its paths, and its levels."""

import numpy as np
import seaborn
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.lines import Line2D

from ito_noise.app.views.console import estimate
from ito_noise.app.views.plots import legend, text
from ito_noise.storage.schema import Answer, Fan, Picture

_SIDE = 0.18  # of the width, for the distribution of the end


def fan(title: str, given: Fan, axes: Axes) -> None:
    blue, *colours = seaborn.color_palette("colorblind")
    times, (lowest, low, median, high, highest) = given["times"], given["quantiles"]
    t0, T, length = times[0], times[-1], times[-1] - times[0]
    for band in ((lowest, highest), (low, high)):
        axes.fill_between(times, *band, color=blue, alpha=0.18, linewidth=0)
    for path, colour in zip(given["samples"], colours, strict=False):
        axes.plot(times, path, color=colour, lw=0.7)
    lines = axes.plot(times, median, color=blue, lw=1.8, label="the median, with half and 90% of the paths")
    for levels, style, name in ((given["walls"], "-", "wall"), (given["passages"], "--", "level of passage")):
        axes.hlines(levels, t0, T, "black", ls=style, lw=1.2)
        lines += [Line2D([], [], color="black", ls=style, label=name)] * bool(levels)
    if dates := given["dates"]:
        lines += axes.plot(dates, [0.02] * len(dates), "k|", transform=axes.get_xaxis_transform(), label="dates")
    # The histogram stands to the right of T, on the same scale of values.
    edges, counts = np.array(given["edges"]), np.array(given["counts"])
    axes.stairs(
        t0 + length * (1.02 + _SIDE * counts / max(counts.max(), 1)),
        edges,
        orientation="horizontal",
        baseline=t0 + 1.02 * length,
        fill=True,
        color=blue,
        alpha=0.6,
    )
    axes.set(
        xlim=(t0, t0 + length * (1.04 + _SIDE)),
        xticks=np.linspace(t0, T, 5),
        xlabel="time, and at the right the distribution at T",
    )
    axes.use_sticky_edges = False
    axes.set_ylabel(f"component {given['component']}")
    axes.set_title(text(f"{title}: {given['paths']:,} paths of {given['n']} steps", 60, 2), y=1)
    legend(axes, lines, [])


def colours_of(given: Picture) -> ScalarMappable:
    """Maps a field's values to colours. If they have both signs, zero is white."""
    values = np.array([x for row in given["values"] + given.get("end", []) for x in row], float)
    low, high = np.quantile(np.append(finite := values[np.isfinite(values)], [] if len(finite) else 0), [0.002, 0.998])
    if low < 0 < high:
        return ScalarMappable(CenteredNorm(halfrange=max(-low, high)), colormaps["RdBu_r"])
    return ScalarMappable(Normalize(low, high), colormaps["viridis"])


def _image(x: np.ndarray, y: np.ndarray, values: np.ndarray, given: Picture, axes: Axes) -> None:
    colours = colours_of(given)
    mesh = axes.pcolormesh(x, y, values, shading="nearest", cmap=colours.cmap, rasterized=True)
    mesh.set_norm(colours.norm)
    axes.grid(False)
    axes.figure.colorbar(mesh, ax=axes, label="value", fraction=0.14, pad=0.02)


def field(title: str, given: Picture, axes: Axes) -> None:
    values, has_other_axes = np.array(given["values"], float).T, len(given["shape"]) > 1
    _image(np.array(given["times"]), given["stride"] * np.arange(len(values)), values, given, axes)
    if given["times"][-1] < given["times"][0]:
        axes.invert_xaxis()
    axes.set(xlabel="time", ylabel="last axis, through the middle of the others" if has_other_axes else "component")
    axes.set_title(text(f"{title}: one path of {given['n']:,} steps", 60, 2), y=1)


def field_at_the_end(title: str, given: Picture, axes: Axes) -> None:
    values = np.array(given["end"], float)
    rows, columns = (given["stride"] * np.arange(size) for size in values.shape)
    _image(columns, rows, values, given, axes)
    axes.set(xlabel="last axis", ylabel="the axis before it")
    axes.set_title(text(f"{title}: that path at T", 60, 2), y=1)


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
    axes.set_title(text(f"{title}: the levels of multilevel Monte Carlo", 60, 2), y=1)
    legend(axes, lines, [])
