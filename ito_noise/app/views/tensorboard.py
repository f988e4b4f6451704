"""TensorBoard events for one run: the curves, the figure and the hyperparameters, all in the run's own folder."""

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from ito_noise.storage.files import Results, rows


def _scale(results: Results) -> int:
    """Steps are whole numbers, so they count thousandths of log2 n, or finer parts where two n would meet."""
    n, scale = {n for curve in results["curves"] for n in curve["n"]}, 1000
    while len({round(scale * math.log2(each)) for each in n}) < len(n):
        scale *= 10
    return scale


def _hyperparameters(results: Results) -> dict[str, Any]:
    """The settings in the table's columns; one that differs between the curves is listed as text."""
    values: dict[str, dict[Any, None]] = {}
    for row in rows(results):
        for key, value in row.items():
            if key not in (
                "error",
                "low",
                "high",
                "status",
                "label",
                "panel",
                "run",
                "floor",
                "best_n",
            ) and not key.startswith("order"):
                values.setdefault(key, {})[value] = None
    settings = {"n_max": max(values.pop("n")), "backend": results["backend"]}
    for key, seen in values.items():
        only = next(iter(seen))
        settings[key] = only if len(seen) == 1 and only is not None else ", ".join(map(str, seen))
    return settings


def write(folder: Path, results: Results, png: bytes) -> None:
    curves, scale = results["curves"], _scale(results)
    family = "log2_error" if scale == 1000 else f"log2_error_at_{scale}_log2_n"
    # A run of one curve always uses the same tag, so that the runs of a sweep share a chart.
    tags = (
        [family]
        if len(curves) == 1
        else [
            f"{family}/{place:02}_{re.sub(r'[^A-Za-z0-9.-]+', '_', curve['label'])}"
            for place, curve in enumerate(curves)
        ]
    )
    with SummaryWriter(str(folder)) as writer:
        for tag, curve in zip(tags, curves, strict=True):
            for n, error, status in zip(curve["n"], curve["error"], curve["status"], strict=True):
                if error and status != "unresolved":
                    writer.add_scalar(tag, math.log2(error), round(scale * math.log2(n)))
        if len(curves) > 1:
            writer.add_custom_scalars({"error": {f"log2 error against {scale} log2 n": ["Multiline", [f"^{family}/"]]}})
        writer.add_image("error_against_n", np.uint8(255 * imread(io.BytesIO(png))[..., :3]), dataformats="HWC")

        # add_hparams would open a second run beside this one. The experiment summary is left out too: TensorBoard
        # would take the first run's as the filter for all the others, and without one it reads them all.
        _, start, end = hparams(_hyperparameters(results), {})
        assert writer.file_writer is not None
        writer.file_writer.add_summary(start)
        for place, curve in enumerate(curves):
            for name, value in (("order", curve["order"]["value"]), ("last_error", curve["error"][-1])):
                tag = name if len(curves) == 1 else f"{name}/{tags[place].partition('/')[2]}"
                writer.add_scalar(tag, math.nan if value is None else value, 0)
        writer.file_writer.add_summary(end)
