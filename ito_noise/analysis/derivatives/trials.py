"""A small sample on the torch back end, on which derivatives are checked and widths are chosen."""

from dataclasses import replace

import numpy as np
import torch

from ito_noise._base.checks import InputError
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.answers.quantities import Sample, Single
from ito_noise.paths.mesh import Mesh

_PATHS = 2048
_STEPS = (8, 64, 512)  # the first of these on which no path blows up
_ACCURACY = 0.1  # of a standard deviation: a feature that matters less does not change a width
_GRADING = 1.1  # of the nodes, so that no round date falls on one
# How our checks, `math` and torch refuse a parameter that is beyond the edge of its range.
REFUSALS = (InputError, ValueError, ArithmeticError, RuntimeError)


def meshes(evaluator: Evaluator, given: Mesh | None, T: float) -> list[Mesh]:
    """Those to try in turn. None is finer than the one that was given."""
    if evaluator.scheme.is_exact:
        return [evaluator.scheme.dated(Mesh(1, T))]
    counts = [n for n in _STEPS if given is None or n < given.n]
    graded = [Mesh.checked(None, None, T * np.linspace(0, 1, n + 1) ** _GRADING) for n in counts]
    last = [given] if given and len(counts) < len(_STEPS) else []
    return [evaluator.scheme.dated(mesh) for mesh in graded] + last


def drawn(evaluator: Evaluator, mesh: Mesh) -> Sample:
    """The same paths for every problem. They all run on this rank, and need no kernel."""
    paths = replace(evaluator.settings.paths, count=evaluator.scheme.problem.rows or _PATHS)
    settings = replace(evaluator.settings, backend="torch", group=None)
    with torch.no_grad():  # so that it does not search for the jumps that `backward` would miss
        alone = Evaluator(evaluator.scheme, evaluator.payoff, settings, evaluator.smoothed)
    return Single(alone).on(mesh, None, paths, 0).draw(paths, False)


def is_sound(sample: Sample) -> bool:
    return not sample.broken and bool(sample.values.isfinite().all())


def first_sound(evaluator: Evaluator, given: Mesh | None, T: float, resolving: bool = False) -> tuple[Mesh, Sample]:
    """Gives the coarsest mesh on which all paths stay finite, or else the finest, with its sample.

    It may also have to be `resolving`, since long steps over a feature make nearby paths part ways far too soon.
    """
    for mesh in meshes(evaluator, given, T):
        sample = drawn(evaluator, mesh)
        if is_sound(sample) and (not resolving or _resolves(evaluator, mesh, sample)):
            break
    return mesh, sample


def _resolves(evaluator: Evaluator, mesh: Mesh, sample: Sample) -> bool:
    ends = sample.outputs[: evaluator.scheme.problem.state.size].detach()
    return evaluator.scheme.is_exact or mesh.longest_step <= evaluator.traits.resolution(ends, _ACCURACY).resolving.step
