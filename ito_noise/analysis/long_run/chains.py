"""Runs independent chains of one step and length, and sums up what they show.

A chain is recorded at equal intervals, and the payoff is evaluated on the records. Its time falls into 16 blocks, of
which the first two are the burn-in. The means of the chains are independent, so they give an interval directly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise.analysis.long_run.process import Process, mesh_of, power_of_two_below
from ito_noise.analysis.samples import breakdown
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends import costs
from ito_noise.backends.engine import engine
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

BLOCKS, BURN_IN = 16, 2
FEWEST_STEPS = 256
_STRIDE = 8  # A record costs about as much as so many steps without jumps do.
_MOST_RECORDS = 4096
_VALUES_IN_CACHE, _MOST_VALUES = 2**21, 2**26  # that are recorded in a batch
_FULL_TILE = 64  # paths
_FOR_THE_VARIANCE = 4  # records in each block
_INSTANTS = (-1, -24)  # Two of those, whose distance is unlikely to be a multiple of half a period.

Observe = Callable[[Tensor], Tensor]  # from states, (d, count), to what is observed of them, (observables, count)


class Batch(NamedTuple):
    """What some chains showed. The last axis is that of the chains."""

    blocks: Tensor  # the mean of each observable in each block, (observables, BLOCKS, chains)
    variances: Tensor  # of each observable along a chain, after the burn-in
    instants: Tensor  # its values at two late times, (2, observables, chains)
    last_states: Tensor  # the state before the last step and after it, (2, d, chains)
    broken: int
    overflows: int

    @property
    def ends(self) -> Tensor:
        return self.last_states[1].T

    @property
    def means(self) -> Tensor:
        """The mean of each observable along each chain, after the burn-in."""
        return self.blocks[:, BURN_IN:].mean(1)


@dataclass(frozen=True)
class Summary:
    """The moments over the chains of several statistics of each observable."""

    means: Moments  # after the burn-in
    variances: Moments
    lags: Moments  # the mean over the last block of the burn-in, less that after it
    trends: Moments  # the mean over the second half, less that over the first
    instants: Moments  # for each of two times in turn, the value less the chain's mean

    @classmethod
    def of(cls, batch: Batch) -> "Summary":
        means, (early, late) = batch.means, (half.mean(1) for half in batch.blocks[:, BURN_IN:].chunk(2, 1))
        parts = means, batch.variances, batch.blocks[:, BURN_IN - 1] - means, late - early, batch.instants - means
        return cls(*(Moments.from_samples(x.flatten(0, -2), None, joint=False) for x in parts))

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each observable at one time."""
        return np.sqrt(self.variances.means + self.means.spreads**2)

    @property
    def effective_sample_size(self) -> float:
        """How many independent draws would give as good a mean, for the observable where that is least."""
        varies = ~self.means.constant & (self.means.spreads > 0)
        for_each_chain = (self.deviations[varies] / self.means.spreads[varies]) ** 2
        return self.means.count * float(for_each_chain.min() if varies.any() else 1)


def _graded(step: float, steps: int, records: int, rate: float) -> Mesh:
    """Halves the last step before each record again and again, until it resolves this rate."""
    halvings = torch.arange(1, math.ceil(math.log2(rate * step)) + 1, dtype=torch.float64, device="cpu")
    whole = torch.arange(steps + 1, dtype=torch.float64, device="cpu")
    between = whole[:: steps // records][1:, None] - 2**-halvings
    times = step * torch.cat([whole, between.flatten()]).sort().values
    return Mesh(len(times) - 1, step * steps, given=times, endless=True)


class Chains:
    """Chains of so many steps, a power of two. They begin at y0, or at the given states in turn.

    Their mesh is graded toward each record if the step does not resolve the `rate`. Each of its steps is then cut
    into so many `parts`.
    """

    def __init__(
        self, process: Process, step: float, steps: int, states: Tensor | None, parts: int = 1, rate: float = 0.0
    ) -> None:
        width = process.equation.state.size + process.payoff.values
        most = _MOST_VALUES // width  # records of all chains in a batch
        most_records = min(_MOST_RECORDS, 2 ** (most // _FULL_TILE).bit_length() // 2)
        if rate * step > 1:
            records = max(min(steps // _STRIDE, most_records), BLOCKS * _FOR_THE_VARIANCE)
            self.mesh = _graded(step, steps, records, rate).refined(parts)
        else:
            self.mesh, jumps = mesh_of(step / parts, steps * parts), process.jump_rate * step / parts
            stride = int(power_of_two_below(max(_STRIDE / (1 + costs.OF_A_JUMP * jumps), 1)))
            records = max(min(self.mesh.n // stride, most_records), FEWEST_STEPS)
        self.process, self.evaluator = process, process.evaluator(self.mesh.T, states)
        self.engine = engine(self.evaluator.scheme, self.mesh, process.settings, costs.OPEN_ENDED, "chosen")
        usual = most if process.wants_many_paths(self.engine.backend) else _VALUES_IN_CACHE // width
        self.batch_size = max(usual // records, min(_FULL_TILE, most // records), 1)
        self.batch_size -= self.batch_size % _FULL_TILE if self.batch_size > _FULL_TILE else 0
        self.nodes = torch.arange(1, records + 1, device="cpu") * (self.mesh.n // records)
        self.nodes[-2] = self.mesh.n - 1

    def cost(self, count: int) -> float:
        batches = math.ceil(count / self.batch_size)
        return batches * self.process.cost(self.engine.backend, self.mesh, count / batches) if count else 0

    def _batch(self, paths: Paths, observe: Observe) -> Batch:
        outcome = self.engine.run(paths, nodes=self.nodes)
        states = outcome.outputs.mT  # (d, records, chains)
        in_a_block = states.shape[1] // BLOCKS
        sums, thinned = [], []
        for block in states.split(in_a_block, 1):  # in pieces, which stay in a CPU's cache
            seen = observe(block.flatten(1)).unflatten(1, block.shape[1:])
            sums.append(seen.mean(1))
            thinned.append(seen[:, in_a_block // _FOR_THE_VARIANCE - 1 :: in_a_block // _FOR_THE_VARIANCE].double())
        means, few = torch.stack(sums, 1).double(), torch.cat(thinned[BURN_IN:], 1)
        variances = (few - means[:, BURN_IN:].mean(1, keepdim=True)).square().mean(1)
        broken = breakdown.broken(self.process.equation, states[:, -1], self.mesh)
        instants, last = few[:, _INSTANTS].transpose(0, 1), states[:, -2:].transpose(0, 1).clone()
        return Batch(means, variances, instants, last, broken, int(outcome.overflows))

    def run(self, paths: Paths, observe: Observe | None = None) -> Batch:
        """Runs these chains, and observes the payoff unless told otherwise."""
        parts = [self._batch(batch, observe or self.evaluator) for batch in paths.batches(self.batch_size)]
        blocks, variances, instants, last, broken, overflows = zip(*parts, strict=True)
        joined = partial(torch.cat, dim=-1)
        return Batch(joined(blocks), joined(variances), joined(instants), joined(last), sum(broken), sum(overflows))
