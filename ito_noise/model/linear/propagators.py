"""Applies the functions of h A that make up one step of an exponential integrator.

They are φ₁(z) = (eᶻ − 1) / z and φ₂(z) = (eᶻ − 1 − z) / z², and a root of the covariance ∫ exp(A s) Q exp(Aᵀ s) ds
that the noise builds up within the step, where Q = b ρ bᵀ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ito_noise.model.linear.modes import Modes
from ito_noise.model.processes import principal_components

_Tables = TypeVar("_Tables")
_SERIES_RANGE, _TERMS = 1 / 16, 7  # Up to that ‖h A‖, so many terms of each series give twelve digits.
_SMALL = 1e-3  # Below this |z| the closed forms of φ₁ and φ₂ lose more digits than their series do.
_MOST_AS_MATRICES = 192  # components. For so few, one product is faster than two transforms.
_MOST_KEPT = 2**26  # entries of the tables that are kept, for the lengths of step that have come up


class Propagator(Protocol):
    @property
    def further_normals(self) -> int:
        """How many normals a step needs beside ΔW."""

    def predicted(self, dt: Tensor, drift: Tensor, noise: Tensor, *normals: Tensor) -> Tensor:
        """Gives φ₁(h A) a h and the step's noise, from the drift a and from b ΔW."""

    def correction(self, dt: Tensor, difference: Tensor, predicted: Tensor) -> Tensor:
        """Gives φ₂(h A) (a′ − a − A Δ) h, from the difference a′ − a of the drifts and the predicted change Δ."""


@dataclass
class _ByLength:
    """Keeps what has been computed for each length of step. Lengths that differ by rounding are one."""

    known: dict[str, object] = field(default_factory=dict)

    def get(self, dt: Tensor, entries: int, compute: Callable[[float], _Tables]) -> _Tables:
        h = float(dt)
        if (key := f"{h:.9e}") not in self.known:
            if len(self.known) * entries > _MOST_KEPT:
                self.known.clear()
            with torch.no_grad(), torch.inference_mode(False):
                self.known[key] = compute(h)
        return self.known[key]  # type: ignore[return-value]


def _phis(z: Tensor) -> tuple[Tensor, Tensor]:
    small = z.abs() < _SMALL
    nonzero = torch.where(small, 1, z)
    phi2 = torch.where(small, 1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120)), (nonzero.expm1() - nonzero) / nonzero**2)
    return torch.where(small, 1 + z * phi2, nonzero.expm1() / nonzero), phi2


class _Factors(NamedTuple):
    """Each multiplies the coefficients of one term of the step; or, as a matrix, its rows from the right."""

    drift: Tensor
    noise: Tensor
    difference: Tensor
    predicted: Tensor


@dataclass(eq=False)
class ModalPropagator:
    """Each mode takes the noise √φ₁(2 Re z) times its part of b ΔW, which has the true law if Q commutes with A."""

    modes: Modes
    size: int
    dtype: torch.dtype
    largest_exponent: float  # Re z is limited to it, which is a step with another A
    white: bool  # Q is a multiple of the identity and only the law is wanted, so ΔW may be read in any basis
    further_normals = 0

    def __post_init__(self) -> None:
        self.modes, self._factors = self.modes.to(self.dtype), _ByLength()

    def _computed(self, h: float) -> _Factors:
        z = h * self.modes.eigenvalues
        z = z - (z.real - self.largest_exponent).clamp(min=0)
        phi1, phi2 = _phis(z)
        factors = h * phi1, _phis(2 * z.real)[0].sqrt(), h * phi2, 1 - phi1  # −z φ₂ = 1 − φ₁
        dtype = self.dtype.to_complex() if z.is_complex() else self.dtype
        return _Factors(*(x.to(dtype) for x in factors))

    def _as_matrices(self, h: float) -> _Factors:
        modes, identity = self.modes, torch.eye(self.size, dtype=self.dtype, device=self.modes.eigenvalues.device)
        factors, plain = self._computed(h), modes.forward(identity)
        rows = _Factors(plain, modes.of_white_noise(identity) if self.white else plain, plain, plain)
        return _Factors(*(modes.inverse(factor * x) for factor, x in zip(factors, rows, strict=True)))

    def _for(self, dt: Tensor) -> _Factors:
        if self.size <= _MOST_AS_MATRICES:
            return self._factors.get(dt, 4 * self.size**2, self._as_matrices)
        return self._factors.get(dt, 4 * self.size, self._computed)

    def predicted(self, dt: Tensor, drift: Tensor, noise: Tensor, *normals: Tensor) -> Tensor:
        factors, modes = self._for(dt), self.modes
        if self.size <= _MOST_AS_MATRICES:
            return (drift @ factors.drift).addmm_(noise, factors.noise)
        of_noise = modes.of_white_noise(noise) if self.white else modes.forward(noise)
        return modes.inverse((factors.drift * modes.forward(drift)).addcmul_(factors.noise, of_noise))

    def correction(self, dt: Tensor, difference: Tensor, predicted: Tensor) -> Tensor:
        factors, modes = self._for(dt), self.modes
        if self.size <= _MOST_AS_MATRICES:
            return (difference @ factors.difference).addmm_(predicted, factors.predicted)
        of_difference = factors.difference * modes.forward(difference)
        return modes.inverse(of_difference.addcmul_(factors.predicted, modes.forward(predicted)))


class Preconditioner(ModalPropagator):
    """Each mode takes the noise √φ₁(z). A gradient system keeps its stationary law if its drift is multiplied by a
    symmetric positive matrix and its white noise by the root of that matrix."""

    def _computed(self, h: float) -> _Factors:
        factors = super()._computed(h)
        drift = factors.drift.real
        return factors._replace(drift=drift, noise=(drift / h).sqrt())

    def fast_part(self, dt: Tensor, rows: Tensor) -> Tensor:
        """Applies 1 − φ₁(h A), which keeps the modes that are faster than the step."""
        return self.correction(dt, torch.zeros_like(rows), rows)


def _matrix_phis(a: Tensor, q: Tensor | None, with_phi2: bool) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Returns φ₁(A), φ₂(A) and the average of exp(A s) Q exp(Aᵀ s) over 0 ≤ s ≤ 1, by scaling and squaring.

    B. Skaflestad and W. Wright, The scaling and modified squaring method for matrix functions related to the
    exponential (2009).
    """
    norm = float(torch.maximum(a.abs().sum(0), a.abs().sum(1)).max())
    doublings = math.ceil(math.log2(max(norm / _SERIES_RANGE, 1)))
    a, identity = a * 2.0**-doublings, torch.eye(len(a), dtype=a.dtype, device=a.device)
    series, covariance = identity, q
    for k in range(_TERMS, 1, -1):  # Horner's scheme for 2 φ₂, and for Σ Lᵏ Q / (k + 1)! with L X = A X + X Aᵀ
        series = identity + a @ series / (k + 1)
        if q is not None and covariance is not None:
            product = a @ covariance
            covariance = q + (product + product.T) / k
    phi2 = series / 2 if with_phi2 else None
    phi1 = identity + a @ series / 2
    expm1 = a @ phi1  # it is kept without the identity, which would take its digits
    for _ in range(doublings):
        if covariance is not None:
            propagated = covariance + expm1 @ covariance
            covariance = 0.5 * (covariance + propagated + propagated @ expm1.T)
        phi2 = None if phi2 is None else 0.25 * (phi1 @ phi1) + 0.5 * phi2
        phi1 = phi1 + 0.5 * (expm1 @ phi1)
        expm1 = 2 * expm1 + expm1 @ expm1
    return phi1, phi2, covariance


def _root(covariance: Tensor, sizes: Tensor, principal: bool) -> Tensor:
    """Returns R with R Rᵀ = covariance. The components are scaled by these sizes first, so that units lose no digits.

    Unless it is made of the `principal` components, R is continuous in the covariance, as common random numbers need.
    """
    sizes = torch.where(sizes > 0, sizes, 1)
    scaled = covariance / sizes / sizes[:, None]
    if not scaled.isfinite().all():
        return torch.full_like(scaled, torch.nan)
    if principal:
        return sizes[:, None] * principal_components(scaled)
    values, vectors = torch.linalg.eigh(scaled)
    return sizes[:, None] * (vectors * values.clamp(min=0).sqrt()) @ vectors.T


class _Matrices(NamedTuple):
    """Each multiplies rows from the right."""

    phi1: Tensor
    root: Tensor | None
    phi2: Tensor | None


@dataclass(eq=False)
class DensePropagator:
    """The noise of a step is φ₁(h A) b ΔW, its mean given ΔW. If Q is known, further normals supply the rest of it."""

    a: Tensor
    q: Tensor | None
    dtype: torch.dtype
    corrects: bool
    # Only the law is wanted, and ΔW has d independent entries. `predicted` then takes ΔW itself for all of the noise.
    principal: bool

    def __post_init__(self) -> None:
        self._matrices = _ByLength()

    @property
    def further_normals(self) -> int:
        return 0 if self.q is None or self.principal else len(self.a)

    def _computed(self, h: float) -> _Matrices:
        phi1, phi2, covariance = _matrix_phis(h * self.a, self.q, self.corrects)
        root = None
        if self.q is not None and covariance is not None:
            rest = covariance if self.principal else h * (covariance - phi1 @ self.q @ phi1.T)
            root = _root(rest, covariance.diagonal().sqrt(), self.principal)
        root, phi2 = (None if x is None else x.T.to(self.dtype) for x in (root, phi2))
        return _Matrices(phi1.T.to(self.dtype), root, phi2)

    def _for(self, dt: Tensor) -> _Matrices:
        return self._matrices.get(dt, 3 * self.a.numel(), self._computed)

    def predicted(self, dt: Tensor, drift: Tensor, noise: Tensor, *normals: Tensor) -> Tensor:
        phi1, root, _ = self._for(dt)
        if root is None:
            return torch.addcmul(noise, drift, dt) @ phi1
        if self.principal:
            return torch.addmm((drift * dt) @ phi1, noise, root)
        return torch.addmm(torch.addcmul(noise, drift, dt) @ phi1, normals[0], root)

    def correction(self, dt: Tensor, difference: Tensor, predicted: Tensor) -> Tensor:
        phi1, _, phi2 = self._for(dt)
        assert phi2 is not None
        return torch.addmm(predicted - predicted @ phi1, difference * dt, phi2)
