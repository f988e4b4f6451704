"""Grids in the state that are even in the state itself, in its logarithm or in its square root."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

# Each entry holds the map from the state to the coordinate, and its inverse.
COORDINATES = {"linear": (np.positive, np.positive), "log": (np.log, np.exp), "root": (np.sqrt, np.square)}
GAUSS_POINTS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)  # on [0, 1]; exact for cubics


@dataclass(frozen=True)
class Grid:
    """Even cells from low to high, both of which are values of the coordinate."""

    coordinate: str
    low: float
    high: float
    cells: int

    @cached_property
    def points(self) -> np.ndarray:
        """The nodes as values of the coordinate."""
        return np.linspace(self.low, self.high, self.cells + 1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The nodes as states."""
        return self.state(self.points)

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.cells

    def state(self, points: np.ndarray) -> np.ndarray:
        return COORDINATES[self.coordinate][1](points)

    def refined(self, factor: int) -> "Grid":
        return replace(self, cells=self.cells * factor)

    def extended(self, below: int, above: int) -> "Grid":
        """Returns the grid with so many more cells on each side. A square root is not extended below zero."""
        if self.coordinate == "root":
            below = min(below, int(self.low / self.spacing))
        low, high = self.low - below * self.spacing, self.high + above * self.spacing
        return Grid(self.coordinate, low, high, self.cells + below + above)

    def averages(self, function: Callable[[np.ndarray], np.ndarray], breakpoints: Sequence[float]) -> np.ndarray:
        """Returns the function's mean around each node, weighted by the node's hat function.

        Cells are split at the breakpoints, so a kink or a jump there keeps the second order wherever it lies.
        """
        inside = [x for x in breakpoints if self.nodes[0] < x < self.nodes[-1]]
        edges = np.union1d(self.points, COORDINATES[self.coordinate][0](np.array(inside)))
        lengths = np.diff(edges)
        cell = np.searchsorted(self.points, edges[:-1], side="right") - 1
        sums = np.zeros(self.cells + 1)
        for offset in GAUSS_POINTS:
            points = edges[:-1] + offset * lengths
            mass = function(self.state(points)) * lengths / (2 * self.spacing)
            upper_share = (points - self.points[cell]) / self.spacing
            np.add.at(sums, cell, mass * (1 - upper_share))
            np.add.at(sums, cell + 1, mass * upper_share)
        sums[[0, -1]] *= 2  # the end nodes have half a hat
        return sums

    def interpolate(self, values: np.ndarray, x: float, derivative: int = 0) -> float:
        return float(CubicSpline(self.nodes, values)(x, derivative))
