"""For dV = (α + β V) dt + ξ √V dN: a next value that is never negative, with the true mean m and variance s².

Above a small certain part it is a normal's square where ψ = s² / m² is small, and otherwise zero or exponential.
L. Andersen, Simple and efficient simulation of the Heston stochastic volatility model (2008).
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise.model.methods.method import Method, Move, Step, exprel, underflow_guard
from ito_noise.model.methods.structure import Structure

_SWITCH = 1.5**0.5  # of √ψ, as Andersen chose it
_LEAST = 1 / 4  # of what α adds: with that share certain, a start near zero gets the true third moment too


class SquareRootStep(NamedTuple):
    """What the components that V drives need of its step."""

    value: Tensor
    variance: Tensor  # ξ² h / 4, of √V
    mean: Tensor  # of V over the step, by its regression on V′
    direction: Mapping[int, Tensor]  # N as a sum of the processes
    increment: Tensor  # of N
    integral: Tensor  # ∫ √V dN


def _drawn(m: Tensor, s: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """V′ and (V′ − m) / s. Neither divides by ξ, which may be zero."""
    spread = (s / (m + underflow_guard(m) ** 0.5)).clamp(max=1e9)
    low, high = spread.clamp(max=_SWITCH), spread.clamp(min=_SWITCH)
    r = (1 - 0.5 * low * low).sqrt()
    c = 0.5 / (1 + r)
    square = 2 * (r * c).sqrt() * z + c * low * (z * z - 1)
    odds = 0.5 * (high * high + 1)  # against a value above zero
    ratio = odds * (-(odds * torch.special.ndtr(-z) + underflow_guard(m)).log()).relu()
    quadratic = spread < _SWITCH
    return m * torch.where(quadratic, (1 + low * square).relu(), ratio), torch.where(
        quadratic, square, (ratio - 1) / high
    )


def root(structure: Structure, k: int, step: Step) -> SquareRootStep:
    return step.once(("root", k), partial(_root, structure, k, step))


def _root(structure: Structure, k: int, step: Step) -> SquareRootStep:
    h, v, unit = step.dt, step.parts[k].relu(), structure.roots[k]
    # What depends on no component of the state is the same for all paths, and a kernel computes it once for a tile.
    alpha = step.at("drift", dict.fromkeys(structure.roots, 0.0))[k]
    z = (step.at("drift", structure.roots)[k] - alpha) * (h / unit)
    loads = step.row(step.at("diffusion", at_one(structure)), k, structure.forms[k].diffusion)
    xi2 = step.covariance(loads, loads)
    direction = {j: x / (xi2 + underflow_guard(v)).sqrt() for j, x in loads.items()}
    phi, increment = exprel(z), step.weighted_increment(direction)
    decay, reach = z.exp(), h * phi
    left, least = v * decay, _LEAST * (alpha * reach).relu()
    m, size = left + alpha * reach, left + 0.5 * alpha * reach
    above, deviation = _drawn(m - least, (size * (xi2 * reach) + underflow_guard(v)).sqrt(), increment * h.rsqrt())
    second, third = _integrals(z, phi, decay)
    expected, slope = (
        v * phi + alpha * h * second,
        (left * second + alpha * h * third) / (size * phi + underflow_guard(v) ** 0.5),
    )
    mean = (expected + (least + above - m) * slope).relu()
    return SquareRootStep(
        least + above,
        0.25 * xi2 * h,
        mean,
        direction,
        increment,
        (expected * h + underflow_guard(v)).sqrt() * deviation,
    )


def _integrals(z: Tensor, phi: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    """(e^z − 1 − z) / z² and e^z (sinh z − z) / z³. They give V's mean over the step, and its covariance with V′."""
    small, z2 = z.abs() < 0.1, z * z
    divisor = torch.where(small, 1.0, z)
    second = torch.where(small, 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720))), (phi - 1) / divisor)
    series = decay * (1 / 6 + z2 * (1 / 120 + z2 / 5040))
    return second, torch.where(small, series, (0.5 * phi * (1 + decay) - decay) / (divisor * divisor))


def at_one(structure: Structure) -> dict[int, float]:
    return dict.fromkeys(structure.roots, 1.0)


def method(structure: Structure, k: int) -> Method:
    def change(step: Step) -> list[Move]:
        found = root(structure, k, step)
        return [Move(found.value - step.parts[k], found.value, found.variance)]

    # For one normal the two laws give different values, so the step jumps at the switch.
    return Method(
        "the quadratic-exponential step", change, 0.5, 1, (k,), scale="root", reads_form=True, continuous_if=None
    )
