"""Whether the graphs prove that each path's payoff is continuous in the parameters, so that it may be differentiated.

P. Glasserman, Monte Carlo Methods in Financial Engineering (2004), section 7.2.2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise import noise
from ito_noise._base.types import Scalar
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.derivatives import parameters
from ito_noise.analysis.derivatives.parameters import Entry
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import Continuity
from ito_noise.model.checks import continuity, graphs, probe
from ito_noise.model.checks.continuity import ANY, NOT_NEGATIVE, POSITIVE, Known
from ito_noise.model.equation import Equation
from ito_noise.model.integrand import Integral
from ito_noise.model.path.statistics import Average, Dated, Extreme
from ito_noise.model.processes import Processes
from ito_noise.model.scheme import Scheme

_SMOOTH_NOISES = (noise.Absolute, noise.Relative, noise.RelativeT2, noise.Drift, noise.Gaussian)
_CURVATURE = 0.01  # of a constant's change: what a central difference over so small a move may miss of it
_LAST_BITS = 8  # of a constant, by which rounding may change it
_TIME, _FIXED, _MOVING = Known(False, signs=NOT_NEGATIVE), Known(False), Known(True)


class _NotProved(Exception):
    """Something may jump, or may move in a way that autograd does not see."""


@dataclass(frozen=True)
class Direction:
    """A small move of all the parameters at once. It is generic, so that whatever depends on them moves."""

    wrt: Sequence[Tensor]
    entries: Sequence[Entry]
    span: Sequence[float]  # the offset of each entry from one end of the move to the other
    middle: Evaluator  # the problem as it was given
    ends: Sequence[Evaluator]  # and at both ends of the move

    def counterparts(self, function: probe.Checked) -> list[probe.Checked]:
        """Gives one of the problem's functions as it is at both ends."""
        place = next(i for i, each in enumerate(_functions(self.middle)) if each is function)
        return [_functions(end)[place] for end in self.ends]

    def change(self, x: Tensor) -> Tensor:
        """From one end to the other, according to autograd."""
        return parameters.along(x, self.wrt, self.span)

    def moves(self, x: Scalar) -> bool:
        return isinstance(x, Tensor) and x.requires_grad and bool(self.change(x).any())


class _Function(NamedTuple):
    """A user's function as a graph, and which of the numbers in it move."""

    graph: Lowered
    moving: Sequence[bool]

    def of(self, inputs: Sequence[Known], integrated: bool = False) -> list[Known]:
        """What is known of its results, which must be continuous."""
        results = continuity.read(self.graph, inputs, self.moving, integrated)
        _require(all(each.continuity > Continuity.UNKNOWN for each in results))
        return results


def _require(condition: bool) -> None:
    if not condition:
        raise _NotProved


def _functions(evaluator: Evaluator) -> list[probe.Checked]:
    of_statistics = [each.function for each in evaluator.payoff.statistics if each.function]
    return [*evaluator.scheme.problem.functions, *of_statistics, evaluator.payoff]


def _with_moving_numbers(function: probe.Checked, direction: Direction) -> _Function:
    """The function is compared with itself at both ends of the move. Its numbers must change as autograd says, which
    they do not if a parameter has passed through `item`, `detach` or `torch.tensor`."""
    graph = graphs.unrolled(function, time_is_value=True)
    numbers = continuity.fixed_numbers(graph)
    if not numbers:
        return _Function(graph, [])
    at_ends = []
    for end in direction.counterparts(function):
        moved = graphs.unrolled(end, time_is_value=True)
        _require(moved.nodes == graph.nodes)
        at_ends.append(torch.cat(continuity.fixed_numbers(moved)).detach())
    row = torch.cat(numbers)
    expected, seen = direction.change(row), (at_ends[0] - at_ends[1]).nan_to_num(0)
    eps = max(torch.finfo(each.coarsest.dtype).eps for each in direction.entries)
    allowed = _CURVATURE * expected.abs() + _LAST_BITS * eps * row.detach().abs().nan_to_num(0, 0)
    _require(bool(((seen - expected).abs() <= torch.where(expected == 0, 0, allowed)).all()))
    return _Function(graph, [bool(each.any()) for each in expected.split([len(x) for x in numbers])])


def _stays_the_same(function: probe.Checked, direction: Direction) -> bool:
    """True if it has no parameters: its graph and all its constants are the same at both ends of the move."""
    ahead, behind = (each.traced for each in direction.counterparts(function))
    return not function.traced.has_parameters and ahead.is_same_as(behind)


def _results(function: probe.Checked, direction: Direction) -> Callable[[Sequence[Known]], list[Known]]:
    """Gives what is known of the function's results from what is known of its arguments after t."""
    if not _stays_the_same(function, direction):
        moving = _with_moving_numbers(function, direction)
        return lambda inputs: moving.of([_TIME, *inputs])
    try:
        graph = graphs.unrolled(function)
    except Untraceable:

        def unread(inputs: Sequence[Known]) -> list[Known]:
            _require(not any(each.moves for each in inputs))
            return [_FIXED]

        return unread
    return _Function(graph, [False] * (len(graph.scalars.constants) + len(graph.scalars.tables))).of


def _any_moves(results: Sequence[Known]) -> bool:
    return any(each.moves for each in results)


def _drivers_move(processes: Processes, direction: Direction) -> bool:
    return any(map(direction.moves, processes.entries))


def _by_component(results: Sequence[Known], size: int) -> list[Sequence[Known]]:
    """The rows of a coefficient. A single result stands for all."""
    width = len(results) // size
    return [results[k * width : (k + 1) * width] if width else results for k in range(size)]


def _moving_starts(problem: Equation, direction: Direction) -> set[int]:
    start = problem.start.value
    if isinstance(start, Tensor):
        return set(direction.change(start).any(0).nonzero().flatten().tolist())
    return {k for k, x in enumerate(start) if direction.moves(x)}


def _state_of_equation(problem: Equation, direction: Direction, noiseless: bool) -> list[Known]:
    """A component moves if its start does, or a coefficient of its own. That is followed until no more are found."""
    size, coefficients = problem.state.size, problem.coefficients
    _require(problem.arguments is None)  # The graphs know only its first row.
    drift, diffusion = (_results(each, direction) for each in (coefficients.drift, coefficients.diffusion))
    changes = [_results(each.change, direction) for each in problem.sources]
    rates = [_results(each.rate, direction) for each in problem.sources if each.rate]
    starts = problem.centre.tolist()
    keeps_signs = noiseless and problem.starts_alike
    signs = [
        POSITIVE if keeps_signs and problem.normal_part(k)[0] == "log" and x > 0 else ANY for k, x in enumerate(starts)
    ]
    moving = _moving_starts(problem, direction)
    if not noiseless or problem.walls.barriers or _drivers_move(problem.processes, direction):
        moving = set(range(size))
    while True:
        state = [Known(k in moving, signs=signs[k]) for k in range(size)]
        rows = zip(_by_component(drift(state), size), _by_component(diffusion(state), size), strict=True)
        own = [[*a, *b] for a, b in rows]
        jumps = [_by_component(change([*state, _FIXED]), size) for change in changes]
        reached = moving | {k for k in range(size) if any(map(_any_moves, [own[k], *(each[k] for each in jumps)]))}
        for joined in map(problem.joined_by, problem.methods):
            if reached.intersection(joined):
                reached.update(joined)
        if reached == moving:
            break
        moving = reached
    _require(not any(_any_moves(rate(state)) for rate in rates))
    for k in moving:
        needed = problem.method_of(k).continuous_if
        _require(needed is not None and all(each.continuity >= needed for each in own[k]))
    return state


def _state_of_integral(problem: Integral, direction: Direction) -> list[Known]:
    drivers = [Known(_drivers_move(problem.processes, direction))] * len(problem.processes.drivers)
    carried = [Known(direction.moves(x)) for x in problem.starts]
    if problem.update:
        update = _results(problem.update, direction)
        for _ in range(len(carried) + 1):
            following = update([*drivers, _TIME, *drivers, *carried])
            rows = _by_component(following, len(carried))
            carried = [Known(x.moves or _any_moves(row)) for x, row in zip(carried, rows, strict=True)]
    _results(problem.x, direction)([*drivers, *carried])
    return [_MOVING]


def _outputs(scheme: Scheme, direction: Direction) -> list[Known]:
    """What is known of the end state and of the statistics."""
    problem = scheme.problem
    _require(scheme.breaks is None)
    for part in scheme.noises.parts:
        _require(isinstance(part, _SMOOTH_NOISES))
    if isinstance(problem, Equation):
        state = _state_of_equation(problem, direction, scheme.noises.exact)
    elif isinstance(problem, Integral):
        state = _state_of_integral(problem, direction)
    else:
        raise _NotProved
    outputs = list(state)
    for each in scheme.statistics:
        if isinstance(each, Average):
            outputs += _results(each.function, direction)(state) if each.function else state[:1]
        elif isinstance(each, Extreme):
            outputs.append(state[each.component])
        elif isinstance(each, Dated):
            outputs += [state[each.state_index]] * len(each.times)
        else:
            raise _NotProved
    return outputs


def holds(evaluator: Evaluator, integrated: bool, direction: Direction) -> bool:
    """`evaluator` is the problem as it was written, made with gradients on. With `integrated`, the comparisons in its
    payoff have been replaced by their chances."""
    try:
        with torch.enable_grad():
            outputs = _outputs(evaluator.scheme, direction)
            if integrated:  # the payoff is then read at points that move with its levels
                outputs = [each._replace(moves=True) for each in outputs]
            _with_moving_numbers(evaluator.payoff, direction).of(outputs, integrated)
    except (_NotProved, Untraceable):
        return False
    return True
