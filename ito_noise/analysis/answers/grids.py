"""Makes the coarsest mesh of a search for the limit."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ito_noise.model.traits.record import Stiffness
from ito_noise.paths.mesh import Mesh

_SAME_TIME = 1e-9  # times that differ by less than this share of T are one node
_MOST_HALVINGS = 28


def _toward_zero(rate: float, T: float, is_solved: bool) -> list[float]:
    """Gives the times T/2, T/4, ..., down to the time 1 / rate in which the drift acts.

    If that drift `is_solved`, it is enough that the fourth level resolves each scale, which cuts each step into 16.
    """
    if not rate:
        return []
    halvings = min(math.ceil(math.log2(rate * T)), _MOST_HALVINGS)
    return [T / 2**j for j in (range(3, halvings - 1, 3) if is_solved else range(1, halvings))]


def coarsest(times: Sequence[float], T: float, stiffness: Stiffness, step: float = math.inf) -> Mesh:
    """Makes a mesh that has these times, and no longer steps than `step`.

    Under a stiff drift its steps shrink toward both ends, so that every level sees the drift act, however stable the
    step is without that.
    """
    near_start = _toward_zero(stiffness.start, T, stiffness.is_solved)
    near_end = [T - time for time in _toward_zero(stiffness.end, T, stiffness.is_solved)]
    inner = np.unique([*times, *near_start, *near_end])
    is_distinct = (np.diff(inner, prepend=0) > _SAME_TIME * T) & (inner < T * (1 - _SAME_TIME))
    inner = inner[is_distinct]
    if not len(inner):
        return Mesh(2 ** math.ceil(math.log2(max(T / step, 2))), T)
    longest = min(T / max(2, len(inner) / 2), step)
    parts = [np.linspace(a, b, math.ceil((b - a) / longest), endpoint=False) for a, b in pairwise([0, *inner, T])]
    return Mesh.checked(None, None, np.concatenate([*parts, [T]]))
