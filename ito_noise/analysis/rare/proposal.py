"""Importance sampling: the Wiener paths are moved toward a rare event, and each is weighted by its likelihood ratio.

Only the increments between a few knots are moved. Divided by their standard deviations they form a standard normal
vector, and the proposal replaces its law by a mixture of normal laws. The Brownian bridges between the knots stay as
they are, and so do jumps. The moved paths are then replayed, so that no step and no back end knows of any of this.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise.backends.engine import walker
from ito_noise.drivers import Driver, Poisson
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths, split_mix


class Normals(NamedTuple):
    """Normal laws that share a covariance. It is the identity, except along a few orthonormal directions."""

    shares: Tensor  # (laws,): the share of all paths that each law gets
    means: Tensor  # (laws, coordinates)
    directions: Tensor  # (coordinates, rank)
    deviations: Tensor  # (rank,): the standard deviations along those

    @classmethod
    def standard(cls, share: float, coordinates: int) -> "Normals":
        shares = torch.tensor([share], dtype=torch.float64, device="cpu")
        return cls(shares, shares.new_zeros(1, coordinates), shares.new_zeros(coordinates, 0), shares.new_zeros(0))

    def stretched(self, x: Tensor, power: int) -> Tensor:
        """Multiplies rows by that power of the square root of the covariance."""
        if not self.deviations.numel():
            return x
        return x + (x @ self.directions * (self.deviations**power - 1)) @ self.directions.T

    def density_ratio(self, x: Tensor) -> Tensor:
        """Gives at each row the sum of these densities, weighted by their shares, over the standard normal density."""
        along = x @ self.directions
        widening = (along.square() @ (1 - self.deviations**-2)) / 2 - self.deviations.log().sum()
        natural_means = self.stretched(self.means, -2)  # the inverse covariance times each mean
        constants = (natural_means * self.means).sum(-1) / 2
        exponents = torch.addmm(widening[:, None] - constants, x, natural_means.T)
        return exponents.exp_() @ self.shares


def likelihood_ratios(mixture: Sequence[Normals], x: Tensor) -> Tensor:
    """Gives at each row the standard normal density over that of the mixture."""
    return 1 / torch.stack([part.density_ratio(x) for part in mixture]).sum(0)


def sample_mixture(mixture: Sequence[Normals], normals: Tensor, paths: Paths) -> tuple[Tensor, Tensor]:
    """Turns standard normals, (paths, coordinates), into a sample of the mixture, and gives its likelihood ratios."""
    # A hash of the path's number picks its law. Taking the laws in turn would tie the choice to the Sobol points.
    numbers = np.arange(paths.first, paths.first + paths.count, dtype=np.uint64)
    words = split_mix(split_mix(np.array([paths.seed], np.uint64)) ^ split_mix(numbers))
    uniforms = torch.from_numpy((words >> 11) * 2.0**-53).to(normals.device)
    chosen = torch.bucketize(uniforms, torch.cat([part.shares for part in mixture]).cumsum(0)[:-1])
    sample, first = normals, 0
    for part in mixture:
        if part.deviations.numel():
            own = (chosen >= first) & (chosen < first + len(part.shares))
            sample = torch.where(own[:, None], part.stretched(normals, 1), sample)
        first += len(part.shares)
    sample = sample + torch.cat([part.means for part in mixture])[chosen]
    return sample, likelihood_ratios(mixture, sample)


class Knots:
    """The knots on one mesh. A record of the drivers on that mesh is (drivers, nodes, paths)."""

    def __init__(self, times: Tensor, mesh: Mesh, drivers: Sequence[Driver], device: torch.device) -> None:
        self.wieners = [j for j, driver in enumerate(drivers) if not isinstance(driver, Poisson)]
        self.nodes = mesh.nearest(times).to(device)
        nodes = mesh.times(0, mesh.n, device)
        starts, lengths = nodes[self.nodes[:-1]], nodes[self.nodes].diff()
        self.deviations = lengths.sqrt()
        self.ramps = ((nodes[:, None] - starts) / lengths).clamp(0, 1) * self.deviations  # (nodes, intervals)

    def normals(self, record: Tensor) -> Tensor:
        """Gives the standardised increments between the knots, as (paths, coordinates)."""
        increments = record[:, self.nodes][self.wieners].double().diff(dim=1)
        return (increments / self.deviations[:, None]).flatten(0, 1).T

    def moved(self, record: Tensor, change: Tensor) -> Tensor:
        """Gives the record with that change added to those normals."""
        shifts = change.T.unflatten(0, (len(self.wieners), -1))
        with torch.autocast(record.device.type, enabled=False):
            shifts = self.ramps.to(record.dtype) @ shifts.to(record.dtype)
        if len(self.wieners) == len(record):
            return shifts.add_(record)
        return record.index_add(0, torch.tensor(self.wieners, device=record.device), shifts)


@dataclass(frozen=True, eq=False)
class Proposal:
    """The law from which importance sampling draws, with what the pilot learnt of the payoff.

    The first part of the mixture is the standard normal law, so no weight exceeds the reciprocal of its share.

    T. Hesterberg, Weighted average importance sampling and defensive mixture distributions (1995).
    """

    times: Tensor  # of the knots, from 0 to T; they must be nodes of every mesh
    mixture: Sequence[Normals]
    usual: Tensor  # the payoff's values where nothing happens. Only the difference from them is weighted.
    sizes: np.ndarray  # how large that difference typically is when the event happens
    masses: np.ndarray  # the mean of its absolute value
    complete: bool  # False if the pilot was still finding new routes when it stopped

    @property
    def unmoved(self) -> float:
        """The share of the paths that stay as they are."""
        return float(self.mixture[0].shares[0])

    def weighted(self, values: Tensor, ratios: Tensor) -> Tensor:
        """Weights the payoff by the likelihood ratios, with its usual value as a control variate."""
        usual = self.usual.to(values.device)[:, None]
        return usual + (values - usual) * ratios

    def sampler(
        self, drivers: Sequence[Driver], mesh: Mesh, paths: Paths, work: float
    ) -> Callable[[Paths], tuple[Tensor, Tensor]]:
        """Gives a function from a batch of paths to the record of their moved drivers and their likelihood ratios."""
        source, knots = walker(drivers, mesh, paths, work), Knots(self.times, mesh, drivers, paths.device)
        mixture = [Normals(*(x.to(paths.device) for x in part)) for part in self.mixture]

        def moved(batch: Paths) -> tuple[Tensor, Tensor]:
            record = source(batch, 0, mesh.n, walk.origin(drivers, mesh, batch)).values.mT
            normals = knots.normals(record)
            sample, ratios = sample_mixture(mixture, normals, batch)
            return knots.moved(record, sample - normals), ratios

        return moved
