"""The shape of Theorem 1's bound for a pair of noises, with its constants fitted to a measured curve."""

import math
from dataclasses import dataclass

import numpy as np

from ito_noise._noise.disturbance import Shift
from ito_noise.analysis.curves.reading import ErrorCurve
from ito_noise.model.noises import Noises

_CASES = {"smooth": "i", "C1": "ii", "Hölder": "iii"}


@dataclass(frozen=True)
class Bound:
    """The bound C₁ n^(−ρ) + C₂ δ₁ + C₃ δ₂ (1 + δ₁) n^γ. In case (i) the last two terms share a constant."""

    case: str
    rho: float
    gamma: float
    constants: list[float]
    values: list[float]  # at the curve's n


def fitted(curve: ErrorCurve, noises: Noises, rho: float) -> Bound | None:
    """Fits the bound in relative terms, and raises it until no point is above it. None if the theorem says nothing."""
    from scipy.optimize import nnls

    on_x, on_w = ([part for part in side if isinstance(part, Shift)] for side in (noises.x, noises.w))
    if (
        len(on_x) + len(on_w) != len(noises.parts)
        or any(part.growth is None for part in on_x)
        or any(part.regularity not in _CASES for part in on_w)
        or len(curve.n) < 4
        or not rho > 0
        or not all(0 < error < math.inf for error in curve.error)
    ):
        return None
    n, error = np.array(curve.n, float), np.array(curve.error)
    delta_x, delta_w = (sum((float(p.delta) * n**-p.decay for p in side), np.zeros_like(n)) for side in (on_x, on_w))
    gamma, case = max(((part.growth or 0.0, _CASES[part.regularity]) for part in on_w), default=(0.0, "i"))
    growing = delta_w * (1 + delta_x) * n**gamma
    terms = np.stack([n**-rho, delta_x, growing] if gamma else [n**-rho, delta_x + growing], -1)
    constants = nnls(terms / error[:, None], np.ones_like(n))[0]
    constants *= (error / (terms @ constants)).max()
    return Bound(case, rho, gamma, constants.tolist(), (terms @ constants).tolist())
