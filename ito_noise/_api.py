"""The simulating functions. Arguments are checked here, once, before any work."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ito_noise import _progress
from ito_noise._checks import InputError, fits_in_memory, not_finite, readable, warn
from ito_noise._formats import overflowed
from ito_noise.analysis import intervals, planner, sampling
from ito_noise.analysis.curves import ErrorCurve
from ito_noise.analysis.intervals import Estimate
from ito_noise.analysis.moments import Moments
from ito_noise.analysis.planner import Plan
from ito_noise.analysis.study import Study, measure
from ito_noise.backends import eager
from ito_noise.backends.engine import Mode, Settings, engine, walker
from ito_noise.backends.fused import Outcome
from ito_noise.drivers import Wiener
from ito_noise.model.integrand import declared
from ito_noise.model.scheme import Noises, Scheme
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh, meshes
from ito_noise.paths.philox import Paths

Function = Callable[..., Any]
Device = torch.device | str | None


def brownian_increments(
    paths: int = 2048,
    n: int | None = None,
    T: float | None = None,
    seed: int = 0,
    first_path: int = 0,
    *,
    times: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The increments W(t_{i+1}) − W(t_i), as a (paths, n) tensor. Row j is path first_path + j of the seed.

    The mesh has n equal steps on [0, T], with T = 1 by default, or is given by times. These are the paths
    that `integrate` uses. In float16 and bfloat16 they are drawn in float32 and then rounded.

    >>> brownian_increments(paths=3, n=16).shape
    torch.Size([3, 16])
    """
    mesh = Mesh.checked(n, T, times)
    dtype = torch.get_default_dtype() if dtype is None else dtype
    drawn = torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype
    chosen = Settings.checked(paths, first_path, seed, drawn, device, backend).paths
    fits_in_memory(
        f"A {chosen.count:,} × {mesh.n:,} tensor",
        chosen.count * mesh.n * dtype.itemsize,
        chosen.device,
        "Take it in parts with first_path=, or use integrate or expectation, which stream and never store it.",
    )
    result = torch.empty(chosen.count, mesh.n, dtype=dtype, device=chosen.device)
    source = walker([Wiener()], mesh, chosen, None if backend == "fused" else chosen.count * mesh.n)
    for batch, windows in eager.chunks(chosen, mesh):
        row, position = batch.first - chosen.first, walk.origin([Wiener()], mesh, batch)
        for start, stop in windows:
            _, (increments,), position = source(batch, start, stop, position)
            result[row : row + batch.count, start:stop] = increments
    return result


def _integrator(
    f: Function, mesh: Mesh, settings: Settings, noises: tuple[Any, ...], mode: Mode
) -> Callable[[Paths], Outcome]:
    paths = settings.paths
    scheme = Scheme(declared(f, mesh.T, paths.dtype, paths.device), Noises.checked(*noises, T=mesh.T, paths=paths))
    _progress.expect(settings.own_paths.count * mesh.n)
    return engine(scheme, mesh, settings, paths.count * mesh.n, mode).run


def _integrals(f: Function, mesh: Mesh, settings: Settings, noises: tuple[Any, ...], mode: Mode) -> Tensor:
    paths, columns = settings.paths, mesh.n + 1 if mode == "running" else 1
    fits_in_memory(
        f"A result of {paths.count:,} × {columns:,} values",
        2 * paths.count * columns * paths.dtype.itemsize,
        paths.device,
        "Take it in parts with first_path=, or use expectation, which streams.",
    )
    run, parts, overflows = _integrator(f, mesh, settings, noises, mode), [], []
    for outcome in map(run, paths.batches(sampling.batch_size(paths))):
        parts.append(outcome.outputs[0].to(paths.dtype))
        overflows.append(outcome.overflows)
    result = torch.cat(parts).contiguous()
    if readable(result):
        if count := int(sum(overflows)):
            warn(overflowed(count))
        if count := int((~result.reshape(paths.count, -1)[:, -1].isfinite()).sum()):
            warn(not_finite(count, paths.count, "The integral"))
    return result


def integrate(
    f: Function,
    n: int | None = None,
    paths: int = 2048,
    *,
    T: float | None = None,
    times: Any = None,
    seed: int = 0,
    first_path: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    noise_sum: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """A_n = Σ X̃(t_i) (W̃(t_{i+1}) − W̃(t_i)) with X = f(t, W), on each of the paths: the paper's Algorithm 1.

    The mesh has n equal steps on [0, T], with T = 1 by default, or is given by times. Returns (paths,).

    >>> integrate(lambda t, w: torch.sin(w) * t, n=64, paths=5).shape
    torch.Size([5])
    """
    mesh, settings = Mesh.checked(n, T, times), Settings.checked(paths, first_path, seed, dtype, device, backend)
    return _integrals(f, mesh, settings, (noise_x, noise_w, noise_sum), "sum")


def running_integral(
    f: Function,
    n: int | None = None,
    paths: int = 2048,
    *,
    T: float | None = None,
    times: Any = None,
    seed: int = 0,
    first_path: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    noise_sum: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The sum of `integrate` as it stands at every node, (paths, n + 1), beginning with 0.

    >>> running_integral(lambda t, w: w, n=64, paths=5).shape
    torch.Size([5, 65])
    """
    mesh, settings = Mesh.checked(n, T, times), Settings.checked(paths, first_path, seed, dtype, device, backend)
    return _integrals(f, mesh, settings, (noise_x, noise_w, noise_sum), "running")


def expectation(
    f: Function,
    payoff: Function,
    n: int | None = None,
    paths: int = 2048,
    *,
    T: float | None = None,
    times: Any = None,
    seed: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    noise_sum: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Any = None,
) -> Estimate:
    """E payoff(A_n), with the 95% interval of its Monte Carlo error. `weak_error` measures the bias of n.

    >>> second_moment = expectation(lambda t, w: w, lambda y: y * y, n=4, paths=10_000)
    >>> second_moment.low < 3 / 8 < second_moment.high
    True
    """
    mesh, settings = Mesh.checked(n, T, times), Settings.checked(paths, 0, seed, dtype, device, backend, group)
    chosen = settings.paths
    checked = sampling.checked_payoff(payoff, chosen)
    run = _integrator(f, mesh, settings, (noise_x, noise_w, noise_sum), "sum")

    def sample(batch: Paths) -> list[Any]:
        outcome = run(batch)
        values = checked(outcome.outputs[0].to(chosen.dtype))
        if not readable(values):
            raise InputError("expectation cannot run inside torch.func or compile. Use payoff(integrate(...)).mean().")
        if values.requires_grad and group is not None:
            raise InputError("A gradient does not cross ranks. Leave out group=, or use integrate with first_path=.")
        total = values.sum(dtype=torch.float64) if values.requires_grad else 0.0
        return [Moments.of(values[None], None), total, int(outcome.overflows)]

    moments, total, overflows = sampling.total(sample, settings, sampling.batch_size(chosen))
    if overflows:
        warn(overflowed(overflows))
    if moments.not_finite[0]:
        warn(not_finite(int(moments.not_finite[0]), chosen.count, "The integral or its payoff"))
    if few := intervals.carriers(moments, 0):
        warn(intervals.few_paths(few, chosen.count))
    estimate = intervals.mean(moments, 0)
    return replace(estimate, value=(total / chosen.count).to(chosen.dtype)) if isinstance(total, Tensor) else estimate


def _curve(study: Study, *noises: Any) -> ErrorCurve:
    (result,) = measure(study, [Noises.checked(*noises, T=study.meshes[0].T, paths=study.settings.paths)])
    for message in result.warnings:
        warn(message)
    return result.curve


def strong_error(
    f: Function,
    n: int | Iterable[int] | None = None,
    paths: int = 2048,
    refine: int = 1000,
    r: float = 2,
    *,
    T: float | None = None,
    times: Any = None,
    grading: float = 1.0,
    seed: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    noise_sum: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Any = None,
) -> ErrorCurve:
    """‖I − A_n‖_r = (E |I − A_n|^r)^(1/r) for each n, on the mesh t_i = T (i/n)^grading or on times.

    I is the integrand's exact integral if it declares one. Otherwise it is the sum with exact information, on
    the same paths, over a mesh refine times finer.

    >>> curve = strong_error(lambda t, w: w, n=[4, 16, 64], refine=100)
    >>> round(curve.order.value, 1)
    0.5
    """
    settings = Settings.checked(paths, 0, seed, dtype, device, backend, group)
    return _curve(
        Study.checked(f, meshes(n, T, times, grading), settings, refine=refine, r=r), noise_x, noise_w, noise_sum
    )


def weak_error(
    f: Function,
    payoff: Function,
    n: int | Iterable[int] | None = None,
    paths: int = 2048,
    refine: int = 1000,
    *,
    T: float | None = None,
    times: Any = None,
    grading: float = 1.0,
    seed: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    noise_sum: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Any = None,
) -> ErrorCurve:
    """|E payoff(A_n) − E payoff(I)| for each n, with I as in `strong_error`.

    A point whose interval contains zero has the status "unresolved", and is left out of the order.
    """
    settings = Settings.checked(paths, 0, seed, dtype, device, backend, group)
    sampling.checked_payoff(payoff, settings.paths)
    return _curve(
        Study.checked(f, meshes(n, T, times, grading), settings, refine=refine, payoff=payoff),
        noise_x,
        noise_w,
        noise_sum,
    )


def plan(
    f: Function,
    tolerance: float,
    payoff: Function | None = None,
    *,
    formats: Iterable[Any] | None = None,
    stored: Iterable[str] = ("x", "w"),
    mode: str = "nearest",
    budget: float = planner.BUDGET,
    r: float = 2,
    T: float = 1.0,
    seed: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Any = None,
) -> Plan:
    """For "exact" information and each number format, the fewest steps that bring ‖I − A_n‖_r within the tolerance.

    With a payoff the tolerance is on the estimate of E payoff(I), and the number of paths is planned too.
    stored names what is rounded to the format, by the given mode, after noise_x and noise_w: any of "x", "w",
    "dw", and "sum" or "kahan". budget is in path-steps of the fused kernel.

    >>> found = plan(lambda t, w: w, tolerance=0.2, formats=["float16", "float8_e4m3fn"])
    >>> found.best.format, found["float16"].reachable
    ('float8_e4m3fn', True)
    """
    settings = Settings.checked(1, 0, seed, dtype, device, backend, group)
    study = Study.checked(f, [Mesh.checked(1, T)], settings, refine=planner.REFINE, r=r, payoff=payoff)
    noises = Noises.checked(noise_x, noise_w, T=study.meshes[0].T, paths=settings.paths)
    found = planner.Search(study, planner.candidates(noises, formats, stored, mode), tolerance, budget).run()
    for message in found.best.notes if found.best else ():
        warn(message)
    return found


def load_results(folder: str | PathLike[str]) -> Any:
    """Every point of every run in and below a folder of the command line's output, as a pandas DataFrame."""
    from ito_noise.storage import files

    return files.table(Path(folder))
