"""A level is a growing sample of independent paths with one step. Each path gives one number for each value."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch

from ito_noise._base import progress
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.long_run import fast_modes
from ito_noise.analysis.long_run.chains import Chains, Summary
from ito_noise.analysis.long_run.checks import diagnosis, starts
from ito_noise.analysis.long_run.checks.wells import Strays
from ito_noise.analysis.long_run.pilot import Pilot
from ito_noise.analysis.long_run.process import Process, rows_in_turn
from ito_noise.analysis.samples import intervals, sampling
from ito_noise.analysis.samples.moments import Moments
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

NORMAL_QUANTILE = 1.96
_STREAMS = 2**32  # The levels' paths are named from here on, and those of the pilot's rounds below.


class Sums(NamedTuple):
    values: Moments
    ends: Moments
    broken: int
    overflows: int
    unstopped: int = 0
    summary: Summary | None = None
    strays: Strays | None = None
    of_fast_modes: Moments | None = None
    with_starts: Moments | None = None


class Level(ABC):
    evaluator: Evaluator
    mesh: Mesh
    backend: str
    batch_size: int
    steps_of_a_path: float
    sums: Sums

    def __init__(self, process: Process, name: int) -> None:
        self.process, self.count, self.spent = process, 0, 0.0
        self.paths = process.settings.paths.apart(_STREAMS + name)

    @abstractmethod
    def _sample(self, paths: Paths) -> Sums: ...

    @abstractmethod
    def cost(self, count: int) -> float:
        """Estimates the work of so many more paths."""

    def add(self, count: int) -> None:
        progress.status(f"{self.count + count:,} paths with a step of {self.step:.3g}")
        settings = self.process.settings.having(self.paths, self.count, count)
        found = sampling.total(self._sample, settings, self.batch_size)
        self.sums = Sums(*sampling.added([self.sums, found]) if self.count else found)
        self.count, self.spent = self.count + count, self.spent + self.cost(count)

    @property
    def step(self) -> float:
        return self.mesh.longest_step

    @property
    def failed(self) -> bool:
        return bool(self.sums.broken or self.sums.values.not_finite.any())

    @property
    def means(self) -> np.ndarray:
        return self.sums.values.means

    @property
    def margins(self) -> np.ndarray:
        """How far the 95% interval of each mean reaches down and up, (2, values)."""
        found = [intervals.mean(self.sums.values, j) for j in range(len(self.means))]
        return np.array([[each.value - each.low, each.high - each.value] for each in found]).T

    @property
    def errors(self) -> np.ndarray:
        return self.margins.mean(0) / NORMAL_QUANTILE

    @property
    def burn_in_error(self) -> np.ndarray:
        return diagnosis.burn_in_error(self.sums.summary) if self.sums.summary else np.zeros_like(self.means)

    @property
    def hidden_bias(self) -> np.ndarray:
        """A bound on the bias that coarser levels share with this one."""
        return abs(self.sums.of_fast_modes.means) if self.sums.of_fast_modes else np.zeros_like(self.means)


class OfChains(Level):
    """Chains that have so many of the pilot's steps, each halved so many times."""

    def __init__(self, process: Process, pilot: Pilot, steps: int, halvings: int) -> None:
        super().__init__(process, halvings + 2**8 * pilot.rounds)
        states, self.features = pilot.states, None
        if states is not None and pilot.elsewhere is not None:
            states = starts.alternating(states, pilot.elsewhere)
            self.features = starts.features(states[:, pilot.unmixed])
        self.chains = Chains(process, pilot.step, steps, states, 2**halvings, process.rate_to_resolve)
        self.evaluator, self.mesh, self.backend = self.chains.evaluator, self.chains.mesh, self.chains.engine.backend
        self.batch_size, self.steps_of_a_path = self.chains.batch_size, self.mesh.n
        assert pilot.summary is not None and pilot.ends is not None
        self.typical = pilot.ends
        usual = pilot.summary.means.means, pilot.summary.deviations
        self.usual = [torch.from_numpy(x[: process.payoff.values]) for x in usual]

    def cost(self, count: int) -> float:
        return self.chains.cost(count)

    def _sample(self, paths: Paths) -> Sums:
        batch = self.chains.run(paths)
        summary, ends = Summary.of(batch), Moments.from_samples(batch.ends.T, None, joint=False)
        sums = Sums(summary.means, ends, batch.broken, batch.overflows, 0, summary, Strays.of(batch, *self.usual))
        if self.features is not None:
            deviations = batch.means.cpu() - self.usual[0][:, None]
            sums = sums._replace(with_starts=starts.products(deviations, rows_in_turn(self.features, paths)))
        if not self.process.is_preconditioned:
            return sums
        biases = fast_modes.bias(self.process, self.step, paths, batch.ends, self.typical)
        return sums._replace(of_fast_modes=Moments.from_samples(biases, None, joint=False))
