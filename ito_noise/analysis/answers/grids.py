"""Makes the coarsest mesh of a search for the limit."""

import math
from collections.abc import Sequence

import numpy as np

from ito_noise.model.traits.record import Stiffness
from ito_noise.paths.mesh import Mesh

_SAME_TIME = 1e-9  # of T
_MOST_OCTAVES = 28


def _toward_zero(rate: float, T: float) -> list[float]:
    """T/2, T/4, ..., down to the time in which the drift acts."""
    return [T / 2**j for j in range(1, min(math.ceil(math.log2(rate * T)), _MOST_OCTAVES))] if rate else []


def coarsest(times: Sequence[float], T: float, stiff: Stiffness, step: float = math.inf) -> Mesh:
    """Makes a mesh that has these times, and no longer steps than `step`. Under a stiff drift its steps shrink toward
    both ends, so that every level sees the drift act, however stable the step is without that."""
    inner = np.unique([*times, *_toward_zero(stiff.start, T), *(T - each for each in _toward_zero(stiff.end, T))])
    inner = inner[(np.diff(inner, prepend=0) > _SAME_TIME * T) & (inner < T * (1 - _SAME_TIME))]
    if not len(inner):
        return Mesh(2 ** math.ceil(math.log2(max(T / step, 2))), T)
    nodes, longest = [0, *inner, T], min(T / max(2, len(inner) / 2), step)
    parts = (np.linspace(a, b, math.ceil((b - a) / longest), False) for a, b in zip(nodes, nodes[1:], strict=False))
    return Mesh.checked(None, None, np.concatenate([*parts, [T]]))
