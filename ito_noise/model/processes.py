"""This module correlates the processes that drive a problem, and gives their increments under noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.types import Matrix, Scalar
from ito_noise._noise.disturbance import Shift, disturbed, shift_of
from ito_noise._noise.site import Site
from ito_noise.drivers import Driver, Poisson, Wiener
from ito_noise.model.noises import Noises, Parts
from ito_noise.model.steps import Steps
from ito_noise.paths.philox import Purpose
from ito_noise.paths.poisson import MAX_JUMPS


def _check_correlation(correlation: Matrix) -> Tensor:
    """Returns the matrix in float64 and without gradients, or raises an InputError if it is no correlation matrix."""
    try:
        given = [[x.detach() if isinstance(x, Tensor) else x for x in row] for row in correlation]
        plain = torch.tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise InputError(f"correlation must be a square matrix of numbers ({error}).") from None
    if plain.ndim != 2 or not 0 < len(plain) == plain.shape[1]:
        raise InputError(f"correlation must be a square matrix; got shape {tuple(plain.shape)}.")
    if not (torch.allclose(plain, plain.T, atol=1e-6) and ((plain.diagonal() - 1).abs() < 1e-6).all()):
        raise InputError(f"correlation must be symmetric, with ones on its diagonal; got {plain.tolist()}.")
    least = float(torch.linalg.eigvalsh(plain)[0])
    if least < -1e-6:
        raise InputError(f"correlation must be positive semi-definite; it has the eigenvalue {least:.3g}.")
    return plain


def _cholesky_factor(correlation: Matrix) -> list[list[Scalar]]:
    """Returns the rows of the lower Cholesky factor. Unlike torch's, it allows a singular matrix, as with ρ = ±1."""
    plain = _check_correlation(correlation)
    as_given = isinstance(correlation, list | tuple) or getattr(correlation, "requires_grad", False)
    entries = correlation if as_given else plain.tolist()
    rows: list[list[Scalar]] = []
    for i in range(len(plain)):
        rows.append([])
        row = rows[i]
        for j in range(i + 1):
            rest = entries[i][j] - sum(a * b for a, b in zip(row, rows[j], strict=False))
            if j == i:
                row.append(rest**0.5 if rest > 1e-12 else 0.0)
            else:
                row.append(rest / rows[j][j] if rows[j][j] > 0 else 0.0)
    return rows


@dataclass(frozen=True)
class Processes:
    """These are the independent drivers of a problem, with the correlation that is put on the first of them."""

    drivers: tuple[Driver, ...]
    channels: int  # This many of the first drivers are the Wiener processes that are integrated against.
    factor: Sequence[Sequence[Scalar]] | None  # the rows of the Cholesky factor of their correlation

    @classmethod
    def from_arguments(cls, correlation: Matrix | None, further: object, T: float, channels: int = 1) -> "Processes":
        if not isinstance(further, tuple | list) or not all(isinstance(each, Wiener | Poisson) for each in further):
            raise InputError(f"drivers must be a list of drivers.Wiener() and drivers.Poisson(rate); got {further!r}.")
        for each in further:
            if isinstance(each, Poisson) and each.rate * T > MAX_JUMPS:
                raise InputError(f"rate × T must be at most {MAX_JUMPS:g}; got {each.rate * T:g}. Use a Wiener driver.")
        factor = None if correlation is None else _cholesky_factor(correlation)
        channels = channels if factor is None else len(factor)
        wieners = [Wiener()] * channels
        return cls(drivers=(*wieners, *further), channels=channels, factor=factor)

    @property
    def needs_gradient(self) -> bool:
        return any(getattr(c, "requires_grad", False) for row in self.factor or () for c in row)

    def _factor_matrix(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        assert self.factor is not None
        rows = [[*row, *[0.0] * (self.channels - len(row))] for row in self.factor]
        if not self.needs_gradient:
            return torch.tensor(rows, dtype=dtype, device=device)
        return torch.stack([torch.stack([torch.as_tensor(c, dtype=dtype, device=device) for c in row]) for row in rows])

    def correlations(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if self.factor is None:
            return torch.eye(self.channels, dtype=dtype, device=device)
        with torch.autocast(device.type, enabled=False):
            factor = self._factor_matrix(dtype, device)
            return factor @ factor.T

    def correlation(self, i: int, j: int) -> Scalar | None:
        """Returns ρ_ij, or None where it is known to be zero."""
        if i == j:
            return 1.0
        if self.factor is None:
            return None
        rho = sum(a * b for a, b in zip(self.factor[i], self.factor[j], strict=False))
        if isinstance(rho, Tensor):
            return rho
        return None if rho == 0 else float(rho)

    def variance(self, weights: Sequence[Tensor]) -> Tensor:
        """Returns the variance of Σ_k weights_k W_k in a unit of time: |Lᵀ weights|², for the Cholesky factor L."""
        if self.factor:
            on_independent = []
            for j, weight in enumerate(weights):
                total = weight * self.factor[j][j]
                for k in range(j + 1, len(weights)):
                    total = total + weights[k] * self.factor[k][j]
                on_independent.append(total)
            weights = on_independent
        squares = [weight * weight for weight in weights]
        return sum(squares[1:], squares[0])

    def correlated(self, independent: Sequence[Tensor]) -> Sequence[Tensor]:
        """Multiplies the Wiener processes by the Cholesky factor. The first always stays the W of the seed."""
        if self.factor is None:
            return independent
        if self.channels > 8 and isinstance(independent, Tensor):
            matrix = self._factor_matrix(independent.dtype, independent.device)
            with torch.autocast(independent.device.type, enabled=False):
                mixes = torch.tensordot(matrix, independent[: self.channels], 1)
            return cast(Sequence[Tensor], torch.cat([mixes, independent[self.channels :]]))
        first, *others = independent
        mixed = []
        for row in self.factor[1:]:
            terms = (entry * w for entry, w in zip(row[1:], others, strict=False))
            mixed.append(sum(terms, row[0] * first))
        return [first, *mixed, *independent[self.channels :]]

    def observed_increments(self, steps: Steps, noises: Noises) -> Sequence[Tensor]:
        """Returns W̃_k(t_{i+1}) − W̃_k(t_i) for each channel k, where W̃ is W under its noise."""

        def increments_of(observe: Callable[[Parts, Site, Tensor], Scalar]) -> list[Tensor]:
            def at_node(site: Site, drivers: Sequence[Tensor]) -> list[Scalar]:
                return [observe(noises.w, site, w) for w in self.correlated(drivers)[: self.channels]]

            return steps.change(at_node)

        increments = self.correlated(steps.increments)[: self.channels]
        if not all(isinstance(part, Shift) for part in noises.w):
            increments = increments_of(disturbed)
        elif noises.w:  # Kept apart from W, a small disturbance loses no digits and a constant one cancels exactly.
            increments = [dw + shift for dw, shift in zip(increments, increments_of(shift_of), strict=True)]
        if not noises.dw:
            return increments
        site = steps.site(Purpose.NOISE_DW)
        return [disturbed(noises.dw, site, dw) for dw in increments]
