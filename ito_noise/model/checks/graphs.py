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


class Witness(NamedTuple):
    """A "value" node stands for an argument after t, or for one of its components, in order."""

    graph: Graph
    results: list[int]


def of(function: probe.Checked) -> Witness:
    times, *given = function.sample

    def attempt() -> Witness:
        graph, arguments, count = tracer.new_graph(given[0].dtype, times.device, times.shape[1]), list[Tensor](), 0
        for x in given:
            symbols = [graph.add("value", detail=count + i) for i in range(x.shape[2:].numel())]
            arguments.append(stacks.of(symbols, (1, len(symbols))) if x.ndim > 2 else symbols[0])
            count += len(symbols)
        found = function.all(Column(lambda values: values.times, times, False), *arguments)
        results = [symbol for each in found for symbol in cast(Traced, each).elements()]
        return Witness(graph, [graph.lift(each).node for each in results])

    return tracer.traced(attempt)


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
