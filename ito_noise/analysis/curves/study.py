"""Error curves for many n and many noises from one pass over the fine mesh."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ito_noise._base.checks import MAX_REFINE, MAX_STEPS, Caution, InputError, fits_in_memory, real, whole
from ito_noise._noise.formats import overflowed
from ito_noise.analysis.curves import exact_check, hidden_error, nested, reading
from ito_noise.analysis.curves.reading import ErrorCurve, Measured
from ito_noise.analysis.samples import breakdown, intervals, sampling
from ito_noise.analysis.samples.moments import Moments
from ito_noise.backends import costs
from ito_noise.backends.engine import announce, engine
from ito_noise.backends.outcome import Outcome, Replay
from ito_noise.model import problems
from ito_noise.model.checks import mixing
from ito_noise.model.equation import Equation
from ito_noise.model.noises import Noises
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Problem, Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

FEW_PATHS = 4  # for a costly problem, at first
_RECORD_BYTES = 2**26
_TILE = 64  # the fewest paths that fill a kernel's lanes
_LONGEST_RECORD = 2**15  # given an exact integral, a longer path is drawn again for each noise and never stored

# Given a key for a reference pass and the way to compute it, returns its tensors, perhaps from an earlier job.
Reuse = Callable[[Hashable, Callable[[], list[Tensor]]], list[Tensor]]


@dataclass(frozen=True, kw_only=True)
class Variant(Noises):
    """Another problem in the place of the study's own, as a quantised network is. It is a noise that the user built."""

    problem: Problem

    @property
    def exact(self) -> bool:
        return False

    @property
    def vanishing(self) -> bool:
        return False

    @property
    def noises(self) -> Noises:
        return Noises(self.x, self.w, self.dw, self.sum, self.drift)


class ReferenceExtrapolation(NamedTuple):
    """Richardson extrapolation in the reference's steps m, which adds back a hidden error that falls like m^(−rate)."""

    rate: float
    uncertainty: float  # the share of what is added that may be wrong

    @property
    def weight(self) -> float:
        """The weight of the difference that halving the reference makes."""
        return 1 / (2**self.rate - 1)


@dataclass(frozen=True)
class Study:
    """A strong error in L^r or, given a payoff, a weak error."""

    problem: Problem
    meshes: tuple[Mesh, ...]  # in increasing n
    settings: Settings
    refine: int
    r: float | None
    payoff: Payoff | None
    reuse: Reuse | None = None
    cautions: tuple[Caution, ...] = ()  # about the problem itself
    extrapolation: ReferenceExtrapolation | None = None  # refine is then even
    stopped: bool = False  # paths are added until the interval is narrow enough

    @classmethod
    def from_arguments(
        cls,
        f: object,
        meshes: Sequence[Mesh],
        settings: Settings,
        *,
        refine: object,
        r: object = 2,
        payoff: object = None,
    ) -> "Study":
        refine, r = whole("refine", refine, 1, MAX_REFINE), real("r", r, at_least=1)
        problem = problems.build(f, meshes[0].T, settings.paths)
        checked_payoff = None if payoff is None else Payoff.for_problem(payoff, problem, meshes[0].T)
        if checked_payoff and checked_payoff.row:
            raise InputError("This needs a payoff of one value, and this one gives several. Take them one at a time.")
        if checked_payoff and checked_payoff.statistics:  # a formula for the end says nothing of the path
            problem = problem.without_exact()
        work, cautions = settings.paths.count * meshes[-1].n, []
        # The planner starts from one path, and will compile in any case.
        if problem.exact:
            objection = exact_check.check(problem, meshes[-1], settings, work if work > 1 else costs.OPEN_ENDED)
            if objection:
                problem, cautions = problem.without_exact(), [objection]
        if problem.exact is None:
            if refine * meshes[-1].n > MAX_STEPS:
                raise InputError(
                    f"The reference would have refine × n = {refine * meshes[-1].n:,} steps, and the limit is "
                    f"{MAX_STEPS:,}. Lower refine or the largest n."
                )
            meshes[-1].refined(refine)  # it raises an error if that mesh cannot be made
        return cls(
            problem,
            tuple(meshes),
            settings,
            refine,
            None if checked_payoff else r,
            checked_payoff,
            None,
            tuple(cautions),
        )

    def scheme(self, noises: Noises) -> Scheme:
        problem, own = (noises.problem, noises.noises) if isinstance(noises, Variant) else (self.problem, noises)
        return Scheme(problem, own, self.payoff.statistics if self.payoff else ())

    def variant(self, name: str, f: object, noises: Noises) -> Variant:
        """Checks a problem that is to be measured against this study's, under these noises."""
        problem = problems.build(f, self.meshes[0].T, self.settings.paths).without_exact()
        problems.require_alike(name, problem, self.problem)
        return Variant(**vars(noises), problem=problem)

    @property
    def is_costly(self) -> bool:
        """True for a network on a large state. No pilot is then run, and few paths are enough for a norm."""
        is_network = any(each.traced.has_layers or each.traced.refusal for each in self.problem.functions)
        return is_network and self.problem.state.size > mixing.FEW_COMPONENTS

    @torch.no_grad()
    def with_short_reference(self) -> "Study":
        """Gives the study an extrapolation. Its rate is twice the strong order, as a trial shows it, and at most 1."""
        if self.problem.exact:
            return self
        if self.is_costly:
            return replace(self, extrapolation=ReferenceExtrapolation(rate=1, uncertainty=0.3))
        fine = Mesh(4096, self.meshes[0].T, self.meshes[0].grading)
        (finest, middle, coarse), _ = nested.sums(self.problem, fine, 8, self.settings, 256, costs.OPEN_ENDED)
        last, before = nested.distance(finest, middle), nested.distance(middle, coarse)
        order = math.log(before / last, 8) if 0 < last < math.inf and 0 < before < math.inf else 1
        if order > 0.42:  # that is ½, within the noise of the trial
            return replace(self, extrapolation=ReferenceExtrapolation(rate=1, uncertainty=0.1 if self.r else 0.2))
        return replace(self, extrapolation=ReferenceExtrapolation(rate=max(2 * order, 0.2), uncertainty=0.3))

    def margin(self, n: int, exact: float, error: float) -> float:
        """Gives the uncertainty that extrapolation adds to the error at n. `exact` is the error without noise."""
        if not self.extrapolation:
            return 0.0
        hidden = exact * (n / (self.refine * self.meshes[-1].n)) ** self.extrapolation.rate / (self.r or 1)
        return self.extrapolation.uncertainty * hidden * (min(exact / error, 1) if self.r and error else 1)

    def passes(self) -> list["_Pass"]:
        """Plans the passes. The largest n sets a fine mesh, which serves each n that divides it; and so on."""
        exact, waiting, found = self.problem.exact is not None, list(self.meshes), []
        while waiting:
            fine = waiting[-1].refined(1 if exact else self.refine)
            direct = exact and fine.n > _LONGEST_RECORD
            served = (
                waiting[-1:] if direct or fine.given is not None else [mesh for mesh in waiting if fine.n % mesh.n == 0]
            )
            done = {mesh.n for mesh in served}
            waiting = [mesh for mesh in waiting if mesh.n not in done]
            found.append(_Pass(fine, served, direct))
        return found

    def work(self, noises: int) -> int:
        """Counts the path-steps for so many noises. A cheap step over recorded paths counts as a quarter."""
        steps = 0
        for each in self.passes():
            if each.direct:
                steps += each.fine.n * (1 + noises)
            else:
                steps += each.fine.n + (1 + noises) * sum(mesh.n for mesh in each.meshes) // 4
        return self.settings.paths.count * steps


class _Pass(NamedTuple):
    """One walk over a fine mesh, and the meshes that its record serves."""

    fine: Mesh
    meshes: list[Mesh]
    direct: bool  # nothing is recorded, since the only mesh is the fine one


class _Runner:
    """The engines of one pass: the reference, and the sum for each noise on each mesh."""

    def __init__(self, study: Study, plan: _Pass, noises: Sequence[Noises], work: float) -> None:
        self.study, self.plan, device = study, plan, study.settings.paths.device
        schemes = [study.scheme(each) for each in noises]
        dated = schemes[0].dated
        fine = dated(plan.fine)
        self.fine = engine(schemes[0], fine, study.settings, work, "sum" if plan.direct else "record")
        self.coarse = {
            m.n: [engine(s, dated(m), study.settings, work, "sum" if plan.direct else "replay") for s in schemes]
            for m in plan.meshes
        }
        self.nodes: Tensor | None = None
        halves = [replace(plan.fine, n=plan.fine.n // 2)] if study.extrapolation else []
        self.half = {m.n: engine(schemes[0], dated(m), study.settings, work, "replay") for m in halves}

        def nodes_of(mesh: Mesh) -> Tensor:
            own = dated(mesh)
            if own is mesh and fine is plan.fine:
                return torch.arange(mesh.n + 1, device="cpu") * (fine.n // mesh.n)
            return fine.nearest(own.times(0, own.n, torch.device("cpu")))

        if not plan.direct:
            nodes = {m.n: nodes_of(m) for m in plan.meshes + halves}
            self.nodes = torch.cat(list(nodes.values())).unique()
            self.places = {n: torch.searchsorted(self.nodes, each).to(device) for n, each in nodes.items()}

    def _reference(self, outcome: Outcome) -> Tensor:
        problem = self.study.problem
        return outcome.outputs if problem.exact is None else problem.exact_end(self.plan.fine.T, outcome.position[:, 0])

    def _recorded(self, batch: Paths) -> list[Tensor]:
        outcome = self.fine.run(batch, nodes=self.nodes)
        return [self._reference(outcome), outcome.record]

    def run(self, batch: Paths, active: Sequence[int]) -> dict[int, tuple[list[Tensor], list[Outcome]]]:
        """Gives the references and the outcome under each of the active noises, for each n.

        The first reference is on the fine mesh. With extrapolation there is a second, on half its steps.
        """
        if self.plan.direct:
            outcomes = [self.coarse[self.plan.fine.n][i].run(batch) for i in active]
            return {self.plan.fine.n: ([self._reference(outcomes[0])], outcomes)}
        if self.study.reuse is None or self.study.problem.exact or self.plan.fine.n * batch.count <= costs.SMALL_WORK:
            reference, record = self._recorded(batch)
        else:
            key = (self.plan.fine.n, tuple(self.coarse), batch)
            reference, record = self.study.reuse(key, lambda: self._recorded(batch))
        half = [each.run(batch, replay=Replay(record, self.places[n])).outputs for n, each in self.half.items()]
        return {
            n: ([reference, *half], [engines[i].run(batch, replay=Replay(record, self.places[n])) for i in active])
            for n, engines in self.coarse.items()
        }


class Result(NamedTuple):
    """The curve under one noise, with what the planner needs to know of it."""

    curve: ErrorCurve
    warnings: list[Caution]  # they are among the curve's notes too
    measured: Measured
    exact: ErrorCurve  # the same paths under exact information
    spread: float  # the standard deviation of the sum, or of its payoff, at the largest n
    overflows: int
    backend: str  # of the reference pass
    undersampled: bool  # at the largest n too few paths, or none, show the error or the payoff


def _batch_size(study: Study, noises: int) -> int:
    paths = study.settings.paths
    nodes = max((sum(m.n + 1 for m in each.meshes) for each in study.passes() if not each.direct), default=0)
    nodes += study.meshes[-1].n * study.refine // 2 if study.extrapolation else 0
    size = nodes * len(study.problem.processes.drivers) * paths.dtype.itemsize
    fits_in_memory(
        f"Recording {nodes:,} nodes of {_TILE} paths", 2 * size * _TILE, paths.device, "Lower the largest n."
    )
    size += 64 * max(noises, 32) * len(study.meshes)  # mostly the same for all jobs, so that they can share passes
    size += 8 * (noises + 2) * len(study.meshes) * (study.scheme(Noises()).outputs // 32 * 32)  # dates
    room = _RECORD_BYTES * (1 if paths.device.type == "cpu" else 16)
    return min(max(room // size // _TILE, 1) * _TILE, sampling.batch_size(paths))


class Tally(NamedTuple):
    """What some paths have shown under one noise."""

    overflows: int
    values: Moments  # of the sum, or its payoff, at the largest n; and of the reference
    errors: Moments  # of Ã_n − I for each n, followed by those of Ã_n − A_n

    def __add__(self, other: "Tally") -> "Tally":  # type: ignore[override]
        return Tally(self.overflows + other.overflows, self.values + other.values, self.errors + other.errors)


class Sampler:
    """A study under several noises, the first of which is none."""

    def __init__(self, study: Study, noises: Sequence[Noises], work: float) -> None:
        self.study, self.size = study, _batch_size(study, len(noises))
        self.runners = [_Runner(study, each, noises, work) for each in study.passes()]
        self.backend = self.runners[0].fine.backend

    def _values(self, outputs: Tensor) -> Tensor:
        payoff = self.study.payoff
        return outputs if payoff is None else payoff(outputs.to(self.study.settings.paths.dtype)).double()

    def _sample(self, batch: Paths, active: Sequence[int]) -> tuple[Tally, ...]:
        def plain(*vectors: Tensor) -> Tensor:
            """Reduces (points, components, paths) to one number for each point and path."""
            joined = torch.cat(vectors)
            return joined[:, 0] if joined.shape[1] == 1 else joined.norm(dim=1)

        study, tallies = self.study, []
        by_n = {n: each for runner in self.runners for n, each in runner.run(batch, active).items()}
        references, outcomes = zip(*(by_n[mesh.n] for mesh in study.meshes), strict=True)
        reference, *half = (torch.stack([*map(self._values, each)]) for each in zip(*references, strict=True))
        for place, found in enumerate(zip(*outcomes, strict=True)):
            sums = torch.stack([self._values(each.outputs) for each in found])
            if place == 0:
                exact = sums
            coarser = plain(sums - half[0], sums - exact) if half else None
            weight = study.extrapolation.weight if study.extrapolation else 0.0
            errors = Moments.from_samples(plain(sums - reference, sums - exact), study.r, coarser, weight)
            values = Moments.from_samples(plain(sums[-1:], reference[-1:]), None)
            tallies.append(Tally(sum(int(each.overflows) for each in found), values, errors))
        return tuple(tallies)

    def total(self, settings: Settings, active: Sequence[int]) -> tuple[Tally, ...]:
        return sampling.total(lambda batch: self._sample(batch, active), settings, self.size)


def with_exact_first(noises: Sequence[Noises]) -> list[Noises]:
    return [Noises(), *(each for each in noises if not each.exact)]


def rounding_error(study: Study, tally: Tally) -> float:
    """Gives the size below which an error is the dtype's own."""
    size = math.hypot(tally.values.spreads[0], tally.values.means[0])
    return 8 * torch.finfo(study.settings.paths.dtype).eps * size


@torch.no_grad()
def measure(study: Study, noises: Sequence[Noises]) -> list[Result]:
    """Measures a curve for each of the noises, all on the same paths."""
    kinds = with_exact_first(noises)
    sampler = Sampler(study, kinds, study.work(len(kinds) - 1))
    steps = sum(each.fine.n * (len(kinds) if each.direct else 1) for each in study.passes())
    cause = (
        "Lower paths or the largest n" if study.problem.exact else f"The reference has {study.refine} × n: lower refine"
    )
    announce(sampler.runners[0].fine, study.scheme(Noises()), study.settings.own_paths, steps, cause)
    return results([(study, sampler.total(study.settings, range(len(kinds))))], noises, sampler.backend)


def results(parts: Sequence[tuple[Study, Sequence[Tally]]], noises: Sequence[Noises], backend: str) -> list[Result]:
    """Joins studies of successive n into curves. Each study has a tally for each noise of `with_exact_first`."""
    study, last = parts[-1]
    kinds, meshes = with_exact_first(noises), [mesh for part, _ in parts for mesh in part.meshes]

    def measured(i: int) -> Measured:
        errors, shifts, margins = [], [], []
        for part, tallies in parts:
            for j, mesh in enumerate(part.meshes):
                errors.append((tallies[i].errors, j))
                shifts.append((tallies[i].errors, len(part.meshes) + j))
                if part.extrapolation or part.stopped:
                    uncertainty = part.margin(mesh.n, *(intervals.size(tallies[k].errors, j).value for k in (0, i)))
                    down, up = intervals.stopping(*errors[-1]) if part.stopped else (0, 0)
                    margins.append((uncertainty + down, uncertainty + up))
        n = [mesh.n for mesh in meshes]
        return Measured(n, errors, shifts, rounding_error(study, last[0]), kinds[i].vanishing, kinds[i].steady, margins)

    exact = reading.read(measured(0))
    convergence = _convergence(study, measured(0), exact)

    def result(i: int) -> Result:
        found, values = measured(i), last[i].values
        curve, unseen = _unseen(study, reading.read(found, exact), values)
        curve, coarse = _with_reference_error(study, convergence, curve, exact)
        warnings = [*study.cautions, *unseen, *found.warnings(), *coarse]
        if any(found.broken) and study.problem.limit < math.inf:
            mesh, count = next(each for each in zip(meshes, found.broken, strict=True) if each[1])
            warnings.append(breakdown.explained(study.scheme(kinds[i]), mesh, study.settings, count))
        overflows = sum(tallies[i].overflows for _, tallies in parts)
        if overflows:
            warnings.append(overflowed(overflows))
        curve = replace(curve, notes=curve.notes + [each.text for each in warnings])
        samples = [found.of_errors[-1], (values, -1)] if study.payoff else [found.of_errors[-1]]
        undersampled = bool(unseen) or any(_has_few_hits(*each) for each in samples)
        return Result(curve, warnings, found, exact, float(values.spreads[0]), overflows, backend, undersampled)

    places = iter(range(1, len(kinds)))
    return [result(0 if each.exact else next(places)) for each in noises]


def _has_few_hits(moments: Moments, j: int) -> bool:
    """The handful of paths of a costly problem will do if most of them count. They still draw a warning."""
    least = min(intervals.FEW_HITS, moments.count / 2)
    return intervals.few_paths_dominate(moments, j) and intervals.effective_sample_size(moments, j) < least


def _unseen(study: Study, curve: ErrorCurve, values: Moments) -> tuple[ErrorCurve, list[Caution]]:
    """Widens an error that is zero on every path, unless the problem itself is the same on every path."""
    zero = [j for j, word in enumerate(curve.status) if word == "rounding"]
    if not zero or (study.refine == 1 and not study.problem.exact):
        return curve, []
    flat = study.payoff is not None and values.constant[-1]
    if not flat and not any(mixing.varies(each.all, each.sample) for each in study.problem.functions):
        return curve, []
    size = max(1.0, float(values.spreads[-1]))
    bound = size * intervals.unseen_probability(values.count) ** (1 / (study.r or 1))
    status = ["unresolved" if j in zero else word for j, word in enumerate(curve.status)]
    low, high = (
        [end if j in zero else x for j, x in enumerate(xs)] for xs, end in ((curve.low, 0), (curve.high, bound))
    )
    caution = intervals.no_spread("The payoff" if flat else f"At n = {curve.n[zero[-1]]} the error", values.count, size)
    return replace(curve, status=status, low=low, high=high), [caution]


def _convergence(study: Study, measured: Measured, exact: ErrorCurve) -> hidden_error.Convergence | None:
    """Return how the error goes on beyond the curve, or None if nothing is hidden or nothing can be said."""
    if study.problem.exact or study.extrapolation or study.refine == 1:
        return None
    if study.is_costly:  # Theory must then stand in for the pilot.
        is_first_order = study.r is None or (
            isinstance(study.problem, Equation) and study.problem.coefficients.is_additive
        )
        found = hidden_error.Convergence(1.0, 1.0) if is_first_order else hidden_error.Convergence(0.5, 0.0)
        return hidden_error.limited_by_curve(found, measured, exact)
    # The work of the whole study leads the pilot to the same back end, and so to kernels that are already loaded.
    found = hidden_error.pilot(study.problem, study.meshes[-1], study.refine, study.settings, study.r, study.work(0))
    return hidden_error.limited_by_curve(found, measured, exact)


def _with_reference_error(
    study: Study, convergence: hidden_error.Convergence | None, curve: ErrorCurve, exact: ErrorCurve
) -> tuple[ErrorCurve, list[Caution]]:
    """Return the curve with the error of its reference, and a warning if that hides too much."""
    if study.refine == 1 and not study.problem.exact:
        text = "With refine = 1 the reference is the sum itself, so only what the noise causes is measured."
        return replace(curve, reference_error=math.inf), [Caution("reference", f"{text} Raise refine.")]
    if convergence is None:
        return curve, []
    steps = {mesh.n: each.fine.n for each in study.passes() for mesh in each.meshes}
    cautions = hidden_error.cautions(convergence, curve, exact, study.refine, [steps[n] for n in curve.n])
    return replace(curve, reference_error=convergence.reference_error(exact.error[-1], study.refine)), cautions
