"""Results as one table, with a row for each point: results.csv, and the same as a DataFrame."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ito_noise._base.checks import Caution, InputError, warn
from ito_noise.storage.files import NewerFormat, gather
from ito_noise.storage.schema import Answer, Cell, Config, Curve, Results, panel_config

if TYPE_CHECKING:
    import pandas

Row = dict[str, Cell]
_POINT = ("n", "error", "low", "high", "status")
_HEADING = ("problem", "noise_x", "delta_x", "noise_w", "delta_w")
_SETTINGS = ("task", "paths", "T", "grading", "seed", "refine", "r", "dtype", "noise_sum", "kahan")
_CHOICE = ("format", "status", "n", "paths", "bits", "best")


def _columns(source: Mapping[str, object], keys: Iterable[str], prefix: str = "") -> Row:
    return {prefix + key: cast(Cell, source[key]) for key in keys}


def _parameters(config: Config) -> Row:
    groups = {"problem": config["problem"], "noise_x": config["noise_x"], "noise_w": config["noise_w"]}
    if config["noise_drift"]["name"] != "exact":
        groups["noise_drift"] = config["noise_drift"]
    if config["task"] != "strong":
        groups["payoff"] = config["payoff"]
    return {
        f"{group}.{key}": value
        for group, spec in groups.items()
        for key, value in spec.items()
        if key not in ("name", "delta", "plus") and not key.startswith("_") and not isinstance(value, list | dict)
    }


def _drift(series: Curve | Answer) -> Row:
    return {} if series["noise_drift"] == "exact" else _columns(series, ("noise_drift", "delta_drift"))


def _answer_row(results: Results, answer: Answer) -> Row:
    config = panel_config(results, answer)
    if trace := answer.get("trace"):
        return {
            **_columns(answer, (*_HEADING, "n", "value", "low", "high")), **_columns(trace, ("corrected", "faster")),
            **_columns(config, ("task", "file", "x", "w", "time")), **_columns(answer, ("label", "panel")),
            "run": results["name"], "plain": trace["plain"], "notes": " ".join(answer["notes"]),
        }  # fmt: skip
    return {
        **_columns(answer, (*_HEADING, "n", "value", "low", "high", "component")), **_drift(answer),
        **_columns(config, (key for key in _SETTINGS if key not in ("refine", "r"))),
        **_columns(answer, ("paths", "method", "cost", "label", "panel")), "tolerance": config["tolerance"],
        "payoff": config["payoff"]["name"], "run": results["name"],
        **({"rtol": config["rtol"]} if config["rtol"] else {}),
        **cast(Row, answer.get("long_run", {})),
        **({"wrt": answer["wrt"], "derivative": config["order"]} if "wrt" in answer else {}),
        **_parameters(config), "notes": " ".join(answer["notes"]),
    }  # fmt: skip


def _curve_rows(results: Results, curve: Curve) -> Iterator[Row]:
    config, order, floor = panel_config(results, curve), curve["order"], curve["floor"]
    shared: Row = {
        "order": order["value"], "order_low": order["low"], "order_high": order["high"],
        "floor": floor["value"] if floor else None, "best_n": curve["best_n"], **_columns(config, _SETTINGS),
        "label": curve["label"], "panel": curve["panel"], "run": results["name"], **_parameters(config),
        "notes": " ".join(curve["notes"]),
    }  # fmt: skip
    if config["rtol"]:  # each point has paths and a reference of its own
        shared |= {"paths": None, "refine": None, "rtol": config["rtol"]}
    if choice := curve["choice"]:
        shared |= {"tolerance": config["tolerance"], **_columns(choice, _CHOICE, "choice.")}
    for point in zip(curve["n"], curve["error"], curve["low"], curve["high"], curve["status"], strict=True):
        yield {**_columns(curve, _HEADING), **dict(zip(_POINT, point, strict=True)), **shared, **_drift(curve)}


def rows(results: Results) -> list[Row]:
    points = [row for curve in results["curves"] for row in _curve_rows(results, curve)]
    return points + [_answer_row(results, answer) for answer in results["answers"]]


def _cell(value: Cell) -> Cell:
    """A spreadsheet runs text that begins like a formula, unless it follows an apostrophe."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def as_csv(runs: Iterable[Results]) -> str:
    table = [row for results in runs for row in rows(results)]
    columns = sorted(dict.fromkeys(key for row in table for key in row), key=lambda key: key == "notes")
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in table)
    return text.getvalue()


def load_results(folder: str | PathLike[str]) -> "pandas.DataFrame":
    """What the command line has stored, as one table.

    Args:
        folder: that of a run or a sweep, or one above them, such as "outputs".

    Returns:
        A pandas DataFrame with a row for each point of each run, and the columns of results.csv.
    """
    import pandas

    runs, errors = gather(Path(folder))
    for error in errors:
        if isinstance(error, NewerFormat) or not runs:
            raise error
        warn(Caution("damaged file", str(error)))
    if not runs:
        raise InputError(f"There is no results.json in or below {folder}.")
    frame = pandas.DataFrame([row for results in runs for row in rows(results)])
    numbers = ("value", "error", "low", "high", "order", "order_low", "order_high", "floor")
    return frame.astype({column: float for column in numbers if column in frame})
