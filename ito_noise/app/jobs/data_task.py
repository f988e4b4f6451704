"""task=data: the integral of a record in a file."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from ito_noise._base.checks import InputError
from ito_noise.analysis.records import record
from ito_noise.app.jobs.tasks import Found, Panels, device_of
from ito_noise.model.settings import checked_device
from ito_noise.storage.schema import Answer, Trace

if TYPE_CHECKING:
    import pandas

_DRAWN = 400  # points of the running integral


def _trace(x: np.ndarray, w: np.ndarray, times: "pandas.Index", found: record.Measurement) -> Trace:
    """What the figure shows. The correction and the band grow along the record as their causes do."""
    a, b = np.diff(x), np.diff(w)
    rows = np.unique(np.linspace(0, len(b), _DRAWN).astype(int))
    plain, moved, doubt = (np.append(0, np.cumsum(each))[rows] for each in (x[:-1] * b, abs(a * b), (a * b) ** 2))
    value, low, high = float(found), float(found.low), float(found.high)
    running = plain + (value - plain[-1]) * moved / (moved[-1] or 1)
    share = np.sqrt(doubt / doubt[-1]) if doubt[-1] else np.ones(len(rows))
    strides = np.unique(np.geomspace(1, max(len(b) // 20, 1), 24).astype(int))
    sums = [float(x[:-1:k] @ np.diff(np.append(w[:-1:k], w[-1]))) for k in strides]
    with np.errstate(invalid="ignore"):  # an interval may be infinite
        band = [(running + (end - value) * share).tolist() for end in (low, high)]
    trace: Trace = {
        "plain": float(found.plain), "noise_x": float(found.noise_x),
        "noise_w": float(found.noise_w), "corrected": bool(found.corrected),
        "faster": float(found.faster), "rows": rows.tolist(), "running": running.tolist(), "low": band[0],
        "high": band[1], "strides": strides.tolist(), "sums": sums,
    }  # fmt: skip
    if times.name is not None:
        drawn, clock = times.to_numpy()[rows], times.dtype.kind == "m"
        numbers = drawn / np.timedelta64(1, "h") if clock else drawn
        trace["times"] = (np.datetime_as_string(drawn, "ms") if times.dtype.kind == "M" else numbers).tolist()
        trace["time_name"] = f"{times.name}{', in hours' * clock}"
    return trace


class Data:
    def __init__(self, panels: Panels) -> None:
        from ito_noise.storage.reading import containers, tables  # pandas is loaded only for this task

        self.panels, config = panels, panels[0][1]
        if not (config["file"] and config["x"] and config["w"]):
            raise InputError("task=data needs a file and two of its columns, as in: file=trades.csv x=holding w=price.")
        self.path, self.device = Path(config["file"]).expanduser(), checked_device(device_of(config))
        self.digest = hashlib.sha256(data := containers.content(self.path)).hexdigest()
        self.record = tables.read(
            self.path,
            data,
            config["x"],
            config["w"],
            config["time"],
            config["decimal"],
            config["missing"],
            config["sheet"],
        )

    def behaviour(self) -> object:
        return self.digest

    def run(self) -> Found:
        (x, w), notes = (each.to_numpy(copy=True) for each in self.record[:2]), self.record.notes
        found, _ = record.measured(*(torch.from_numpy(each).to(self.device) for each in (x, w)))
        answers: list[Answer] = [
            {
                "panel": place, "title": config["title"],
                "label": config["label"] or f"∫ {config['x']} d {config['w']}",
                "task": "data", "problem": self.path.name, "noise_x": "measured", "delta_x": float(found.noise_x),
                "noise_w": "measured", "delta_w": float(found.noise_w), "noise_drift": "exact", "delta_drift": 0.0,
                "component": None, "n": len(w) - 1, "paths": 1, "value": float(found), "low": float(found.low),
                "high": float(found.high), "method": "corrected sum" if found.corrected else "plain sum",
                "cost": len(w) - 1, "notes": found.notes + notes, "trace": _trace(x, w, self.record.w.index, found),
            }
            for place, config in self.panels
        ]  # fmt: skip
        return Found("torch", answers=answers)
