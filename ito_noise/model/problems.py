"""The door for both kinds of problem."""

import torch
from torch import Tensor

from ito_noise._base.checks import Default, InputError
from ito_noise._base.types import Device
from ito_noise.model import equation, integrand
from ito_noise.model.methods.choice import Needs
from ito_noise.model.payoff import Payoff
from ito_noise.model.posing import starts
from ito_noise.model.scheme import Problem
from ito_noise.paths.philox import Paths
from ito_noise.sde import SDE

PATHS = Default(2048)
REFINE = 1000


def defaults(
    f: object, paths: int, dtype: torch.dtype | None, device: Device
) -> tuple[int, torch.dtype | None, Device]:
    """Where they were not given, a tensor y0 sets the paths, the dtype and the device."""
    if isinstance(f, SDE):
        paths = (starts.rows_of(f) or paths) if paths is PATHS else paths
        if isinstance(f.y0, Tensor) and f.y0.ndim:
            dtype = f.y0.dtype if dtype is None and f.y0.dtype == torch.float64 else dtype
            device = f.y0.device if device is None and f.y0.is_cuda else device
    return paths, dtype, device


def build(f: object, T: float, paths: Paths, ours: bool = False) -> Problem:
    """Checks either kind. If the choice of the step is `ours`, `fitted` makes it once the payoff is known."""
    return (
        equation.from_sde(f, T, paths, ours)
        if isinstance(f, SDE)
        else integrand.from_function(f, T, paths.dtype, paths.device)
    )


def fitted(problem: Problem, payoff: Payoff, order: int, paired: bool) -> Problem:
    """Gives the problem with the steps that suit the limit of a payoff's mean, or of its derivative of that order."""
    if not isinstance(problem, equation.Equation):
        return problem
    within_steps = [each for each in payoff.statistics if each.dates is None]
    needs = Needs(
        law_only=order == 0 and not paired,  # a difference quotient compares the paths of nearby equations too
        between_nodes=bool(within_steps),
        smoothing=order > 0 or payoff.traced.may_jump or bool(problem.events) or any(x.sides for x in within_steps),
    )
    return problem.fitted(needs)


def require_alike(name: str, other: Problem, problem: Problem) -> None:
    """Raises an error unless two problems can follow the same paths, and their states can be compared."""

    def described(each: Problem) -> dict[str, object]:
        return {
            "kind": "an SDE" if each.has_drift else "an integrand",
            "shape of the state": (each.state.form, each.state.shape),
            "t0": each.state.clock.start,
            "drivers": len(each.processes.drivers) if each.has_drift else each.processes.drivers,
            "number of rows": each.rows,
        }

    for (what, own), wanted in zip(described(other).items(), described(problem).values(), strict=True):
        if own != wanted:
            raise InputError(f"{name} must run on the same paths, but differs in its {what}: {own} and not {wanted}.")
