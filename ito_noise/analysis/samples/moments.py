"""Running moments of samples that arrive a batch of paths at a time, in memory that does not grow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

_IN_CACHE = 2**17  # values; on a CPU many quantities are taken in blocks of this size, which is several times faster
_ARRAYS = ("scale", "mean", "products", "cubes", "fourths", "not_finite")


@dataclass(frozen=True)
class Moments:
    """For each of several quantities e, measured on the same paths, the moments of y = |e / scale|^r.

    Where r is None, y = e / scale with its sign. The scale is the largest |e|, so that no power overflows.
    """

    r: float | None
    count: int
    scale: np.ndarray
    mean: np.ndarray
    products: np.ndarray  # Σ (y_j − mean_j)(y_k − mean_k); or, if the moments are not joint, its diagonal alone
    cubes: np.ndarray  # Σ (y − mean)³
    fourths: np.ndarray  # Σ (y − mean)⁴
    not_finite: np.ndarray  # on how many paths e is not finite

    @classmethod
    def from_samples(
        cls, samples: Tensor, r: float | None, coarser: Tensor | None = None, weight: float = 0.0, joint: bool = True
    ) -> "Moments":
        """Takes the moments of samples that are (quantities, paths).

        `coarser` are the same errors against a coarser reference. Each y is then extrapolated, by `weight` times its
        difference from that, toward what an exact reference would give. Joint moments take work and memory that grow
        with the square of the number of quantities.
        """
        rows = max(_IN_CACHE // max(samples.shape[-1], 1), 1)
        if not joint and coarser is None and samples.is_cpu and len(samples) > rows:
            blocks = [cls.from_samples(block, r, joint=False) for block in samples.split(rows)]
            return cls(r, samples.shape[-1], *(np.concatenate([getattr(x, name) for x in blocks]) for name in _ARRAYS))
        samples = samples.detach().double()
        scale = samples.abs().amax(-1)
        not_finite = torch.zeros_like(scale, dtype=torch.int64)
        if not (samples.is_cpu and scale.isfinite().all()):  # a GPU is not waited for
            finite = samples.isfinite()
            samples, not_finite = torch.where(finite, samples, 0), (~finite).sum(-1)
            scale = samples.abs().amax(-1)
        scale = scale.clamp(min=1e-300)
        y = samples / scale[:, None]
        y = y if r is None else y.abs() ** r
        if coarser is not None:
            before = (coarser.detach() / scale[:, None]).nan_to_num(0, 0, 0).clamp(-1e6, 1e6)
            y = y + weight * (y - (before if r is None else before.abs() ** r))
        mean = y.mean(-1)
        y -= mean[:, None]
        squares = y * y
        products = y @ y.T if joint else squares.sum(-1)
        parts = (scale, mean, products, (squares * y).sum(-1), (squares * squares).sum(-1), not_finite)
        return cls(r, samples.shape[-1], *(part.cpu().numpy() for part in parts))

    @property
    def squares(self) -> np.ndarray:
        return np.diag(self.products) if self.products.ndim == 2 else self.products

    def _pairs(self, x: np.ndarray) -> np.ndarray:
        """Multiplies the entries of x in pairs, in the layout of `products`."""
        return np.outer(x, x) if self.products.ndim == 2 else x * x

    @property
    def constant(self) -> np.ndarray:
        """Tells for each quantity whether several paths all gave the same finite value, but for rounding in float64."""
        return (self.count > 1) & (self.not_finite == 0) & (self.squares < 1e-28 * self.count)

    @cached_property
    def unusual_squares(self) -> np.ndarray:
        """The square of a deviation that is typical of the paths which dominate each variance, where r is None."""
        varies = ~self.constant & (self.squares > 0)
        return self.scale**2 * np.divide(self.fourths, self.squares, out=np.zeros_like(self.scale), where=varies)

    @property
    def means(self) -> np.ndarray:
        """The mean of each quantity, where r is None."""
        return self.scale * self.mean

    @property
    def spreads(self) -> np.ndarray:
        """The standard deviation of each quantity, where r is None."""
        return self.scale * np.sqrt(self.squares / self.count)

    def part(self, which: slice) -> "Moments":
        """Gives the moments of some of the quantities."""
        each = {name: getattr(self, name)[which] for name in ("scale", "mean", "cubes", "fourths", "not_finite")}
        return replace(self, products=self.products[(which,) * self.products.ndim], **each)

    def _rescaled(self, scale: np.ndarray) -> "Moments":
        factor = (self.scale / scale) ** (self.r or 1)
        return replace(
            self,
            scale=scale,
            mean=self.mean * factor,
            products=self.products * self._pairs(factor),
            cubes=self.cubes * factor**3,
            fourths=self.fourths * factor**4,
        )

    def __add__(self, other: "Moments") -> "Moments":
        """Gives the moments of both samples together, by moving each one's central sums to the common mean.

        P. Pébay, Formulas for robust, one-pass parallel computation of covariances and arbitrary-order statistical
        moments (2008).
        """
        scale, count = np.maximum(self.scale, other.scale), self.count + other.count
        parts = self._rescaled(scale), other._rescaled(scale)
        mean = (parts[0].count * parts[0].mean + parts[1].count * parts[1].mean) / count
        products, cubes, fourths = np.zeros_like(self.products), np.zeros_like(mean), np.zeros_like(mean)
        for part in parts:
            d = part.mean - mean
            products += part.products + part.count * self._pairs(d)
            cubes += part.cubes + 3 * d * part.squares + part.count * d**3
            fourths += part.fourths + 4 * d * part.cubes + 6 * d**2 * part.squares + part.count * d**4
        return Moments(self.r, count, scale, mean, products, cubes, fourths, self.not_finite + other.not_finite)
