"""One mesh of a multilevel estimate: the payoff on it, and its change from a coarser mesh on the same paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.analysis.samples import sampling
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends import costs
from ito_noise.model.steps import InvalidRate
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.paths.sobol import SCRAMBLES, UNIT

STUDENT = 2.04  # the 97.5% quantile of Student's law for 32 groups
_STUDIED = 2**15  # the shape of the sample is studied on so many paths, or until enough of them carry it
_CARRIERS = 200  # a variance that so many paths carry is known to about 7%
_KEPT = 2**11  # paths whose outputs are kept, as a sample of where the paths go
_RECORDED = {"cpu": 2**22, "cuda": 2**26}  # values of the drivers in a batch: a CPU's cache, or enough to fill a GPU


class Weight(NamedTuple):
    """How much of a level's two means goes into an estimate."""

    payoff: float = 0.0
    change: float = 0.0


PAYOFF, CHANGE = Weight(payoff=1.0), Weight(change=1.0)


@dataclass(frozen=True)
class LevelMoments:
    """The moments of a level's sample. They are gathered as one, in the order of the parts below."""

    moments: Moments
    count: int  # of the payoff's values

    def __add__(self, other: "LevelMoments") -> "LevelMoments":
        return LevelMoments(self.moments + other.moments, self.count)

    def _part(self, place: int) -> Moments:
        return self.moments.part(slice(place * self.count, (place + 1) * self.count))

    @cached_property
    def values(self) -> Moments:
        return self._part(0)

    @cached_property
    def changes(self) -> Moments:
        return self._part(1)

    @cached_property
    def slopes(self) -> Moments:
        """Of the values, in the logarithm of the state."""
        return self._part(2)

    @cached_property
    def state(self) -> Moments:
        """The moments of each component of the end state."""
        return self.moments.part(slice(3 * self.count, None))


class _Groups(NamedTuple):
    """The means of the 32 groups, each (values, groups), when there were so many paths."""

    payoff: np.ndarray
    change: np.ndarray
    paths: int

    def weighted(self, weight: Weight) -> np.ndarray:
        return weight.payoff * self.payoff + weight.change * self.change

    def variance(self, weight: Weight) -> np.ndarray:
        return self.weighted(weight).var(-1, ddof=1) / SCRAMBLES


class Level:
    """Its paths fall into 32 independent groups, whose means give its variance."""

    moments: LevelMoments
    groups: _Groups
    outputs: Tensor  # of the scheme on some of the paths
    refusal: InvalidRate | None = None  # the level then has no sample
    quotient_bias: tuple[np.ndarray | float, np.ndarray | float] = (0.0, 0.0)  # its size, and the variance of that

    def __init__(self, quantity: Quantity, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> None:
        self.evaluator, self.mesh, self.paths, self.count = quantity.evaluator, mesh, paths, 0
        self.traits = quantity.evaluator.traits
        self.sampler = quantity.on(mesh, coarser, paths, work)
        self.steps = (mesh.n + (coarser.n if coarser else 0)) * self.sampler.runs  # for each path
        jumps = self.traits.expected_candidates * costs.OF_A_JUMP * (2 if coarser else 1) * self.sampler.runs
        self.cost = (
            round(self.steps + jumps) * costs.of_step(self.sampler.backend) + costs.OF_A_PATH * self.sampler.runs
        )
        self.sums = torch.zeros((), device="cpu")  # (payoff, change and doubt, values, groups), with their gradient
        self.broken = self.overflows = 0
        self._earlier: _Groups | None = None
        self._variances: dict[Weight, np.ndarray] = {}
        self._skews: dict[Weight, np.ndarray] = {}

    @property
    def spent(self) -> int:
        return self.count * self.cost

    def work(self, count: int) -> float:
        """What so many more paths would cost."""
        in_turn = self.steps if self.traits.sequential else 0
        return max(count * self.cost, costs.least(self.sampler.backend, in_turn))

    @property
    def ends(self) -> Tensor:
        """Some end states, (d, paths)."""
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
        """Tells for each value whether too few paths carry it for its variance to be trusted."""
        values = self.moments.values
        if (self.evaluator.has_no_variance and self.groups.payoff.all()) or self.evaluator.is_deterministic(
            self.moments.state
        ):
            return np.zeros(self.moments.count, bool)
        return values.constant | (values.squares**2 < _CARRIERS * values.fourths)

    def _sample(self, batch: Paths, studied: bool) -> tuple[Tensor, int, int, *tuple[LevelMoments, ...]]:
        values, changes, slopes, outputs, broken, overflows, biases = self.sampler.draw(batch, studied)
        parts = [values, changes] if biases is None else [values, changes, biases]
        sums = torch.stack([x.unflatten(-1, (-1, SCRAMBLES)).sum(1, dtype=torch.float64) for x in parts]).cpu()
        if slopes is None:
            return sums, broken, overflows
        if not hasattr(self, "outputs") or self.outputs.shape[1] < min(batch.count, _KEPT):
            self.outputs = outputs[:, :_KEPT].detach().clone()
        ends = outputs[: self.traits.components]
        moments = Moments.from_samples(torch.cat([values, changes, slopes, ends]), None, joint=False)
        return sums, broken, overflows, LevelMoments(moments, len(values))

    def add(self, count: int) -> None:
        """Takes so many more paths, a multiple of UNIT."""
        settings = self.evaluator.settings.having(self.paths, self.count, count)
        studied = self.count < _STUDIED or bool(self.undersampled.any())
        fitting = _RECORDED.get(self.paths.device.type, _RECORDED["cuda"]) // (self.mesh.n * self.traits.drivers)
        size = min(
            max(fitting // UNIT, 2 if self.paths.device.type == "cpu" else 8) * UNIT,
            sampling.batch_size(self.paths, self.traits.outputs + self.evaluator.payoff.values),
        )
        progress.expect(settings.own_paths.count * self.mesh.n * self.sampler.runs)
        try:
            sums, broken, overflows, *shape = sampling.total(lambda batch: self._sample(batch, studied), settings, size)
        except InvalidRate as error:
            self.refusal = error
            return
        if shape:
            self.moments = self.moments + shape[0] if self.count else shape[0]
        self._earlier, self._variances, self._skews = self.groups if self.count else None, {}, {}
        self.sums, self.count = self.sums + sums, self.count + count
        self.broken, self.overflows = self.broken + broken, self.overflows + overflows
        payoff, change, *doubt = self.sums.detach().numpy() * (SCRAMBLES / self.count)
        if doubt:
            self.quotient_bias = abs(doubt[0].mean(-1)), doubt[0].var(-1, ddof=1) / SCRAMBLES
        self.groups = _Groups(payoff, change, self.count)

    def mean(self, weight: Weight) -> np.ndarray:
        return self.groups.weighted(weight).mean(-1)

    def differentiable_mean(self, weight: Weight) -> Tensor:
        payoff, change, *_ = self.sums
        return (weight.payoff * payoff + weight.change * change).sum(-1) / self.count

    def skewness(self, weight: Weight) -> np.ndarray:
        """Of the groups' means."""
        if weight not in self._skews:
            off = (means := self.groups.weighted(weight)) - means.mean(-1, keepdims=True)
            off /= abs(off).max(-1, keepdims=True) + 1e-300
            self._skews[weight] = (off**3).mean(-1) / ((off**2).mean(-1) ** 1.5 + 1e-300)
        return self._skews[weight]

    def variance(self, weight: Weight) -> np.ndarray:
        """Of that mean. Stopping on a variance that fell by luck would cost coverage, so it may not fall faster
        than it does for the smoothest payoffs, like paths^(−2)."""
        if weight not in self._variances:
            earlier = self._earlier
            least = earlier.variance(weight) * (earlier.paths / self.count) ** 2 if earlier else 0
            self._variances[weight] = np.maximum(self.groups.variance(weight), least)
        return self._variances[weight]
