"""task=expectation and task=sensitivity."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, one_of
from ito_noise._base.types import Group
from ito_noise.analysis.answers import expectations
from ito_noise.analysis.answers.means import Mean
from ito_noise.analysis.derivatives.sensitivity import Sensitivity
from ito_noise.analysis.samples import intervals
from ito_noise.app.jobs import fans
from ito_noise.app.jobs.series import Series
from ito_noise.app.jobs.tasks import Found, Panels, Simulation
from ito_noise.model.payoff import Payoff
from ito_noise.paths.mesh import Mesh
from ito_noise.storage.schema import Answer, Config


def end_state(*parts: Tensor) -> Tensor:
    return torch.stack(parts, -1) if len(parts) > 1 else parts[0]


def _varied(config: Config) -> tuple[Config, list[Tensor]]:
    """With a tensor for each key of wrt."""
    specs, tensors = {"problem": dict(config["problem"]), "payoff": dict(config["payoff"])}, list[Tensor]()
    numbers = [f"{group}.{key}" for group, spec in specs.items() for key, x in spec.items() if type(x) in (int, float)]
    for given in config["wrt"] or ():
        name = given.replace("integrand.", "problem.")
        if len(found := [each for each in numbers if name in (each, each.partition(".")[2])]) > 1:
            raise InputError(f"wrt={given} is ambiguous. Write {' or '.join(found)}.")
        if not found and (config["integrand"] or not numbers):
            raise InputError(f"wrt={given} is no number of the settings. State it, as in integrand.{given}=1.")
        short = [each.partition(".")[2] for each in numbers]
        group, _, key = (found[0] if found else one_of("key for wrt", given, short)).partition(".")
        if not isinstance(value := specs[group][key], Tensor):
            specs[group][key] = torch.tensor(value, dtype=torch.float64, device="cpu", requires_grad=True)
        tensors.append(specs[group][key])
    return {**config, "problem": specs["problem"], "payoff": specs["payoff"]}, tensors


def stored(series: Series, found: Mean, is_row: bool, is_biased: bool, values: int | None = None) -> list[Answer]:
    """Gives an answer for each of the means. They are so many `values` of the payoff for each derivative."""
    notes = [caution.text for caution in found.cautions] + [intervals.ON_A_MESH] * is_biased
    return [
        {
            **series.heading, "component": place % (values or len(found.means)) if is_row else None, "n": found.n,
            "paths": found.paths, "value": each.value, "low": each.low, "high": each.high,
            "method": found.method, "cost": found.cost, "notes": notes,
        }
        for place, each in enumerate(found.means)
    ]  # fmt: skip


class Means(Simulation):
    payoff: Payoff

    def __init__(self, panels: Panels, group: Group) -> None:
        (place, first), *others = panels
        config, wrt = _varied(first)
        with torch.set_grad_enabled(bool(wrt)):  # a user's factory may compute with them
            super().__init__([(place, config), *others], group)
            payoff = self._given_payoff() or end_state
        kind = partial(Sensitivity, wrt=tuple(wrt), order=config["order"]) if wrt else expectations.Expectation
        goal = expectations.goal(config["tolerance"], config["rtol"], config["budget"]), config["sampler"]

        def asked(series: Series, mesh: Mesh | None) -> expectations.Expectation:
            return kind(self.given, payoff, lambda _: series.noises, mesh, self.length, self.settings, *goal, True)

        chosen: Sequence[Mesh | None] = self._meshes() or [None]
        with torch.no_grad():
            self.asked = [(series, asked(series, mesh)) for series in self.series for mesh in chosen]
        self.drawn = self.asked[len(chosen) - 1][1]  # the first noise, on the finest mesh
        self.problem, self.payoff = self.asked[0][1].evaluator.scheme.problem, self.asked[0][1].evaluator.payoff

    @torch.no_grad()
    def run(self) -> Found:
        answers: list[Answer] = []
        for series, asked in self.asked:
            found, keys = asked.run(), self.config["wrt"] or ()
            values = len(found.means) // max(len(keys), 1)
            for place, answer in enumerate(stored(series, found, self.payoff.row, asked.biased, values)):
                answers.append(answer)
                if found.level_estimates:
                    answers[-1]["levels"] = [
                        {"n": x.n, "paths": x.paths, "value": float(x.values[place]), "half": float(x.halves[place])}
                        for x in found.level_estimates
                    ]
                if not place and asked is self.drawn:
                    if not fans.is_field(asked):
                        answers[-1]["fans"] = fans.of(asked, found.n)
                    elif picture := fans.picture(asked, found.n):
                        answers[-1]["field"] = picture
                if keys:
                    answers[-1]["wrt"] = keys[place // values]
        return Found(found.backend, answers=answers)
