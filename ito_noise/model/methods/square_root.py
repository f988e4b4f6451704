"""For dV = (α + β V) dt + ξ √V dN: a next value that is never negative, with the true mean m and variance s².

Where ψ = s² / m² is small it is a normal's square, and otherwise zero or exponential. L. Andersen, Simple and efficient
simulation of the Heston stochastic volatility model (2008).
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.model.methods.method import Method, Move, Step, growth, tiny
from ito_noise.model.methods.structure import Structure

_SWITCH = 1.5**0.5  # of √ψ, as Andersen chose it


class Root(NamedTuple):
    """What the components that V drives need of its step."""

    value: Tensor
    variance: Tensor  # ξ² h / 4, of √V
    mean: Tensor  # of V over the step, given both ends
    direction: Mapping[int, Tensor]  # N as a sum of the processes
    increment: Tensor  # of N
    integral: Tensor  # ∫ √V dN


def _drawn(m: Tensor, s: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """V′ and (V′ − m) / s. Neither divides by ξ, which may be zero."""
    spread = (s / (m + tiny(m) ** 0.5)).clamp(max=1e9)
    low, high = spread.clamp(max=_SWITCH), spread.clamp(min=_SWITCH)
    r = (1 - 0.5 * low * low).sqrt()
    c = 0.5 / (1 + r)
    square = 2 * (r * c).sqrt() * z + c * low * (z * z - 1)
    odds = 0.5 * (high * high + 1)  # against a value above zero
    ratio = odds * (-(odds * torch.special.ndtr(-z) + tiny(m)).log()).relu()
    quadratic = spread < _SWITCH
    return m * torch.where(quadratic, (1 + low * square).relu(), ratio), torch.where(
        quadratic, square, (ratio - 1) / high
    )


def root(structure: Structure, k: int, step: Step) -> Root:
    return step.once(("root", k), partial(_root, structure, k, step))


def _root(structure: Structure, k: int, step: Step) -> Root:
    h, v, size = step.dt, step.parts[k].relu(), structure.roots[k]
    # What depends on no component of the state is the same for all paths, and a kernel computes it once for a tile.
    alpha = step.at("drift", dict.fromkeys(structure.roots, 0.0))[k]
    z = (step.at("drift", structure.roots)[k] - alpha) * (h / size)
    loads = step.row(step.at("diffusion", at_one(structure)), k, structure.forms[k].loads)
    xi2 = step.covariance(loads, loads)
    direction = {j: x / (xi2 + tiny(v)).sqrt() for j, x in loads.items()}
    phi, increment = growth(z), step.kick_of(direction)
    decay, reach, small = z.exp(), h * phi, z.abs() < 0.02
    m, s = v * decay + alpha * reach, ((v * decay + 0.5 * alpha * reach) * (xi2 * reach) + tiny(v)).sqrt()
    value, deviation = _drawn(m, s, increment * h.rsqrt())
    second = torch.where(small, 1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120)), (phi - 1) / torch.where(small, 1.0, z))
    expected = v * phi + alpha * h * second
    mean = (expected + (value - m) * (phi / (1 + decay))).relu()
    return Root(value, 0.25 * xi2 * h, mean, direction, increment, (expected * h + tiny(v)).sqrt() * deviation)


def at_one(structure: Structure) -> dict[int, float]:
    return dict.fromkeys(structure.roots, 1.0)


def method(structure: Structure, k: int) -> Method:
    def change(step: Step) -> list[Move]:
        found = root(structure, k, step)
        return [Move(found.value - step.parts[k], found.value, found.variance)]

    return Method("the quadratic-exponential step", change, 0.5, 1, (k,), scale="root", reads_form=True)
