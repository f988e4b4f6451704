"""What a search for the limit must know before it begins: its coarsest mesh, and whether its bias may fall slowly."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ito_noise.model.checks import discontinuities, probe, scan
from ito_noise.model.equation import Equation
from ito_noise.model.path import jumps
from ito_noise.model.scheme import Scheme
from ito_noise.paths.mesh import Mesh

_SAME_TIME = 1e-9  # of T
_MOST_OCTAVES = 28
_ROOTS = frozenset("sqrt rsqrt pow".split())
_CLIPS = frozenset("relu abs clamp clip clamp_min maximum max".split())


class Pull(NamedTuple):
    """The rates at which the law of the state changes at the start and at the end; 0 where that is not stiff."""

    start: float = 0
    end: float = 0


def _toward_zero(rate: float, T: float) -> list[float]:
    """T/2, T/4, ..., down to the time in which the drift acts."""
    return [T / 2**j for j in range(1, min(math.ceil(math.log2(rate * T)), _MOST_OCTAVES))] if rate else []


def features(scheme: Scheme, T: float) -> list[float]:
    return [
        time for each in scheme.functions if each.role not in jumps.ROLES for time in scan.features(each, T)
    ] + scheme.dates(T)


def coarsest(times: Sequence[float], T: float, stiff: Pull, step: float = math.inf) -> Mesh:
    """Makes a mesh that has these times, and no longer steps than `step`. Under a stiff drift its steps shrink toward
    both ends, so that every level sees the drift act, however stable the step is without that."""
    inner = np.unique([*times, *_toward_zero(stiff.start, T), *(T - each for each in _toward_zero(stiff.end, T))])
    inner = inner[(np.diff(inner, prepend=0) > _SAME_TIME * T) & (inner < T * (1 - _SAME_TIME))]
    if not len(inner):
        return Mesh(2 ** math.ceil(math.log2(max(T / step, 2))), T)
    nodes, longest = [0, *inner, T], min(T / max(2, len(inner) / 2), step)
    parts = (np.linspace(a, b, math.ceil((b - a) / longest), False) for a, b in zip(nodes, nodes[1:], strict=False))
    return Mesh.checked(None, None, np.concatenate([*parts, [T]]))


def is_rough(scheme: Scheme) -> bool:
    """Whether no theorem gives it the weak order 1: a function jumps in the state, or takes the root of something
    clipped that has no step of its own, or an integrand carries a state."""
    problem = scheme.problem
    fitted = isinstance(problem, Equation) and all(each.components for each in problem.methods)

    def rough(function: probe.Checked) -> bool:
        names = function.transcript.names
        if names & _ROOTS and names & _CLIPS and not fitted:
            return True
        moving = [1] if function.role in jumps.ROLES else range(1, len(function.sample))  # a mark is drawn exactly
        return discontinuities.may_jump(names) and discontinuities.switches(probe.suspect(function, moving))

    own = problem.is_rough(scheme.statistics) if isinstance(problem, Equation) else problem.sequential
    return own or any(map(rough, scheme.functions))
