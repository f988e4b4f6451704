"""The graph of one function by itself: the witness of what it computes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise.compiler import stacks, tracer
from ito_noise.compiler.graph import Column, Graph, Traced, Values
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import OPERATIONS
from ito_noise.model.checks import mixing, probe
from ito_noise.model.checks.fields import State

COMPARISONS = ("lt", "le", "gt", "ge")


class Witness(NamedTuple):
    """A "value" node stands for an argument after t, or for one of its components, in order."""

    graph: Graph
    results: list[int]


def of(function: probe.Checked, whole: bool = False) -> Witness:
    """With `whole`, nothing is left to torch that has t in it: t is the value after the last. Such a graph is for
    reading and not for a kernel, so its tables may carry gradients."""
    times, *given = function.sample

    def attempt() -> Witness:
        graph, arguments, count = tracer.new_graph(given[0].dtype, times.device, times.shape[1]), list[Tensor](), 0
        for x in given:
            symbols = [graph.add("value", detail=count + i) for i in range(x.shape[2:].numel())]
            arguments.append(stacks.of(symbols, (1, len(symbols))) if x.ndim > 2 else symbols[0])
            count += len(symbols)
        graph.differentiable &= not whole
        t = graph.add("value", detail=count) if whole else Column(lambda values: values.times, times, False)
        found = function.all(t, *arguments)
        results = [symbol for each in found for symbol in cast(Traced, each).elements()]
        return Witness(graph, [graph.lift(each).node for each in results])

    return tracer.traced(attempt)


def of_payoff(
    function: Callable[..., object], state: State, sample: Tensor, places: Sequence[int | slice], whole: bool = False
) -> Witness:
    """sample is (paths, outputs), and the places are those of the statistics among them. `whole` is as for `of`."""

    def attempt() -> Witness:
        graph = tracer.new_graph(sample.dtype, sample.device, 0)
        graph.differentiable &= not whole
        symbols = [graph.add("value", detail=i) for i in range(sample.shape[-1])]
        end = stacks.of(symbols[: state.size], (1, state.size))
        seen = [symbols[x] if isinstance(x, int) else stacks.of(symbols[x], (1, len(symbols[x]))) for x in places]
        found = function(*state.arguments(end), *seen)
        if not isinstance(found, Traced):
            raise Untraceable("it is a constant")
        return Witness(graph, [graph.lift(each).node for each in found.elements()])

    return tracer.traced(attempt)


def _asks_for_nan(graph: Graph, index: int) -> bool:
    op, args, _ = graph.nodes[index]
    return op == "ne" and args[0] == args[1]


def is_clip(graph: Graph, index: int) -> bool:
    """Whether a node is a `where` that chooses between the two sides of its comparison, as relu and clamp do."""

    def named(index: int) -> object:
        op, _, detail = graph.nodes[index]
        is_number = op == "constant" and isinstance(graph.constants[detail], float)
        return (graph.constants[detail],) if is_number else index

    if graph.nodes[index].op != "where":
        return False
    condition, *branches = graph.nodes[index].args
    op, sides, _ = graph.nodes[condition]
    if op == "logical_or" and _asks_for_nan(graph, sides[1]):  # as clamp does, of a bound that is a tensor
        op, sides, _ = graph.nodes[sides[0]]
    return op in COMPARISONS and set(map(named, sides)) == set(map(named, branches))


def evaluator(graph: Graph, times: Tensor, inputs: Sequence[Tensor]) -> Callable[[int], Tensor]:
    """Gives the value of any node, computed by torch."""
    columns, known = Values(times, lambda: times), list[Tensor]()

    def value(index: int) -> Tensor:
        for op, args, detail in graph.nodes[len(known) : index + 1]:
            if op in OPERATIONS:
                result = OPERATIONS[op].tensor(*(known[i] for i in args))
            elif op in ("truth", "number"):
                result = known[args[0]].to(torch.bool if op == "truth" else graph.dtype)
            elif op == "index":
                result = known[args[0]] % known[args[1]]
            elif op == "lookup":
                result = graph.tables[detail].to(graph.device, graph.dtype).flatten()[known[args[0]].long()]
            elif op == "constant":
                result = torch.as_tensor(graph.constants[detail], dtype=torch.float64, device=graph.device)
                result = result.to(graph.dtype).reshape(())
            elif op == "column":
                result = columns.of(graph.columns[detail]).to(graph.dtype).reshape(1, -1)
            else:
                result = inputs[detail]
            known.append(result)
        return known[index]

    return value


@torch.no_grad()
def confirm(function: probe.Checked) -> None:
    """Check that a function does to stand-ins what it does to tensors, as `isinstance` or `+=` can prevent."""
    (graph, results), (times, *given) = of(function), function.sample
    value = evaluator(graph, times, [part for x in given for part in torch.atleast_3d(x).unbind(-1)])
    real = [part for each in function.all(*function.sample) for part in torch.atleast_3d(each).flatten(2).unbind(-1)]
    for node, tensor in zip(results, real, strict=True):
        if not mixing.close(value(node), tensor, 1e-4):
            raise Untraceable(f"the {function.role} behaves differently when traced")
