"""Wiener paths from scrambled Sobol points, which fill the space more evenly than random ones. See docs/paths.md.

Path p is point p div 32 of scramble p mod 32. Its coordinates set W at the knots of a skeleton, the end first and then
each middle, so that the best coordinates decide the most. Philox fills in any steps between the knots.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import WORD, Paths, Purpose, split_mix

SCRAMBLES = 32
UNIT = 64  # a batch begins at a multiple of it, so that a kernel's tile holds one point or two neighbours
KNOTS = 256
MOST_PROCESSES = torch.quasirandom.SobolEngine.MAXDIM
_COORDINATES = 4096
DIGIT, DIGITS = 7, 4  # a point's index is looked up in so many parts of so many bits
# Of the hash that stands for Owen's scrambling. The form is Laine and Karras's, and the constants are N. Vegdahl's.
STIRS = (0x3D20ADEA, 0x05526C56, 0x53A22864)


def knots(mesh: Mesh, drivers: int) -> int:
    """How many intervals the skeleton has."""
    if drivers > MOST_PROCESSES:
        raise InputError(
            f"Sobol points serve up to {MOST_PROCESSES:,} processes, and there are {drivers:,}. Use sampler='random'."
        )
    return min(mesh.n, KNOTS, max(_COORDINATES // drivers, 1))


def first_free_coordinate(drivers: int) -> int:
    """No skeleton of so many processes uses this coordinate or a later one, on any mesh."""
    return max(_COORDINATES, drivers)


def _reversed(x: Tensor) -> Tensor:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return x


@functools.lru_cache(maxsize=32)
def directions(coordinates: int) -> Tensor:
    """(part, its value, coordinate): what each part of an index adds to a point, with the bits in reverse order."""
    with torch.device("cpu"):
        numbers = _reversed(torch.quasirandom.SobolEngine(coordinates).sobolstate[:, : DIGIT * DIGITS].T << 2)
        table = torch.zeros(DIGITS, 1, coordinates, dtype=torch.int64)
    for bit in range(DIGIT):
        table = torch.cat([table, table ^ numbers[bit::DIGIT, None]], 1)
    return table


def keys(seed: int, coordinates: int) -> Tensor:
    """(2, coordinate, scramble): the two words that make each scramble."""
    words = split_mix(split_mix(np.array([seed], np.uint64)) + np.arange(coordinates * SCRAMBLES, dtype=np.uint64))
    return torch.from_numpy(np.stack([words & WORD, words >> 32 | 1]).astype(np.int64)).reshape(2, coordinates, -1)


def normals(paths: Paths, coordinates: int, chosen: slice | Tensor) -> Tensor:
    """(paths, chosen coordinates), in float64."""
    point, scramble = (
        torch.from_numpy(x) for x in divmod(np.arange(paths.first, paths.first + paths.count), SCRAMBLES)
    )
    parts = (table[:, chosen][(point >> DIGIT * i) % 2**DIGIT] for i, table in enumerate(directions(coordinates)))
    x = functools.reduce(torch.bitwise_xor, parts)
    shift, factor = keys(paths.seed, coordinates)[:, chosen].mT[:, scramble]
    x = ((x ^ x * STIRS[0]) + shift) * factor
    for stir in STIRS[1:]:
        x = x ^ x * stir
    return torch.special.ndtri((_reversed(x & WORD).double() + 0.5) * 2.0**-32).to(paths.device)


class Skeleton(NamedTuple):
    """Coordinate j sets W[knot] = W[left] + share · (W[right] − W[left]) + reach · z."""

    places: Tensor  # (knots, 3): knot, left, right
    weights: Tensor  # (knots, 2): share, reach

    @classmethod
    def of(cls, mesh: Mesh, count: int) -> "Skeleton":
        t, places = mesh.at(torch.arange(count + 1, device="cpu") * mesh.n // count), _bisections(count)
        middle, left, right = t[places].T
        share = ((middle - left) / (right - left)).nan_to_num(0, 0)  # the end has no right neighbour
        return cls(places, torch.stack([share, ((middle - left) * (1 - share)).sqrt()], -1))


@functools.lru_cache(maxsize=64)
def _bisections(count: int) -> Tensor:
    places, spans = [(count, 0, 0)], [(0, count)]
    for left, right in spans:
        if right - left > 1:
            places.append((middle := (left + right) // 2, left, right))
            spans += [(left, middle), (middle, right)]
    return torch.tensor(places, device="cpu")


def between(mesh: Mesh, count: int, start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each step: the next knot, and the pull and spread of the Brownian bridge toward it."""
    step = torch.arange(start, stop, device="cpu")
    knot = ((step + 1) * count + mesh.n - 1) // mesh.n
    here, after, goal = mesh.at(torch.stack([step, step + 1, knot * mesh.n // count]))
    pull = (after - here) / (goal - here)
    return knot, pull, (pull * (goal - after)).sqrt()


def wiener(paths: Paths, streams: range, drivers: int, mesh: Mesh, start: int, stop: int, origin: Tensor) -> Tensor:
    """These processes at nodes start, ..., stop, as (streams, paths, nodes) in float64, from origin = W(t_start)."""
    count = knots(mesh, drivers)
    places, weights = Skeleton.of(mesh, count)
    loads = np.zeros((count + 1, count))  # of each coordinate on each knot
    for j, ((knot, left, right), (share, reach)) in enumerate(zip(places.tolist(), weights.tolist(), strict=True)):
        loads[knot] = loads[left] + share * (loads[right] - loads[left])
        loads[knot, j] = reach
    chosen = torch.arange(count * drivers, device="cpu").reshape(count, drivers).T[streams.start : streams.stop]
    coordinates = normals(paths, count * drivers, chosen.flatten()).unflatten(1, chosen.shape).transpose(0, 1)
    w = coordinates @ torch.from_numpy(loads.T).to(paths.device)
    if count == mesh.n:
        return w[..., start : stop + 1]
    values, draws = [origin], paths.draws(start, stop, paths.streams(streams), Purpose.STEPS, normal=True).double()
    bridges = zip(draws.unbind(-1), *(x.tolist() for x in between(mesh, count, start, stop)), strict=True)
    for z, knot, pull, spread in bridges:
        values.append(torch.lerp(values[-1], w[..., knot], pull) + spread * z)
    return torch.stack(values, -1)
