"""One level of a multilevel estimate: the payoff on a mesh, and its change from a coarser mesh on the same paths.

The paths fall into 32 independent groups. With Sobol points each group is one scrambling of them, so the variance is
that of the groups' means, as usual in randomised quasi-Monte Carlo (A. Owen, Randomly permuted (t, m, s)-nets and
(t, s)-sequences, 1995).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise.analysis.answers.bias import SIGNIFICANT
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.analysis.samples import sampling
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends import costs
from ito_noise.model.steps import InvalidRate
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.paths.sobol import SCRAMBLES, UNIT

STUDENT = 2.04  # the 97.5% quantile of Student's law for 32 groups
_PATHS_FOR_MOMENTS = 2**15  # the higher moments are gathered on so many paths, and on more while undersampled
_LEAST_EFFECTIVE_SIZE = 200  # with this effective sample size a variance is known to about 7%
_KEPT_PATHS = 2**11  # their outputs are kept, as a sample of where the paths go
# A batch records so many values of the drivers: what fits a CPU's cache, or is enough to fill a GPU.
_RECORDED_ON_CPU, _RECORDED_ON_GPU = 2**22, 2**26
_MORE_IF_LARGE = 4  # A large state fits no cache anyway, and each of its steps may cost some lines of Python.


class Weight(NamedTuple):
    """The weights of a level's two means in an estimate."""

    payoff: float = 0.0
    change: float = 0.0


PAYOFF, CHANGE = Weight(payoff=1.0), Weight(change=1.0)


class QuotientBias(NamedTuple):
    """An estimate of the bias that a difference quotient has on any mesh. It is zero for other quantities."""

    size: np.ndarray | float = 0.0
    variance: np.ndarray | float = 0.0


@dataclass(frozen=True)
class LevelMoments:
    """The moments of a level's single paths. They are gathered as one, in the order of the parts below."""

    joined: Moments
    count: int  # how many values the payoff has

    def __add__(self, other: "LevelMoments") -> "LevelMoments":
        return LevelMoments(self.joined + other.joined, self.count)

    def _part(self, place: int) -> Moments:
        return self.joined.part(slice(place * self.count, (place + 1) * self.count))

    @cached_property
    def values(self) -> Moments:
        return self._part(0)

    @cached_property
    def changes(self) -> Moments:
        return self._part(1)

    @cached_property
    def slopes(self) -> Moments:
        """The moments of the values' derivatives in the logarithm of the state."""
        return self._part(2)

    @cached_property
    def state(self) -> Moments:
        """The moments of each component of the end state."""
        return self.joined.part(slice(3 * self.count, None))


class _GroupMeans(NamedTuple):
    """The means of the 32 groups, each (values, groups), when the level had so many paths."""

    payoff: np.ndarray
    change: np.ndarray
    paths: int

    def weighted(self, weight: Weight) -> np.ndarray:
        return weight.payoff * self.payoff + weight.change * self.change

    def variance(self, weight: Weight) -> np.ndarray:
        return _variance_of_mean(self.weighted(weight))


def _variance_of_mean(group_means: np.ndarray) -> np.ndarray:
    return group_means.var(-1, ddof=1) / SCRAMBLES


class _Totals(NamedTuple):
    """What some paths add to a level."""

    sums: Tensor  # (parts, values, groups). The parts are the payoff, its change and perhaps a quotient's biases.
    broken: int  # paths
    overflows: int
    moments: LevelMoments | None


class Level:
    """A level samples a quantity on one mesh, and on the same paths on a coarser mesh if it is given one."""

    moments: LevelMoments
    groups: _GroupMeans

    def __init__(self, quantity: Quantity, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> None:
        self.evaluator, self.traits = quantity.evaluator, quantity.evaluator.traits
        self.mesh, self.paths = mesh, paths
        self.sampler = quantity.on(mesh, coarser, paths, work)

        meshes, runs = [mesh, coarser] if coarser else [mesh], self.sampler.runs
        self.steps = sum(each.n for each in meshes) * runs  # for each path
        jumps = self.traits.expected_candidates * costs.OF_A_JUMP * len(meshes) * runs
        of_step = costs.of_step(self.sampler.backend, 1) + costs.OF_TRANSFORMS * self.traits.needs_torch
        of_path = round(self.steps + jumps) * of_step + costs.OF_A_PATH * runs
        self.cost = of_path * costs.of_size(self.traits.components)

        self.count = self.broken = self.overflows = 0
        self.sums = torch.zeros((), device="cpu")  # as in _Totals, with their gradient
        self.outputs = torch.zeros(0, 0, device="cpu")  # the scheme's outputs on some of the paths
        self.quotient_bias = QuotientBias()
        self.refusal: InvalidRate | None = None  # the level then has no sample
        self._earlier_groups: _GroupMeans | None = None
        self._variances: dict[Weight, np.ndarray] = {}
        self._skews: dict[Weight, np.ndarray] = {}

    @property
    def spent(self) -> int:
        return self.count * self.cost

    def work(self, count: int) -> float:
        """Tells what so many more paths would cost."""
        sequential_steps = self.steps if self.traits.sequential else 0
        return max(count * self.cost, costs.least(self.sampler.backend, sequential_steps))

    @property
    def ends(self) -> Tensor:
        """The end states of some paths, as (d, paths)."""
        return self.outputs[: self.traits.components]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.groups.payoff).all() and np.isfinite(self.groups.change).all())

    @property
    def failed(self) -> bool:
        """True if some path broke down, on this mesh or on the coarser one."""
        return self.refusal is not None or self.broken > 0 or not self.finite

    @property
    def undersampled(self) -> np.ndarray:
        """Tells for each value whether its effective sample size is too small for its variance to be trusted."""
        is_integrated_out = self.evaluator.has_no_variance and self.groups.payoff.all()
        if is_integrated_out or self.evaluator.is_deterministic(self.moments.state):
            return np.zeros(self.moments.count, bool)
        values = self.moments.values
        return values.constant | (values.squares**2 < _LEAST_EFFECTIVE_SIZE * values.fourths)

    def add(self, count: int) -> None:
        """Takes so many more paths. The count is a multiple of UNIT."""
        settings = self.evaluator.settings.having(self.paths, self.count, count)
        with_moments = self.count < _PATHS_FOR_MOMENTS or bool(self.undersampled.any())
        progress.expect(settings.own_paths.count * self.mesh.n * self.sampler.runs)
        try:
            new = _Totals(*sampling.total(lambda batch: self._sample(batch, with_moments), settings, self._batch_size))
        except InvalidRate as error:
            self.refusal = error
            return

        if new.moments:
            self.moments = self.moments + new.moments if self.count else new.moments
        self._earlier_groups = self.groups if self.count else None
        self._variances, self._skews = {}, {}
        self.count += count
        self.sums = self.sums + new.sums
        self.broken += new.broken
        self.overflows += new.overflows

        means = self.sums.detach().numpy() * (SCRAMBLES / self.count)
        self.groups = _GroupMeans(means[0], means[1], self.count)
        if len(means) > 2:
            leading, following = means[2:]  # the second term is noisier, so only its significant part counts
            least_following = abs(following.mean(-1)) - SIGNIFICANT * np.sqrt(_variance_of_mean(following))
            size = np.maximum(abs(leading.mean(-1)), least_following)
            self.quotient_bias = QuotientBias(size, _variance_of_mean(leading))

    @property
    def _batch_size(self) -> int:
        recorded, least_units = (_RECORDED_ON_CPU, 2) if self.paths.device.type == "cpu" else (_RECORDED_ON_GPU, 8)
        recorded *= _MORE_IF_LARGE if costs.of_size(self.traits.components) > 1 else 1
        fitting = recorded // (self.mesh.n * self.traits.drivers)
        largest = sampling.batch_size(
            self.paths, (self.traits.outputs + self.evaluator.payoff.values) * self.sampler.copies
        )
        return min(max(fitting // UNIT, least_units) * UNIT, largest)

    def _sample(self, batch: Paths, with_moments: bool) -> _Totals:
        sample = self.sampler.draw(batch, with_moments)
        parts = [sample.values, sample.changes, *sample.biases]
        sums = torch.stack([x.unflatten(-1, (-1, SCRAMBLES)).sum(1, dtype=torch.float64) for x in parts]).cpu()
        if sample.slopes is None:
            return _Totals(sums, sample.broken, sample.overflows, None)
        if self.outputs.shape[1] < min(batch.count, _KEPT_PATHS):
            self.outputs = sample.outputs[:, :_KEPT_PATHS].detach().clone()
        rows = torch.cat([sample.values, sample.changes, sample.slopes, sample.outputs[: self.traits.components]])
        moments = LevelMoments(Moments.from_samples(rows, None, joint=False), len(sample.values))
        return _Totals(sums, sample.broken, sample.overflows, moments)

    def mean(self, weight: Weight) -> np.ndarray:
        return self.groups.weighted(weight).mean(-1)

    def differentiable_mean(self, weight: Weight) -> Tensor:
        payoff, change = self.sums[:2]
        return (weight.payoff * payoff + weight.change * change).sum(-1) / self.count

    def skewness(self, weight: Weight) -> np.ndarray:
        """Gives the skewness of the groups' means."""
        if weight not in self._skews:
            means = self.groups.weighted(weight)
            deviations = means - means.mean(-1, keepdims=True)
            deviations /= abs(deviations).max(-1, keepdims=True) + 1e-300  # so that no cube overflows
            self._skews[weight] = (deviations**3).mean(-1) / ((deviations**2).mean(-1) ** 1.5 + 1e-300)
        return self._skews[weight]

    def variance(self, weight: Weight) -> np.ndarray:
        """Gives the variance of `mean`.

        Stopping on a variance that fell by luck would cost coverage. So from one call of `add` to the next it may fall
        no faster than it does for the smoothest payoffs, like paths^(−2).
        """
        if weight not in self._variances:
            earlier = self._earlier_groups
            least = earlier.variance(weight) * (earlier.paths / self.count) ** 2 if earlier else 0
            self._variances[weight] = np.maximum(self.groups.variance(weight), least)
        return self._variances[weight]
