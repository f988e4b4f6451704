"""The tasks. Making one checks its settings and imports the user's code; `run` does the work."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple, Protocol, cast

import torch

from ito_noise._base.checks import InputError
from ito_noise._base.types import Group
from ito_noise.analysis.curves import bounds, planner, resolving
from ito_noise.analysis.curves.planner import Plan, Point
from ito_noise.analysis.curves.reading import ErrorCurve
from ito_noise.analysis.curves.study import Reuse, Study, measure
from ito_noise.analysis.samples import intervals
from ito_noise.app.config import contracts, targets
from ito_noise.app.config.settings import noise_sets
from ito_noise.app.jobs.series import Series
from ito_noise.model.checks import probe
from ito_noise.model.payoff import Payoff
from ito_noise.model.posing import interval, starts
from ito_noise.model.scheme import Problem, Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh, meshes
from ito_noise.storage.schema import Answer, Choice, Config, Curve

Panels = Sequence[tuple[int, Config]]  # with their places; they differ only in their noises and labels


class Found(NamedTuple):
    backend: str
    curves: Sequence[Curve] = ()
    answers: Sequence[Answer] = ()


class Task(Protocol):
    def behaviour(self) -> object:
        """What the task reads beside its settings."""

    def run(self) -> Found: ...


def device_of(config: Config) -> str:
    if config["device"] in ("auto", "cuda") and torch.cuda.is_available():
        return f"cuda:{os.environ.get('LOCAL_RANK', 0)}"  # under torchrun, a GPU for each rank
    return "cpu" if config["device"] == "auto" else config["device"]


def stored_curve(series: Series, curve: ErrorCurve, bound: bounds.Bound | None = None) -> Curve:
    return cast(Curve, {**series.heading, **asdict(curve), "bound": bound and asdict(bound), "choice": None})


def planned_curves(series: Series, plan: Plan, points: Mapping[str, Sequence[Point]], rounded: str) -> list[Curve]:
    """Gives a curve for each format, of the points that the search has tried."""
    curves: list[Curve] = []
    for name, choice in plan.items():
        n, errors = [each.n for each in points[name]], [each.error for each in points[name]]
        notes = [*choice.notes, *([rounded] if name == "exact" and len(plan) > 1 else [])]
        curve = ErrorCurve(n, [e.value for e in errors], [e.low for e in errors], [e.high for e in errors],
                           intervals.UNKNOWN, ["searched"] * len(n), notes=notes)  # fmt: skip
        chosen = cast(Choice, {**asdict(choice), "best": choice is plan.best})
        curves.append({**stored_curve(series, curve), "label": name, "choice": chosen})
    return curves


class Simulation:
    problem: Problem
    payoff: Payoff | None

    def __init__(self, panels: Panels, group: Group) -> None:
        self.config = config = panels[0][1]
        end = config["T"] if config["times"] is None else None
        self.given, self.elapsed = interval.posed(targets.build(config["problem"]), end, config["times"])
        self.length = self.elapsed.mesh(1 if config["times"] is None else None).T
        if config["rtol"] or config["tolerance"] or config["sampler"] == "sobol":
            self.given = starts.for_any_paths(self.given)
        paths, dtype = starts.rows_of(self.given) or config["paths"], getattr(torch, config["dtype"])
        settings = Settings.from_keywords(paths, 0, config["seed"], dtype, device_of(config), config["backend"], group)
        self.settings = replace(settings, paths=interval.own_paths(self.given, settings.paths))
        self.series = [
            Series.of(i, each, specs, self.settings.paths, self.length)
            for i, each in panels
            for specs in noise_sets(each)
        ]

    def _meshes(self) -> list[Mesh]:
        config = self.config
        if config["times"] is None:
            return meshes(config["n"], self.length, None, config["grading"]) if config["n"] else []
        return meshes(None, None, self.elapsed.times, config["grading"])

    def _given_payoff(self) -> object:
        wanted = self.config["task"] != "strong" and "_target_" in self.config["payoff"]
        spec = self.config["payoff"]
        counts_dates = "dates" in spec and str(spec.get("_target_")).startswith(contracts.__name__)
        start = {"t0": interval.clock_of(self.given).start} if counts_dates else {}
        return targets.build({**spec, **start}) if wanted else None

    def _study(self, chosen: Sequence[Mesh], refine: int) -> Study:
        study = Study.from_arguments(
            self.given, chosen, self.settings, refine=refine, r=self.config["r"], payoff=self._given_payoff()
        )
        self.problem, self.payoff = study.problem, study.payoff
        return study

    def behaviour(self) -> object:
        functions = [self.problem.exact, self.payoff]
        for each in self.series:
            functions += Scheme(self.problem, each.noises, self.payoff.statistics if self.payoff else ()).functions
        return self.problem.constants, [probe.imprint(each.all, each.sample) for each in functions if each]


class Errors(Simulation):
    def __init__(self, panels: Panels, group: Group, reuse: Reuse | None) -> None:
        super().__init__(panels, group)
        study = self._study(self._meshes(), resolving.REFINE if self.config["rtol"] else self.config["refine"])
        # A reference that was kept has no statistics of the path.
        self.study = replace(study, reuse=None if study.payoff and study.payoff.statistics else reuse)

    def run(self) -> Found:
        curves, noises, rtol = [], [each.noises for each in self.series], self.config["rtol"]
        results = (
            resolving.measure(self.study, noises, rtol, self.config["budget"]) if rtol else measure(self.study, noises)
        )
        for each, result in zip(self.series, results, strict=True):
            covered = self.payoff is None and self.problem.limit == torch.inf  # Theorem 1 is about integrals
            bound = bounds.fitted(result.curve, each.noises, round(result.exact.order.value, 2)) if covered else None
            curves.append(stored_curve(each, result.curve, bound))
        return Found(results[0].backend, curves)


class Planning(Simulation):
    def __init__(self, panels: Panels, group: Group) -> None:
        super().__init__(panels, group)
        config = self.config
        if len(self.series) > 1 or config["times"] is not None:
            raise InputError("task=plan takes one noise level and chooses the mesh itself. Sweep delta with -m.")
        study = self._study(meshes(1, self.length, None, config["grading"]), planner.REFINE)
        options = planner.candidates(self.series[0].noises, config["formats"], config["stored"], config["rounding"])
        self.search = planner.Search(study, options, config["tolerance"], config["budget"])

    def run(self) -> Found:
        plan, rounded = self.search.run(), planner.what_is_rounded(self.config["stored"], self.problem.has_drift)
        return Found(self.search.backend, planned_curves(self.series[0], plan, self.search.points, rounded))
