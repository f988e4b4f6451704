"""Traces a step of a scheme for the kernel that loops over components.

That kernel supplies only states, random draws and recorded values. The Wiener processes, the sums and the values at
dates are therefore stated here, as further recurrences on whole vectors.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site, Streams
from ito_noise.backends.tracing import SINGLE, TracedSteps, TracedTrack, cached
from ito_noise.compiler.graph import Graph, ancestors, leaves_of
from ito_noise.compiler.passes import arrays
from ito_noise.compiler.passes.arrays import Arrays
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.loops import Draw
from ito_noise.kernel.rounding import How
from ito_noise.model.checks import batches, graphs
from ito_noise.model.checks.fields import Field
from ito_noise.model.checks.probe import Checked
from ito_noise.model.scheme import Scheme
from ito_noise.model.steps import Advance, Events, Start, Track
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Purpose

# Where the Wiener processes come from: the generator; values at each node; or values at some, with bridges between.
Source = Literal["generator", "nodes", "knots"]
# What is kept along the way: nothing, the Wiener processes, or the scheme's outputs.
Recorded = Literal[None, "drivers", "outputs"]
_LEFT = "left to torch"


class Request(NamedTuple):
    source: Source
    recorded: Recorded
    with_position: bool  # the Wiener processes at T are wanted
    left_to_torch: tuple[Checked, ...]


@dataclass(frozen=True, eq=False)
class LoopedStep:
    """A step as an array graph. A state is known by its place among the `firsts`."""

    graph: Graph
    arrays: Arrays  # its results are the nodes "next", in the order of the states, and then the nodes "record"
    calls: Sequence[Callable[..., Tensor]]
    firsts: dict[int, Scalar | Start]  # the first value of each state that is needed
    outputs: Sequence[int]  # the states that are the scheme's outputs
    position: int | None  # the state that holds the Wiener processes
    recorded: Sequence[int]  # the states that the nodes "record" keep

    @property
    def stops_for_torch(self) -> bool:
        return any(node.op == "call" for node in self.arrays.graph.nodes)


class _Steps(TracedSteps):
    def __init__(self, drivers: int, mesh: Mesh, dtype: torch.dtype, device: torch.device, source: Source) -> None:
        super().__init__(mesh, dtype, device)
        self.compensates = dtype == torch.float32 and self.many  # as on torch, since it takes memory
        self.firsts: list[Scalar | Start] = []
        self.states: list[Tensor] = []
        self.afters: dict[int, Tensor] = {}
        self._lag = 0
        self._wiener(drivers, source)

    def state(self, first: Scalar | Start, size: int, dtype: torch.dtype | None = None) -> tuple[int, Tensor]:
        """Adds a state, and gives its place and its value at the start of a step."""
        place = len(self.states)
        self.firsts.append(first)
        self.states.append(self.supplied("state", detail=place, shape=(1, size), dtype=dtype))
        return place, self.states[place]

    def _wiener(self, count: int, source: Source) -> None:
        """States the Wiener processes as docs/paths.md does."""
        self.position, before = self.state(0.0, count)
        pull, spread, reach = (self.time(name).to(self.dtype) for name in ("pull", "spread", "reach"))
        noise = spread * self.draws(Purpose.STEPS, range(count), True)
        if source == "generator":
            (first, remaining), (second, block_end) = self.state(0.0, count), self.state(0.0, count)
            of_block = reach * self.draws(Purpose.BLOCK_ENDS, range(count), True)  # 0 unless a block begins
            remaining, block_end = remaining + of_block, block_end + of_block
            increment = pull * remaining + noise
            self.afters |= {first: remaining - increment, second: block_end}
            after = block_end - self.afters[first]
        else:
            goal = self.supplied("source", shape=(1, count))
            increment = goal - before if source == "nodes" else pull * (goal - before) + noise
            after = goal if source == "nodes" else before + increment
        self.afters[self.position] = after
        self.values, self._values_after, self.increments = (
            cast(Sequence[Tensor], x.reshape(count, *SINGLE)) for x in (before, after, increment)
        )

    def draws(self, purpose: Purpose, streams: Streams, normal: bool) -> Tensor:
        streams = range(streams, streams + 1) if isinstance(streams, int) else streams
        return self.supplied("draw", detail=(Draw(int(purpose), normal, self._lag), streams), shape=(1, len(streams)))

    def stored(self, operands: Sequence[Tensor], how: How) -> Tensor:
        """The start of a step was the end of the one before, so an overflow there is not counted again."""
        return self.supplied("store", operands, (how, not self._lag), tuple(operands[0].shape))

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Scalar]]) -> Sequence[Tensor]:
        """Observes the processes at both ends of the step. A node takes the draws of the step that ends there."""
        seen = []
        for lag, times, values in ((1, "starts", self.values), (0, "ends", self._values_after)):
            self._lag = lag
            found = observe(self.site_at(Purpose.NOISE_W, times), values)
            seen.append(found if isinstance(found, Tensor) else torch.stack([*map(self.single, found)]))
        return cast(Sequence[Tensor], seen[1] - seen[0])

    def recur(
        self, starts: Sequence[Scalar | Start], advance: Advance, inputs: Sequence[Tensor], events: Events | None = None
    ) -> Sequence[TracedTrack]:
        if events and events.due:
            raise Untraceable("it has jumps")
        places, befores = zip(*(self.state(x, x.size if isinstance(x, Start) else 1) for x in starts), strict=True)
        afters = advance(self.site, befores, self.in_one_step(inputs))
        self.afters |= zip(places, afters, strict=True)
        return list(map(self.track, starts, befores, afters))

    def total(self, term: Tensor) -> TracedTrack:
        term = term[:, 0] if term.ndim > 2 else self.single(term)
        place, before = self.state(0.0, term.shape[1], torch.float64)
        self.afters[place] = before + term
        return TracedTrack(before.to(self.dtype), self.afters[place].to(self.dtype), before)

    def at(self, before: Tensor, after: Tensor, times: Tensor) -> Track:
        """The value for a date is overwritten in each step that ends no later than the node nearest to that date."""
        place, kept = self.state(0.0, len(times))
        start, end = self.time("starts"), self.time("ends")
        is_ahead = 0.5 * (start + end) < times.to(self.recording.graph.device)
        self.afters[place] = torch.where(is_ahead, after, torch.where(start == 0, before, kept))
        return TracedTrack(kept, kept, kept)

    def finished(self, outputs: Sequence[Tensor], request: Request) -> LoopedStep:
        """Lowers the graph, with those states alone that the outputs need."""
        nodes = self.recording.graph.nodes
        places = [cast(int, nodes[self.node(x)].detail) for x in outputs]
        recorded = {None: [], "drivers": [self.position], "outputs": places}[request.recorded]
        afters = {
            place: after.to(self.states[place].dtype).expand_as(self.states[place])
            for place, after in self.afters.items()
        }
        needed, waiting = set[int](), {*places, *recorded, *[self.position] * request.with_position}
        while waiting:
            needed |= waiting
            read = ancestors(nodes, [self.node(afters[place]) for place in waiting])
            waiting = {nodes[i].detail for i in read if nodes[i].op == "state"} - needed

        def result(op: str, place: int, x: Tensor) -> int:
            return self.node(self.supplied(op, [x], place, tuple(x.shape), x.dtype))

        wanted = [result("next", place, afters[place]) for place in sorted(needed)]
        wanted += [result("record", place, afters[place].to(self.dtype)) for place in recorded]
        return LoopedStep(
            graph=self.recording.graph,
            arrays=arrays.lowered(self.recording.graph, wanted),
            calls=self.recording.calls,
            firsts={place: self.firsts[place] for place in sorted(needed)},
            outputs=places,
            position=self.position if request.with_position else None,
            recorded=recorded,
        )


def left_to_torch(scheme: Scheme) -> list[tuple[Checked, str]]:
    """Lists the functions that the kernel cannot compute, each with the reason.

    Raises `Untraceable` if torch cannot be called for one within the kernel either.
    """
    if _LEFT not in scheme.traces:
        scheme.traces[_LEFT] = _left_to_torch(scheme)
    return cast(list[tuple[Checked, str]], scheme.traces[_LEFT])


def _left_to_torch(scheme: Scheme) -> list[tuple[Checked, str]]:
    found: list[tuple[Checked, str]] = []
    for function in scheme.functions:
        try:
            graphs.flattened(function)
        except Untraceable as reason:
            if not isinstance(function, Field) or batches.is_bound(function):
                raise
            require_no_gradient(function.all(*function.sample) if function.traced.has_parameters else [])
            found.append((function, str(reason)))
    return found


def require_no_gradient(values: Iterable[object]) -> None:
    for x in values:
        if not isinstance(x, Tensor):
            continue
        if (x.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(x).tangent is not None:
            raise Untraceable("it needs a gradient, and the kernel for large states carries none")


def trace(scheme: Scheme, mesh: Mesh, dtype: torch.dtype, device: torch.device, request: Request) -> LoopedStep:
    """Gives the scheme's step, or raises `Untraceable`."""

    def attempt() -> LoopedStep:
        steps = _Steps(len(scheme.problem.processes.drivers), mesh, dtype, device, request.source)
        steps.recording.left_to_torch = [function.traced for function in request.left_to_torch]
        tracks = cast(list[TracedTrack], scheme.results(steps))
        return steps.finished([track.output for track in tracks], request)

    step = cached(scheme, mesh, (dtype, device, *request[:3]), attempt)
    starts = [first.value if isinstance(first, Start) else first for first in step.firsts.values()]
    require_no_gradient([*step.graph.constants, *leaves_of(starts)])
    return step
