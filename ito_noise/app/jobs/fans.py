"""Simulates a few paths once more, for the figure."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.checks import InputError
from ito_noise.analysis.answers.expectations import Expectation
from ito_noise.backends.engine import engine
from ito_noise.model.equation import Equation
from ito_noise.model.path.statistics import sides_of
from ito_noise.model.scheme import Side
from ito_noise.paths.mesh import Mesh
from ito_noise.storage.schema import QUANTILES, Fan, Picture

_PATHS, _SHOWN, _BINS, _COMPONENTS = 1024, 5, 40, 2
_FEWEST_STEPS, _MOST_STEPS, _POINTS = 128, 512, 128  # so few take a tenth of a second, without a compiler
_FEW_COMPONENTS = 8  # A tensor state with more is drawn as a field.
_MOST_FOR_A_FIELD, _PIXELS = 2**14, 128  # steps of its one path, and components along each axis of its picture


def _levels(sides: list[Side], k: int) -> list[float]:
    return [float(level) for component, _, level in sides if component == k and level is not None]


def _rounded(values: np.ndarray, digits: int = 6) -> list[list[float]]:
    return [[float(f"{x:.{digits}g}") for x in row] for row in values]


def _drawn_nodes(mesh: Mesh) -> Tensor:
    nodes = torch.arange(min(mesh.n, _POINTS) + 1, device="cpu")
    return nodes * mesh.n // (len(nodes) - 1)


def is_field(asked: Expectation) -> bool:
    state = asked.evaluator.scheme.problem.state
    return state.form == "tensor" and state.size > _FEW_COMPONENTS


@torch.no_grad()
def picture(asked: Expectation, n: int) -> Picture | None:
    """Simulates one path of a large state. n is that of the answer. None if the path cannot be drawn."""
    scheme, settings = replace(asked.evaluator.scheme, statistics=()), asked.evaluator.settings
    is_short = asked.mesh is not None and n <= _MOST_FOR_A_FIELD
    mesh = asked.mesh if asked.mesh and is_short else Mesh(min(max(n, _FEWEST_STEPS), _MOST_FOR_A_FIELD), asked.T)
    paths, nodes, shape = replace(settings.paths, count=1, sobol=False), _drawn_nodes(mesh), scheme.problem.state.shape
    try:
        with progress.unseen():
            ready = engine(scheme, mesh, replace(settings, paths=paths, backend="auto"), mesh.n, "chosen")
            outputs = ready.run(paths, nodes=nodes).outputs
    except InputError:  # the answer stands without its picture
        return None
    values = outputs[:, 0].T.unflatten(1, shape).double().cpu().numpy()
    stride = math.ceil(max(shape[-2:]) / _PIXELS)
    middle = [size // 2 for size in shape[:-1]]
    line = np.moveaxis(values, 0, -2)[tuple(middle)][:, ::stride]
    times = scheme.problem.state.clock.shown(mesh.at(nodes)).tolist()
    found: Picture = {
        "n": mesh.n, "shape": list(shape), "times": times, "stride": stride,
        "values": _rounded(line, 4)
    }  # fmt: skip
    if len(shape) > 1:
        found["end"] = _rounded(values[-1][tuple(middle[:-1])][::stride, ::stride], 4)
    return found


@torch.no_grad()
def of(asked: Expectation, n: int) -> list[Fan]:
    """For the first components, those that are watched coming first. n is that of the answer."""
    scheme, settings, found = asked.evaluator.scheme, asked.evaluator.settings, list[Fan]()
    problem = scheme.problem
    clock = problem.state.clock
    dates = [x for each in scheme.statistics if each.dates is not None for x in clock.shown(each.dates).tolist()]
    mesh = asked.mesh if asked.mesh and n <= _MOST_STEPS else Mesh(min(max(n, _FEWEST_STEPS), _MOST_STEPS), asked.T)
    paths = replace(settings.paths, count=min(problem.rows or _PATHS, _PATHS), sobol=False)
    walls: list[Side] = [*problem.walls.barriers] if isinstance(problem, Equation) else []
    passages, nodes = sides_of(scheme.statistics), _drawn_nodes(mesh)
    with contextlib.suppress(InputError), progress.unseen():  # the answer stands without its picture
        ready = engine(
            replace(scheme, statistics=()), mesh, replace(settings, paths=paths, backend="torch"), 0, "chosen"
        )
        outputs = ready.run(paths, nodes=nodes).outputs
        for k in [*dict.fromkeys([*(side[0] for side in walls + passages), *range(len(outputs))])][:_COMPONENTS]:
            values = outputs[k].double().cpu().numpy()
            if not len(values := values[(abs(values) < float(problem.limit)).all(-1)]):
                continue
            low, high = np.quantile(values[:, -1], [0.002, 0.998])
            counts, edges = np.histogram(values[:, -1], _BINS, (low, max(high, low + 1e-6 * abs(low))))
            found.append({
                "component": k, "n": mesh.n, "paths": len(values), "times": clock.shown(mesh.at(nodes)).tolist(),
                "quantiles": _rounded(np.quantile(values, QUANTILES, axis=0)), "samples": _rounded(values[:_SHOWN]),
                "edges": edges.tolist(), "counts": counts.tolist(), "walls": _levels(walls, k),
                "passages": _levels(passages, k), "dates": dates[:: 1 + len(dates) // _MOST_STEPS],
            })  # fmt: skip
    return found
