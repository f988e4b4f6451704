"""Shifts and reflects time, once: an SDE from t0 to T becomes one whose meshes run from 0 to |T − t0|."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ito_noise._base.checks import InputError
from ito_noise._base.types import Times
from ito_noise.paths.clock import Clock, as_row
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from ito_noise.sde import SDE

_Problem = TypeVar("_Problem")
GivenTimes = Times | Callable[[int], Times] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Posed(SDE):
    """An SDE with what a call has said of it."""

    clock: Clock = Clock()
    draws_rows: bool = False  # we choose the paths, so each takes a row of args at random

    @classmethod
    def of(cls, sde: SDE) -> "Posed":
        return sde if isinstance(sde, Posed) else cls(**{each.name: getattr(sde, each.name) for each in fields(SDE)})


class Interval(NamedTuple):
    """The arguments T and times on the axis of the elapsed time."""

    T: float | None
    times: GivenTimes

    def mesh(self, n: object) -> Mesh:
        return Mesh.checked(n, self.T, cast(Times | None, self.times))


def clock_of(f: object) -> Clock:
    return f.clock if isinstance(f, Posed) else Clock()


def _mesh_times(clock: Clock, times: Times) -> Times:
    given = as_row("times", times)
    if (np.diff(given) * clock.sign <= 0).any():
        raise InputError(f"times must run in one direction, from t0 = {clock.start:g} on; got {given.tolist()[:8]}.")
    if abs(given[0] - clock.start) > 1e-6 * max(abs(clock.start), abs(clock.end)):
        raise InputError(f"times must start at t0 = {clock.start:g}; it starts at {given[0]:g}. Give the SDE that t0.")
    return np.append(0, clock.elapsed_times("times", given[1:]))


def posed(f: _Problem, T: float | None, times: GivenTimes) -> tuple[_Problem, Interval]:
    """Gives the problem with its clock, and its interval in elapsed time. An integrand always starts at 0."""
    if not isinstance(f, SDE):
        return f, Interval(T, times)
    last = 1.0 if T is None else T
    if times is not None:
        try:
            last = float(as_row("times", times(2) if callable(times) and f.t0 else cast(Times, times))[-1])
        except InputError:  # the mesh will say what is wrong with them
            if f.t0:
                raise
            return f, Interval(T, times)
    clock = Clock.checked(f.t0, last)
    if clock.is_plain:
        return f, Interval(T, times)
    with_clock = cast(_Problem, Posed(**{**vars(Posed.of(f)), "clock": clock}))
    if times is None:
        return with_clock, Interval(abs(clock.end - clock.start), None)
    given = times
    return with_clock, Interval(
        T, (lambda n: _mesh_times(clock, given(n))) if callable(given) else _mesh_times(clock, given)
    )


def own_paths(f: object, paths: Paths) -> Paths:
    """Paths that start at another time are independent of these, so that a run that is continued gets fresh noise."""
    if not isinstance(f, SDE) or not f.t0:
        return paths
    return paths.apart(int.from_bytes(struct.pack("<d", f.t0), "little"))
