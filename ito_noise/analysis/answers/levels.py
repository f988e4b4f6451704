"""One mesh of a multilevel estimate: the payoff on it, and its change from a coarser mesh on the same paths."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise.analysis.answers.means import Valuation
from ito_noise.analysis.samples import breakdown, intervals, sampling
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends.costs import TORCH_COST
from ito_noise.backends.engine import engine
from ito_noise.backends.outcome import Replay
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.paths.sobol import SCRAMBLES, UNIT

_STUDIED = 2**15  # the shape of the sample is studied on so many paths, or until enough of them carry it
_CARRIERS = 200


class Level:
    """Its paths fall into 32 independent groups, whose means give its variance."""

    def __init__(self, valued: Valuation, mesh: Mesh, ratio: int | None, paths: Paths, work: int) -> None:
        """ratio is how many times coarser the other mesh is, if there is one."""
        self.valued, self.mesh, self.paths, self.count = valued, mesh, paths, 0
        scheme, settings = valued.scheme, replace(valued.settings, paths=paths)
        self.fine, self.coarse = engine(scheme, mesh, settings, work, "record" if ratio else "sum"), None
        self.nodes = torch.arange(0, mesh.n + 1, ratio, device="cpu") if ratio else None
        if ratio:
            self.coarse = engine(scheme, replace(mesh, n=mesh.n // ratio), settings, work, "replay")
            self.places = torch.arange(mesh.n // ratio + 1, device=paths.device)
        self.steps = mesh.n + (mesh.n // ratio if ratio else 0)  # for each path
        self.cost = self.steps * (1 if self.fine.backend == "fused" else TORCH_COST)
        self.sums = torch.zeros(())  # (payoff and change, values, groups)
        self.shape: Moments | None = None  # of the values, the changes, a trial of rounding, and the first component
        self.broken = self.overflows = 0
        self._earlier: tuple[int, np.ndarray] | None = None
        self._variances: dict[tuple[float, float], np.ndarray] = {}

    @property
    def thin(self) -> bool:
        """Whether too few paths carry a value for its variance to be trusted."""
        shape = self.shape
        return shape is None or any(
            intervals.constant(shape, j) or shape.squares[j] ** 2 < _CARRIERS * shape.fourths[j]
            for j in range(len(shape.mean) // 3)
        )

    def _sample(self, batch: Paths, studied: bool) -> tuple[Tensor, int, int, *tuple[Moments, ...]]:
        problem, outcome = self.valued.scheme.problem, self.fine.run(batch, nodes=self.nodes)
        values, ends = self.valued(outcome.outputs), outcome.outputs[: problem.state.size]
        changes, broken = torch.zeros_like(values), breakdown.broken(problem, ends)
        if self.coarse:
            outputs = self.coarse.run(batch, replay=Replay(outcome.record, self.places)).outputs
            changes, broken = values - self.valued(outputs), broken + breakdown.broken(problem, outputs[: len(ends)])
        sums = torch.stack([x.unflatten(-1, (-1, SCRAMBLES)).sum(1, dtype=torch.float64) for x in (values, changes)])
        found = (sums.cpu(), broken, int(outcome.overflows))
        if not studied:
            return found
        with torch.no_grad():
            moved = (self.valued(outcome.outputs * (1 + 2**-7)) - values) * 2**7
            return *found, Moments.of(torch.cat([values, changes, moved, ends[:1]]), None)

    def add(self, count: int) -> None:
        """Takes so many more paths, a multiple of UNIT."""
        settings = self.valued.settings.having(self.paths, self.count, count)
        drivers, studied = len(self.valued.scheme.problem.processes.drivers), self.count < _STUDIED or self.thin
        room = 2**22 if self.paths.device.type == "cpu" else 2**26
        size = min(max(room // (self.mesh.n * drivers) // UNIT, 8) * UNIT, sampling.batch_size(self.paths))
        progress.expect(settings.own_paths.count * self.mesh.n)
        sums, broken, overflows, *shape = sampling.total(lambda batch: self._sample(batch, studied), settings, size)
        self._earlier = (self.count, self.means) if self.count else None
        self.sums, self.count, self._variances = self.sums + sums, self.count + count, {}
        self.broken, self.overflows = self.broken + broken, self.overflows + overflows
        self.means: np.ndarray = self.sums.detach().numpy() * (SCRAMBLES / self.count)
        if shape:
            self.shape = shape[0] if self.shape is None else self.shape + shape[0]

    def mean(self, of_payoff: float, of_change: float) -> np.ndarray:
        return (of_payoff * self.means[0] + of_change * self.means[1]).mean(-1)

    def variance(self, of_payoff: float, of_change: float) -> np.ndarray:
        """Of that mean. Stopping on a variance that fell by luck would cost coverage, so it may not fall faster
        than it does for the smoothest payoffs."""

        def of(means: np.ndarray) -> np.ndarray:
            return (of_payoff * means[0] + of_change * means[1]).var(-1, ddof=1) / SCRAMBLES

        if (key := (of_payoff, of_change)) not in self._variances:
            least = of(self._earlier[1]) * (self._earlier[0] / self.count) ** 2 if self._earlier else 0
            self._variances[key] = np.maximum(of(self.means), least)
        return self._variances[key]
