"""Solves the equation that is linearised at the start of the step, with its true variance, and so is stable when stiff.

With J the drift's Jacobian, Y′ − Y is normal with the mean ∫ exp(J s) ds · a and the covariance
∫ exp(J s) b bᵀ exp(Jᵀ s) ds. T. Ozaki, A bridge between nonlinear time series models and nonlinear stochastic
dynamical systems (1992). A single steep drift also gets the term in its curvature, after Shoji and Ozaki (1998).
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ito_noise.compiler.either import columns, joined, slope
from ito_noise.kernel.operations import Continuity
from ito_noise.model.methods.method import Method, Move, Step, exprel, underflow_guard
from ito_noise.model.methods.structure import Form
from ito_noise.paths.philox import Purpose

MOST_COUPLED = 4  # components; the work grows with the cube
_MOST_GROWTH = 1.0  # of log Y's distance from a fixed point in one step. Beyond it a nonlinear drift has changed.
_SHORT = 1 / 8  # of ‖J‖ h, where three terms of a series give five digits


def bounded(z: Tensor) -> Tensor:
    return torch.where(z == z, z.clamp(-1e30, _MOST_GROWTH), 0.0)


def _slopes(step: Step, moved: Sequence[int], twice: bool = False) -> list[Tensor]:
    """The drift's derivative as all these components grow."""

    def find() -> list[Tensor]:
        direction = joined([torch.full_like(x, k in moved) for k, x in enumerate(step.parts)])
        along = partial(slope, direction=direction, learns=step.equation.drift.transcript.gradients)
        first = partial(along, partial(step.equation.drift, step.middle))
        return columns(along(first, step.y) if twice else first(step.y))

    return step.once(("slopes", twice, *moved), find)


def _alone(form: Form, moved: Sequence[int], step: Step) -> list[Move]:
    z = _slopes(step, moved)[form.k] * step.dt
    z = z if form.linear else bounded(z)
    loads, phi = step.row(step.at("diffusion", {}), form.k, form.diffusion), exprel(z)
    spread = phi * (1 + 0.5 * z * phi)  # φ(2z)
    kick, variance = step.weighted_increment(loads) * spread.sqrt(), step.covariance(loads, loads) * step.dt
    drift = step.at("drift", {})[form.k]
    if form.steep:  # the noise meets the drift's curvature
        drift = drift + 0.25 * _slopes(step, moved, twice=True)[form.k] * variance * phi
    return [Move(drift * (step.dt * phi) + kick, None, variance, kick, variance * spread)]


def _matrix(rows: Sequence[Sequence[Tensor]], like: Tensor) -> Tensor:
    entries = [x.expand_as(like) for row in rows for x in row]
    return joined(entries).unflatten(-1, (len(rows), -1))


def _product(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., None] * b[:, None]).sum(-2)


def _integrals(slopes: Tensor, rates: Tensor, doublings: int) -> tuple[Tensor, Tensor]:
    """For J h and b bᵀ, the means of exp(J s) and of exp(J s) b bᵀ exp(Jᵀ s) over the step. They are taken from series
    for a very short step, which is then doubled. exp(J s) − 1 is kept, as the 1 would take its digits."""

    def spread(x: Tensor) -> Tensor:
        return (left := _product(short, x)) + left.transpose(1, 2)

    short = slopes * 2.0**-doublings
    one = torch.eye(slopes.shape[-1], dtype=slopes.dtype, device=slopes.device)
    mean = one + 0.5 * (short + _product(short, short + 0.25 * _product(short, short)) / 3)
    grown, covariance = _product(short, mean), rates + 0.5 * spread(rates + spread(rates + 0.25 * spread(rates)) / 3)
    for _ in range(doublings):
        left = covariance + _product(grown, covariance)
        covariance = 0.5 * (covariance + left + _product(left, grown.transpose(1, 2)))
        mean, grown = mean + 0.5 * _product(grown, mean), 2 * grown + _product(grown, grown)
    return mean, covariance


def _further_noise(step: Step, whole: Sequence[Tensor], rest: Sequence[Tensor], forms: Sequence[Form]) -> list[Tensor]:
    """Normals with the covariance `rest`, by Cholesky's algorithm. Its pivots stay above the rounding of `whole`."""
    size, rows = len(forms), list[list[Tensor]]()
    for i in range(size):
        rows.append(row := list[Tensor]())
        for j in range(i + 1):
            left = rest[i * size + j] - step.total(a * b for a, b in zip(row, rows[j], strict=False))
            least = 16 * torch.finfo(step.y.dtype).eps * whole[i * size + i] + underflow_guard(step.y)
            row.append(torch.maximum(left, least).sqrt() if i == j else left / rows[j][j])
    draws = [step.sites(Purpose.WITHIN_STEPS).draws(form.k, True) for form in forms]
    return [step.total(a * z for a, z in zip(row, draws, strict=False)) for row in rows]


def _coupled(forms: Sequence[Form], doublings: int, step: Step) -> list[Move]:
    """ΔW explains a part of the noise, and further normals give the rest."""
    h, like = step.dt, step.parts[0]
    loads = [step.row(step.at("diffusion", {}), form.k, form.diffusion) for form in forms]
    slopes = _matrix([[_slopes(step, [by.k])[of.k] * h for by in forms] for of in forms], like)
    rates = _matrix([[step.covariance(a, b) * h for b in loads] for a in loads], like)
    mean, covariance = _integrals(slopes, rates, doublings)
    pushes = [
        [step.at("drift", {})[form.k] * h + step.weighted_increment(own)]
        for form, own in zip(forms, loads, strict=True)
    ]
    rest = covariance - _product(_product(mean, rates), mean.transpose(1, 2))
    further = _further_noise(step, columns(covariance), columns(rest), forms)
    return [Move(x + more) for x, more in zip(columns(_product(mean, _matrix(pushes, like))), further, strict=True)]


def alone(form: Form, moved: Sequence[int], exact: bool) -> Method:
    """`moved` are the components that can share its derivative, since they do not read each other."""
    return Method(
        "local linearisation",
        partial(_alone, form, moved),
        0.5,
        1,
        (form.k,),
        normal="last",
        exact=exact,
        continuous_if=Continuity.SMOOTH,
    )


def coupled(forms: Sequence[Form], stiffness: float) -> Method:
    """stiffness is ‖J‖ T."""
    doublings = 2 * math.ceil(math.log2(max(stiffness / _SHORT, 1)) / 2)  # even, so that fewer kernels differ
    components = tuple(form.k for form in forms)
    return Method(
        "local linearisation of the system",
        partial(_coupled, forms, doublings),
        0.5,
        1,
        components,
        continuous_if=Continuity.SMOOTH,
    )
