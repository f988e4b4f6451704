"""This module correlates the processes that drive a problem, and gives their increments under noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.types import Matrix, Scalar
from ito_noise._noise.disturbance import Shift, disturbed, shift_of
from ito_noise._noise.site import Site
from ito_noise.compiler.either import components, stacked
from ito_noise.drivers import Driver, Poisson, Wiener
from ito_noise.model.noises import Noises, Parts, draws_of
from ito_noise.model.steps import Steps
from ito_noise.paths.clock import Clock
from ito_noise.paths.philox import Purpose
from ito_noise.paths.poisson import MAX_JUMPS

Observe = Callable[[Parts, Site, Tensor], Scalar]
_FEW_PROCESSES = 8  # More than these are treated as one tensor, where they come as one.
_MOST_ROWS = 32  # A factor of so many processes is kept as rows of numbers, which an unrolled kernel can read.
_LEAST_PIVOT = 1e-12  # A process with less variance of its own is a combination of those before it.


def _as_matrix(correlation: Matrix) -> Tensor:
    """Returns the matrix in float64 on the CPU, with the gradients of its entries."""
    if isinstance(correlation, Tensor):
        return correlation.to("cpu", torch.float64)
    if isinstance(correlation, np.ndarray):
        return torch.tensor(correlation, dtype=torch.float64, device="cpu")
    if not any(isinstance(x, Tensor) for row in correlation for x in row):
        return torch.tensor(np.array(correlation, float), device="cpu")
    rows = [[torch.as_tensor(x, dtype=torch.float64).cpu().reshape(()) for x in row] for row in correlation]
    return torch.stack([torch.stack(row) for row in rows])


def _checked_correlation(correlation: Matrix) -> Tensor:
    """Returns what `_as_matrix` does, or raises an InputError if it is no correlation matrix."""
    try:
        matrix = _as_matrix(correlation)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"correlation must be a square matrix of numbers ({error}).") from None
    plain = matrix.detach()
    if plain.ndim != 2 or not 0 < len(plain) == plain.shape[1]:
        raise InputError(f"correlation must be a square matrix; got shape {tuple(plain.shape)}.")
    is_wrong = ~torch.isclose(plain, plain.T, atol=1e-6) | torch.diag(~((plain.diagonal() - 1).abs() < 1e-6))
    if is_wrong.any():
        i, j = torch.nonzero(is_wrong)[0].tolist()
        raise InputError(
            f"correlation must be symmetric, with ones on its diagonal; the entry ({i}, {j}) is {plain[i, j]:g}."
        )
    if torch.linalg.cholesky_ex(plain).info:
        least = float(torch.linalg.eigvalsh(plain)[0])
        if least < -1e-6:
            raise InputError(f"correlation must be positive semi-definite; it has the eigenvalue {least:.3g}.")
    return matrix


def _factor_rows(entries: Matrix) -> list[list[Scalar]]:
    """Returns the rows of the lower Cholesky factor. Unlike torch's, it allows a singular matrix, as with ρ = ±1."""
    rows: list[list[Scalar]] = []
    for i in range(len(entries)):
        rows.append([])
        row = rows[i]
        for j in range(i + 1):
            rest = entries[i][j] - sum(a * b for a, b in zip(row, rows[j], strict=False))
            if j == i:
                row.append(rest**0.5 if rest > _LEAST_PIVOT else 0.0)
            else:
                row.append(rest / rows[j][j] if rows[j][j] > 0 else 0.0)
    return rows


def _factor_matrix(matrix: Tensor) -> Tensor:
    """Returns the same factor of a large matrix. Only a singular one is factored a column at a time."""
    symmetric = matrix.tril() + matrix.tril(-1).T  # so that a gradient goes to the entries that are read
    factor, failure = torch.linalg.cholesky_ex(symmetric)
    if not failure and (factor.diagonal().square() > _LEAST_PIVOT).all():
        return factor
    columns, rest = [], symmetric
    for j in range(len(matrix)):
        if rest[0, 0] > _LEAST_PIVOT:
            column = rest[:, 0] / rest[0, 0].sqrt()
            rest = torch.addr(rest[1:, 1:], column[1:], column[1:], alpha=-1)
        else:
            column, rest = torch.zeros_like(rest[0]), rest[1:, 1:]
        columns.append(torch.nn.functional.pad(column, (j, 0)))
    return torch.stack(columns, 1)


def _cholesky_factor(correlation: Matrix) -> list[list[Scalar]] | Tensor:
    matrix = _checked_correlation(correlation)
    if len(matrix) > _MOST_ROWS:
        return _factor_matrix(matrix)
    as_given = isinstance(correlation, list | tuple) or matrix.requires_grad
    return _factor_rows(correlation if as_given else matrix.tolist())


def principal_components(covariance: Tensor) -> Tensor:
    """Returns L with L Lᵀ = covariance, whose columns are the eigenvectors from the largest eigenvalue down."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp(min=0).sqrt()).flip(1)


@dataclass(frozen=True)
class Processes:
    """These are the independent drivers of a problem, with the correlation that is put on the first of them."""

    drivers: tuple[Driver, ...]
    channels: int  # This many of the first drivers are the Wiener processes that are integrated against.
    factor: Sequence[Sequence[Scalar]] | Tensor | None  # L, where L Lᵀ is their correlation: its rows, or a matrix

    @classmethod
    def from_arguments(cls, correlation: Matrix | None, further: object, T: float, channels: int = 1) -> "Processes":
        if not isinstance(further, tuple | list) or not all(isinstance(each, Wiener | Poisson) for each in further):
            raise InputError(f"drivers must be a list of drivers.Wiener() and drivers.Poisson(rate); got {further!r}.")
        for each in further:
            if isinstance(each, Poisson) and each.rate * T > MAX_JUMPS:
                raise InputError(f"rate × T must be at most {MAX_JUMPS:g}; got {each.rate * T:g}. Use a Wiener driver.")
        factor = None if correlation is None else _cholesky_factor(correlation)
        channels = channels if factor is None else len(factor)
        return cls(drivers=(Wiener(),) * channels + tuple(further), channels=channels, factor=factor)

    @property
    def entries(self) -> list[Scalar]:
        """Returns the numbers or the tensors that the factor is made of."""
        if isinstance(self.factor, Tensor):
            return [self.factor]
        return [entry for row in self.factor or () for entry in row]

    @property
    def needs_gradient(self) -> bool:
        return any(getattr(entry, "requires_grad", False) for entry in self.entries)

    def _matrix(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        assert self.factor is not None
        if isinstance(self.factor, Tensor):
            return self.factor.to(device, dtype)
        rows = [[*row, *[0.0] * (self.channels - len(row))] for row in self.factor]
        if not self.needs_gradient:
            return torch.tensor(rows, dtype=dtype, device=device)
        return torch.stack([torch.stack([torch.as_tensor(c, dtype=dtype, device=device) for c in row]) for row in rows])

    def by_principal_components(self) -> "Processes":
        """Returns processes of the same law, in which the first drivers carry most of the variance.

        That suits Sobol points far better than Cholesky's factor does, but a seed then gives other paths.
        P. Acworth, M. Broadie and P. Glasserman, A comparison of some Monte Carlo and quasi Monte Carlo techniques for
        option pricing (1998).
        """
        if self.factor is None or self.channels <= _FEW_PROCESSES or self.needs_gradient:
            return self
        factor = principal_components(self.correlations(torch.float64, torch.device("cpu")))
        return replace(self, factor=factor if self.channels > _MOST_ROWS else factor.tolist())

    @property
    def description(self) -> object:
        """Returns a value whose `repr` tells it from any other processes. That of a tensor leaves entries out."""
        return replace(self, factor=self.factor.tolist()) if isinstance(self.factor, Tensor) else self

    def correlations(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if self.factor is None:
            return torch.eye(self.channels, dtype=dtype, device=device)
        with torch.autocast(device.type, enabled=False):
            factor = self._matrix(dtype, device)
            return factor @ factor.T

    def correlations_with(self, k: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Returns one row of the correlations."""
        if self.factor is None:
            return (torch.arange(self.channels, device=device) == k).to(dtype)
        factor = self._matrix(dtype, device)
        return (factor * factor[k]).sum(-1)

    def correlation(self, i: int, j: int) -> Scalar | None:
        """Returns ρ_ij, or None where it is known to be zero."""
        if i == j:
            return 1.0
        if self.factor is None:
            return None
        if isinstance(self.factor, Tensor):
            product = self.factor[i] @ self.factor[j]
            return product if product.requires_grad else float(product) or None
        rho = sum(a * b for a, b in zip(self.factor[i], self.factor[j], strict=False))
        if isinstance(rho, Tensor):
            return rho
        return None if rho == 0 else float(rho)

    def _times_factor(self, vectors: Tensor, transposed: bool) -> Tensor:
        """Multiplies vectors that lie along the last axis by L or by Lᵀ."""
        matrix = self._matrix(vectors.dtype, vectors.device)
        with torch.autocast(vectors.device.type, enabled=False):
            return vectors @ (matrix if transposed else matrix.T)

    def variance(self, weights: Tensor) -> Tensor:
        """Returns the variance of Σ_k weights_k W_k in a unit of time, |Lᵀ weights|². k runs along the last axis."""
        if isinstance(self.factor, Tensor):
            weights = self._times_factor(weights, transposed=True)
        elif self.factor:
            parts, rows = weights.unbind(-1), self.factor
            terms = [[x * row[j] for x, row in zip(parts, rows, strict=True) if j < len(row)] for j in range(len(rows))]
            weights = stacked([sum(each[1:], each[0]) for each in terms])
        return (weights * weights).sum(-1)

    def correlated(self, independent: Sequence[Tensor]) -> Sequence[Tensor]:
        """Multiplies the Wiener processes by the factor. With Cholesky's, the first stays the W of the seed."""
        if self.factor is None:
            return independent
        is_one_tensor = isinstance(independent, Tensor) and self.channels > _FEW_PROCESSES
        if is_one_tensor or isinstance(self.factor, Tensor):
            mixes = components(self._times_factor(stacked(independent[: self.channels]), transposed=False))
            return mixes if len(independent) == self.channels else [*mixes, *independent[self.channels :]]
        parts, mixed = list(independent), []
        for row in self.factor:
            terms = [entry * w for entry, w in zip(row, parts, strict=False)] if len(row) > 1 else parts[:1]
            mixed.append(sum(terms[1:], terms[0]))
        return [*mixed, *parts[self.channels :]]

    def observed_increments(self, steps: Steps, noises: Noises, clock: Clock) -> Sequence[Tensor]:
        """Returns W̃_k(t_{i+1}) − W̃_k(t_i) for each channel k, where W̃ is W under its noise."""

        def increments_of(observe: Observe) -> Sequence[Tensor]:
            def at_node(site: Site, drivers: Sequence[Tensor]) -> Sequence[Scalar]:
                return _each_observed(observe, noises.w, site.on(clock), self.correlated(drivers)[: self.channels])

            return steps.change(at_node)

        increments = self.correlated(steps.increments)[: self.channels]
        if not all(isinstance(part, Shift) for part in noises.w):
            increments = increments_of(disturbed)
        elif noises.w:  # Kept apart from W, a small disturbance loses no digits and a constant one cancels exactly.
            increments = components(stacked(increments) + stacked(increments_of(shift_of)))
        if not noises.dw:
            return increments
        return cast(
            Sequence[Tensor], _each_observed(disturbed, noises.dw, steps.site(Purpose.NOISE_DW).on(clock), increments)
        )


def _each_observed(observe: Observe, parts: Parts, site: Site, processes: Sequence[Tensor]) -> Sequence[Scalar]:
    """Applies a noise to each process. Many that are the rows of one tensor are taken at once."""
    if not isinstance(processes, Tensor) or len(processes) <= _FEW_PROCESSES:
        return [observe(parts, site, w) for w in processes]
    seen = observe(parts, site.for_entries(len(processes), draws_of(parts)), processes)
    return cast(Sequence[Tensor], torch.zeros_like(processes) + seen)
