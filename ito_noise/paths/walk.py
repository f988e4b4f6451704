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

_VALUES_AT_ONCE = 2**19  # so many draws and their intermediate results fit a CPU's last cache


class Window(NamedTuple):
    values: Tensor  # (drivers, paths, steps + 1)
    increments: Tensor  # (drivers, paths, steps)
    position: Tensor  # where the next window starts


def leading_wieners(drivers: Sequence[Driver]) -> int:
    """Counts the drivers before the first that is no Wiener process. There may be very many."""
    if drivers.count(drivers[0]) == len(drivers):  # the same object is recognised at once
        return 0 if isinstance(drivers[0], Poisson) else len(drivers)
    return next((place for place, driver in enumerate(drivers) if isinstance(driver, Poisson)), len(drivers))


def origin(drivers: Sequence[Driver], mesh: Mesh, paths: Paths) -> Tensor:
    """The position at time 0: float64 (drivers, 2, paths), with each driver's value and its next jump's time."""
    position = torch.zeros(len(drivers), 2, paths.count, dtype=torch.float64, device=paths.device)
    for stream in range(leading_wieners(drivers), len(drivers)):
        if isinstance(driver := drivers[stream], Poisson) and not poisson.counted(driver.rate, mesh):
            position[stream, 0] = -1
    return position


def _runs(drivers: Sequence[Driver], values_each: int) -> list[range]:
    """Groups the drivers that are drawn together: the first Wiener processes in runs, and each other one by itself."""
    wieners, size = leading_wieners(drivers), max(_VALUES_AT_ONCE // values_each, 1)
    together = [range(first, min(first + size, wieners)) for first in range(0, wieners, size)]
    return together + [range(stream, stream + 1) for stream in range(wieners, len(drivers))]


def walk(drivers: Sequence[Driver], mesh: Mesh, paths: Paths, start: int, stop: int, position: Tensor) -> Window:
    """The drivers on nodes start, ..., stop. A pure function, so that a backward pass can call it again."""
    values, increments, ends = [], [], []
    for run in _runs(drivers, paths.count * (stop - start)):
        stream, driver = run.start, drivers[run.start]
        value, due = position[run.start : run.stop].unbind(1)
        if not isinstance(driver, Poisson) and paths.sobol:
            path = sobol.wiener(paths, run, len(drivers), mesh, start, stop, value)
            steps = path.diff()
        elif not isinstance(driver, Poisson):
            path, steps = wiener(paths, paths.streams(run), mesh, start, stop, value)
        elif poisson.counted(driver.rate, mesh):
            steps = poisson.counts(paths, stream, driver.rate * mesh.steps(start, stop, paths.device), start)[None]
            path = torch.cat([value[..., None], steps], -1).cumsum(-1)
        else:
            clock = driver.rate * mesh.times(start, stop, paths.device)
            path, due = (x[None] for x in poisson.arrivals(paths, stream, clock, value[0], due[0]))
            steps = path.diff()
        values.append(path.to(paths.dtype))
        increments.append(steps.to(paths.dtype))
        ends.append(torch.stack([path[..., -1], due], 1))
    return Window(torch.cat(values), torch.cat(increments), torch.cat(ends))
