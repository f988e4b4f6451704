"""A linear part that a fast or a small transform makes diagonal, so that a function of h A is one of its eigenvalues.

That holds for a circulant matrix, as a periodic stencil has, with the Fourier transform. It also holds for a sum of
symmetric matrices that each act along one axis of the state, with the eigenvectors of each: the fast diagonalisation
of R. Lynch, J. Rice and D. Thomas, Direct solution of partial difference equations by tensor product methods (1964).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

# It applies the drift's Jacobian to each row of a tensor, (rows, d), in float64.
Jacobian = Callable[[Tensor], Tensor]
LONGEST_AXIS = 2048  # An eigendecomposition of this size takes about two seconds.


class Modes(Protocol):
    """An orthonormal basis of eigenvectors. A state is (paths, d), and its coefficients (paths, *eigenvalues.shape)."""

    @property
    def eigenvalues(self) -> Tensor: ...

    def forward(self, x: Tensor) -> Tensor: ...

    def inverse(self, coefficients: Tensor) -> Tensor: ...

    def of_white_noise(self, normals: Tensor) -> Tensor:
        """Gives coefficients that have the law of `forward(normals)`, each made from only one or two of the normals."""

    def to(self, dtype: torch.dtype) -> "Modes":
        """Gives the same modes for states of that dtype."""


def _impulses(places: Tensor, size: int) -> Tensor:
    return torch.zeros(len(places), size, dtype=torch.float64, device=places.device).scatter_(1, places[:, None], 1)


@dataclass(frozen=True, eq=False)
class FourierModes:
    shape: tuple[int, ...]
    eigenvalues: Tensor

    @classmethod
    def fitted_to(cls, jacobian: Jacobian, shape: tuple[int, ...], device: torch.device) -> "FourierModes":
        """Takes the circulant matrix that has the Jacobian's first column."""
        column = jacobian(_impulses(torch.zeros(1, dtype=torch.int64, device=device), math.prod(shape)))
        return cls(shape, torch.fft.rfftn(column.reshape(shape)))

    @property
    def _axes(self) -> list[int]:
        return list(range(1, 1 + len(self.shape)))

    def forward(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x.unflatten(1, self.shape), dim=self._axes, norm="ortho")

    def inverse(self, coefficients: Tensor) -> Tensor:
        return torch.fft.irfftn(coefficients, self.shape, dim=self._axes, norm="ortho").flatten(1)

    def of_white_noise(self, normals: Tensor) -> Tensor:
        """Reads the normals as the coefficients in Hartley's basis, which is real and orthonormal."""
        w, kept = normals.unflatten(1, self.shape), self.eigenvalues.shape[-1]
        mirrored = w.flip(self._axes).roll([1] * len(self.shape), self._axes)[..., :kept]
        mean = torch.lerp(w[..., :kept], mirrored, 0.5)
        return torch.complex(mean, mirrored - mean)

    def to(self, dtype: torch.dtype) -> "FourierModes":
        return self


@dataclass(frozen=True, eq=False)
class AxisModes:
    vectors: Sequence[Tensor]  # for each axis, its eigenvectors as columns
    eigenvalues: Tensor

    @classmethod
    def fitted_to(cls, jacobian: Jacobian, shape: tuple[int, ...], device: torch.device) -> "AxisModes | None":
        """Takes the matrix of each axis from the line through the middle of the state. None if an axis is too long."""
        if max(shape) > LONGEST_AXIS:
            return None
        numbered, middle = torch.arange(math.prod(shape), device=device).reshape(shape), [size // 2 for size in shape]
        vectors, eigenvalues = [], torch.zeros((), dtype=torch.float64, device=device)
        for axis in range(len(shape)):
            line = numbered.movedim(axis, -1)[(*middle[:axis], *middle[axis + 1 :])]
            matrix = jacobian(_impulses(line, numbered.numel()))[:, line]
            if not matrix.isfinite().all():
                return None
            values, columns = torch.linalg.eigh(0.5 * (matrix + matrix.T))
            shared = matrix[middle[axis], middle[axis]] if axis else 0  # each line has the middle's whole diagonal
            vectors.append(columns.flip(1))  # the slowest modes come first
            eigenvalues = eigenvalues[..., None] + (values.flip(0) - shared)
        return cls(vectors, eigenvalues)

    def _transformed(self, x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
        """Multiplies x from the right by a matrix along each axis."""
        shape = self.eigenvalues.shape
        for axis, matrix in enumerate(matrices):
            later = shape[axis + 1 :].numel()
            x = matrix.T @ x.reshape(-1, len(matrix), later) if later > 1 else x.reshape(-1, len(matrix)) @ matrix
        return x.reshape(-1, *shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._transformed(x, self.vectors)

    def inverse(self, coefficients: Tensor) -> Tensor:
        return self._transformed(coefficients, [each.T for each in self.vectors]).flatten(1)

    def of_white_noise(self, normals: Tensor) -> Tensor:
        return normals.unflatten(1, self.eigenvalues.shape)

    def to(self, dtype: torch.dtype) -> "AxisModes":
        return AxisModes([each.to(dtype) for each in self.vectors], self.eigenvalues)
