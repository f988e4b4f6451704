"""TensorBoard events for one job: the curves, the figure and the hyperparameters."""

import io
import math
import re
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from ito_noise.app.views.console import answer_name, shown
from ito_noise.app.views.path_plots import colours_of
from ito_noise.storage.schema import Cell, Curve, Picture, Results
from ito_noise.storage.table import rows

_FOUND = (
    "notes",
    "plain",
    "value",
    "component",
    "wrt",
    "error",
    "low",
    "high",
    "status",
    "label",
    "panel",
    "run",
    "floor",
    "best_n",
    "step",
    "burn_in",
    "length",
    "effective_sample_size",
)


def _scale(results: Results) -> int:
    """Steps are whole numbers, so they count thousandths of log2 n, or finer parts where two n would meet."""
    n, scale = {row["n"] for row in results["answers"]} | {n for curve in results["curves"] for n in curve["n"]}, 1000
    while len({round(scale * math.log2(each)) for each in n}) < len(n):
        scale *= 10
    return scale


def _hyperparameters(results: Results) -> dict[str, Cell]:
    """The settings in the table's columns; one that differs between the curves is listed as text."""
    values: dict[str, dict[Cell, None]] = {}
    for row in rows(results):
        config = (results["config"]["panels"] or [results["config"]])[int(row["panel"] or 0)]
        for side, spec in (("x", config["noise_x"]), ("w", config["noise_w"]), ("drift", config["noise_drift"])):
            has_level_zero = "delta" in spec and row.get(f"delta_{side}") == 0 and not spec.get("plus")
            if row.get(f"noise_{side}") == "exact" or (has_level_zero and row[f"noise_{side}"] == spec["name"]):
                row[f"noise_{side}"] = "none"
        for key, value in row.items():
            if key not in _FOUND and not key.startswith("order"):
                values.setdefault(key, {})[value] = None
    settings: dict[str, Cell] = {"n_max": max(int(n or 0) for n in values.pop("n")), "backend": results["backend"]}
    for key, seen in values.items():
        only = next(iter(seen))
        settings[key] = only if len(seen) == 1 and only is not None else ", ".join(map(str, seen))
    return settings


def _draw(writer: SummaryWriter, tag: str, curve: Curve, scale: int) -> None:
    for n, error, status in zip(curve["n"], curve["error"], curve["status"], strict=True):
        if error and status != "unresolved":
            writer.add_scalar(tag, math.log2(error), round(scale * math.log2(n)))


def _names(labels: list[str]) -> list[str]:
    """A job of one series always uses the same tags, so that the jobs of a sweep share a chart."""
    names = [f"/{i:02}_{re.sub(r'[^A-Za-z0-9.-]+', '_', label)[:80]}" for i, label in enumerate(labels)]
    return [""] if len(names) == 1 else names


def _field(writer: SummaryWriter, picture: Picture) -> None:
    """Time runs to the right, and the components run upwards, as in the figure."""
    images = {"field/space_and_time": np.array(picture["values"], float).T}
    if "end" in picture:
        images["field/at_T"] = np.array(picture["end"], float)
    for tag, values in images.items():
        writer.add_image(tag, colours_of(picture).to_rgba(values[::-1], bytes=True)[..., :3], dataformats="HWC")


def _answers(writer: SummaryWriter, results: Results, scale: int) -> None:
    labels = list(dict.fromkeys(answer_name(results, each) for each in results["answers"]))
    names = dict(zip(labels, _names(labels), strict=True))
    for each in results["answers"]:
        for tag, value in (("value", each["value"]), ("low", each["low"]), ("high", each["high"])):
            step = round(scale * math.log2(each["n"]))
            writer.add_scalar(tag + names[answer_name(results, each)], math.nan if value is None else value, step)
        name = names[answer_name(results, each)]
        if "trace" in each:
            writer.add_scalar(f"plain_sum{name}", each["trace"]["plain"], step)
        for level in (level for level in each.get("levels", ()) if level["value"] is not None):
            writer.add_scalar(f"levels{name}", level["value"], round(scale * math.log2(level["n"])))
        for fan in each.get("fans", ()):
            edges = np.array(fan["edges"])
            ends = np.repeat((edges[1:] + edges[:-1]) / 2, fan["counts"])
            writer.add_histogram(f"end_state/{fan['component']}", ends, 0, bins=cast(str, edges))
        if history := each.get("history"):
            edges = np.array(history["edges"])
            states = np.repeat((edges[1:] + edges[:-1]) / 2, history["counts"])
            writer.add_histogram("stationary_state/0", states, 0, bins=cast(str, edges))
        if picture := each.get("field"):
            _field(writer, picture)


def write(folder: Path, results: Results, png: bytes) -> None:
    curves, scale = results["curves"], _scale(results)
    family = "log2_error" if scale == 1000 else f"log2_error_at_{scale}_log2_n"
    names = _names([shown(curve["label"]) for curve in curves])
    with SummaryWriter(str(folder)) as writer:
        for name, curve in zip(names, curves, strict=True):
            _draw(writer, family + name, curve, scale)
        writer.add_image(
            "error_against_n" if curves else "figure",
            np.uint8(255 * imread(io.BytesIO(png))[..., :3]),
            dataformats="HWC",
        )

        # add_hparams would open a second run beside this one. The experiment summary is left out too: TensorBoard
        # would take the first run's as the filter for all the others, and without one it reads them all.
        _, start, end = hparams(_hyperparameters(results), {})
        assert writer.file_writer is not None
        writer.file_writer.add_summary(start)
        for name, curve in zip(names, curves, strict=True):
            for tag, value in (("order", curve["order"]["value"]), ("last_error", curve["error"][-1])):
                writer.add_scalar(tag + name, math.nan if value is None else value, 0)
        _answers(writer, results, scale)
        writer.file_writer.add_summary(end)
    # TensorBoard gives a colour to each folder, so each of several curves gets one, and they share a chart.
    for name, curve in zip(names, curves, strict=True):
        if name:
            with SummaryWriter(str(folder / f"curves{name}")) as writer:
                _draw(writer, f"all_curves/{family}", curve, scale)
