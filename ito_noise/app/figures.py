"""Error against n, log-log, drawn without pyplot and so without a display or global state."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
import seaborn
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ito_noise.app.results import Results, panel_config

Curve = dict[str, Any]
_MARKERS = "osD^PXp*<>"
_MOST_LABELS = 12
_GREY = "0.35"


@dataclass
class Panel:
    title: str
    quantity: str
    tolerance: float | None
    curves: list[Curve] = field(default_factory=list)


def _text(text: str, width: int = 60) -> str:
    """Users' text, which matplotlib would read as mathematics between dollar signs."""
    return textwrap.fill("".join(c if c.isprintable() else " " for c in text), width, max_lines=3).replace(
        "$", r"\$"
    )


def _quantity(config: dict[str, Any]) -> str:
    if config["task"] != "strong" and "_target_" in config["payoff"]:
        return r"weak error  $|\mathrm{E}\,f(A_n) - \mathrm{E}\,f(I)|$"
    return rf"strong error  $\Vert I - A_n \Vert_{{{config['r']:g}}}$"


def _panels(runs: Sequence[Results]) -> list[Panel]:
    """One for each title, or failing that for each problem and panel of the config."""
    found: dict[tuple[Any, ...], Panel] = {}
    names: dict[tuple[Any, ...], list[str]] = {}
    for results in runs:
        for curve in results["curves"]:
            config = panel_config(results, curve)
            key = (
                curve["title"] or curve["problem"],
                _quantity(config),
                config["tolerance"],
                curve["title"] or curve["panel"],
            )
            found.setdefault(key, Panel(*key[:3])).curves.append(dict(curve))
            names.setdefault(key, []).append(results["name"])
    for key, panel in found.items():
        if len({curve["label"] for curve in panel.curves}) < len(panel.curves) and len(set(names[key])) > 1:
            settings = [name.split(",") for name in names[key]]
            for curve, own in zip(panel.curves, settings, strict=True):
                differing = [part for part in own if not all(part in other for other in settings)]
                curve["label"] += f" ({', '.join(differing)})"
    return list(found.values())


def _numbers(values: Sequence[float | None]) -> np.ndarray:
    """Only positive numbers have a place on a logarithmic axis."""
    return np.array([value if value else np.nan for value in values], dtype=float)


def _draw_curve(axes: Axes, curve: Curve, colour: Any, marker: str) -> Line2D:
    n = np.array(curve["n"])
    error, low, high = (_numbers(curve[key]) for key in ("error", "low", "high"))
    unresolved = np.array(curve["status"]) == "unresolved"
    shown = np.where(unresolved, np.nan, error)
    (line,) = axes.plot(n, shown, color=colour, marker=marker, markersize=4.5, linewidth=1.4)
    axes.fill_between(n, low, high, where=list(~unresolved), color=colour, alpha=0.2, linewidth=0)
    axes.vlines(n[~unresolved], low[~unresolved], high[~unresolved], color=colour, alpha=0.5, linewidth=0.8)
    axes.plot(n[unresolved], high[unresolved], "v", color=colour, markerfacecolor="none", markersize=6)
    about = [] if curve["order"]["value"] is None else [f"order {curve['order']['value']:.2f}"]
    if "floor" in curve["status"]:
        about.append(f"floor {curve['floor']['value']:.2g}")
    if "rising" in curve["status"]:
        about.append(f"best n {curve['best_n']}, growth {curve['growth']['value']:.2f}")
    if curve["bound"] and (curve["delta_x"] or curve["delta_w"]):
        axes.plot(n, curve["bound"]["values"], ":", color=colour, linewidth=1.1)
    if (choice := curve["choice"]) and choice["status"] == "reachable":
        about.append(f"n = {choice['n']:,}" + ", cheapest" * choice["best"])
    line.set_label(_text(curve["label"] + (f": {', '.join(about)}" if about else ""), 70))
    return line


def _draw(axes: Axes, panel: Panel) -> None:
    axes.set_xscale("log", base=2)
    axes.set(yscale="log", xlabel="steps  $n$", ylabel=panel.quantity, title=_text(panel.title))
    colours = seaborn.color_palette("colorblind")
    lines = [
        _draw_curve(axes, curve, colours[i % 10], _MARKERS[(i + i // 10) % 10])
        for i, curve in enumerate(panel.curves)
    ]
    if len(lines) > _MOST_LABELS:
        lines[_MOST_LABELS:] = [
            Line2D([], [], linestyle="", label=f"and {len(lines) - _MOST_LABELS} more: see results.csv")
        ]
    points = [(n, e) for curve in panel.curves for n, e in zip(curve["n"], curve["error"], strict=True) if e]
    if points:
        first, error = min(points)
        ends = np.array([first, max(points)[0]])
        errors = [e for _, e in points]
        axes.set_ylim(min(axes.get_ylim()[0], min(errors) / 2), max(axes.get_ylim()[1], 2 * max(errors)))
        axes.set_ylim(bottom=max(axes.get_ylim()[0], min(errors) / 10))
        lines += axes.plot(
            ends, 0.6 * error * (ends / first) ** -0.5, "--", color=_GREY, linewidth=1, label="$n^{-1/2}$"
        )
    else:
        axes.set(xlim=(1, 2 * max(n for curve in panel.curves for n in curve["n"])), ylim=(1e-3, 1))
        axes.text(0.5, 0.5, "every error is zero or not finite", ha="center", transform=axes.transAxes)
    if panel.tolerance:
        lines.append(
            axes.axhline(panel.tolerance, color="black", linewidth=1.2, label=f"tolerance {panel.tolerance:g}")
        )
        axes.set_ylim(min(axes.get_ylim()[0], panel.tolerance / 2), max(axes.get_ylim()[1], 2 * panel.tolerance))
    if any("unresolved" in curve["status"] for curve in panel.curves):
        lines.append(Line2D([], [], ls="", marker="v", color=_GREY, mfc="none", label="unresolved: upper bound"))
    cases = {
        curve["bound"]["case"]
        for curve in panel.curves
        if curve["bound"] and (curve["delta_x"] or curve["delta_w"])
    }
    if cases:
        lines.append(
            Line2D([], [], ls=":", color=_GREY, label=f"Theorem 1({', '.join(sorted(cases))}), constants fitted")
        )
    # Below the axes, where it can hide no curve.
    labels = [str(line.get_label()) for line in lines]
    axes.legend(
        lines,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        frameon=False,
        fontsize=8.5,
        ncols=2 if max(map(len, labels)) < 42 else 1,
        columnspacing=1.2,
    )


def render(runs: Sequence[Results], title: str | None) -> dict[str, bytes]:
    """The figure as PNG and as PDF, by file ending."""
    drawn = _panels(runs)
    columns = 1 if len(drawn) == 1 else 2 if len(drawn) in (2, 4) else 3
    rows = math.ceil(len(drawn) / columns)
    legend = 0.13 * min(max(len(panel.curves) for panel in drawn) + 2, _MOST_LABELS + 2)
    style = {**seaborn.axes_style("whitegrid"), **seaborn.plotting_context("paper", font_scale=1.1), "pdf.fonttype": 42,
             "font.sans-serif": ["DejaVu Sans"], "grid.color": "0.9"}  # fmt: skip
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(6.2 * columns, (4 + legend) * rows), layout="constrained")
        for place, panel in enumerate(drawn):
            _draw(figure.add_subplot(rows, columns, place + 1), panel)
        if title and len(drawn) > 1:
            figure.suptitle(_text(title, 110), fontsize=12)
        images = {}
        for ending in ("png", "pdf"):
            figure.savefig(image := io.BytesIO(), format=ending, dpi=130)
            images[ending] = image.getvalue()
            figure.set_layout_engine("none")  # it is laid out now
    return images
