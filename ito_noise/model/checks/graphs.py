"""The graph of a checked function, on the arguments that its method `all` takes."""

from typing import cast

import torch

from ito_noise.compiler.graph import Graph, Varies, leaves_of
from ito_noise.compiler.passes import arrays, lowering
from ito_noise.compiler.passes.arrays import Arrays
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.refusal import Untraceable
from ito_noise.compiler.tracing import functions
from ito_noise.compiler.tracing.calls import Operand
from ito_noise.compiler.tracing.functions import Argument, TracedFunction
from ito_noise.model.checks import memo, mixing
from ito_noise.model.checks.probe import Checked

_ROUNDING = 1e-4  # by which a graph's values may differ from the function's


def shaped(function: Checked, time_is_value: bool = False) -> TracedFunction:
    """Gives the graph on one path at one time. It copies the function's own graph, and does not call the function."""
    arguments = [Argument((), (1, 1, *x.shape[2:]), x.dtype) for x in function.sample]
    if len(arguments) > 1 and not time_is_value:
        arguments[0] = arguments[0]._replace(varies=Varies.WITH_TIME)
    return functions.traced_on(function.all, arguments, function.sample[0].device)


def unrolled(function: Checked, time_is_value: bool = False) -> Lowered:
    """Gives the scalar graph, or raises `Untraceable`.

    Its nodes "value" stand for the arguments after t, or for their components, in order. If the `time_is_value`, it
    is the first of them, and nothing is left to torch.
    """
    traced = shaped(function, time_is_value)
    return lowering.lowered(traced.graph, [cast(Operand, x).node for x in leaves_of(traced.results)])


def flattened(function: Checked) -> tuple[Graph, Arrays]:
    """Gives the graph and its array graph, once it has been seen to compute what the function computes."""
    traced = shaped(function)
    results = [cast(Operand, x).node for x in leaves_of(traced.results)]
    flat = arrays.lowered(traced.graph, results)
    require_same_values(function, traced)
    return traced.graph, flat


def require_same_values(function: Checked, traced: TracedFunction) -> None:
    """Raises `Untraceable` unless the graph, as `shaped` gives it, has the function's values on its sample."""

    @torch.no_grad()
    def compare() -> None:
        batch = function.sample[-1].shape[:2]
        value = Evaluation(traced.graph, lambda node: (x := function.sample[node.detail]).expand(*batch, *x.shape[2:]))
        for operand, real in zip(leaves_of(traced.results), function.all(*function.sample), strict=True):
            found = value(cast(Operand, operand).node)
            if not mixing.close(found.flatten(1), real.reshape(batch.numel(), -1), _ROUNDING):
                raise Untraceable(f"the {function.role} behaves differently when traced")

    memo.once(function.traced.key, ("same values", function.role), compare)


def confirmed(function: Checked) -> Lowered:
    """Gives the scalar graph, once it has been seen to compute what the function computes."""
    lowered = unrolled(function)
    memo.once(function.traced.key, ("confirmed", function.role, lowered.scalars), lambda: _confirm(function, lowered))
    return lowered


def require_confirmed(function: Checked) -> None:
    """Does the same for a caller that does not need the graph."""
    memo.once(function.traced.key, ("confirmed", function.role), lambda: _confirm(function, unrolled(function)))


@torch.no_grad()
def _confirm(function: Checked, lowered: Lowered) -> None:
    sample, batch = function.sample, function.sample[-1].shape[:2]
    rows = [x.expand(*batch, *x.shape[2:]).reshape(batch.numel(), -1) for x in sample]
    values = [column for x in (rows[1:] or rows) for column in x.unbind(-1)]
    value = lowered.evaluator(rows[0], values)
    real = [column for x in function.all(*sample) for column in x.reshape(batch.numel(), -1).unbind(-1)]
    for node, expected in zip(lowered.results, real, strict=True):
        if not mixing.close(value(node), expected, _ROUNDING):
            raise Untraceable(f"the {function.role} behaves differently when traced")
