"""A user's function, traced once. Each question about it is a pass over its graph, and a step copies that graph."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.torch_internals import readable
from ito_noise._base.types import Function, Returned
from ito_noise.compiler.graph import Graph, Varies, ancestors, leaves_of, mapped
from ito_noise.compiler.passes import questions
from ito_noise.compiler.refusal import MayMixPaths, Untraceable
from ito_noise.compiler.tracing import tracer
from ito_noise.compiler.tracing.calls import Operand, Recording
from ito_noise.compiler.tracing.tracer import StandIn
from ito_noise.kernel.operations import Continuity
from ito_noise.kernel.program import Node, Shape

_LAYERS = ("linear", "conv", "scaled_dot_product_attention")  # with their quantised forms, such as linear_dynamic


class Argument(NamedTuple):
    """What a function is given in one place."""

    batch: Shape  # the sizes of its axes of paths and times
    shape: Shape
    dtype: torch.dtype
    varies: Varies = Varies.WITH_PATH


@dataclass(eq=False)
class TracedFunction:
    """The first nodes of the graph are the function's arguments."""

    function: Function
    arguments: tuple[Argument, ...]
    graph: Graph
    results: Hashable  # operands, nested in tuples as the function nests what it returns
    batch: Shape = ()  # if it has one, the graph proves that the function keeps the paths and the times apart
    reads_sizes: bool = False  # it may do something else on a batch of another size
    writes: bool = False  # to its arguments
    refusal: str | None = None  # why the whole function is one opaque node, if it is

    @cached_property
    def nodes(self) -> list[int]:
        """The nodes that its results depend on, in order."""
        return ancestors(self.graph.nodes, self._result_nodes)

    @property
    def _result_nodes(self) -> list[int]:
        return [cast(Operand, x).node for x in leaves_of(self.results)]

    @cached_property
    def degree(self) -> float:
        """A bound on its degree as a polynomial in the arguments after the time; infinite if it may be none."""
        return questions.degree(self.graph, self.nodes, self._result_nodes)

    @cached_property
    def has_layers(self) -> bool:
        """True if it calls a layer of a network."""
        return any(self.graph.nodes[i].op.startswith(_LAYERS) for i in self.nodes)

    @property
    def has_short_formats(self) -> bool:
        return any(self.graph.nodes[i].dtype in (torch.float16, torch.bfloat16) for i in self.nodes)

    @property
    def is_smooth_everywhere(self) -> bool:
        return not (self.may_have_kinks or questions.has_singular_points(self.graph, self.nodes))

    @property
    def reads_time(self) -> bool:
        return any(self.graph.nodes[i].op == "time" for i in self.nodes)

    @cached_property
    def has_parameters(self) -> bool:
        """True if it may use a tensor that needs a gradient."""
        return self.refusal is not None or bool(questions.parameters(self.graph, self.nodes))

    @property
    def may_jump(self) -> bool:
        """False if it is known to be continuous in all its arguments and parameters, wherever it is defined."""
        return self._continuity is Continuity.UNKNOWN

    @cached_property
    def may_jump_anywhere(self) -> bool:
        """It may jump, if only at a place where it divides zero by zero."""
        return self.may_jump or bool(questions.quotients_of_kinks(self.graph, self.nodes))

    @property
    def may_have_kinks(self) -> bool:
        return self._continuity is not Continuity.SMOOTH

    @cached_property
    def _continuity(self) -> Continuity:
        return questions.continuity(self.graph, self.nodes)

    @property
    def takes_a_clipped_root(self) -> bool:
        return questions.takes_a_clipped_root(self.graph, self.nodes)

    @cached_property
    def structure(self) -> Hashable:
        """What it does, apart from the values of its numbers and tensors."""
        return tuple(self.graph.nodes), self.results, self.refusal

    @cached_property
    def key(self) -> Hashable | None:
        """All that a verdict on the function can depend on; None if the graph may not tell all that it does."""
        if not self.batch:
            return None

        def described(x: object) -> Hashable:
            if not isinstance(x, Tensor):
                return repr(x)
            may_hold_a_size = self.reads_sizes and x.numel() == 1 and x.is_cpu and readable(x)
            return x.device, x.item() if may_hold_a_size else None

        code: Hashable = getattr(self.function, "__code__", type(self.function).__qualname__)
        return self.structure, self.graph.device, self.reads_sizes, code, *map(described, self.graph.constants)

    def anew(self, function: Function) -> "TracedFunction":
        """Traces a function on the same arguments."""
        return trace(function, self.arguments, self.graph.device)

    def is_same_as(self, other: "TracedFunction") -> bool:
        """True if both have one graph, with the same values of its constants."""
        if (self.graph.nodes, self.results, self.batch) != (other.graph.nodes, other.results, other.batch):
            return False
        has_same_flags = (self.reads_sizes, self.writes, self.refusal) == (
            other.reads_sizes,
            other.writes,
            other.refusal,
        )
        return has_same_flags and all(map(_are_equal, self.graph.constants, other.graph.constants))

    def inlined(self, args: Sequence[Tensor]) -> Returned:
        """Applies the function to the stand-ins of a single path, by copying its nodes into their graph."""
        if self.refusal:
            raise Untraceable(self.refusal)
        recording = next(x for x in args if isinstance(x, StandIn)).recording
        own, graph, copies = self.graph, recording.graph, {}
        for index, x in enumerate(args):
            given = recording.captured(x.read() if isinstance(x, StandIn) else x)
            copies[index] = graph.cast(graph.reshaped(given.node, own.nodes[index].shape), own.nodes[index].dtype)
        for index in self.nodes:
            op, operands, detail, shape, dtype = own.nodes[index]
            if op in ("number", "constant"):
                copies[index] = graph.constant(own.constants[detail], identity=(self, index))
            elif index not in copies:
                copies[index] = graph.add(op, [copies[i] for i in operands], shape, dtype, detail)

        def result(x: object) -> StandIn:
            assert isinstance(x, Operand)
            node = graph.reshaped(copies[x.node], (1,) * len(x.batch) + x.shape)
            return StandIn.for_operand(recording, recording.operand(node))

        return cast(Returned, mapped(self.results, result))


def _are_equal(a: object, b: object) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor) and a is not b:
        return not readable(a) or bool(((a == b) | (a.isnan() & b.isnan())).all())
    return a is b or a == b


def _inputs(recording: Recording, arguments: Sequence[Argument]) -> list[Operand]:
    found = []
    for place, (batch, shape, dtype, varies) in enumerate(arguments):
        node = Node("time" if varies is Varies.WITH_TIME else "input", (), place, shape, dtype)
        found.append(Operand(recording.graph.append(node, varies), batch, shape, dtype))
    return found


def _opaque(function: Function, arguments: Sequence[Argument], device: torch.device, reason: str) -> TracedFunction:
    recording = Recording(device)
    inputs = _inputs(recording, arguments)
    result = recording.graph.add("opaque", [x.node for x in inputs], (), inputs[-1].dtype)
    return TracedFunction(function, tuple(arguments), recording.graph, recording.operand(result), refusal=reason)


def _results(recording: Recording, returned: object) -> Hashable:
    if isinstance(returned, StandIn):
        return returned.read()
    if isinstance(returned, (tuple, list)):
        return tuple(_results(recording, x) for x in returned)
    return recording.broadcastable(
        torch.as_tensor(returned, device="cpu") if isinstance(returned, np.ndarray) else returned
    )


def _attempt(function: Function, arguments: Sequence[Argument], device: torch.device) -> TracedFunction:
    whole_batch = max(x.batch for x in arguments)  # that of the state, since the time has no axis of paths
    recording = Recording(device, whole_batch)
    args = [StandIn.for_operand(recording, x) for x in _inputs(recording, arguments)]
    memories = [x.memory for x in args]
    try:
        results = _results(recording, function(*args))
    except Exception:
        if recording.refusal is None:
            raise
    finally:
        recording.finished = True
    if recording.refusal:
        raise recording.refusal
    recording.check_constants()
    for x in leaves_of(results):
        if isinstance(x, Operand) and not x.batch and any(size > 1 and size in recording.batch for size in x.shape):
            raise MayMixPaths("it returns a constant that may hold a value for each path")
    writes = any(memory.overwritten for memory in memories)
    return TracedFunction(
        function, tuple(arguments), recording.graph, results, recording.batch, recording.reads_sizes, writes
    )


def traced_on(function: Function, arguments: Sequence[Argument], device: torch.device) -> TracedFunction:
    """Traces a function on such arguments, or raises `Untraceable`."""
    return tracer.traced(partial(_attempt, function, arguments, device))


def trace(function: Function, arguments: Sequence[Argument], device: torch.device) -> TracedFunction:
    """Traces a function as far as that can be done.

    If an operation is not known to keep the paths apart, the function is traced on a single path instead. That graph
    holds only if a trial on real values shows that the paths do stay apart. A function that cannot be traced at all
    becomes one opaque node.
    """
    try:
        try:
            return traced_on(function, arguments, device)
        except MayMixPaths:
            single = [x._replace(batch=(), shape=(1,) * len(x.batch) + x.shape) for x in arguments]
            return traced_on(function, single, device)
    except Untraceable as reason:
        return _opaque(function, arguments, device, str(reason))
