"""results.json and results.csv. docs/results.md specifies them."""

import csv
import hashlib
import io
import json
import math
import os
import re
import secrets
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ito_noise._checks import InputError, warn

FORMAT_VERSION = 1
Results = dict[str, Any]

_POINT = ("n", "error", "low", "high", "status")
_CURVE = ("problem", "noise_x", "delta_x", "noise_w", "delta_w")
_SETTINGS = ("task", "paths", "T", "grading", "seed", "refine", "r", "dtype", "noise_sum", "kahan")
_CHOICE = ("format", "status", "n", "paths", "bits", "best")


class NewerFormat(InputError):
    pass


def write_whole(path: Path, content: str | bytes) -> None:
    """A reader, or a machine that goes down, finds the old file or the new one and never a part."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def strict(data: Any) -> Any:
    """JSON has no NaN and no infinity; they are stored as null."""
    if isinstance(data, dict):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [strict(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def as_json(results: Results) -> str:
    plain = json.loads(json.dumps(strict(results)))
    return json.dumps({**plain, "checksum": _checksum(plain)}, indent=1, allow_nan=False) + "\n"


def panel_config(results: Results, curve: dict[str, Any]) -> dict[str, Any]:
    return (results["config"]["panels"] or [results["config"]])[curve["panel"]]


def rows(results: Results) -> Iterator[dict[str, Any]]:
    """One row for each point."""
    for curve in results["curves"]:
        config, order = panel_config(results, curve), curve["order"]
        groups = ("problem", "noise_x", "noise_w", *(["payoff"] if config["task"] != "strong" else []))
        parameters = {
            f"{group}.{key}": value
            for group in groups
            for key, value in config[group].items()
            if key not in ("name", "delta", "plus") and not key.startswith("_") and not isinstance(value, list | dict)
        }
        if choice := curve["choice"]:
            parameters |= {"tolerance": config["tolerance"], **{f"choice.{key}": choice[key] for key in _CHOICE}}
        for point in zip(*(curve[key] for key in _POINT), strict=True):
            yield {
                **{key: curve[key] for key in _CURVE}, **dict(zip(_POINT, point, strict=True)),
                "order": order["value"], "order_low": order["low"], "order_high": order["high"],
                "floor": curve["floor"] and curve["floor"]["value"], "best_n": curve["best_n"],
                **{key: config[key] for key in _SETTINGS}, "label": curve["label"], "panel": curve["panel"],
                "run": results["name"], **parameters,
            }  # fmt: skip


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless it follows an apostrophe."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def as_csv(runs: Iterable[Results]) -> str:
    table = [row for results in runs for row in rows(results)]
    columns = list(dict.fromkeys([*_CURVE, *_POINT, *(key for row in table for key in row)]))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in table)
    return text.getvalue()


def _checksum(results: Results) -> str:
    """Of the content and not of its spelling, so that a file which was only reformatted still opens."""
    content = {key: value for key, value in results.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def read(path: Path) -> Results:
    try:
        results = json.loads(path.read_bytes())
        if results["format_version"] <= FORMAT_VERSION:
            if results["checksum"] != _checksum(results):
                raise ValueError("its content does not match its checksum")
            return results
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Run that job again.") from None
    raise NewerFormat(
        f"{path} has format version {results['format_version']}, and this release reads up to version "
        f"{FORMAT_VERSION}. Upgrade ito_noise."
    )


def _natural(path: Path) -> list[Any]:
    parts = re.split(r"(\d+(?:\.\d+)?(?:e-\d\d\b)?)", str(path))
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


def gather(folder: Path) -> tuple[list[Results], list[InputError]]:
    """All results in and below a folder, in the order of their names, and the errors of those that cannot be read."""
    if not folder.exists():
        raise InputError(f"There is no folder {folder}. Give the folder of a run or a sweep, under outputs/.")
    found = [path for path in folder.rglob("results.json") if not path.parent.name.startswith(".partial")]
    runs, errors = [], []
    for path in [folder] if folder.is_file() else sorted(found, key=_natural):
        try:
            runs.append({**read(path), "folder": path.parent})
        except InputError as error:
            errors.append(error)
    names = Counter(results["name"] for results in runs)
    for results in runs:
        if names[results["name"]] > 1:  # the same job under other code or settings, or in another sweep
            results["name"] = results["folder"].relative_to(folder).as_posix()
    return runs, errors


def table(folder: Path) -> Any:
    import pandas

    runs, errors = gather(folder)
    for error in errors:
        if isinstance(error, NewerFormat) or not runs:
            raise error
        warn(str(error))
    if not runs:
        raise InputError(f"There is no results.json in or below {folder}.")
    frame = pandas.DataFrame([row for results in runs for row in rows(results)])
    return frame.astype(dict.fromkeys(("error", "low", "high", "order", "order_low", "order_high", "floor"), float))
