"""Error curves for many n and many noises from one pass over the fine mesh."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ito_noise._checks import MAX_REFINE, MAX_STEPS, Caution, InputError, fits_in_memory, real, whole
from ito_noise._formats import overflowed
from ito_noise.analysis import breakdown, curves, exact_check, intervals, sampling
from ito_noise.analysis.curves import ErrorCurve, Measured
from ito_noise.analysis.moments import Moments
from ito_noise.backends.engine import SMALL_WORK, announce, engine
from ito_noise.backends.outcome import Outcome, Replay
from ito_noise.model import mixing, problems
from ito_noise.model.noises import Noises
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Problem, Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_RECORD_BYTES = 2**26
_TILE = 64  # the fewest paths that fill a kernel's lanes
_LONGEST_RECORD = 2**15  # given an exact integral, a longer path is drawn again for each noise and never stored
_COARSE = 0.14  # a reference with this share of the error hides 1% of it

# Given a key for a reference pass and the way to compute it, returns its tensors, perhaps from an earlier job.
Reuse = Callable[[Hashable, Callable[[], list[Tensor]]], list[Tensor]]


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

    @classmethod
    def checked(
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
        problem = problems.checked(f, meshes[0].T, settings.paths)
        valued = None if payoff is None else Payoff.checked(payoff, problem, meshes[0].T)
        if valued and valued.row:
            raise InputError("This needs a payoff of one value, and this one gives several. Take them one at a time.")
        if valued and valued.statistics:  # a formula for the end says nothing of the path
            problem = problem.without_exact()
        work, cautions = settings.paths.count * meshes[-1].n, []
        # The planner starts from one path, and will compile in any case.
        if problem.exact and (
            found := exact_check.objection(problem, meshes[-1], settings, work if work > 1 else 2**21)
        ):
            problem, cautions = problem.without_exact(), [found]
        if problem.exact is None:
            if refine * meshes[-1].n > MAX_STEPS:
                raise InputError(
                    f"The reference would have refine × n = {refine * meshes[-1].n:,} steps, and the limit is "
                    f"{MAX_STEPS:,}. Lower refine or the largest n."
                )
            meshes[-1].refined(refine)
        return cls(problem, tuple(meshes), settings, refine, None if valued else r, valued, None, tuple(cautions))

    def scheme(self, noises: Noises) -> Scheme:
        return Scheme(self.problem, noises, self.payoff.statistics if self.payoff else ())

    def passes(self) -> list["_Pass"]:
        """The largest n sets a fine mesh, which serves every n that divides it; and so on with the rest."""
        exact, waiting, found = self.problem.exact is not None, list(self.meshes), []
        while waiting:
            fine = waiting[-1].refined(1 if exact else self.refine)
            direct = exact and fine.n > _LONGEST_RECORD
            served = waiting[-1:] if direct else [mesh for mesh in waiting if fine.n % mesh.n == 0]
            done = {mesh.n for mesh in served}
            waiting = [mesh for mesh in waiting if mesh.n not in done]
            found.append(_Pass(fine, served, direct))
        return found

    def work(self, noises: int) -> int:
        """Path-steps for so many noises, the cheap steps over recorded paths counting as a quarter each."""
        steps = sum(
            each.fine.n * (1 + noises)
            if each.direct
            else each.fine.n + (1 + noises) * sum(m.n for m in each.meshes) // 4
            for each in self.passes()
        )
        return self.settings.paths.count * steps


class _Pass(NamedTuple):
    fine: Mesh
    meshes: list[Mesh]
    direct: bool  # nothing is recorded, since the only mesh is the fine one


class _Runner:
    """The engines of one pass: the reference, and the sum for each noise on each mesh."""

    def __init__(self, study: Study, plan: _Pass, noises: Sequence[Noises], work: int) -> None:
        self.study, self.plan, device = study, plan, study.settings.paths.device
        schemes = [study.scheme(each) for each in noises]
        self.fine = engine(schemes[0], plan.fine, study.settings, work, "sum" if plan.direct else "record")
        self.coarse = {
            m.n: [engine(s, m, study.settings, work, "sum" if plan.direct else "replay") for s in schemes]
            for m in plan.meshes
        }
        self.nodes: Tensor | None = None
        if not plan.direct:
            nodes = {m.n: torch.arange(m.n + 1, device="cpu") * (plan.fine.n // m.n) for m in plan.meshes}
            self.nodes = torch.cat(list(nodes.values())).unique()
            self.places = {n: torch.searchsorted(self.nodes, each).to(device) for n, each in nodes.items()}

    def _reference(self, outcome: Outcome) -> Tensor:
        problem = self.study.problem
        return outcome.outputs if problem.exact is None else problem.exact_end(self.plan.fine.T, outcome.position[:, 0])

    def _recorded(self, batch: Paths) -> list[Tensor]:
        outcome = self.fine.run(batch, nodes=self.nodes)
        return [self._reference(outcome), outcome.record]

    def run(self, batch: Paths) -> dict[int, tuple[Tensor, list[Outcome]]]:
        """For each n, the reference and the outcome under each noise."""
        if self.plan.direct:
            outcomes = [each.run(batch) for each in self.coarse[self.plan.fine.n]]
            return {self.plan.fine.n: (self._reference(outcomes[0]), outcomes)}
        if self.study.reuse is None or self.study.problem.exact or self.plan.fine.n * batch.count <= SMALL_WORK:
            reference, record = self._recorded(batch)
        else:
            key = (self.plan.fine.n, tuple(self.coarse), batch)
            reference, record = self.study.reuse(key, lambda: self._recorded(batch))
        return {
            n: (reference, [each.run(batch, replay=Replay(record, self.places[n])) for each in engines])
            for n, engines in self.coarse.items()
        }


class Result(NamedTuple):
    curve: ErrorCurve
    warnings: list[Caution]  # they are among the curve's notes too
    measured: Measured
    exact: ErrorCurve  # the same paths under exact information
    spread: float  # the standard deviation of the sum, or of its payoff, at the largest n
    overflows: int
    backend: str  # of the reference pass
    thin: bool  # at the largest n too few paths, or none, show the error or the payoff


def _batch_size(study: Study, noises: int) -> int:
    paths = study.settings.paths
    nodes = max((sum(m.n + 1 for m in each.meshes) for each in study.passes() if not each.direct), default=0)
    size = nodes * len(study.problem.processes.drivers) * paths.dtype.itemsize
    fits_in_memory(
        f"Recording {nodes:,} nodes of {_TILE} paths", 2 * size * _TILE, paths.device, "Lower the largest n."
    )
    size += 64 * max(noises, 32) * len(study.meshes)  # mostly the same for all jobs, so that they can share passes
    room = _RECORD_BYTES * (1 if paths.device.type == "cpu" else 16)
    return min(max(room // size // _TILE, 1) * _TILE, sampling.batch_size(paths))


@torch.no_grad()
def measure(study: Study, noises: Sequence[Noises]) -> list[Result]:
    """One result for each of the noises."""
    distinct = [Noises(), *(each for each in noises if not each.exact)]
    size = _batch_size(study, len(distinct))
    work = study.work(len(distinct) - 1)
    runners = [_Runner(study, each, distinct, work) for each in study.passes()]
    n, dtype = [mesh.n for mesh in study.meshes], study.settings.paths.dtype

    def valued(outputs: Tensor) -> Tensor:
        return outputs if study.payoff is None else study.payoff(outputs.to(dtype)).double()

    def plain(vectors: Tensor) -> Tensor:
        """From (points, components, paths) to one number for each point and path."""
        return vectors[:, 0] if vectors.shape[1] == 1 else vectors.norm(dim=1)

    def sample(batch: Paths) -> tuple[np.ndarray, Moments, *tuple[Moments, ...]]:
        found = {steps: outcome for runner in runners for steps, outcome in runner.run(batch).items()}
        references = torch.stack([valued(found[steps][0]) for steps in n])
        sums = [torch.stack([valued(found[steps][1][i].outputs) for steps in n]) for i in range(len(distinct))]
        overflows = np.array([sum(float(found[steps][1][i].overflows) for steps in n) for i in range(len(distinct))])
        moments = [Moments.of(plain(torch.cat([each - references, each - sums[0]])), study.r) for each in sums]
        return overflows, Moments.of(plain(torch.stack([*(each[-1] for each in sums), references[-1]])), None), *moments

    steps = sum(each.fine.n * (len(distinct) if each.direct else 1) for each in study.passes())
    cause = (
        "Lower paths or the largest n" if study.problem.exact else f"The reference has {study.refine} × n: lower refine"
    )
    announce(runners[0].fine, study.scheme(Noises()), study.settings.own_paths, steps, cause)
    overflows, values, *moments = sampling.total(sample, study.settings, size)
    spreads = values.scale * np.sqrt(values.squares / values.count)
    resolution = 8 * torch.finfo(dtype).eps * math.hypot(spreads[0], values.scale[0] * values.mean[0])
    measured = [Measured(n, each, resolution, x.vanishing, x.steady) for each, x in zip(moments, distinct, strict=True)]
    exact = curves.read(measured[0])
    backend = runners[0].fine.backend

    def result(i: int) -> Result:
        curve = replace(
            curves.read(measured[i], exact), reference_error=reference_error(study, exact, exact.order.value)
        )
        broken = [mesh for mesh, count in zip(study.meshes, moments[i].not_finite, strict=False) if count]
        broken = broken if study.problem.limit < math.inf else []
        curve, unseen = _unseen(study, curve, values)
        warnings = [*study.cautions, *unseen, *measured[i].warnings(), *_coarse_reference(study, curve)]
        if broken:
            count = int(moments[i].not_finite[n.index(broken[0].n)])
            warnings.append(breakdown.explained(study.scheme(distinct[i]), broken[0], study.settings, count))
        warnings += [overflowed(int(overflows[i]))] if overflows[i] else []
        curve = replace(curve, notes=curve.notes + [each.text for each in warnings])
        hits = [intervals.carriers(measured[i].moments, len(n) - 1), study.payoff and intervals.carriers(values, -1)]
        thin = bool(unseen) or any(each and each < intervals.FEW_HITS for each in hits)
        return Result(curve, warnings, measured[i], exact, float(spreads[i]), int(overflows[i]), backend, thin)

    places = iter(range(1, len(distinct)))
    return [result(0 if each.exact else next(places)) for each in noises]


def _unseen(study: Study, curve: ErrorCurve, values: Moments) -> tuple[ErrorCurve, list[Caution]]:
    """An error of zero on every path is the truth only if the problem is the same on every path."""
    zero = [j for j, word in enumerate(curve.status) if word == "rounding"]
    if not zero or (study.refine == 1 and not study.problem.exact):
        return curve, []
    flat = study.payoff is not None and intervals.constant(values, -1)
    if not flat and not any(mixing.varies(each.all, each.sample) for each in study.problem.functions):
        return curve, []
    size = max(1.0, values.spread(-1))
    bound = size * intervals.unseen(values.count) ** (1 / (study.r or 1))
    status = ["unresolved" if j in zero else word for j, word in enumerate(curve.status)]
    low, high = (
        [end if j in zero else x for j, x in enumerate(xs)] for xs, end in ((curve.low, 0), (curve.high, bound))
    )
    caution = intervals.no_spread("The payoff" if flat else f"At n = {curve.n[zero[-1]]} the error", values.count, size)
    return replace(curve, status=status, low=low, high=high), [caution]


def reference_error(study: Study, exact: ErrorCurve, order: float) -> float:
    """What the fine reference itself leaves out, if the order holds on to its mesh. An unknown order counts as ½.

    The reference's error is κ = refine^(−order) times the true error at the largest n. What is measured is the
    difference of the two: in squares for a strong error, whose parts are nearly orthogonal, and plainly for a weak one.
    """
    if study.problem.exact is not None:
        return 0.0
    if study.refine == 1:
        return math.inf
    kappa = study.refine ** -(0.5 if math.isnan(order) else max(order, 0.05))
    return exact.error[-1] * kappa / (1 - kappa if study.r is None else math.sqrt(1 - kappa**2))


def _coarse_reference(study: Study, curve: ErrorCurve) -> list[Caution]:
    if study.refine == 1 and curve.reference_error:
        text = "With refine = 1 the reference is the sum itself, so only what the noise causes is measured."
        return [Caution("reference", f"{text} Raise refine.")]
    if (
        curve.status[-1] in ("rounding", "unresolved", "not finite")
        or curve.reference_error <= _COARSE * curve.error[-1]
    ):
        return []
    text = (
        f"The reference is itself off by about {curve.reference_error:.2g}, which is "
        f"{curve.reference_error / curve.error[-1]:.0%} of the error at n = {curve.n[-1]}, so the true error is larger "
        "than shown. Raise refine."
    )
    return [Caution("reference", text)]
