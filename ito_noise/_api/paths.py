"""The functions that return a value for each path."""

from types import FunctionType
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ito_noise import noise
from ito_noise._api.arguments import explained
from ito_noise._api.brownian import Brownian, increment, walk_of
from ito_noise._api.isolation import isolated_from_modes
from ito_noise._base import progress
from ito_noise._base.checks import InputError, fits_in_memory, warn
from ito_noise._base.modules import model_of
from ito_noise._base.torch_internals import readable, transforms_active
from ito_noise._base.types import Device, Function, Times
from ito_noise._noise.disturbance import NoiseLike
from ito_noise._noise.formats import overflowed
from ito_noise.analysis.samples import breakdown, sampling
from ito_noise.backends import eager
from ito_noise.backends.costs import OPEN_ENDED, SMALL_WORK
from ito_noise.backends.engine import announce, engine, walker
from ito_noise.backends.outcome import Engine, Mode
from ito_noise.drivers import Wiener
from ito_noise.model import problems
from ito_noise.model.checks import discontinuities, memo
from ito_noise.model.noises import Noises
from ito_noise.model.posing import interval, starts
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths import walk
from ito_noise.paths.mesh import SAME_DATE, Mesh
from ito_noise.sde import SDE


@explained
@isolated_from_modes
def brownian_increments(
    paths: int = 2048,
    n: int | None = None,
    T: float | None = None,
    seed: int = 0,
    first_path: int = 0,
    *,
    times: Times | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The increments W(t_{i+1}) − W(t_i) of the paths that `integrate` uses.

    Args:
        dtype: float32 or float64; or float16 or bfloat16, which are drawn in float32 and then rounded.

    Returns:
        A tensor of shape (paths, n).

    >>> brownian_increments(paths=3, n=16).shape
    torch.Size([3, 16])
    """
    mesh = Mesh.checked(n, T, times)
    dtype = torch.get_default_dtype() if dtype is None else dtype
    drawn = torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype
    chosen = Settings.from_keywords(paths, first_path, seed, drawn, device, backend).paths
    fits_in_memory(
        f"A {chosen.count:,} × {mesh.n:,} tensor",
        chosen.count * mesh.n * dtype.itemsize,
        chosen.device,
        "Take it in parts with first_path=, or use integrate or expectation, which stream and never store it.",
    )
    result = torch.empty(chosen.count, mesh.n, dtype=dtype, device=chosen.device)
    source = walker([Wiener()], mesh, chosen, OPEN_ENDED if backend == "fused" else chosen.count * mesh.n, counted=True)
    for batch, windows in eager.chunks(chosen, mesh):
        row, position = batch.first - chosen.first, walk.origin([Wiener()], mesh, batch)
        for start, stop in windows:
            _, (increments,), position = source(batch, start, stop, position)
            result[row : row + batch.count, start:stop] = increments
    return result


def _engine(scheme: Scheme, mesh: Mesh, settings: Settings, mode: Mode) -> Engine:
    ready = engine(scheme, mesh, settings, settings.paths.count * mesh.n, mode, counted=True)
    announce(ready, scheme, settings.paths, mesh.n, "Fewer paths or a lower n would shorten it")
    return ready


def _outputs(
    scheme: Scheme,
    mesh: Mesh,
    settings: Settings,
    mode: Mode,
    nodes: Tensor | None = None,
    ready: Engine | None = None,
    batch_size: int | None = None,
) -> Tensor:
    """(d, paths), or (d, paths, nodes). Chosen nodes end with the last."""
    paths, problem = settings.paths, scheme.problem
    columns = problem.state.size * (mesh.n + 1 if mode == "running" else 1 if nodes is None else len(nodes))
    if (size := 2 * paths.count * columns * paths.dtype.itemsize) > 2**20:
        remedy = "Take it in parts with first_path=, or use expectation, which streams."
        fits_in_memory(f"A result of {paths.count:,} × {columns:,} values", size, paths.device, remedy)
    ready = ready or _engine(scheme, mesh, settings, mode)
    parts, overflows = [], []
    for batch in paths.batches(batch_size or sampling.batch_size(paths, scheme.outputs)):
        outcome = ready.run(batch, nodes=nodes)
        parts.append(outcome.outputs.to(paths.dtype))
        overflows.append(outcome.overflows)
    result = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
    result = result.contiguous() if problem.state.form == "number" else result  # `solve` lays the others out anew
    if readable(result):
        # One number tells that all is well, so that a GPU is waited for once. A NaN fails the comparison too.
        ends, lost = (result if mode == "sum" else result[..., -1]).detach(), sum(overflows[1:], overflows[0])
        largest = torch.linalg.vector_norm(ends, torch.inf)
        largest = torch.where(lost.bool(), torch.inf, largest) if isinstance(lost, Tensor) else largest
        if not (largest if isinstance(problem.limit, Tensor) else largest.item()) < problem.limit / ends.shape[0]:
            if lost:
                warn(overflowed(int(lost)))
            if count := breakdown.broken(problem, ends, mesh):
                warn(breakdown.explained(scheme, mesh, settings, count))
        breaks = [discontinuities.jumps(scheme.breaks)] if result.requires_grad and scheme.breaks else []
        for caution in breaks or scheme.discontinuities():
            warn(caution)
    is_smooth = not (result.requires_grad and any(each.traced.may_have_kinks for each in scheme.functions))
    return result if is_smooth else discontinuities.watched(result, scheme.suspects)


def _rounding_of(at: Times, scheme: Scheme, mesh: Mesh) -> float:
    """Tells by what share of the interval a time that was meant for a node may miss it."""
    clock = scheme.problem.state.clock
    if clock.is_plain:
        return 1e-12
    is_single = getattr(at, "dtype", None) in (torch.float32, np.float32)
    return (SAME_DATE if is_single else 1e-12) * max(abs(clock.start), abs(clock.end), mesh.T) / mesh.T


def _integrals(f: Function, mesh: Mesh, settings: Settings, noises: tuple[object, ...], mode: Mode) -> Tensor:
    if isinstance(f, SDE):
        raise InputError("This takes an integrand. For an SDE use solve, with at='all' for every node.")
    paths, work = settings.paths, settings.paths.count * mesh.n
    # A small job with a plain function keeps its kernel, with all its tables, for as long as the graph stays the same.
    is_plain = type(f) is FunctionType and not vars(f) and noises == (None, None, None) and not transforms_active()
    about = (mesh.n, mesh.T, mode, paths.dtype, paths.device, settings.backend)
    may_keep = is_plain and work <= SMALL_WORK and mesh.uniform
    kept: list[tuple[Scheme, Engine]] = memo.once(f.__code__ if may_keep else None, about, list)
    for scheme, ready in kept[:1]:
        earlier = scheme.problem.functions[0].traced
        if earlier.anew(f).is_same_as(earlier):
            return _outputs(scheme, mesh, settings, mode, ready=ready)[0]

    scheme = Scheme(problems.build(f, mesh.T, paths), Noises.from_arguments(*noises, T=mesh.T, paths=paths))
    ready, traced = _engine(scheme, mesh, settings, mode), scheme.problem.functions[0].traced
    has_only_numbers = not any(isinstance(x, Tensor) for x in traced.graph.constants)
    is_known = traced.function is f and traced.key is not None and has_only_numbers
    kept[:] = [(scheme, ready)] if is_known and ready.backend == "fused" else []
    return _outputs(scheme, mesh, settings, mode, ready=ready)[0]


@explained
@isolated_from_modes
def integrate(
    f: Function,
    n: int | None = None,
    paths: int = 2048,
    *,
    T: float | None = None,
    times: Times | None = None,
    seed: int = 0,
    first_path: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The sum A_n = Σ X̃(t_i) (W̃(t_{i+1}) − W̃(t_i)) for X = f(t, W), on each path: the paper's Algorithm 1.

    Args:

    Returns:
        A tensor of shape (paths,). It is differentiable in the tensors that f and the noises use.

    >>> integrate(lambda t, w: torch.sin(w) * t, n=64, paths=5).shape
    torch.Size([5])
    """
    mesh, settings = Mesh.checked(n, T, times), Settings.from_keywords(paths, first_path, seed, dtype, device, backend)
    return _integrals(f, mesh, settings, (noise_x, noise_w, noise_sum), "sum")


@explained
@isolated_from_modes
def running_integral(
    f: Function,
    n: int | None = None,
    paths: int = 2048,
    *,
    T: float | None = None,
    times: Times | None = None,
    seed: int = 0,
    first_path: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The sum of `integrate` as it stands at every node.

    Args:

    Returns:
        A tensor of shape (paths, n + 1), whose first column is 0.

    >>> running_integral(lambda t, w: w, n=64, paths=5).shape
    torch.Size([5, 65])
    """
    mesh, settings = Mesh.checked(n, T, times), Settings.from_keywords(paths, first_path, seed, dtype, device, backend)
    return _integrals(f, mesh, settings, (noise_x, noise_w, noise_sum), "running")


@explained
@isolated_from_modes
def solve(
    sde: SDE,
    n: int | None = None,
    paths: int = problems.PATHS,
    *,
    at: Times | Literal["all"] | None = None,
    T: float | None = None,
    times: Times | None = None,
    seed: int = 0,
    first_path: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_drift: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    brownian: Brownian | None = None,
) -> Tensor:
    """The solution Y of an SDE on each path, by the steps of its method.

    Args:
        sde: the equation.
        paths: how many paths to simulate. If y0 has a row for each path, that many by default.
        at: the times at which Y is wanted, or "all" for every node; only T if None. A time that is not a node is added
            to the mesh, which changes the paths.
        brownian: a `BrownianPath`, or any function of two times that gives the increments of the Wiener processes, with
            a row for each path. It replaces those of the seed, so that several meshes can follow one path.

    Returns:
        A tensor of shape (paths,) if y0 is a number, and (paths, *shape of the state) otherwise. With `at`, time is a
        further, last axis. It is differentiable in y0 and in the tensors that the functions use.

    >>> gbm = SDE(lambda t, y: 0.05 * y, lambda t, y: 0.2 * y, y0=100.0)
    >>> solve(gbm, n=64, paths=5).shape, solve(gbm, n=64, paths=5, at=[0.5, 1.0]).shape
    (torch.Size([5]), torch.Size([5, 2]))
    """
    if not isinstance(sde, SDE):
        raise InputError(f"solve takes an ito_noise.SDE; got {sde!r}. For an integrand use integrate.")
    if paths is problems.PATHS and model_of(sde.drift) and getattr(sde.y0, "ndim", 0) == 2:
        paths = starts.rows_of(sde) or 1  # as for torchsde
    sde, elapsed = interval.posed(sde, T, times)
    mesh = elapsed.mesh(n)
    if brownian is not None:
        if not callable(brownian) or backend == "fused":
            raise InputError("brownian must be a function of two times, and needs backend='auto' or 'torch'.")
        if paths is problems.PATHS:
            paths = len(increment(brownian, interval.clock_of(sde), *mesh.times(0, 1, torch.device("cpu")).tolist()))
    settings = Settings.for_problem(sde, paths, first_path, seed, dtype, device, backend)
    noises = Noises.from_arguments(noise_x, noise_w, noise_sum, noise_drift, T=mesh.T, paths=settings.paths)
    scheme = Scheme(problems.build(sde, mesh.T, settings.paths), noises)

    def outputs(mesh: Mesh, mode: Mode, nodes: Tensor | None = None) -> Tensor:
        if brownian is None:
            return _outputs(scheme, mesh, settings, mode, nodes)
        progress.expect(settings.paths.count * mesh.n)
        ready = eager.Eager(scheme, mesh, walk_of(brownian, scheme.problem, mesh), mode != "sum", together=True)
        return _outputs(scheme, mesh, settings, mode, nodes, ready, settings.paths.count)

    if at is None or (isinstance(at, str) and at == "all"):
        result = outputs(mesh, "sum" if at is None else "running")
    else:
        mesh, wanted = mesh.including(
            scheme.problem.state.clock.elapsed_times("at", at), _rounding_of(at, scheme, mesh)
        )
        nodes, places = torch.cat([wanted, wanted.new_tensor([mesh.n])]).unique(return_inverse=True)
        result = outputs(mesh, "chosen", nodes)[..., places[:-1]]
    state = scheme.problem.state
    return result[0] if state.form == "number" else result.transpose(0, 1).unflatten(1, state.shape).contiguous()
