"""All the drivers of an integrand, a window of steps at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.drivers import Driver, Poisson
from ito_noise.paths import poisson, sobol
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.paths.wiener import wiener


class Window(NamedTuple):
    values: Tensor  # (drivers, paths, steps + 1)
    increments: Tensor  # (drivers, paths, steps)
    position: Tensor  # where the next window starts


def origin(drivers: Sequence[Driver], mesh: Mesh, paths: Paths) -> Tensor:
    """The position at time 0: float64 (drivers, 2, paths), with each driver's value and its next jump's time."""
    position = torch.zeros(len(drivers), 2, paths.count, dtype=torch.float64, device=paths.device)
    for stream, driver in enumerate(drivers):
        if isinstance(driver, Poisson) and not poisson.counted(driver.rate, mesh):
            position[stream, 0] = -1
    return position


def walk(drivers: Sequence[Driver], mesh: Mesh, paths: Paths, start: int, stop: int, position: Tensor) -> Window:
    """The drivers on nodes start, ..., stop. A pure function, so that a backward pass can call it again."""
    values, increments, ends = [], [], []
    for stream, (driver, (value, due)) in enumerate(zip(drivers, position, strict=True)):
        if not isinstance(driver, Poisson) and paths.sobol:
            steps = (path := sobol.wiener(paths, stream, len(drivers), mesh, start, stop, value)).diff()
        elif not isinstance(driver, Poisson):
            path, steps = wiener(paths, stream, mesh, start, stop, value)
        elif poisson.counted(driver.rate, mesh):
            steps = poisson.counts(paths, stream, driver.rate * mesh.steps(start, stop, paths.device), start)
            path = torch.cat([value[:, None], steps], -1).cumsum(-1)
        else:
            clock = driver.rate * mesh.times(start, stop, paths.device)
            path, due = poisson.arrivals(paths, stream, clock, value, due)
            steps = path.diff()
        values.append(path.to(paths.dtype))
        increments.append(steps.to(paths.dtype))
        ends.append(torch.stack([path[:, -1], due]))
    return Window(torch.stack(values), torch.stack(increments), torch.stack(ends))
