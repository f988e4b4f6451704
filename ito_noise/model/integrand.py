"""An integrand with all that it declares about itself, checked, and its Riemann–Maruyama sum."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from types import FunctionType

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, parameter, whole
from ito_noise._base.types import Function, Returned, Scalar
from ito_noise._noise import variance_correction
from ito_noise._noise.disturbance import disturbed
from ito_noise.compiler.either import components, stacked
from ito_noise.compiler.tracing import parameters
from ito_noise.drivers import Poisson
from ito_noise.integrands import Integrand, Step
from ito_noise.model.checks import fields, probe
from ito_noise.model.checks.discontinuities import Suspect
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.methods.method import Normal, Scale
from ito_noise.model.noises import Noises
from ito_noise.model.path.bridge import Bridge, PathSegment
from ito_noise.model.path.statistics import bridged_components, needs_joint_extremes, sides_of, track_statistic
from ito_noise.model.processes import Processes
from ito_noise.model.scheme import Statistic
from ito_noise.model.steps import Sites, Steps, Track
from ito_noise.paths.philox import Purpose


@dataclass(frozen=True)
class Integral:
    name: str
    processes: Processes
    x: probe.Elementwise | Field  # of (t, *drivers, *state), or of (t, W) with W as one tensor
    exact: probe.Elementwise | Field | None
    precise_time: bool
    starts: tuple[Scalar, ...]
    update: probe.Elementwise | None  # of (t, *drivers, dt, *increments, *state)
    expected_jumps: tuple[float, ...]  # on a path, for each Poisson driver

    state = State()  # as a problem, its state is the running integral
    has_drift = False
    needs_torch = False
    limit = math.inf
    rows = None
    events = frozenset[str]()
    breaks = None

    @property
    def sample(self) -> Tensor:
        like = self.x.sample[1]
        return probe.sample_values(0, 3, like.dtype, like.device).reshape(-1, 1)

    @property
    def functions(self) -> list[probe.Checked]:
        return [self.x, self.update] if self.update else [self.x]

    @property
    def sequential(self) -> bool:
        return self.update is not None

    @property
    def constants(self) -> object:
        return self.processes.description, self.starts, self.precise_time

    def exact_end(self, T: float, drivers: Tensor) -> Tensor:
        assert self.exact is not None
        if isinstance(self.exact, Field):
            return self.exact(drivers.new_full((1, 1), T), stacked(self.processes.correlated(drivers.unbind())))[None]
        return self.exact(drivers.new_full((1, 1), T), *self.processes.correlated(drivers.split(1)))

    def without_exact(self) -> "Integral":
        return replace(self, exact=None)

    def suspects(self) -> list[Suspect]:
        def needs_gradient(values: Iterable[Scalar]) -> bool:
            return any(getattr(x, "requires_grad", False) for x in values)

        count, carried = len(self.processes.drivers), len(self.starts)
        tilted = self.processes.needs_gradient
        moves = self.update and (tilted or needs_gradient([*self.starts, *self.update.all(*self.update.sample)]))
        mixed = range(2, 1 + min(self.processes.channels, count)) if tilted else ()
        return [
            Suspect.on_its_sample(
                each, [*mixed, *(range(len(each.sample) - carried, len(each.sample)) if moves else ())]
            )
            for each in self.functions
        ]

    def normal_part(self, component: int) -> tuple[Scale, Normal]:
        return "plain", "last"

    def is_exact(self, statistics: Sequence[Statistic]) -> bool:
        return False

    def require_plain_variance(self) -> None:
        raise variance_correction.refusal("the running sum of an integral is not the state of an SDE")

    def walk(self, steps: Steps, noises: Noises, statistics: Sequence[Statistic]) -> list[Track]:
        """Σ_i Σ_k X̃_k(t_i) · (W̃_k(t_{i+1}) − W̃_k(t_i))."""
        xs, dws = self._seen_x(steps, noises), self.processes.observed_increments(steps, noises, self.state.clock)
        if isinstance(xs, Tensor):
            term = (stacked(xs) * stacked(dws)).sum(-1)
        else:
            first, *others = (x * dw for x, dw in zip(xs, dws, strict=True))
            term = sum(others, first)

        def add(sites: Sites, kept: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
            return noises.add_to_sum(sites(Purpose.NOISE_SUM), kept, inputs[0])

        track = steps.total(term) if noises.sum is None else steps.recur([0.0] * noises.sum_parts, add, [term])[0]
        if not statistics:
            return [track]
        sites, dt, (a, b) = cache(steps.site), steps.lengths(), (track.before, track.after)
        variances = [self.processes.variance(stacked(xs)) * dt for _ in bridged_components(statistics)]
        bridges = {
            k: Bridge(a, b, x, "plain", sites, k, term, x, needs_joint_extremes(sides_of(statistics), k, steps))
            for k, x in enumerate(variances)
        }
        segment = PathSegment(sites(Purpose.EXTREMES).t, dt, steps.ends(), a[..., None], b[..., None], bridges)
        return [track, *(track_statistic(each, steps, segment) for each in statistics)]

    def _seen_x(self, steps: Steps, noises: Noises) -> Sequence[Tensor]:
        site, correlated, states = steps.site(Purpose.NOISE_X), self.processes.correlated, []
        t, values = site.t64 if self.precise_time else site.t, correlated(steps.values)
        if isinstance(self.x, Field):
            xs = components(self.x.over(t, stacked(values)))
            return [disturbed(noises.x, site, x) for x in xs] if noises.x else xs
        if update := self.update:
            inputs = [t, *values, steps.lengths(), *correlated(steps.increments)]
            tracks = steps.recur(self.starts, lambda sites, state, now: update.all(*now, *state), inputs)
            states = [track.before for track in tracks]
        return [disturbed(noises.x, site, x) for x in self.x.all(t, *values, *states)]


def _with_horizon(function: Function, role: str, names: list[str], T: float) -> Function:
    plain = type(function) is FunctionType and not vars(function) and "T" not in function.__code__.co_varnames
    signature = None if plain else probe.signature_of(function)
    takes = signature and "T" in signature.parameters and signature.parameters["T"].default is signature.empty
    probe.check_signature(function, role, names, **({"T": T} if takes else {}))
    return partial(function, T=T) if takes else function


def _state(f: object) -> tuple[Scalar, ...]:
    state, update = parameters.current(getattr(f, "state", None)), getattr(f, "update", None)
    if state is None or update is None:
        if isinstance(f, Integrand) and state is not update:
            raise InputError("state= and update= go together: the first values, and how a step changes them.")
        return ()
    starts = tuple(state) if isinstance(state, tuple | list) else (state,)
    if not starts or not callable(update) or any(getattr(start, "ndim", 0) for start in starts):
        raise InputError(
            f"state must be a number or a tuple of numbers, and update a function; got {state!r} and {update!r}."
        )
    for start in starts:
        if start not in (math.inf, -math.inf):  # where a running minimum or maximum may begin
            parameter("state", start)
    return starts


def _flat_update(update: Function, count: int, t: Tensor, *rest: Tensor) -> Returned:
    values, dt, increments, state = rest[:count], rest[count], rest[count + 1 : 2 * count + 1], rest[2 * count + 1 :]
    return update(Step(t, dt, values[0], increments[0], values[1:], increments[1:]), *state)


def _tried(
    f: object, function: Function, update: Function | None, drivers: int, processes: Processes, T: float, like: Tensor
) -> tuple[probe.Elementwise | Field, probe.Elementwise | None, probe.Elementwise | Field | None]:
    """The integrand, the update and the exact integral, checked."""
    dtype, device, d, carried = like.dtype, like.device, getattr(f, "dimension", None), len(_state(f))
    vector = isinstance(f, Integrand) and d is not None

    def sample(which: int, scale: float) -> Tensor:
        return probe.sample_values(which, scale, dtype, device)

    x: probe.Elementwise | Field
    step = None
    if vector:
        form, points = State(drivers, "tensor"), fields.sample_states(like.new_zeros(drivers), T, 3)
        x = fields.check_field(function, "integrand", form, points, drivers)
    else:
        times = probe.sample_times(T, torch.float64 if getattr(f, "precise_time", False) else dtype, device)
        values = [
            sample(i, 1).abs().round() if isinstance(each, Poisson) else sample(i, T**0.5)
            for i, each in enumerate(processes.drivers)
        ]
        points, states = [times, *values], [sample(-1 - i, 1).abs() for i in range(carried)]
        results = None if processes.factor is None else processes.channels
        x = probe.elementwise(function, "integrand", [*points, *states], results=results)
        if update:
            arguments = [*points, (times / 8).to(dtype), *(each.flip(0) / 4 for each in values), *states]
            step = probe.elementwise(update, "update", arguments, results=carried)
    exact: probe.Elementwise | Field | None = None
    if (known := getattr(f, "exact", None)) is not None:
        try:
            if not callable(known):
                raise InputError(f"exact must be a function of (T, w); got {known!r}.")
            points = [each.double() for each in points]
            probe.check_signature(known, "exact integral", ["T", *_names(len(points) - 1)])
            exact = (
                fields.check_field(known, "exact integral", form, points, None)
                if vector
                else probe.elementwise(known, "exact integral", points)
            )
        except Exception:
            if isinstance(f, Integrand):  # another object's `exact` may be about something else
                raise
    return x, step, exact


def _names(drivers: int) -> list[str]:
    return ["w", *(f"driver{i}" for i in range(1, drivers))]


def from_function(f: object, T: float, dtype: torch.dtype, device: torch.device) -> Integral:
    if isinstance(f, type):
        raise InputError(f"The integrand is the class {f.__name__}; pass an instance, {f.__name__}().")
    source = f.function if isinstance(f, Integrand) else f
    if not callable(source):
        raise InputError(f"The integrand must be a function of (t, w); got {source!r}. For data use riemann_maruyama.")
    state, precise_time, given = _state(f), bool(getattr(f, "precise_time", False)), getattr(f, "update", None)
    d = whole("dimension", f.dimension, 1, 2**16) if isinstance(f, Integrand) and f.dimension is not None else 0
    processes = Processes.from_arguments(
        parameters.current(getattr(f, "correlation", None)), getattr(f, "drivers", ()), T, d or 1
    )
    count = len(processes.drivers)
    if d and (state or precise_time or count != d):
        raise InputError(
            f"dimension={d} takes a {d} × {d} correlation, and no drivers, state or precise_time. Use an SDE."
        )
    state_names = [f"state{i + 1}" for i in range(len(state))]
    function = _with_horizon(source, "integrand", ["t", *_names(1 if d else count), *state_names], T)
    flat = None
    if state and given is not None:
        flat = partial(_flat_update, _with_horizon(given, "update", ["step", *state_names], T), count)
    x, update, exact = _tried(f, function, flat, count, processes, T, probe.sample_times(T, dtype, device))
    jumps = tuple(each.rate * T for each in processes.drivers if isinstance(each, Poisson))
    name = f"The integrand {probe.name_of(source)}"
    return Integral(name, processes, x, exact, precise_time, state, update, jumps)
