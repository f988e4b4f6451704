"""The functions that return a statistic of the paths."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ito_noise import noise
from ito_noise._api import long_run
from ito_noise._api.arguments import explained
from ito_noise._api.isolation import isolated_from_modes
from ito_noise._base.checks import InputError, warn, whole
from ito_noise._base.types import Device, Function, Group, Scalar, Times
from ito_noise._noise.disturbance import NoiseLike
from ito_noise.analysis.answers import expectations, surrogates
from ito_noise.analysis.answers.expectations import Expectation
from ito_noise.analysis.answers.means import Mean
from ito_noise.analysis.curves import planner, resolving
from ito_noise.analysis.curves.planner import Plan
from ito_noise.analysis.curves.reading import ErrorCurve
from ito_noise.analysis.curves.study import Study, measure
from ito_noise.analysis.derivatives.sensitivity import Sensitivity
from ito_noise.analysis.long_run.process import NO_SENSITIVITY, is_endless
from ito_noise.analysis.samples.intervals import Answer, Estimate, OnMesh, found_by
from ito_noise.model import problems
from ito_noise.model.noises import Noises
from ito_noise.model.posing import interval, starts
from ito_noise.model.posing.interval import GivenTimes, Interval
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import meshes
from ito_noise.paths.philox import Paths
from ito_noise.payoffs import OfPath
from ito_noise.sde import SDE


@explained
@isolated_from_modes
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
    rtol: float | None = None,
    surrogate: Function | SDE | None = None,
) -> Estimate[Scalar]:
    """E payoff(A_n), the mean over the paths, where A_n is the sum of `integrate` or the end state of `solve`.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        T: the end of the time interval; 1 by default. With math.inf the answer is the limit as T grows: the stationary
            mean, or under absorbing walls the mean once each path has stopped. n then counts the steps in a unit of
            time.
        tolerance: the wanted half-width of the 95% interval. The paths are then chosen. Without n the steps are chosen
            too, and the interval is for the limit of many steps, bias included.
        rtol: the same as a share of the value, however small that is. With tolerance too, either suffices.
        sampler: "random", or "sobol" for scrambled Sobol points, whose number is rounded up to a multiple of 64. By
            default it is "sobol" with a tolerance and "random" without.
        surrogate: a cheaper problem of the same shape, such as a quantised network. Most paths run on it, and a few
            run on both and remove its bias. The interval is for f.

    Returns:
        An `Estimate`, which holds tensors if the payoff has several values. With a given n its interval covers the
        error of sampling alone; `weak_error` measures the bias. It also has n, paths and method, and the cost in
        path-steps. For T=inf it has step, burn_in, length and effective_sample_size too.

    >>> second_moment = expectation(lambda t, w: w, lambda y: y * y, n=4, paths=10_000)
    >>> second_moment.low < 3 / 8 < second_moment.high
    True
    """
    if is_endless(T):
        long_run.require_left_out(
            paths=paths is not problems.PATHS, times=times is not None, sampler=sampler not in (None, "random"),
            surrogate=surrogate is not None,
        )  # fmt: skip
        call = long_run.Call(f, payoff, seed, dtype, device, backend, group, (noise_x, noise_w, noise_sum, noise_drift))
        return long_run.expectation(call, n, expectations.goal(tolerance, rtol, budget))
    asked = _asked(Expectation, **{name: x for name, x in locals().items() if name != "surrogate"})
    found = asked.run() if surrogate is None else surrogates.run(asked, interval.posed(surrogate, T, times)[0])
    for caution in found.cautions:
        warn(caution)
    return _returned(asked, found, found.estimate.value, found.estimate.low, found.estimate.high)


@explained
@isolated_from_modes
def sensitivity(
    f: Function | SDE,
    payoff: Function | OfPath,
    wrt: Tensor | Sequence[Tensor],
    *,
    order: int = 1,
    n: int | None = None,
    paths: int = problems.PATHS,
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
    rtol: float | None = None,
    budget: float = planner.BUDGET,
    sampler: str | None = None,
) -> Estimate[Scalar] | tuple[Estimate[Scalar], ...]:
    """The derivative of E payoff, with its interval. It is right across kinks and jumps, or it warns.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        wrt: a tensor that requires a gradient, anywhere in f or the payoff; or a tuple of them.
        order: 1, or 2 for the second derivative in each entry by itself.
        paths: how many Brownian paths to simulate; it is rounded up to a multiple of 64.
        tolerance: the wanted half-width of the derivative's 95% interval, as for `expectation`.
        rtol: the same as a share of the derivative. With tolerance too, either suffices.
        sampler: as for `expectation`.

    Returns:
        An `Estimate` in the shape of the tensor, or a tuple of them. A payoff of k values adds a first axis.

    >>> sigma = torch.tensor(1.5, requires_grad=True)
    >>> round(sensitivity(lambda t, w: sigma, lambda y: y * y, sigma, rtol=0.01).value, 1)
    3.0
    """
    given = {name: x for name, x in locals().items() if name not in ("wrt", "order")}
    if is_endless(T):
        raise InputError(NO_SENSITIVITY)
    tensors = tuple(wrt) if isinstance(wrt, tuple | list) else (wrt,)
    if not tensors or not all(isinstance(x, Tensor) and x.requires_grad and x.numel() for x in tensors):
        raise InputError(f"wrt must be a tensor that requires a gradient, or a tuple of them; got {wrt!r}.")
    with torch.no_grad():
        asked = _asked(
            partial(Sensitivity, wrt=cast(tuple[Tensor, ...], tensors), order=whole("order", order, 1, 2)), **given
        )
        found = asked.run()
    for caution in found.cautions:
        warn(caution)
    table = torch.tensor([[x.value, x.low, x.high] for x in found.means], dtype=torch.float64, device="cpu").T
    parts = table.unflatten(1, (sum(x.numel() for x in tensors), -1)).split([x.numel() for x in tensors], 1)
    results = []
    for x, part in zip(tensors, parts, strict=True):
        shaped = part.mT.reshape(3, *[-1] * asked.evaluator.payoff.row, *x.shape)
        results.append(_returned(asked, found, *(shaped.to(x) if shaped.ndim > 1 else shaped.tolist())))
    return tuple(results) if isinstance(wrt, tuple | list) else results[0]


def _asked(
    kind: Callable[..., Expectation], f: object, payoff: object, n: int | None, paths: int, T: float | None,
    times: Times | None, seed: int, dtype: torch.dtype | None, device: Device, backend: str, group: Group,
    tolerance: object, rtol: object, budget: object, sampler: str | None, **noises: object,
) -> Expectation:  # fmt: skip
    if (goal := expectations.goal(tolerance, rtol, budget)) and paths is not problems.PATHS:
        name = "rtol" if tolerance is None else "tolerance"
        raise InputError(f"{name}= chooses the paths, so leave out paths=. To limit the work, give budget=.")
    limit = goal is not None and n is None and times is None
    f, elapsed = interval.posed(f, T, times)
    mesh = elapsed.mesh(1 if limit else n)
    settings = Settings.for_problem(f, paths, 0, seed, dtype, device, backend, group)

    def noises_for(chosen: Paths) -> Noises:
        return Noises.from_arguments(
            *(noises[f"noise_{on}"] for on in ("x", "w", "sum", "drift")), T=mesh.T, paths=chosen
        )

    return kind(f, payoff, noises_for, None if limit else mesh, mesh.T, settings, goal, sampler, dtype is None)


def _returned(asked: Expectation, found: Mean, value: Scalar, low: Scalar, high: Scalar) -> Estimate[Scalar]:
    if asked.goal:
        return Answer(value, low, high, found.n, found.paths, found.method, found.cost, asked.biased)
    estimate = (OnMesh if asked.biased else Estimate)(value, low, high)
    return found_by(estimate, n=found.n, paths=found.paths, method=found.method, cost=found.cost)


def _refine(refine: int, paths: int, rtol: float | None) -> int:
    if rtol is not None and (paths is not problems.PATHS or refine != problems.REFINE):
        raise InputError("rtol= chooses the paths and the reference, so leave out paths= and refine=.")
    return refine if rtol is None else resolving.REFINE


def _posed_pair(
    f: object, reference: object, T: float | None, times: GivenTimes, chooses_paths: bool
) -> tuple[object, object, Interval]:
    """Gives the problem that counts as the truth, the one that is measured if that is another, and their interval."""
    given = [starts.for_any_paths(each) if chooses_paths else each for each in (f, reference)]
    own, elapsed = interval.posed(given[0], T, times)
    return (own, None, elapsed) if reference is None else (interval.posed(given[1], T, times)[0], own, elapsed)


def _curve(study: Study, measured: object, rtol: float | None, budget: float, *noises: object) -> ErrorCurve:
    own = Noises.from_arguments(*noises, T=study.meshes[0].T, paths=study.settings.paths)
    checked = [own if measured is None else study.variant("With reference=, f", measured, own)]
    (result,) = measure(study, checked) if rtol is None else resolving.measure(study, checked, rtol, budget)
    for caution in result.warnings:
        warn(caution)
    return result.curve


@explained
@isolated_from_modes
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
    reference: Function | SDE | None = None,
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
    truth, measured, elapsed = _posed_pair(f, reference, T, times, rtol is not None)
    settings = Settings.for_problem(truth, paths, 0, seed, dtype, device, backend, group)
    study = Study.from_arguments(
        truth, meshes(n, *elapsed, grading), settings, refine=_refine(refine, paths, rtol), r=r
    )
    return _curve(study, measured, rtol, budget, noise_x, noise_w, noise_sum, noise_drift)


@explained
@isolated_from_modes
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
    reference: Function | SDE | None = None,
) -> ErrorCurve:
    """The bias of an expectation, |E payoff(A_n) − E payoff(I)|, for each n, with I as in `strong_error`.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        n: the numbers of steps to compare, such as [4, 16, 64].
        T: as for `expectation`. With math.inf the curve is that of the stationary bias.
        times: one mesh, in place of n and T; or a function that gives the n + 1 nodes for each n.

    Returns:
        An `ErrorCurve`. A point whose interval contains zero is "unresolved", and is left out of the order.

    >>> curve = weak_error(lambda t, w: w, lambda y: y * y, n=[2, 4], paths=10**5, refine=50)
    >>> round(curve.error[0], 1)
    0.2
    """
    if is_endless(T):
        long_run.require_left_out(times=times is not None, grading=grading != 1, refine=refine != problems.REFINE)
        call = long_run.Call(f, payoff, seed, dtype, device, backend, group, (noise_x, noise_w, noise_sum, noise_drift))
        return long_run.weak_error(call, n, paths, rtol, budget, reference)
    truth, measured, elapsed = _posed_pair(f, reference, T, times, rtol is not None)
    settings = Settings.for_problem(truth, paths, 0, seed, dtype, device, backend, group)
    if payoff is None:
        raise InputError("payoff must be a function of a tensor, such as payoffs.Put(strike=2.0); got None.")
    study = Study.from_arguments(
        truth, meshes(n, *elapsed, grading), settings, refine=_refine(refine, paths, rtol), payoff=payoff
    )
    return _curve(study, measured, rtol, budget, noise_x, noise_w, noise_sum, noise_drift)


@explained
@isolated_from_modes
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
    variants: Mapping[str, Function | SDE] | None = None,
) -> Plan:
    """For exact information and each number format, the fewest steps that bring ‖I − A_n‖_r within a tolerance.

    Args:
        f: an integrand, as for `integrate`, or an `SDE`.
        tolerance: the largest error that you accept.
        payoff: if given, the tolerance is on the estimate of E payoff(I), and the paths are planned too.
        formats: the names of the formats to try, as for `noise.Rounding`; all nine if None. It may be empty.
        stored: what is rounded to the format, after the noises: any of "x", "w", "dw", "drift", and "sum" or "kahan".
        variants: other problems by name, such as quantised networks. Each is measured against f, as a format is.
        mode: how it is rounded: "nearest", "toward_zero", "stochastic", or for an SDE's "sum" "variance_corrected".
        T: as for `expectation`. With math.inf a payoff is needed, and the plan is for its stationary mean.

    Returns:
        A `Plan`, which maps "exact", each format and each variant to a `Choice`. Its `best` stores the fewest bits.

    >>> found = plan(lambda t, w: w, tolerance=0.2, formats=["float16", "float8_e4m3fn"])
    >>> found.best.format, found["float16"].reachable
    ('float8_e4m3fn', True)
    """
    if not isinstance(variants, Mapping | None):
        raise InputError(f"variants must be a dict, such as {{'int8': quantised}}; got {variants!r}.")
    if is_endless(T):
        call = long_run.Call(f, payoff, seed, dtype, device, backend, group, (noise_x, noise_w, None, noise_drift))
        return long_run.plan(call, tolerance, formats, stored, mode, budget, variants or {})
    f, elapsed = interval.posed(starts.for_any_paths(f), T, None)
    settings = Settings.for_problem(f, 1, 0, seed, dtype, device, backend, group)
    study = Study.from_arguments(f, [elapsed.mesh(1)], settings, refine=planner.REFINE, r=r, payoff=payoff)
    noises = Noises.from_arguments(noise_x, noise_w, None, noise_drift, T=study.meshes[0].T, paths=settings.paths)
    others = {name: interval.posed(starts.for_any_paths(x), T, None)[0] for name, x in (variants or {}).items()}
    stored = stored if isinstance(stored, str) or not isinstance(stored, Iterable) else list(stored)
    of_formats = planner.candidates(noises, formats, stored, mode)
    search = planner.Search(study, planner.with_variants(of_formats, study, others), tolerance, budget)
    found = search.run(planner.what_is_rounded(stored, study.problem.has_drift) if len(of_formats) > 1 else "")
    for caution in search.cautions.get(found.best.format if found.best else "exact", ()):
        warn(caution)
    return found
