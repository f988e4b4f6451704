"""Counts the paths that blew up or left their domain, and finds out when the first one did, and why."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.checks import Caution, not_finite
from ito_noise.analysis.samples import sampling
from ito_noise.backends.engine import engine
from ito_noise.model.equation import Equation
from ito_noise.model.path.statistics import Lifetime
from ito_noise.model.scheme import Problem, Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths import sobol
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_UNSTABLE = (
    "The state grew without bound. Either the steps are too long for a drift that is stiff or grows fast, and more "
    "steps will help, or the true solution explodes."
)


def _outgrown(dtype: torch.dtype) -> str:
    remedy = "Use dtype=torch.float64 or a shorter T" if dtype == torch.float32 else "Use a shorter T"
    return (
        f"The steps follow the equation there, so the true solution may outgrow the range of its dtype. {remedy}, or "
        "solve for the logarithm of the state."
    )


def broken(problem: Problem, ends: Tensor, mesh: Mesh) -> int:
    """Counts the end states, (d, paths), that are not finite, or that are huge because the steps are unstable."""
    ends = ends.detach()
    largest_size = torch.stack(torch.aminmax(ends)).abs().sum() * len(ends)  # a bound that takes one pass
    if largest_size < problem.limit:
        return 0
    sizes = ends.abs().sum(0)
    huge = sizes.isfinite() & (sizes > problem.limit)
    count = int((~sizes.isfinite()).sum())
    if isinstance(problem, Equation) and huge.any():
        count += int(problem.blown_up(ends[:, huge].T, mesh.longest_step).sum())
    return count


def _first_to_break(scheme: Scheme, mesh: Mesh, settings: Settings) -> tuple[float, int]:
    """Finds the earliest time from which a step leaves the limit, and the path on which it does."""
    paths, watched = settings.paths, replace(scheme, statistics=(Lifetime(float(scheme.problem.limit)),))
    ready, found = engine(watched, mesh, settings, paths.count * mesh.n), []
    for batch in paths.batches(sampling.batch_size(paths)):
        time, row = ready.run(batch).outputs[-1].min(0)
        found.append((float(time), batch.first + int(row)))
    return min(found)


def _step_from(time: float, path: int, scheme: Scheme, mesh: Mesh, settings: Settings) -> Tensor:
    """Gives that path's state at the node at that time and at the next node, as (2, d)."""
    row = (path - settings.paths.first) % sobol.UNIT if settings.paths.sobol else 0
    paths: Paths = replace(settings.paths, first=path - row, count=sobol.UNIT if settings.paths.sobol else 1)
    node = min(int(mesh.nearest(torch.tensor([time], dtype=torch.float64, device="cpu"))), mesh.n - 1)
    nodes = torch.tensor(sorted({node, node + 1, mesh.n}), device="cpu")
    ready = engine(replace(scheme, statistics=()), mesh, settings, paths.count * mesh.n, "chosen")
    return ready.run(paths, nodes=nodes).outputs[:, row, :2].T.to(paths.dtype)


def _cause(equation: Equation, time: float, before: Tensor, after: Tensor, mesh: Mesh) -> str:
    """Explains a step from the state `before` to the state `after`, which is not finite or is beyond the limit."""
    if not after.isfinite().all():
        where = ", ".join(f"{x:.4g}" for x in before[:4].tolist())
        if len(before) > 4:
            where += ", ..."
        for function in (equation.coefficients.drift, equation.coefficients.diffusion):
            value = function(before.new_full((1, 1), time), before[None])
            if value.isnan().any():
                return (
                    f"The {function.role} is not a number at the state {where}. Clip what goes under a root or "
                    "logarithm, as in v.relu().sqrt()."
                )
            if value.isinf().any():
                return f"The {function.role} is infinite at the state {where}. Look for a pole or an explosion."
        if equation.sources:
            return "The drift and the diffusion were still finite, so look at the change of the jumps."
        return _outgrown(after.dtype) if equation.is_fitted else _UNSTABLE
    return _UNSTABLE if equation.unstable(after[None], mesh.longest_step).any() else _outgrown(after.dtype)


@torch.no_grad()
def explained(scheme: Scheme, mesh: Mesh, settings: Settings, count: int) -> Caution:
    """Writes the warning for so many broken paths. They are walked again, since watching them would slow every run."""
    paths, problem = settings.paths, scheme.problem
    if not isinstance(problem, Equation):
        return not_finite(count, paths.count, "The integral")
    text = f"The solution blew up or left its domain on {count:,} of {paths.count:,} paths."
    with progress.unseen():
        time, path = _first_to_break(scheme, mesh, settings)
        if math.isclose(time, mesh.T, rel_tol=1e-6):  # it happened on a coarser mesh, or under importance sampling
            return Caution("not finite", f"{text} Take more steps, and clip what goes under a root or logarithm.")
        before, after = _step_from(time, path, scheme, mesh, settings)
    cause = _cause(problem, time, before, after, mesh)
    when = f"With n = {mesh.n:,} it first happened in the step from t = {problem.state.clock.shown_number(time):.4g}."
    return Caution("not finite", f"{text} {when} {cause}")
