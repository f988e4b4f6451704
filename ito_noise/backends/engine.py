"""Chooses the back end for a scheme. It is the only file that knows them all."""

import contextlib
import itertools
import logging
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ito_noise._base import interrupts, progress, torch_internals
from ito_noise._base.checks import InputError
from ito_noise.backends import costs, inputs, unrolled_steps
from ito_noise.backends.autograd import Differentiable
from ito_noise.backends.cpu import threads  # noqa: F401  (it guards forks from import on)
from ito_noise.backends.eager import Eager
from ito_noise.backends.fused import Fused
from ito_noise.backends.looped import steps as looped_steps
from ito_noise.backends.looped.run import Looped
from ito_noise.backends.outcome import AnyProgram, Engine, Kernel, Load, Mode, Walk
from ito_noise.backends.standby import Standby
from ito_noise.backends.unrolled_steps import MOST_COMPONENTS, TracedStep
from ito_noise.compiler.refusal import Untraceable
from ito_noise.drivers import Driver
from ito_noise.kernel.program import Program
from ito_noise.model.checks import graphs, memo
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths import sobol, walk
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_log = logging.getLogger("ito_noise")
_explained: set[tuple[str, str]] = set()

_Kernel = TypeVar("_Kernel", Fused, Looped)
_FEW_COMPONENTS = 8  # A state of no more is faster in registers, and a larger one compiles sooner as loops.
_FEW_PATHS = 32  # Fewer would leave most lanes of a tile idle.
_NOTICEABLE = 2  # seconds on torch, after which the user is told why
_PATIENCE = 3  # a small job that is asked for more often than this is in a loop, and gets the kernel


def kernels(device: torch.device) -> Load:
    """The compiler for a device."""
    if reason := torch_internals.missing():
        raise Untraceable(reason)
    if device.type not in ("cpu", "cuda"):
        raise Untraceable(f"there is no fused kernel for {device.type}")
    with interrupts.deferred():
        try:
            if device.type == "cpu":
                from ito_noise.backends.cpu.runtime import load as for_cpu

                return for_cpu
            from ito_noise.backends.cuda.runtime import load as for_cuda
        except (ImportError, OSError) as error:
            needed = "llvmlite" if device.type == "cpu" else "Triton"
            raise Untraceable(f"the kernel needs {needed}, which cannot be imported ({error})") from None
    return for_cuda


def loaded_kernel(load: Load, program: AnyProgram) -> Kernel:
    """Compiles a kernel, so that whatever a platform lacks shows as `Untraceable` before any work."""

    def compile() -> None:
        try:
            load(program)
        except Exception as error:
            raise Untraceable(f"its kernel cannot be loaded here ({type(error).__name__}: {error})") from error

    # What the caller's handler raises here is no failure of the kernel. One that has been loaded needs no thread.
    memo.once((load, program), "loaded", partial(interrupts.in_background, compile))
    return load(program)


def _loaded(fused: _Kernel) -> _Kernel:
    loaded_kernel(fused.load, fused.program)
    return fused


def _in_a_loop(job: Hashable, patience: float = _PATIENCE) -> bool:
    return next(memo.once(job, "calls", itertools.count)) >= patience


def walker(drivers: Sequence[Driver], mesh: Mesh, paths: Paths, work: float, counted: bool = False) -> Walk:
    """The source of paths for tensor code: the compiled generator where it pays, and plain torch otherwise."""
    plain, kinds = partial(walk.walk, drivers, mesh), Program.kinds(drivers, mesh, paths.sobol)
    small = work * len(drivers) <= costs.SMALL_WORK
    if torch_internals.transforms_active() or (
        small and not (counted and _in_a_loop((kinds, paths.dtype, paths.device)))
    ):
        return plain
    # Many Wiener processes lie side by side in the lanes of one, so that a single small kernel draws them all.
    many = len(kinds) > 1 and {"wiener": "bundle", "skeleton": "skeletons"}.get(kinds[0] * (len(set(kinds)) == 1))
    bundle = len(kinds) if many else 0
    step = memo.once(paths.dtype, ("empty step", paths.device), lambda: TracedStep.empty(paths.dtype, paths.device))
    program = step.program((many,) if many else kinds, records=("values", "increments"))
    if work < costs.OPEN_ENDED and costs.on_torch(work, 0, len(kinds), paths.device) < costs.of_compiling(program):
        return plain

    def loaded() -> Fused:
        return _loaded(
            Fused(kernels(paths.device), program, step, drivers[: len(program.drivers)], mesh, bundle=bundle)
        )

    try:  # a small job in a loop keeps its generator, with the tables of its mesh
        generator = memo.once(mesh if small and mesh.uniform else None, (step.lowered.graph, program, *drivers), loaded)
    except Untraceable:
        return plain

    def compiled(batch: Paths, start: int, stop: int, position: Tensor) -> walk.Window:
        try:
            return _drawn(generator, batch, start, stop, position)
        except Untraceable:  # Triton compiles at the first launch
            return plain(batch, start, stop, position)

    return compiled


def _drawn(generator: Fused, batch: Paths, start: int, stop: int, position: Tensor) -> walk.Window:
    count, bundle = batch.count, generator.bundle
    if not bundle:
        outcome = generator.run(batch, window=(start, stop, position))
        values, increments = outcome.record.mT.split(len(generator.drivers))
        return walk.Window(values, increments[..., 1:], outcome.position.clone())
    if batch.sobol:  # process by process, each in whole tiles
        position = torch.nn.functional.pad(position, (0, -count % sobol.UNIT))
    lanes = position.permute(1, 0, 2) if batch.sobol else position.permute(1, 2, 0)
    outcome = generator.run(replace(batch, count=lanes[0].numel()), window=(start, stop, lanes.reshape(1, 2, -1)))
    record, ends = (x.unflatten(-1, lanes.shape[1:]) for x in (outcome.record, outcome.position[0]))
    record, ends = (x[..., :count] if batch.sobol else x.mT for x in (record, ends))
    values, increments = record.permute(0, 2, 3, 1)
    return walk.Window(values, increments[..., 1:], ends.transpose(0, 1))


def engine(
    scheme: Scheme, mesh: Mesh, settings: Settings, work: float, mode: Mode = "sum", counted: bool = False
) -> Engine:
    """The scheme, ready to run. work is the size of the whole job in path-steps. A counted call may be in a loop."""
    paths, drivers, auto = settings.paths, scheme.problem.processes.drivers, settings.backend == "auto"

    def eager() -> Engine:
        source = walker(drivers, mesh, paths, 0 if mode == "replay" else work, counted)
        return Eager(scheme, mesh, source, mode in ("running", "chosen"))

    # A small job that could not be traced is not tried again. At worst that leaves it a little slower.
    size = scheme.problem.state.size
    small = auto and costs.is_small(work * size if size > _FEW_COMPONENTS else work, mesh.n, scheme.sequential)
    refusals: list[str] = memo.once(scheme.outline if small else None, "refusals", list)
    if settings.backend == "torch" or refusals:
        return eager()
    # A step that needs torch was our choice, and so is no reason to refuse a state that Euler's step could fuse.
    may_refuse = not (scheme.problem.needs_torch and size <= MOST_COMPONENTS)
    explain = partial(_explain, scheme.problem.name, settings.backend if may_refuse else "auto")
    needs_loops = size > MOST_COMPONENTS or scheme.problem.needs_torch
    try:
        if needs_loops or size > _FEW_COMPONENTS:
            patience = costs.calls_worth_loops(work * size, mesh.n)
            if small and not (counted and _in_a_loop((scheme.outline, paths.device), patience)):
                counted = False  # nor is the generator compiled for it
                return eager()
            with contextlib.nullcontext() if needs_loops else contextlib.suppress(Untraceable):
                looped = _looped(scheme, mesh, settings, mode, needs_loops and (auto or not may_refuse), explain)
                return Standby(lambda: looped, eager, lambda _: True, explain, looped.backend)
            counted, small = False, False
        step = unrolled_steps.trace(scheme, mesh, paths.dtype, paths.device)
        job = (step.lowered.scalars, paths.device)
        if small and not (counted and _in_a_loop(job)):
            return eager()
        ready = _fused(step, scheme, mesh, mode, paths.sobol)
        price = costs.of_compiling(ready.program) if auto else 0

        def pays(more: float) -> bool:
            """True once torch would have taken as long as compiling does, on this job and on those like it."""
            spent = memo.once(job, "seconds on torch", lambda: [0.0])
            steps = mesh.n + sum(scheme.problem.expected_jumps)  # torch takes a step of its own for each jump
            spent[0] += costs.on_torch(
                more * steps / mesh.n, steps, len(drivers), paths.device, len(ready.program.live)
            )
            if _NOTICEABLE < spent[0] < price:
                explain(f"compiling its kernel would take about {price:.0f} s, and is put off until that pays")
            return spent[0] >= price

        if price and work == costs.OPEN_ENDED:
            return Standby(partial(_compiled, ready, eager), eager, lambda batch: pays(batch.count * mesh.n), explain)
        if price and not pays(work):
            return eager()
        fused = _compiled(ready, eager)
        return fused if paths.device.type == "cpu" else Standby(lambda: fused, eager, lambda batch: True, explain)
    except Untraceable as reason:
        refusals.append(str(reason))
        explain(str(reason))
    return eager()


def announce(ready: Engine, scheme: Scheme, paths: Paths, steps: int, remedy: str) -> None:
    """Tells the progress bar of so many steps on each path, and the user if they will take long."""
    progress.expect(paths.count * steps)
    seconds = costs.seconds(ready.backend, paths, steps, len(scheme.problem.processes.drivers), scheme.sequential)
    progress.foretell(seconds, f"{paths.count:,} paths of {steps:,} steps on the {ready.backend} back end. {remedy}")


def _fused(step: TracedStep, scheme: Scheme, mesh: Mesh, mode: Mode, sobol: bool) -> Fused:
    drivers = scheme.problem.processes.drivers
    kinds = ("replay",) * len(drivers) if mode == "replay" else Program.kinds(drivers, mesh, sobol)
    records = {"record": ("values",), "running": ("outputs",), "chosen": ("outputs",)}.get(mode, ())
    program = step.program(kinds, records, sparse=mode in ("record", "chosen"))
    if torch.is_grad_enabled() and any(getattr(x.components[k], "requires_grad", False) for x, k in step.starts):
        raise Untraceable("it needs a gradient in the start of each path")
    for function in scheme.functions:
        graphs.require_confirmed(function)
    parameters = inputs.parameters(step.lowered, program)
    return Fused(kernels(step.lowered.graph.device), program, step, drivers, mesh, parameters)


def _looped(
    scheme: Scheme, mesh: Mesh, settings: Settings, mode: Mode, may_call_torch: bool, explain: Callable[[str], None]
) -> Looped:
    """Gives the kernel that loops over components. If it `may_call_torch`, torch computes what it cannot."""
    paths, problem, drivers = settings.paths, scheme.problem, scheme.problem.processes.drivers
    left_to_torch = looped_steps.left_to_torch(scheme)
    if left_to_torch and not may_call_torch:
        raise Untraceable(left_to_torch[0][1])
    source: looped_steps.Source = "nodes" if mode == "replay" else "generator"
    knots = None
    if paths.sobol and mode != "replay":
        count = sobol.knots(mesh, len(drivers))
        source, knots = "nodes" if count == mesh.n else "knots", _at_knots(drivers, mesh, count, paths)
    recorded: looped_steps.Recorded = (
        "drivers" if mode == "record" else None if mode in ("sum", "replay") else "outputs"
    )
    with_position = mode == "record" or (mode == "sum" and problem.exact is not None)
    request = looped_steps.Request(source, recorded, with_position, tuple(each for each, _ in left_to_torch))
    step = looped_steps.trace(scheme, mesh, paths.dtype, paths.device, request)
    lanes_are_paths = paths.count >= _FEW_PATHS and not step.stops_for_torch and costs.fits_tile(problem.state.size)
    backend = "torch" if left_to_torch else "fused"
    looped = _loaded(
        Looped(kernels(paths.device), step, mesh, paths.dtype, len(drivers), lanes_are_paths, knots, backend)
    )
    for _, reason in left_to_torch[:1]:
        explain(f"{reason}. That holds for this function alone; a kernel computes the rest of each step")
    return looped


def _at_knots(drivers: Sequence[Driver], mesh: Mesh, count: int, paths: Paths) -> Callable[[Paths], Tensor]:
    """Gives a function that makes the Wiener processes at the knots of the Sobol points, as (drivers, knots, paths)."""
    times = mesh.at(torch.arange(count + 1, device="cpu") * mesh.n // count)
    knots = Mesh(count, mesh.T, given=times)
    source = walker(drivers, knots, paths, costs.OPEN_ENDED)
    return lambda batch: source(batch, 0, count, walk.origin(drivers, knots, batch)).values.mT


def _compiled(ready: Fused, eager: Callable[[], Engine]) -> Engine:
    return Differentiable(_loaded(ready.with_tangents()), eager) if ready.parameters else _loaded(ready)


def _explain(subject: str, backend: str, reason: str) -> None:
    if backend == "fused":
        raise InputError(
            f"{subject}, with its noises, cannot be fused: {reason}. Use backend='auto' or 'torch'."
        ) from None
    if (subject, reason) not in _explained:
        _explained.add((subject, reason))
        _log.warning("%s, with its noises, runs on the slower torch back end: %s.", subject, reason)
