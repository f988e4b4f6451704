"""From a checked config to the contents of results.json."""

import importlib.metadata
import json
import math
import platform
import time
from collections.abc import Iterable, Mapping

import torch

import ito_noise
from ito_noise._base.checks import InputError
from ito_noise._base.types import Group
from ito_noise.app.config.settings import noise_sets
from ito_noise.app.jobs import answer_tasks, claims, data_task, long_run_tasks, tasks
from ito_noise.app.jobs.reference_cache import References
from ito_noise.storage.schema import FORMAT_VERSION, Config, Results

# Jobs that agree in the first keys have the same reference; panels that agree in all are measured together.
REFERENCE_KEYS = ("problem", "n", "paths", "T", "grading", "times", "seed", "refine", "dtype", "device", "backend")
_TASK_KEYS = (
    *REFERENCE_KEYS,
    "task",
    "payoff",
    "r",
    "rtol",
    "tolerance",
    "sampler",
    "budget",
    "file",
    "x",
    "w",
    "time",
    "decimal",
    "missing",
    "sheet",
    "wrt",
    "order",
)


def _key(config: Mapping[str, object], names: Iterable[str]) -> str:
    return json.dumps([config[name] for name in names])


def _task(panels: tasks.Panels, group: Group, references: References | None) -> tasks.Task:
    config = panels[0][1]
    if config["task"] == "data":
        return data_task.Data(panels)
    if config["T"] == math.inf:
        return long_run_tasks.LongRuns(panels, group)
    if config["task"] == "plan":
        return tasks.Planning(panels, group)
    if config["task"] in ("expectation", "sensitivity"):
        return answer_tasks.Means(panels, group)
    return tasks.Errors(panels, group, references.of(_key(config, REFERENCE_KEYS)) if references else None)


class Computation:
    """Making one checks every setting and imports the user's code; `run` does the work."""

    def __init__(self, config: Config, group: Group = None, references: References | None = None) -> None:
        self.config, panels = config, config["panels"] or [config]
        together: dict[str, list[tuple[int, Config]]] = {}
        for place, panel in enumerate(panels):
            together.setdefault(_key(panel, _TASK_KEYS), []).append((place, panel))
        self.tasks = [_task(each, group, references) for each in together.values()]
        self.claims = claims.checked(config["claims"], [len(noise_sets(each)) for each in panels])
        if self.claims and any(each["task"] not in ("strong", "weak", "plan") for each in panels):
            raise InputError("claims are about error curves, so they need task=strong or task=weak.")

    def behaviour(self, own_code: bool) -> list[object]:
        """What can change while the settings do not: the user's functions, and data files."""
        return [task.behaviour() for task in self.tasks if own_code or isinstance(task, data_task.Data)]

    def run(self, name: str = "", fingerprint: str = "") -> Results:
        began = time.perf_counter()
        found = [task.run() for task in self.tasks]
        curves = sorted((curve for each in found for curve in each.curves), key=lambda curve: curve["panel"])
        libraries = {
            name: importlib.metadata.version(name) for name in ("torch", "numba", "numpy", "scipy", "hydra-core")
        }
        return {
            "format_version": FORMAT_VERSION,
            "config": self.config,
            "versions": {"ito_noise": ito_noise.__version__, "python": platform.python_version(), **libraries},
            "device": tasks.device_of(self.config),
            "threads": torch.get_num_threads(),
            "backend": "+".join(sorted({each.backend for each in found})),
            "seconds": time.perf_counter() - began,
            "curves": curves,
            "answers": [answer for each in found for answer in each.answers],
            "claims": claims.judged(self.claims, curves),
            "name": name,
            "fingerprint": fingerprint,
        }
