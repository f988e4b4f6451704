"""From a checked config to the contents of results.json."""

import importlib.metadata
import json
import platform
import time
from dataclasses import asdict
from typing import Any

import torch

import ito_noise
from ito_noise.analysis.study import Result, Study, measure
from ito_noise.app import objects
from ito_noise.app.config import Config, noise_pairs
from ito_noise.app.results import FORMAT_VERSION, Results
from ito_noise.backends.engine import Settings
from ito_noise.backends.scheme import Noises

# Panels that agree in these share one pass over the paths.
_STUDY_KEYS = (
    "problem",
    "task",
    "payoff",
    "n",
    "paths",
    "T",
    "grading",
    "seed",
    "refine",
    "r",
    "dtype",
    "device",
    "backend",
)


def _settings(config: Config) -> Settings:
    device = config["device"]
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    return Settings.checked(
        config["paths"], 0, config["seed"], getattr(torch, config["dtype"]), device, config["backend"]
    )


def _study(config: Config) -> Study:
    payoff = objects.build(config["payoff"]) if config["task"] == "weak" else None
    return Study.checked(
        objects.build(config["problem"]),
        config["n"],
        _settings(config),
        T=config["T"],
        grading=config["grading"],
        refine=config["refine"],
        r=config["r"],
        payoff=payoff,
    )


def _noise(spec: Config) -> Any:
    return objects.build(spec) if "_target_" in spec else None


def _described(spec: Config) -> str:
    if "delta" not in spec:
        return str(spec["name"])
    decay = f"·n^−{spec['decay']:g}" if spec.get("decay") else ""
    return f"{spec['name']} {spec['delta']:g}{decay}" if spec["delta"] else "exact"


def _label(x: Config, w: Config) -> str:
    on_x, on_w = _described(x), _described(w)
    return on_x if on_x == on_w else f"X {on_x}, W {on_w}"


def _curve(panel: int, config: Config, x: Config, w: Config, result: Result) -> dict[str, Any]:
    return {
        "panel": panel, "title": config["title"], "label": _label(x, w), "task": config["task"],
        "problem": config["problem"]["name"], "noise_x": x["name"], "delta_x": x.get("delta", 0.0),
        "noise_w": w["name"], "delta_w": w.get("delta", 0.0), **asdict(result.curve),
    }  # fmt: skip


class Computation:
    """Making one checks every setting and imports the user's code; `run` does the work."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.studies: dict[str, tuple[Study, list[tuple[int, Config, Config, Config]], list[Noises]]] = {}
        for place, panel in enumerate(config["panels"] or [config]):
            key = json.dumps([panel[name] for name in _STUDY_KEYS])
            if key not in self.studies:
                self.studies[key] = _study(panel), [], []
            study, wanted, noises = self.studies[key]
            for x, w in noise_pairs(panel):
                wanted.append((place, panel, x, w))
                noises.append(Noises.checked(_noise(x), _noise(w), T=panel["T"], paths=study.settings.paths))

    def run(self) -> Results:
        began, curves, backends = time.perf_counter(), [], set()
        for study, wanted, noises in self.studies.values():
            for where, result in zip(wanted, measure(study, noises), strict=True):
                curves.append(_curve(*where, result))
                backends.add(result.backend)
        libraries = {
            name: importlib.metadata.version(name) for name in ("torch", "numba", "numpy", "scipy", "hydra-core")
        }
        return {
            "format_version": FORMAT_VERSION,
            "config": self.config,
            "versions": {"ito_noise": ito_noise.__version__, "python": platform.python_version(), **libraries},
            "device": str(_settings(self.config).paths.device),
            "backend": "+".join(sorted(backends)),
            "seconds": time.perf_counter() - began,
            "curves": sorted(curves, key=lambda curve: curve["panel"]),
        }
