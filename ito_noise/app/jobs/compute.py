"""From a checked config to the contents of results.json."""

import importlib.metadata
import json
import os
import platform
import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import NamedTuple, cast

import torch

import ito_noise
from ito_noise import noise
from ito_noise._checks import InputError
from ito_noise._types import Group
from ito_noise.analysis import bounds, planner
from ito_noise.analysis.curves import ErrorCurve
from ito_noise.analysis.intervals import UNKNOWN
from ito_noise.analysis.study import Study, measure
from ito_noise.app.config import targets
from ito_noise.app.config.settings import noise_pairs
from ito_noise.app.jobs import claims
from ito_noise.app.jobs.reference_cache import References
from ito_noise.model import probe
from ito_noise.model.noises import Noises
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import meshes
from ito_noise.storage.schema import FORMAT_VERSION, Choice, Config, Curve, Heading, Results, Spec

# Jobs that agree in the first keys have the same reference; panels that agree in all are measured together.
REFERENCE_KEYS = ("problem", "n", "paths", "T", "grading", "times", "seed", "refine", "dtype", "device", "backend")
_STUDY_KEYS = (*REFERENCE_KEYS, "task", "payoff", "r")


class _Wanted(NamedTuple):
    """One curve."""

    panel: int
    config: Config
    x: Spec
    w: Spec
    noises: Noises


def device_of(config: Config) -> str:
    if config["device"] in ("auto", "cuda") and torch.cuda.is_available():
        return f"cuda:{os.environ.get('LOCAL_RANK', 0)}"  # under torchrun, a GPU for each rank
    return "cpu" if config["device"] == "auto" else config["device"]


def _study(config: Config, group: Group) -> Study:
    dtype, planning = getattr(torch, config["dtype"]), config["task"] == "plan"
    settings = Settings.checked(config["paths"], 0, config["seed"], dtype, device_of(config), config["backend"], group)
    if config["times"] is None:
        chosen = meshes(1 if planning else config["n"], config["T"], None, config["grading"])
    else:
        chosen = meshes(None, None, config["times"], config["grading"])
    payoff = targets.build(config["payoff"]) if config["task"] != "strong" and "_target_" in config["payoff"] else None
    refine = planner.REFINE if planning else config["refine"]
    return Study.checked(
        targets.build(config["problem"]), chosen, settings, refine=refine, r=config["r"], payoff=payoff
    )


def _noises(config: Config, x: Spec, w: Spec, study: Study) -> Noises:
    rounding = None if config["noise_sum"] is None else noise.Rounding(config["noise_sum"], mode=config["rounding"])
    summed = noise.Kahan(rounding) if rounding and config["kahan"] else rounding
    return Noises.checked(
        targets.build_noise(x), targets.build_noise(w), summed, T=config["T"], paths=study.settings.paths
    )


def _described(spec: Spec) -> str:
    name = str(spec["name"])
    if "delta" in spec:
        decay = f"·n^−{spec['decay']:g}" if spec.get("decay") else ""
        name = f"{name} {spec['delta']:g}{decay}" if spec["delta"] else "exact"
    name = " + ".join([name, *(str(part["name"]) for part in spec.get("plus") or ())])
    return f"{name} on increments" if spec.get("increments") and name != "exact" else name


def _label(wanted: _Wanted) -> str:
    config, on_x, on_w = wanted.config, _described(wanted.x), _described(wanted.w)
    summed = f", {'Kahan ' * config['kahan']}sum in {config['noise_sum']}" if config["noise_sum"] else ""
    return config["label"] or (on_x if on_x == on_w else f"X {on_x}, W {on_w}") + summed


def _heading(wanted: _Wanted) -> Heading:
    config, x, w = wanted.config, wanted.x, wanted.w
    return {
        "panel": wanted.panel, "title": config["title"], "label": _label(wanted), "task": config["task"],
        "problem": config["problem"]["name"], "noise_x": x["name"], "delta_x": x.get("delta", 0.0),
        "noise_w": w["name"], "delta_w": w.get("delta", 0.0),
    }  # fmt: skip


def _curve(wanted: _Wanted, curve: ErrorCurve, bound: bounds.Bound | None = None) -> Curve:
    return cast(Curve, {**_heading(wanted), **asdict(curve), "bound": bound and asdict(bound), "choice": None})


def _key(config: Mapping[str, object], names: Iterable[str]) -> str:
    return json.dumps([config[name] for name in names])


class Computation:
    """Making one checks every setting and imports the user's code; `run` does the work."""

    def __init__(self, config: Config, group: Group = None, references: References | None = None) -> None:
        self.config = config
        self.studies: dict[str, tuple[Study, list[_Wanted]]] = {}
        for place, panel in enumerate(config["panels"] or [config]):
            key = _key(panel, _STUDY_KEYS)
            if key not in self.studies:
                reuse = references.of(_key(panel, REFERENCE_KEYS)) if references else None
                self.studies[key] = replace(_study(panel, group), reuse=reuse), []
            study, wanted = self.studies[key]
            wanted += [_Wanted(place, panel, x, w, _noises(panel, x, w, study)) for x, w in noise_pairs(panel)]
        self.claims = claims.checked(
            config["claims"], [len(noise_pairs(each)) for each in config["panels"] or [config]]
        )
        self.search = self._search(study, wanted) if config["task"] == "plan" else None

    def behaviour(self) -> list[object]:
        found: list[object] = []
        for study, wanted in self.studies.values():
            problem = study.problem
            functions = [*problem.functions, problem.exact, study.payoff and study.payoff.function]
            functions += [function for each in wanted for function in each.noises.functions]
            found += [problem.constants, *(probe.imprint(each.all, each.sample) for each in functions if each)]
        return found

    def _search(self, study: Study, wanted: list[_Wanted]) -> planner.Search:
        config = self.config
        if len(wanted) > 1 or config["times"] is not None:
            raise InputError("task=plan takes one noise level and chooses the mesh itself. Sweep delta with -m.")
        options = planner.candidates(wanted[0].noises, config["formats"], config["stored"], config["rounding"])
        return planner.Search(replace(study, reuse=None), options, config["tolerance"], config["budget"])

    def _planned(self, search: planner.Search) -> tuple[list[Curve], set[str]]:
        plan = search.run()
        curves: list[Curve] = []
        ((_, (wanted,)),) = self.studies.values()
        for name, choice in plan.items():
            n, errors = [point.n for point in search.points[name]], [point.error for point in search.points[name]]
            curve = ErrorCurve(n, [e.value for e in errors], [e.low for e in errors], [e.high for e in errors],
                               UNKNOWN, ["searched"] * len(n), notes=list(choice.notes))  # fmt: skip
            chosen = cast(Choice, {**asdict(choice), "best": choice is plan.best})
            curves.append({**_curve(wanted, curve), "label": name, "choice": chosen})
        return curves, {search.backend}

    def _measured(self) -> tuple[list[Curve], set[str]]:
        curves, backends = [], set()
        for study, wanted in self.studies.values():
            for each, result in zip(wanted, measure(study, [each.noises for each in wanted]), strict=True):
                rho = round(result.exact.order.value, 2)
                bound = bounds.fitted(result.curve, each.noises, rho) if study.payoff is None else None
                curves.append(_curve(each, result.curve, bound))
                backends.add(result.backend)
        return sorted(curves, key=lambda curve: curve["panel"]), backends

    def run(self, name: str = "", fingerprint: str = "") -> Results:
        began = time.perf_counter()
        curves, backends = self._planned(self.search) if self.search else self._measured()
        libraries = {
            name: importlib.metadata.version(name) for name in ("torch", "numba", "numpy", "scipy", "hydra-core")
        }
        return {
            "format_version": FORMAT_VERSION,
            "config": self.config,
            "versions": {"ito_noise": ito_noise.__version__, "python": platform.python_version(), **libraries},
            "device": device_of(self.config),
            "threads": torch.get_num_threads(),
            "backend": "+".join(sorted(backends)),
            "seconds": time.perf_counter() - began,
            "curves": curves,
            "claims": claims.judged(self.claims, curves),
            "name": name,
            "fingerprint": fingerprint,
        }
