"""The steps of a scheme as tensors, for a batch of paths over a window of time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ito_noise._base import progress
from ito_noise._base.torch_internals import transforms_active
from ito_noise._base.types import Scalar
from ito_noise._noise.site import Site, Streams
from ito_noise.model.steps import FEW_STEPS, LONG_STEP, Advance, Events, InvalidRate, Start, of_source
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths, Purpose


class TensorTrack:
    """Its tensors are (paths, steps), with one more axis if it has components."""

    end: Tensor  # (paths, components), with one component for a plain number

    def nodes(self) -> Tensor:
        """The values at all nodes of the window."""
        raise NotImplementedError

    @functools.cached_property
    def _nodes(self) -> Tensor:
        return self.nodes()

    @property
    def before(self) -> Tensor:
        return self._nodes[:, :-1]

    @property
    def after(self) -> Tensor:
        return self._nodes[:, 1:]


@dataclass
class _States(TensorTrack):
    history: Sequence[Tensor]
    vector: bool

    def __post_init__(self) -> None:
        self.end = self.history[-1]

    def nodes(self) -> Tensor:
        return torch.stack(list(self.history), 1) if self.vector else torch.cat(list(self.history), -1)


@dataclass
class _Total(TensorTrack):
    start: Tensor
    term: Tensor

    def __post_init__(self) -> None:
        self.end = self.start + self.term.sum(1, keepdim=self.term.ndim == 2)

    def nodes(self) -> Tensor:
        start = self.start if self.term.ndim == 2 else self.start[:, None].expand(-1, 1, self.term.shape[2])
        return torch.cat([start, start + self.term.double().cumsum(1)], 1).to(self.term.dtype)


@dataclass
class _Dated(TensorTrack):
    end: Tensor


def _moving(events: Events | None, state: Sequence[Tensor]) -> Tensor | None:
    """The rows of the paths that have not stopped; None while it does not pay to pick them out."""
    if events is None or events.stopped is None or transforms_active():
        return None
    rows = torch.nonzero(state[events.stopped] == 0)[:, 0]
    return rows if 2 * len(rows) <= len(state[0]) else None


def _on_rows(
    change: Callable[[Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]],
    rows: Tensor,
    state: Sequence[Tensor],
    inputs: Sequence[Tensor],
) -> list[Tensor]:
    found = change([x[rows] for x in state], [x if len(x) == 1 else x[rows] for x in inputs])
    return [x.index_copy(0, rows, new.expand(len(rows), -1)) for x, new in zip(state, found, strict=True)]


def first_value(first: Scalar | Start, paths: Paths, dtype: torch.dtype, expanded: bool = True) -> Tensor:
    """Gives the start of these paths as (paths, components). Unless it is `expanded`, one row may stand for all."""
    if isinstance(first, Start) and first.draw:
        return first.draw(paths).to(dtype)
    given = first.value if isinstance(first, Start) else [first]
    offset = paths.first - first.first_path if isinstance(first, Start) else 0

    def columns(x: Scalar) -> Tensor:
        if not isinstance(x, Tensor):
            return torch.full((1, 1), x, dtype=dtype, device=paths.device)
        x = x if x.ndim == 2 else x.reshape(-1, 1)
        return (x[offset : offset + paths.count] if len(x) > 1 else x).to(paths.device, dtype)

    if isinstance(given, Tensor):
        rows = columns(given)
    elif not any(isinstance(x, Tensor) or x for x in given):
        rows = torch.zeros(1, len(given), dtype=dtype, device=paths.device)
    else:
        rows = torch.cat(torch.broadcast_tensors(*map(columns, given)), -1)
    return rows.expand(paths.count, -1).clone() if expanded else rows


class TensorSteps:
    """Tensors are (paths, steps), or (1, steps) for times. Inside a recurrence they have one step."""

    def __init__(self, paths: Paths, mesh: Mesh, start: int, window: walk.Window, carried: Sequence[Tensor]) -> None:
        self.paths, self.mesh, self.start, self.nodes = paths, mesh, start, window.values
        self.first_path = paths.first
        self.stop = start + window.increments.shape[-1]
        # A tensor is a sequence of its rows, which are then only made where they are needed.
        self.values = cast(Sequence[Tensor], window.values[..., :-1])
        self.increments = cast(Sequence[Tensor], window.increments)
        self.many, self.long = mesh.n > FEW_STEPS, mesh.longest_step >= LONG_STEP * mesh.T
        self.compensates = paths.dtype == torch.float32 and self.many  # below that it would only cost time
        self.overflows: list[Tensor] = []
        self.carried: list[Tensor] = []  # for the next window, in the order in which they are asked for
        self._resumed, self._times = iter(carried), mesh.times(start, self.stop, paths.device)[None]

    def _resume(self, first: Scalar | Start, dtype: torch.dtype) -> Tensor:
        return next(self._resumed) if self.start else first_value(first, self.paths, dtype)

    def ends(self) -> Tensor:
        return self.mesh.narrowed(self._times[:, 1:], self.paths.dtype)

    def precise_times(self) -> tuple[Tensor, Tensor]:
        return self._times[:, :-1], self._times[:, 1:]

    def lengths(self) -> Tensor:
        return self.mesh.steps(self.start, self.stop, self.paths.device)[None].to(self.paths.dtype)

    def site(self, purpose: Purpose, overflows: list[Tensor] | None = None) -> Site:
        # A node of W takes the draw of the step that ends there.
        times, first = (
            (self._times, self.start - 1) if purpose == Purpose.NOISE_W else (self._times[:, :-1], self.start)
        )
        drawn: dict[Streams, Tensor] = {}

        def draws(streams: Streams, normal: bool) -> Tensor:
            """Gives (paths, steps) for one stream, and (streams, paths, steps) for several."""
            if streams not in drawn:
                chosen = streams if isinstance(streams, int) else self.paths.streams(streams)
                drawn[streams] = self.paths.draws(first, self.stop, chosen, purpose, normal)
            return drawn[streams]

        counted = self.overflows if overflows is None else overflows
        return Site(self.mesh.narrowed(times, self.paths.dtype), times, *self.mesh.for_noises, draws, counted)

    def change(self, observe: Callable[[Site, Sequence[Tensor]], Sequence[Scalar]]) -> Sequence[Tensor]:
        like, site = self.nodes[0], self.site(Purpose.NOISE_W, [])
        seen = observe(site, cast(Sequence[Tensor], self.nodes))
        self.overflows += [overflow[..., 1:] for overflow in site.overflows]  # the first node is the window before's
        if isinstance(seen, Tensor):
            return cast(Sequence[Tensor], seen.diff())
        return [torch.as_tensor(x, dtype=like.dtype, device=like.device).expand_as(like).diff() for x in seen]

    def bounded(self, x: Tensor, exceeded: Tensor) -> Tensor:
        if exceeded.any():
            raise InvalidRate
        return x

    def _arrival(self, rows: Tensor, purpose: Purpose, source: int, index: Tensor, t: Tensor) -> Site:
        def draws(streams: Streams, normal: bool) -> Tensor:
            return self.paths.marks(rows, index, of_source(source, streams), purpose, normal)

        return Site(t, t.double(), *self.mesh.for_noises, draws, self.overflows)

    def _settled(self, events: Events, state: list[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        while events.due and len(rows := torch.nonzero(events.due(state, inputs))[:, 0]):
            state = _on_rows(
                functools.partial(events.react, functools.partial(self._arrival, rows)), rows, state, inputs
            )
        return state

    def recur(
        self, starts: Sequence[Scalar | Start], advance: Advance, inputs: Sequence[Tensor], events: Events | None = None
    ) -> Sequence[TensorTrack]:
        whole, history = functools.cache(self.site), [[self._resume(first, self.paths.dtype) for first in starts]]

        def site_at(i: int, rows: Tensor | slice, purpose: Purpose) -> Site:
            site = whole(purpose)

            def draws(streams: Streams, normal: bool) -> Tensor:
                return torch.atleast_2d(site.draws(streams, normal)[..., i]).T[rows]

            return Site(site.t[:, i : i + 1], site.t64[:, i : i + 1], site.n, site.T, draws, site.overflows)

        by_step = zip(*(each.unbind(1) if each.ndim > 2 else each.split(1, -1) for each in inputs), strict=True)
        for i, now in enumerate(by_step):
            if (rows := _moving(events, state := history[-1])) is None:
                state = list(advance(functools.partial(site_at, i, slice(None)), state, now))
            elif len(rows):
                state = _on_rows(functools.partial(advance, functools.partial(site_at, i, rows)), rows, state, now)
            history.append(self._settled(events, state, now) if events else state)
            progress.under_way(self.paths.count * (i + 1))
        self.carried += [state.clone() for state in history[-1]]  # a view would keep the whole window alive
        columns = zip(zip(*history, strict=True), starts, strict=True)
        return [_States(states, isinstance(first, Start)) for states, first in columns]

    def total(self, term: Tensor) -> TensorTrack:
        track = _Total(self._resume(0.0, torch.float64), term)
        self.carried.append(track.end)
        return track

    def at(self, before: Tensor, after: Tensor, times: Tensor) -> TensorTrack:
        kept, nodes = self._resume(0.0, self.paths.dtype).expand(-1, len(times)), self.mesh.nearest(times) - self.start
        places = torch.nonzero((nodes >= bool(self.start)) & (nodes <= self.stop - self.start))[:, 0]
        values = torch.cat([before[:, :1], after], -1)[:, nodes[places].to(kept.device)]
        self.carried.append(kept.index_copy(1, places.to(kept.device), values))
        return _Dated(self.carried[-1])
