"""Fills in the traits of an integrand or an equation."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ito_noise.model.checks import scan, stiffness
from ito_noise.model.equation import Equation
from ito_noise.model.methods import linearised
from ito_noise.model.path import jumps
from ito_noise.model.path.statistics import Average
from ito_noise.model.scheme import Scheme
from ito_noise.model.traits import resolution
from ito_noise.model.traits.record import Traits


def traits_of(scheme: Scheme) -> Traits:
    """Gives the traits of a scheme. It calls none of the user's functions."""
    problem = scheme.problem
    of_an_integrand = Traits(
        weak_order=1,
        steps_in_words="",
        takes_fitted_steps=False,
        solves_linear_drift=False,
        rounding_growth=1.0,
        draws_extremes="wall" in problem.events or any(each.sides for each in scheme.statistics),
        components=problem.state.size,
        outputs=scheme.outputs,
        drivers=len(problem.processes.drivers),
        needs_torch=problem.needs_torch,
        sequential=scheme.sequential,
        expected_candidates=0.0,
        rarest_jump=min((count for count in problem.expected_jumps if count > 0), default=math.inf),
        rarest_row=math.inf,
        relaxation_time=lambda: math.inf,
        starts_without_noise=lambda: False,
        special_times=partial(_special_times, scheme),
        resolution=partial(resolution.examine, scheme),
    )
    if not isinstance(problem, Equation):
        return of_an_integrand
    return replace(
        of_an_integrand,
        weak_order=_weak_order(scheme, problem),
        steps_in_words=problem.steps_in_words,
        takes_fitted_steps=problem.takes_fitted_steps,
        solves_linear_drift=_solves_linear_drift(problem),
        rounding_growth=_rounding_growth(problem),
        expected_candidates=sum(each.expected_candidates for each in problem.sources),
        rarest_row=_rarest_row(problem),
        relaxation_time=partial(_relaxation_time, problem),
        starts_without_noise=partial(_starts_without_noise, scheme, problem),
    )


def _weak_order(scheme: Scheme, equation: Equation) -> float:
    """Gives the least order among the steps. Walls, jumps, kinks, poles and statistics of the path leave order 1."""
    declared = min(method.weak_order for method in equation.methods)
    is_smooth = all(function.traced.is_smooth_everywhere for function in equation.functions)
    if equation.events or resolution.reads_whole_path(scheme) or not is_smooth:
        return min(declared, 1)
    return declared


def _solves_linear_drift(equation: Equation) -> bool:
    if equation.needs_torch:  # What is left of the drift takes plain steps, which show it if they are unstable.
        return True
    if equation.structure is None or not equation.is_fitted or len(equation.structure.forms) > linearised.MOST_COUPLED:
        return False
    return all(form.linear for form in equation.structure.forms)


def _rarest_row(equation: Equation) -> float:
    if not (equation.arguments and equation.arguments.draw):
        return math.inf
    rows = cast(Tensor, equation.arguments.value).detach()
    return int(rows.unique(dim=0, return_counts=True)[1].min()) / len(rows)


def _rounding_growth(equation: Equation) -> float:
    """Each component of a stiff drift is off by a last bit of its large terms. A slow mode sums those errors to T."""
    return max((equation.methods[0].solved_rate or 0) * equation.T / math.sqrt(equation.state.size), 1)


def _relaxation_time(equation: Equation) -> float:
    rate = stiffness.rate(equation.coefficients.drift, 0.0, equation.sample)
    return 1 / rate if rate else math.inf


def _starts_without_noise(scheme: Scheme, equation: Equation) -> bool:
    is_random = equation.sources or equation.start.draw or (equation.arguments and equation.arguments.draw)
    return scheme.noises.exact and not is_random and not equation.noisy_components.any()


def _special_times(scheme: Scheme, T: float) -> list[float]:
    scanned = [function for function in scheme.functions if function.role not in jumps.ROLES]
    features = [time for function in scanned for time in scan.features(function, T)]
    if torch.is_grad_enabled():
        features += [
            time for function in scanned if function.traced.has_parameters for time in scan.switches(function, T)
        ]
    beginnings = [each.since for each in scheme.statistics if isinstance(each, Average) and each.since]
    return features + beginnings + scheme.dates(T)
