"""Says how many paths blew up or left their domain, and when the first did."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.checks import Caution, not_finite
from ito_noise.analysis.samples import sampling
from ito_noise.backends.engine import engine
from ito_noise.model.path.statistics import Lifetime
from ito_noise.model.scheme import Problem, Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh


def broken(problem: Problem, ends: Tensor) -> int:
    """How many of the end states, (d, paths), are not finite or beyond the limit."""
    if torch.stack(torch.aminmax(ends := ends.detach())).abs().sum() * len(ends) < problem.limit:  # as is usual
        return 0
    return int((~(ends.abs().sum(0) < problem.limit)).sum())


@torch.no_grad()
def explained(scheme: Scheme, mesh: Mesh, settings: Settings, count: int) -> Caution:
    paths, limit = settings.paths, float(scheme.problem.limit)
    if limit == math.inf:
        return not_finite(count, paths.count, "The integral")
    watched = replace(scheme, statistics=(Lifetime(limit),))
    with progress.unseen():  # the paths are walked again, since this is rare and watching them would cost every run
        ready = engine(watched, mesh, settings, paths.count * mesh.n)
        first = min(float(ready.run(batch).outputs[-1].min()) for batch in paths.batches(sampling.batch_size(paths)))
    when = f"This first happened in the step from t = {first:.4g}. " if first < mesh.T * (1 - 1e-6) else ""
    return Caution(
        "not finite",
        f"The solution blew up or left its domain on {count:,} of {paths.count:,} paths: it is not finite, or beyond "
        f"{limit:.0g}. {when}Clip what goes under a root or logarithm, "
        "as in v.relu().sqrt(); if the drift is stiff or grows fast, take more steps.",
    )
