"""Error against n, log-log."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import seaborn
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ito_noise.app.views.console import number, shown
from ito_noise.app.views.plots import MARKERS, MOST_LABELS, Plot, legend, text
from ito_noise.storage.schema import Bound, Config, Curve, Results, panel_config

_GREY = "0.35"
_STATIONARY_BIAS = "bias of the mean as $T \\to \\infty$"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass
class Panel:
    title: str
    quantity: str
    tolerance: float | None
    curves: list[Curve] = field(default_factory=list)


def _quantity(config: Config) -> str:
    if config["T"] == math.inf:
        return _STATIONARY_BIAS
    if config["task"] != "strong" and "_target_" in config["payoff"]:
        return r"weak error  $|\mathrm{E}\,f(A_n) - \mathrm{E}\,f(I)|$"
    return rf"strong error  $\Vert I - A_n \Vert_{{{config['r']:g}}}$"


def _panels(runs: Sequence[Results]) -> list[Panel]:
    """One for each title, or failing that for each problem and panel of the config."""
    found: dict[tuple[str, str, float | None, str | int], Panel] = {}
    names: dict[tuple[str, str, float | None, str | int], list[str]] = {}
    for results in runs:
        for curve in results["curves"]:
            config = panel_config(results, curve)
            key = (
                curve["title"] or curve["problem"],
                _quantity(config),
                config["tolerance"],
                curve["title"] or curve["panel"],
            )
            found.setdefault(key, Panel(*key[:3])).curves.append(curve.copy())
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


def _bound(curve: Curve) -> Bound | None:
    return curve["bound"] if curve["delta_x"] or curve["delta_w"] else None


def _caption(curve: Curve) -> str:
    order, choice, about = curve["order"], curve["choice"], []
    if order["value"] is not None:
        half = max(order["high"] - order["value"], order["value"] - order["low"])  # a bent curve's is lopsided
        about.append(f"order {order['value']:.2f} ± {half:.2f}")
    if "floor" in curve["status"] and curve["floor"]:
        about.append(f"floor {curve['floor']['value']:.2g}")
    if "rising" in curve["status"] and curve["growth"]:
        about.append(f"best n {curve['best_n']}, growth {number(curve['growth']['value'], 2)}")
    if choice and choice["status"] == "reachable":
        about.append(f"n = {choice['n']:,}" + ", the cheapest" * choice["best"])
    elif choice:
        about.append(choice["status"])
    findings = f": {', '.join(about)}" if about else ""
    name = shown(curve["label"]).replace("no noise", "no rounding" if curve["choice"] else "no noise")
    return text(name, 92 - len(findings)) + findings


def _draw_curve(axes: Axes, curve: Curve, colour: tuple[float, float, float], marker: str) -> Line2D:
    n, clear = np.array(curve["n"]), np.array(curve["status"]) != "unresolved"
    error, high = _numbers(curve["error"]), _numbers(curve["high"])
    low = np.fmax(_numbers(curve["low"]), axes.get_ylim()[0])  # an interval from zero runs off the axes
    (line,) = axes.plot(n, np.where(clear, error, np.nan), color=colour, marker=marker, markersize=4.5, linewidth=1.4)
    axes.fill_between(n, low, high, where=list(clear), color=colour, alpha=0.15, linewidth=0)
    axes.vlines(n[clear], low[clear], high[clear], color=colour, alpha=0.4, linewidth=0.8)
    axes.plot(n[~clear], high[~clear], "v", color=colour, markerfacecolor="none", markersize=6)
    if bound := _bound(curve):
        axes.plot(n, bound["values"], ":", color=colour, linewidth=1.1)
    line.set_label(_caption(curve))
    return line


def _heights(panel: Panel) -> list[float]:
    """What the axes must show."""
    marks = [
        high if status == "unresolved" else error
        for curve in panel.curves
        for error, high, status in zip(curve["error"], curve["high"], curve["status"], strict=True)
    ]
    return [height for height in (*marks, panel.tolerance) if height]


def _frame(axes: Axes, panel: Panel) -> None:
    heights, n = _heights(panel) or [1e-3, 1], [each for curve in panel.curves for each in curve["n"]]
    axes.set_xscale("log", base=2)
    axes.set(yscale="log", xlim=(min(n) / 1.3, max(n) * 1.3), ylim=(min(heights) / 2.5, max(heights) * 2))
    steps = "steps in a unit of time" if panel.quantity == _STATIONARY_BIAS else "steps"
    axes.set(xlabel=f"{steps}  $n$", ylabel=panel.quantity)
    axes.set_title(text(panel.title, 60, 2), y=1)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: "2" + str(round(math.log2(x))).translate(_SUPERSCRIPTS)))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(heights) < 100 * min(heights) else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_locator(NullLocator())


def _guides(axes: Axes, panel: Panel) -> list[Line2D]:
    lines = []
    if points := [(n, e) for curve in panel.curves for n, e in zip(curve["n"], curve["error"], strict=True) if e]:
        (first, error), ends = min(points), np.array([min(points)[0], max(points)[0]])
        slope, label = (-1, "$n^{-1}$") if panel.quantity == _STATIONARY_BIAS else (-0.5, "$n^{-1/2}$")
        lines += axes.plot(ends, 0.6 * error * (ends / first) ** slope, "--", color=_GREY, lw=1, label=label)
    else:
        axes.text(0.5, 0.5, "every error is zero or not finite", ha="center", transform=axes.transAxes)
    if panel.tolerance:
        lines.append(axes.axhline(panel.tolerance, color="black", lw=1.2, label=f"tolerance {panel.tolerance:g}"))
    if any("unresolved" in curve["status"] for curve in panel.curves):
        lines.append(Line2D([], [], ls="", marker="v", color=_GREY, mfc="none", label="unresolved: an upper bound"))
    if cases := ", ".join(sorted({bound["case"] for bound in map(_bound, panel.curves) if bound})):
        lines.append(Line2D([], [], ls=":", color=_GREY, label=f"the shape of Theorem 1({cases}), constants fitted"))
    return lines


def _draw(panel: Panel, axes: Axes) -> None:
    _frame(axes, panel)
    colours = seaborn.color_palette("colorblind")
    lines = [
        _draw_curve(axes, each, colours[i % 10], MARKERS[(i + i // 10) % 10]) for i, each in enumerate(panel.curves)
    ]
    legend(axes, lines, _guides(axes, panel))


def plots(runs: Sequence[Results]) -> list[Plot]:
    return [Plot(partial(_draw, panel), min(len(panel.curves), MOST_LABELS + 1)) for panel in _panels(runs)]
