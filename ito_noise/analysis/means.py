"""The mean of a payoff over a given mesh and number of paths."""

import torch
from torch import Tensor

from ito_noise._checks import Caution, InputError, not_finite
from ito_noise._formats import overflowed
from ito_noise._torch_internals import readable
from ito_noise._types import Scalar
from ito_noise.analysis import intervals, sampling
from ito_noise.analysis.intervals import Estimate
from ito_noise.analysis.moments import Moments
from ito_noise.backends.engine import announce, engine
from ito_noise.model import jumps
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths


def sampled(scheme: Scheme, payoff: Payoff, mesh: Mesh, settings: Settings) -> tuple[Estimate[Scalar], list[Caution]]:
    paths = settings.paths
    ready = engine(scheme, mesh, settings, paths.count * mesh.n)
    announce(ready, scheme, settings.own_paths, mesh.n, "Fewer paths or a lower n would shorten it")

    suspects = scheme.suspects()
    jumped = jumps.jump(suspects)

    def sample(batch: Paths) -> tuple[Moments, Scalar, int]:
        outcome = ready.run(batch)
        values = payoff(ends := outcome.outputs[0].to(paths.dtype))
        if not readable(values):
            raise InputError("expectation cannot run inside torch.func or compile. Use payoff(integrate(...)).mean().")
        if values.requires_grad and settings.group is not None:
            raise InputError("A gradient does not cross ranks. Leave out group=, or use integrate with first_path=.")
        if batch.first == paths.first and torch.is_grad_enabled():
            suspects.append(payoff.suspect(ends))
            jumped.extend(jumps.jump(suspects[-1:]))
        if jumped and ends.requires_grad:  # so that backward() gives what there is, after the warning
            values = values + 0 * ends
        total = values.sum(dtype=torch.float64) if values.requires_grad else 0.0
        return Moments.of(torch.stack([values, ends]), None), total, int(outcome.overflows)

    moments, total, overflows = sampling.total(sample, settings, sampling.batch_size(paths))
    cautions = jumped[:1] + ([overflowed(overflows)] if overflows else [])
    if moments.not_finite[0]:
        cautions.append(not_finite(int(moments.not_finite[0]), paths.count, "The integral or its payoff"))
    mean = intervals.mean(moments, 0)
    if few := intervals.carriers(moments, 0):
        cautions.append(intervals.few_paths(few, paths.count))
    elif intervals.constant(moments, 0):
        size = max(1.0, abs(mean.value), moments.spread(1))
        half = size * intervals.unseen(paths.count)
        mean = Estimate(mean.value, mean.value - half, mean.value + half)
        cautions.append(intervals.no_spread("The payoff", paths.count, size))
    value: Scalar = mean.value
    if isinstance(total, Tensor):
        value = jumps.watched((total / paths.count).to(paths.dtype), lambda: suspects)
    return Estimate(value, mean.low, mean.high), cautions
