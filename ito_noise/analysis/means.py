"""The mean of a payoff over a given mesh and number of paths."""

from collections.abc import Callable

import torch
from torch import Tensor

from ito_noise import _progress
from ito_noise._checks import Caution, InputError, not_finite
from ito_noise._formats import overflowed
from ito_noise._torch_internals import readable
from ito_noise._types import Scalar
from ito_noise.analysis import intervals, sampling
from ito_noise.analysis.intervals import Estimate
from ito_noise.analysis.moments import Moments
from ito_noise.backends.engine import engine
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths


def sampled(
    scheme: Scheme, payoff: Callable[[Tensor], Tensor], mesh: Mesh, settings: Settings
) -> tuple[Estimate[Scalar], list[Caution]]:
    paths = settings.paths
    _progress.expect(settings.own_paths.count * mesh.n)
    ready = engine(scheme, mesh, settings, paths.count * mesh.n)

    def sample(batch: Paths) -> tuple[Moments, Scalar, int]:
        outcome = ready.run(batch)
        values = payoff(outcome.outputs[0].to(paths.dtype))
        if not readable(values):
            raise InputError("expectation cannot run inside torch.func or compile. Use payoff(integrate(...)).mean().")
        if values.requires_grad and settings.group is not None:
            raise InputError("A gradient does not cross ranks. Leave out group=, or use integrate with first_path=.")
        total = values.sum(dtype=torch.float64) if values.requires_grad else 0.0
        return Moments.of(values[None], None), total, int(outcome.overflows)

    moments, total, overflows = sampling.total(sample, settings, sampling.batch_size(paths))
    cautions = [overflowed(overflows)] if overflows else []
    if moments.not_finite[0]:
        cautions.append(not_finite(int(moments.not_finite[0]), paths.count, "The integral or its payoff"))
    if few := intervals.carriers(moments, 0):
        cautions.append(intervals.few_paths(few, paths.count))
    mean = intervals.mean(moments, 0)
    value = (total / paths.count).to(paths.dtype) if isinstance(total, Tensor) else mean.value
    return Estimate(value, mean.low, mean.high), cautions
