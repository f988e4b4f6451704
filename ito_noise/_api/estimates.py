"""The functions that return a statistic of the paths."""

from collections.abc import Callable, Iterable

import torch

from ito_noise import noise
from ito_noise._api.arguments import explained
from ito_noise._api.shelter import sheltered
from ito_noise._base.checks import InputError, warn
from ito_noise._base.types import Device, Function, Group, Scalar, Times
from ito_noise._noise.disturbance import NoiseLike
from ito_noise.analysis.answers.expectations import Expectation
from ito_noise.analysis.curves import planner, resolving
from ito_noise.analysis.curves.planner import Plan
from ito_noise.analysis.curves.reading import ErrorCurve
from ito_noise.analysis.curves.study import Study, measure
from ito_noise.analysis.samples.intervals import Answer, Estimate, OnMesh
from ito_noise.model import equation, problems
from ito_noise.model.noises import Noises
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh, meshes
from ito_noise.paths.philox import Paths
from ito_noise.payoffs import OfPath
from ito_noise.sde import SDE


@explained
@sheltered
def expectation(
    f: Function | SDE,
    payoff: Function | OfPath,
    n: int | None = None,
    paths: int = problems.PATHS,
    *,
    T: float | None = None,
    times: Times | None = None,
    seed: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_drift: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Group = None,
    tolerance: float | None = None,
    budget: float = planner.BUDGET,
    sampler: str | None = None,
) -> Estimate[Scalar]:
    """E payoff(A_n), the mean over the paths, where A_n is the sum of `integrate` or the end state of `solve`.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        tolerance: the wanted half-width of the 95% interval. The paths are then chosen. Without n the steps are chosen
            too, and the interval is for the limit of many steps, bias included.
        sampler: "random", or "sobol" for scrambled Sobol points, whose number is rounded up to a multiple of 64. By
            default it is "sobol" with a tolerance and "random" without.

    Returns:
        An `Estimate`, which holds tensors if the payoff has several values. With a given n its interval covers the
        error of sampling alone; `weak_error` measures the bias. With a tolerance it also has what was chosen, as
        n, paths and method, and the cost in path-steps.

    >>> second_moment = expectation(lambda t, w: w, lambda y: y * y, n=4, paths=10_000)
    >>> second_moment.low < 3 / 8 < second_moment.high
    True
    """
    if tolerance is not None and paths is not problems.PATHS:
        raise InputError("tolerance= chooses the paths, so leave out paths=. To limit the work, give budget=.")
    limit = tolerance is not None and n is None and times is None
    mesh, settings = (
        Mesh.checked(1 if limit else n, T, times),
        Settings.of(f, paths, 0, seed, dtype, device, backend, group),
    )

    def noises(chosen: Paths) -> Noises:
        return Noises.checked(noise_x, noise_w, noise_sum, noise_drift, T=mesh.T, paths=chosen)

    asked = Expectation(
        f, payoff, noises, None if limit else mesh, mesh.T, settings, tolerance, budget, sampler, dtype is None
    )
    for caution in (found := asked.run()).cautions:
        warn(caution)
    ends = found.estimate.value, found.estimate.low, found.estimate.high
    if tolerance is None:
        return OnMesh(*ends) if asked.biased else found.estimate
    return Answer(*ends, found.n, found.paths, found.method, found.cost, asked.biased)


def _refine(refine: int, paths: int, rtol: float | None) -> int:
    if rtol is not None and (paths is not problems.PATHS or refine != problems.REFINE):
        raise InputError("rtol= chooses the paths and the reference, so leave out paths= and refine=.")
    return refine if rtol is None else resolving.REFINE


def _curve(study: Study, rtol: float | None, budget: float, *noises: object) -> ErrorCurve:
    checked = [Noises.checked(*noises, T=study.meshes[0].T, paths=study.settings.paths)]
    (result,) = measure(study, checked) if rtol is None else resolving.measure(study, checked, rtol, budget)
    for caution in result.warnings:
        warn(caution)
    return result.curve


@explained
@sheltered
def strong_error(
    f: Function | SDE,
    n: int | Iterable[int] | None = None,
    paths: int = problems.PATHS,
    refine: int = problems.REFINE,
    r: float = 2,
    *,
    T: float | None = None,
    times: Times | Callable[[int], Times] | None = None,
    grading: float = 1.0,
    seed: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_drift: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Group = None,
    rtol: float | None = None,
    budget: float = planner.BUDGET,
) -> ErrorCurve:
    """The error on single paths, ‖I − A_n‖_r = (E |I − A_n|^r)^(1/r), for each n.

    I is the integrand's exact integral if it declares one. Otherwise it is the reference: the sum without noise, on
    the same paths, over a much finer mesh. For an SDE the error is that of Y(T), in the Euclidean norm.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        n: the numbers of steps to compare, such as [4, 16, 64].
        times: one mesh, in place of n and T; or a function that gives the n + 1 nodes for each n.

    Returns:
        An `ErrorCurve`, with a 95% interval for each n and the order of convergence.

    >>> curve = strong_error(lambda t, w: w, n=[4, 16, 64], refine=100)
    >>> round(curve.order.value, 1)
    0.5
    """
    f = f if rtol is None else equation.one_start(f, equation.CHOOSES_PATHS)
    settings = Settings.of(f, paths, 0, seed, dtype, device, backend, group)
    study = Study.checked(f, meshes(n, T, times, grading), settings, refine=_refine(refine, paths, rtol), r=r)
    return _curve(study, rtol, budget, noise_x, noise_w, noise_sum, noise_drift)


@explained
@sheltered
def weak_error(
    f: Function | SDE,
    payoff: Function | OfPath,
    n: int | Iterable[int] | None = None,
    paths: int = problems.PATHS,
    refine: int = problems.REFINE,
    *,
    T: float | None = None,
    times: Times | Callable[[int], Times] | None = None,
    grading: float = 1.0,
    seed: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_drift: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Group = None,
    rtol: float | None = None,
    budget: float = planner.BUDGET,
) -> ErrorCurve:
    """The bias of an expectation, |E payoff(A_n) − E payoff(I)|, for each n, with I as in `strong_error`.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        n: the numbers of steps to compare, such as [4, 16, 64].
        times: one mesh, in place of n and T; or a function that gives the n + 1 nodes for each n.

    Returns:
        An `ErrorCurve`. A point whose interval contains zero is "unresolved", and is left out of the order.

    >>> curve = weak_error(lambda t, w: w, lambda y: y * y, n=[2, 4], paths=10**5, refine=50)
    >>> round(curve.error[0], 1)
    0.2
    """
    f = f if rtol is None else equation.one_start(f, equation.CHOOSES_PATHS)
    settings = Settings.of(f, paths, 0, seed, dtype, device, backend, group)
    if payoff is None:
        raise InputError("payoff must be a function of a tensor, such as payoffs.Put(strike=2.0); got None.")
    study = Study.checked(f, meshes(n, T, times, grading), settings, refine=_refine(refine, paths, rtol), payoff=payoff)
    return _curve(study, rtol, budget, noise_x, noise_w, noise_sum, noise_drift)


@explained
@sheltered
def plan(
    f: Function | SDE,
    tolerance: float,
    payoff: Function | OfPath | None = None,
    *,
    formats: Iterable[str | torch.dtype] | None = None,
    stored: Iterable[str] = ("x", "w"),
    mode: str = "nearest",
    budget: float = planner.BUDGET,
    r: float = 2,
    T: float = 1.0,
    seed: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_drift: NoiseLike | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
    group: Group = None,
) -> Plan:
    """For exact information and each number format, the fewest steps that bring ‖I − A_n‖_r within a tolerance.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        tolerance: the largest error that you accept.
        payoff: if given, the tolerance is on the estimate of E payoff(I), and the paths are planned too.
        formats: the names of the formats to try, as for `noise.Rounding`; all nine if None.
        stored: what is rounded to the format, after noise_x and noise_w: any of "x", "w", "dw", and "sum" or "kahan".
        mode: how it is rounded: "nearest", "toward_zero" or "stochastic".

    Returns:
        A `Plan`, which maps "exact" and each format to a `Choice`. Its `best` stores the fewest bits.

    >>> found = plan(lambda t, w: w, tolerance=0.2, formats=["float16", "float8_e4m3fn"])
    >>> found.best.format, found["float16"].reachable
    ('float8_e4m3fn', True)
    """
    f = equation.one_start(f, equation.CHOOSES_PATHS)
    settings = Settings.of(f, 1, 0, seed, dtype, device, backend, group)
    study = Study.checked(f, [Mesh.checked(1, T)], settings, refine=planner.REFINE, r=r, payoff=payoff)
    noises = Noises.checked(noise_x, noise_w, None, noise_drift, T=study.meshes[0].T, paths=settings.paths)
    search = planner.Search(study, planner.candidates(noises, formats, stored, mode), tolerance, budget)
    found = search.run()
    for caution in search.cautions.get(found.best.format if found.best else "exact", ()):
        warn(caution)
    return found
