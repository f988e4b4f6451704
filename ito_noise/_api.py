"""The simulating functions. Arguments are checked here, once, before any work."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ito_noise import _progress
from ito_noise._checks import fits_in_memory, not_finite, readable, warn
from ito_noise.analysis import intervals, sampling
from ito_noise.analysis.curves import ErrorCurve
from ito_noise.analysis.intervals import Estimate
from ito_noise.analysis.moments import Moments
from ito_noise.analysis.study import Study, measure
from ito_noise.backends import eager
from ito_noise.backends.declared import declared
from ito_noise.backends.engine import Settings, engine, walker
from ito_noise.backends.scheme import Noises, Scheme
from ito_noise.drivers import Wiener
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh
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
    that `integrate` uses.

    >>> brownian_increments(paths=3, n=16).shape
    torch.Size([3, 16])
    """
    mesh = Mesh.checked(n, T, times)
    chosen = Settings.checked(paths, first_path, seed, dtype, device, backend).paths
    dtype = dtype or chosen.dtype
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


def _integrals(f: Function, mesh: Mesh, settings: Settings, *noises: Any) -> Callable[[Paths], Tensor]:
    paths = settings.paths
    scheme = Scheme(declared(f, mesh.T, paths.dtype, paths.device), Noises.checked(*noises, T=mesh.T, paths=paths))
    ready = engine(scheme, mesh, settings, paths.count * mesh.n)
    _progress.expect(paths.count * mesh.n)
    return lambda batch: ready.run(batch).outputs[0].to(paths.dtype)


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
    chosen = settings.paths
    fits_in_memory(
        f"The result for {chosen.count:,} paths",
        2 * chosen.count * chosen.dtype.itemsize,
        chosen.device,
        "Take it in parts with first_path=, or use expectation, which streams.",
    )
    integrals = _integrals(f, mesh, settings, noise_x, noise_w)
    result = torch.cat([integrals(batch) for batch in chosen.batches(sampling.batch_size(chosen))])
    if readable(result) and (count := int((~result.isfinite()).sum())):
        warn(not_finite(count, chosen.count, "The integral"))
    return result


def expectation(
    f: Function,
    payoff: Function,
    n: int,
    paths: int = 2048,
    *,
    T: float = 1.0,
    seed: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Estimate:
    """E payoff(A_n), with the 95% interval of its Monte Carlo error. `weak_error` measures the bias of n.

    >>> second_moment = expectation(lambda t, w: w, lambda y: y * y, n=4, paths=10_000)
    >>> second_moment.low < 3 / 8 < second_moment.high
    True
    """
    mesh, settings = Mesh.checked(n, T), Settings.checked(paths, 0, seed, dtype, device, backend)
    chosen = settings.paths
    checked = sampling.checked_payoff(payoff, chosen)
    integrals = _integrals(f, mesh, settings, noise_x, noise_w)

    def sample(batch: Paths) -> list[Any]:
        values = checked(integrals(batch))
        return [Moments.of(values[None], None), values.sum(dtype=torch.float64)]

    moments, total = sampling.total(sample, chosen, sampling.batch_size(chosen))
    if moments.not_finite[0]:
        warn(not_finite(int(moments.not_finite[0]), chosen.count, "The integral or its payoff"))
    if few := intervals.carriers(moments, 0):
        warn(intervals.few_paths(few, chosen.count))
    estimate = intervals.mean(moments, 0)
    return replace(estimate, value=(total / chosen.count).to(chosen.dtype)) if total.requires_grad else estimate


def _curve(study: Study, *noises: Any) -> ErrorCurve:
    (result,) = measure(study, [Noises.checked(*noises, T=study.meshes[0].T, paths=study.settings.paths)])
    for message in result.warnings:
        warn(message)
    return result.curve


def strong_error(
    f: Function,
    n: int | Iterable[int],
    paths: int = 2048,
    refine: int = 1000,
    r: float = 2,
    *,
    T: float = 1.0,
    grading: float = 1.0,
    seed: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> ErrorCurve:
    """‖I − A_n‖_r = (E |I − A_n|^r)^(1/r) for each n, on the mesh t_i = T (i/n)^grading.

    I is the integrand's exact integral if it declares one. Otherwise it is the sum with exact information, on
    the same paths, over a mesh refine times finer.

    >>> curve = strong_error(lambda t, w: w, n=[4, 16, 64], refine=100)
    >>> round(curve.order.value, 1)
    0.5
    """
    settings = Settings.checked(paths, 0, seed, dtype, device, backend)
    return _curve(Study.checked(f, n, settings, T=T, grading=grading, refine=refine, r=r), noise_x, noise_w)


def weak_error(
    f: Function,
    payoff: Function,
    n: int | Iterable[int],
    paths: int = 2048,
    refine: int = 1000,
    *,
    T: float = 1.0,
    grading: float = 1.0,
    seed: int = 0,
    noise_x: Any = None,
    noise_w: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> ErrorCurve:
    """|E payoff(A_n) − E payoff(I)| for each n, with I as in `strong_error`.

    A point whose interval contains zero has the status "unresolved", and is left out of the order.
    """
    settings = Settings.checked(paths, 0, seed, dtype, device, backend)
    sampling.checked_payoff(payoff, settings.paths)
    return _curve(
        Study.checked(f, n, settings, T=T, grading=grading, refine=refine, payoff=payoff), noise_x, noise_w
    )
