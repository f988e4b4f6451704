"""What all estimators share: the payoff's evaluator and the record of an answer. Plain Monte Carlo is here too."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import Caution, InputError, not_finite
from ito_noise._base.torch_internals import readable
from ito_noise._base.types import Scalar
from ito_noise._noise.formats import overflowed
from ito_noise.analysis.samples import breakdown, intervals, precision, sampling
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends.engine import announce, engine
from ito_noise.model.checks import discontinuities
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.model.smoothing import Smoothed
from ito_noise.model.traits.describe import traits_of
from ito_noise.model.traits.record import Traits
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

FEW_EVENTS = 20  # the variance that so few add is not known to a factor of two


class Evaluator:
    """Turns a scheme's outputs into values of the payoff, and keeps what has to be said about them."""

    def __init__(self, scheme: Scheme, payoff: Payoff, settings: Settings, smoothed: Smoothed | None = None) -> None:
        """If a `smoothed` payoff is given, the scheme must have the statistics that it reads."""
        self.scheme, self.payoff, self.settings, self.smoothed = scheme, payoff, settings, smoothed
        self.suspects: list[discontinuities.Suspect] = []
        self.jumped, self._tried = scheme.discontinuities(), not torch.is_grad_enabled()

    @cached_property
    def traits(self) -> Traits:
        return traits_of(self.scheme)

    @property
    def has_no_variance(self) -> bool:
        """True if every path gives its mesh's mean, since all that is random has been integrated out."""
        return self.smoothed is not None and self.smoothed.certain

    def __call__(self, outputs: Tensor, nudge: float = 1) -> Tensor:
        """Gives the payoff as (values, paths). `nudge` multiplies what the payoff reads."""
        if self.smoothed:
            values = self.smoothed(outputs, nudge)
            if values.requires_grad and not self.smoothed.continuous:
                self.jumped = [discontinuities.jumps("payoff")]
        else:
            outputs = outputs.to(self.settings.paths.dtype)
            values = self.payoff(outputs if nudge == 1 else outputs * nudge)
        if outputs.requires_grad and self.scheme.breaks:
            self.jumped = [discontinuities.jumps(self.scheme.breaks)]
        if not readable(values):
            raise InputError("expectation cannot run inside torch.func or compile. Use payoff(integrate(...)).mean().")
        if torch.autograd.forward_ad.unpack_dual(values).tangent is not None:
            raise InputError(
                "expectation does not carry the tangents of forward-mode autograd. Use sensitivity, or backward(), or "
                "the mean of the payoff over solve(...) or integrate(...)."
            )
        if values.requires_grad and self.settings.group is not None:
            raise InputError("A gradient does not cross ranks. Leave out group=, or use integrate with first_path=.")
        if not (self._tried or self.smoothed) and (outputs.requires_grad or self.payoff.traced.has_parameters):
            self._tried = True
            self.suspects.append(self.payoff.suspect(outputs))
            self.jumped = self.jumped or discontinuities.jump(self.suspects[-1:])
        # So that after the warning of a jump backward() gives what there is.
        return values + 0 * outputs[0] if self.jumped and outputs.requires_grad else values

    def with_cautions(
        self,
        means: Sequence[Estimate],
        moments: Moments,
        state: Moments,
        mesh: Mesh,
        broken: int,
        overflows: int,
        wanted: np.ndarray | None = None,
    ) -> tuple[list[Estimate], list[Caution]]:
        """Widens the estimates where the sample proves little, and gives the warnings.

        The moments are those of the payoff's values and of the end state. `wanted` are the half-widths, if any were.
        """
        count, means = moments.count, list(means)
        cautions = self.jumped + ([overflowed(overflows)] if overflows else [])
        if broken:
            cautions.append(breakdown.explained(self.scheme, mesh, self.settings, broken))
        elif moments.not_finite.any():
            caution = not_finite(int(moments.not_finite.max()), count, "The payoff")
            if self.payoff.passages:
                hint = "A FirstPassage is inf on a path that never gets there."
                caution = caution._replace(text=f"{caution.text} {hint}")
            cautions.append(caution)
        jumps = count * self.traits.rarest_jump
        if jumps < FEW_EVENTS:
            text = f"Only about {jumps:.2g} of the rarest jumps fall on all {count:,} paths, so the interval may miss"
            cautions.append(Caution("rare event", f"{text} what they add. Use more paths, or a larger budget."))
        if (draws := count * self.traits.rarest_row) < FEW_EVENTS:
            text = f"Only about {draws:.2g} of {count:,} paths draw the rarest row of args, so the interval may miss"
            cautions.append(Caution("rare event", f"{text} a row that stands out. Give a larger budget, or give n."))
        if self.smoothed and self.smoothed.underflows:
            text = "The state fell below the range of its dtype on some paths, so the value may be too small."
            cautions.append(Caution("precision", f"{text} Use dtype=torch.float64, or a shorter T."))
        if self.has_no_variance and all(mean.value for mean in means):
            return means, cautions
        dominated = [j for j in range(len(means)) if intervals.few_paths_dominate(moments, j)]
        if dominated:
            least = min(intervals.effective_sample_size(moments, j) for j in dominated)
            cautions.append(intervals.few_paths(least, count))
        if broken or (moments.constant.any() and self.is_deterministic(state)):
            return means, cautions
        for j in np.flatnonzero(moments.constant).tolist():
            mean, chance = means[j], intervals.unseen_probability(count)
            # A value such as a probability of 1 has its own scale, and a tolerance may have room for an event of it.
            harmless = wanted is not None and 0 < abs(mean.value) * chance <= wanted[j]
            size = abs(mean.value) if harmless else max(1.0, abs(mean.value), float(state.spreads[0]))
            means[j] = Estimate(mean.value, mean.low - size * chance, mean.high + size * chance)
            if not harmless and all(each.kind != "rare event" for each in cautions):
                what = f"Value {j} of the payoff" if self.payoff.row else "The payoff"
                cautions.append(intervals.no_spread(what, count, size))
        return means, cautions

    def is_deterministic(self, state: Moments) -> bool:
        """True if all paths are one path, along which nothing random acts."""
        return bool(state.constant.all()) and self.traits.starts_without_noise()

    def rounding_cautions(self, state: Moments) -> list[Caution]:
        """Warns if the working precision does not resolve an end state with these moments."""
        return precision.cautions(self.scheme, state, self.settings.paths.dtype)

    def as_estimate(self, means: Sequence[Estimate], differentiable: Scalar) -> Estimate[Scalar]:
        """Gives the means as the user gets them. `differentiable` is their values with a gradient, or a number."""
        paths = self.settings.paths
        ends: list[Scalar] = [means[0].value, means[0].low, means[0].high]
        shape = self.payoff.shape if len(means) == self.payoff.values else (len(means),)  # as for several derivatives
        if self.payoff.row:
            table = [[each.value, each.low, each.high] for each in means]
            ends = [*torch.tensor(table, dtype=paths.dtype, device=paths.device).T.unflatten(1, shape)]
        if isinstance(differentiable, Tensor):
            value = differentiable.to(paths.dtype)
            value = value.reshape(shape) if self.payoff.row else value[0]
            ends[0] = discontinuities.watched(value, lambda: self.scheme.suspects() + self.suspects)
        return Estimate(*ends)


class LevelEstimate(NamedTuple):
    """The estimate of each value if the levels had ended at this n, and its half-width against the finest level."""

    n: int
    paths: int
    values: np.ndarray
    halves: np.ndarray


class Searched(NamedTuple):
    """What the check of an answer must know of the search that found it."""

    mesh: Mesh  # that of the finest level
    evaluator: Evaluator  # in the dtype that the search ended in
    importance_sampled: bool


class Mean(NamedTuple):
    """An answer, with its warnings and what was chosen for it."""

    estimate: Estimate[Scalar]  # as the user gets it
    means: list[Estimate]  # one for each of the payoff's values
    cautions: list[Caution]
    backend: str
    n: int
    paths: int
    method: str
    cost: int  # in path-steps
    excess_bias: np.ndarray = np.zeros(0)  # as Estimator.excess_bias gives it
    level_estimates: Sequence[LevelEstimate] = ()
    search: Searched | None = None
    bias: np.ndarray | float = 0.0  # the part of each half-width that bounds a bias, and is no error of sampling


def sampled(evaluator: Evaluator, mesh: Mesh) -> Mean:
    """Estimates the mean by plain Monte Carlo, on a given mesh and number of pseudo-random paths."""
    scheme, settings = evaluator.scheme, evaluator.settings
    paths, problem = settings.paths, scheme.problem
    ready = engine(scheme, mesh, settings, paths.count * mesh.n, counted=settings.adaptive)
    announce(ready, scheme, settings.own_paths, mesh.n, "Fewer paths or a lower n would shorten it")

    def sample(batch: Paths) -> tuple[Moments, Scalar, int, int]:
        outcome = ready.run(batch)
        values, ends = evaluator(outcome.outputs), outcome.outputs[: problem.state.size]
        total = values.sum(-1, dtype=torch.float64) if values.requires_grad else 0.0
        moments = Moments.from_samples(torch.cat([values, ends]), None, joint=False)
        return moments, total, breakdown.broken(problem, ends, mesh), int(outcome.overflows)

    count = evaluator.payoff.values
    size = sampling.batch_size(paths, scheme.outputs + count)
    moments, total, broken, overflows = sampling.total(sample, settings, size)
    values, state = moments.part(slice(count)), moments.part(slice(count, None))
    means = [intervals.mean(values, j) for j in range(count)]
    means, cautions = evaluator.with_cautions(means, values, state, mesh, broken, overflows)
    cautions += evaluator.rounding_cautions(state)
    estimate, work = evaluator.as_estimate(means, total / paths.count), paths.count * mesh.n
    return Mean(estimate, means, cautions, ready.backend, mesh.n, paths.count, "random paths", work)
