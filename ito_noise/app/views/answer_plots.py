"""Expectations and their derivatives with their intervals, against whatever number differs between them."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import seaborn
from matplotlib.axes import Axes

from ito_noise.app.views import console, long_run_plots, path_plots, record_plots
from ito_noise.app.views.plots import MARKERS, MOST_LABELS, Plot, legend, text
from ito_noise.storage.schema import Answer, Results, panel_config

_MOST_RECORDS, _MOST_LEVELS = 12, 3  # that get plots of their own
_WIDE = 30  # a ratio of the largest to the least that calls for a logarithmic axis
_ROW = "place in the payoff's row"


class _Point(NamedTuple):
    answer: Answer
    numbers: dict[str, float]  # that it might be drawn against, the most telling first
    settings: list[str]  # in which its run differs from the others


def _point(results: Results, answer: Answer, swept: bool) -> _Point:
    config, place, numbers = panel_config(results, answer), answer["component"], dict[str, float]()
    if place is not None and config["payoff"]["name"] != "none":
        strikes = config["payoff"].get("strike")
        numbers |= (
            {"payoff.strike": strikes[place]} if isinstance(strikes, list) and place < len(strikes) else {_ROW: place}
        )
    for group, spec in (("payoff", config["payoff"]), ("problem", config["problem"])):
        numbers |= {f"{group}.{key}": x for key, x in spec.items() if type(x) in (int, float) and key != "T"}
    numbers |= {"T": config["T"]} if math.isfinite(config["T"]) else {}
    numbers |= {"n": answer["n"] if config["n"] else 0}
    numbers |= {"delta": max(answer["delta_x"], answer["delta_w"], answer["delta_drift"])}
    numbers |= {"tolerance": config["tolerance"] or 0, "rtol": config["rtol"] or 0, "paths": config["paths"]}
    return _Point(answer, numbers, results["name"].split(",") * swept)


def _axis(points: Sequence[_Point]) -> str | None:
    shared = [key for key in points[0].numbers if all(key in each.numbers for each in points)]
    return next((key for key in shared if len({each.numbers[key] for each in points}) > 1), None)


def _series(points: Sequence[_Point], key: str | None) -> dict[str, list[_Point]]:
    found: dict[str, list[_Point]] = {}
    meshes = key != "n" and len({each.numbers["n"] for each in points}) > 1
    for each in points:
        answer = each.answer
        name = (
            f"noise on X {answer['noise_x']}, on W {answer['noise_w']}"
            if key == "delta"
            else console.shown(answer["label"])
        )
        place = [f"value {answer['component']}"] * (
            answer["component"] is not None and key not in (_ROW, "payoff.strike")
        )
        others = [
            x for x in each.settings if re.sub(r"^noise_\w+\.|=.*", "", x.replace("integrand.", "problem.")) != key
        ]
        steps = [f"n = {answer['n']:,}"] * (meshes and not any(x.startswith("n=") for x in others))
        found.setdefault(", ".join([name, *place, *others, *steps]), []).append(each)
    return found


def _scale(values: np.ndarray, ratio: float) -> str:
    return "log" if values.min() > 0 and values.max() > ratio * values.min() else "linear"


def _draw(title: str, quantity: str, key: str | None, series: dict[str, list[_Point]], axes: Axes) -> None:
    colours, lines, every = seaborn.color_palette("colorblind"), [], []
    for i, (label, points) in enumerate(series.items()):
        rows = [
            [each.numbers[key] if key else i, each.answer["value"], each.answer["low"], each.answer["high"]]
            for each in points
        ]
        x, value, low, high = table = np.array(sorted(rows, key=lambda row: row[0]), dtype=float).T
        name = f"{label}: {console.estimate(points[0].answer)}" if len(points) == 1 else label
        lines += axes.plot(x, value, label=text(name, 90), color=colours[i % 10], marker=MARKERS[i % 10], markersize=4)
        axes.vlines(x, low, high, color=colours[i % 10], linewidth=1.6)
        axes.fill_between(x, low, high, color=colours[i % 10], alpha=0.2, linewidth=0)
        every.append(table)
    x, _, low, _ = np.concatenate(every, -1)
    if key == "n":
        axes.set_xscale("log", base=2)
        axes.set_xlabel("steps  $n$")
    elif key:
        axes.set(xscale=_scale(x, _WIDE), xlabel=text(key.removeprefix("payoff.").removeprefix("problem."), 60))
    else:
        axes.set(xticks=[], xlim=(-1, len(series)))
    axes.set(yscale=_scale(low, _WIDE**2), ylabel=text(f"{quantity}, with its 95% confidence interval", 60))
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_title(text(title, 60, 2), y=1)
    legend(axes, lines, [])


def _title(results: Results, answer: Answer) -> str:
    payoff = panel_config(results, answer)["payoff"]["name"].replace("none", "end state")
    title = answer["title"] or f"{answer['problem']}: {payoff}"
    if payoff == "end state" and (place := answer["component"]) is not None:  # each has a scale of its own
        title += f", component {min(place, 3)}" + " and up" * (place > 2)
    return title


def plots(runs: Sequence[Results]) -> list[Plot]:
    """One for each problem, payoff and derivative. A single run also shows its levels and its paths."""
    groups: dict[tuple[str, str], list[_Point]] = {}
    records, fans, levels = list[Plot](), list[Plot](), list[Plot]()
    for results in runs:
        for answer in results["answers"]:
            if trace := answer.get("trace"):
                records += record_plots.plots(answer, trace)
                continue
            names = _title(results, answer), console.derivative_name(results, answer) or "expectation"
            groups.setdefault(names, []).append(_point(results, answer, len(runs) > 1))
            name = answer["problem"] + f", {console.shown(answer['label'])}" * (answer["label"] != "exact")
            fans += [Plot(partial(path_plots.fan, name, each), 2) for each in answer.get("fans", ())]
            if "history" in answer:
                fans.append(Plot(partial(long_run_plots.running_mean, names[0], answer), 3))
                fans.append(Plot(partial(long_run_plots.histogram, name, answer), 0))
            if picture := answer.get("field"):
                fans.append(Plot(partial(path_plots.field, name, picture), 0))
                fans += [Plot(partial(path_plots.field_at_the_end, name, picture), 0)] if "end" in picture else []
    found = records[: 2 * _MOST_RECORDS]
    for (title, quantity), points in groups.items():
        first = points[0].answer
        converged = len(runs) == 1 and "levels" in first and first["low"] is not None and len(levels) < _MOST_LEVELS
        if converged:
            parts = [title, *[quantity] * (quantity != "expectation"), *["first value"] * (len(points) > 1)]
            levels.append(Plot(partial(path_plots.levels, ", ".join(parts), first), 1))
        if len(points) > 1 or not (converged or (len(runs) == 1 and "history" in first)):
            series = _series(points, key := _axis(points))
            found.append(Plot(partial(_draw, title, quantity, key, series), min(len(series), MOST_LABELS + 1)))
    return found + levels + fans * (len(runs) == 1)
