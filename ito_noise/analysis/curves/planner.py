"""Finds the steps, and the paths, that each number format needs for a tolerance. docs/methods.md has the method."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from ito_noise import noise
from ito_noise._base import progress
from ito_noise._base.checks import MAX_PATHS, Caution, InputError, not_finite, one_of, real
from ito_noise._noise.formats import FORMATS, format_of
from ito_noise.analysis.curves.study import FEW_PATHS, Result, Study, measure
from ito_noise.analysis.samples.intervals import UNKNOWN, Estimate
from ito_noise.backends import costs
from ito_noise.backends.engine import engine
from ito_noise.model.noises import Noises

BUDGET = 2e10
REFINE = 6  # a multiple of 3, so that one pass serves the whole ladder; what it leaves out is added back
_LARGEST_N = 2**22
_FEWEST_PATHS = 2048
_MOST_IF_COSTLY = 32  # paths. The norm of a large state's error varies little from one to the next.
_CHECKS = 5
_FIRST_TOP, _FIRST_TOP_IF_COSTLY = 64, 16  # the largest n of the first round

REACHABLE, UNREACHABLE, NOT_FOUND = "reachable", "not reachable", "not found within the budget"


@dataclass(frozen=True)
class Choice:
    """What one format can do.

    format: its name, that of a variant, or "exact".
    status: "reachable", "not reachable" or "not found within the budget".
    n, error: if it is reachable, the steps and their error on fresh paths; otherwise the least error that was seen.
    paths: for a payoff, how many keep the bias and the 95% Monte Carlo error together within the tolerance.
    bits: the cost, which is the bits stored for one path, or for all the paths where they are planned.
    notes: warnings about it, in words.
    """

    format: str
    status: str
    n: int
    error: Estimate
    paths: int | None
    bits: int
    notes: Sequence[str] = ()

    @property
    def reachable(self) -> bool:
        return self.status == REACHABLE

    def __str__(self) -> str:
        paths = f", {self.paths:,} paths" if self.paths else ""
        if self.reachable:
            return f"{self.format}: n = {self.n:,}{paths}, error {self.error}, {self.bits:,} bits"
        return f"{self.format}: {self.status}; at best {self.error}, at n = {self.n:,}"


class Point(NamedTuple):
    n: int
    error: Estimate  # with the reference's own error added
    noise: Estimate  # the part of it that the noise alone causes


@dataclass(frozen=True, eq=False)
class Plan(Mapping[str, Choice]):
    """A `Choice` for each format's name, for the tolerance that was asked."""

    tolerance: float
    _choices: dict[str, Choice]
    _rounded: str = ""  # the sentence that tells what the formats were applied to

    def __getitem__(self, name: str) -> Choice:
        return self._choices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._choices)

    def __len__(self) -> int:
        return len(self._choices)

    @property
    def best(self) -> Choice | None:
        """The reachable choice that stores the fewest bits, or None if there is none."""
        return min((each for each in self.values() if each.reachable), key=lambda each: each.bits, default=None)

    def __str__(self) -> str:
        verdict = f"Cheapest: {self.best.format}." if self.best else "No format was found to reach it."
        return "\n".join(
            [
                f"For a tolerance of {self.tolerance:g}:",
                *(f"  {each}" for each in self.values()),
                verdict,
                self._rounded,
            ]
        ).rstrip()


class Candidate(NamedTuple):
    noises: Noises
    bits: int  # stored for each step


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _with_rounding(noises: Noises, rounding: noise.Rounding, places: set[str]) -> Noises:
    """Adds the rounding to the noises of all that is stored in its format."""
    if "x" in places:
        noises = replace(noises, x=(*noises.x, rounding))
    if "w" in places:
        noises = replace(noises, w=(*noises.w, rounding))
    if "dw" in places:
        noises = replace(noises, dw=(*noises.dw, rounding))
    if "drift" in places:
        noises = replace(noises, drift=(*noises.drift, rounding))
    if "kahan" in places:
        return replace(noises, sum=noise.Kahan(rounding))
    return replace(noises, sum=rounding if "sum" in places else None)


def candidates(noises: Noises, formats: object, stored: object, mode: str) -> dict[str, Candidate]:
    places = {one_of("entry of stored", each, ("x", "w", "dw", "drift", "sum", "kahan")) for each in _listed(stored)}
    if not places or {"sum", "kahan"} <= places:
        raise InputError(f"stored must name at least one thing, and not both 'sum' and 'kahan'; got {stored!r}.")
    arrays = places & {"x", "w", "dw", "drift"}
    found = {"exact": Candidate(noises, 64 * max(len(arrays), 1))}
    for name in (str(each).removeprefix("torch.") for each in _listed(FORMATS if formats is None else formats)):
        if name != "exact":
            rounding = noise.Rounding(name, mode=mode)
            rounded = _with_rounding(noises, rounding, places)
            found[name] = Candidate(rounded, format_of(name).bits * max(len(arrays), 1))
    return found


def require_new_name(name: object, taken: Iterable[str]) -> None:
    if not isinstance(name, str) or name in taken:
        raise InputError(f"A variant needs a name that no format of this plan has, nor 'exact'; got {name!r}.")


def with_variants(options: dict[str, Candidate], study: Study, variants: Mapping[str, object]) -> dict[str, Candidate]:
    """We cannot see what a variant stores, so it counts as many bits as the problem itself."""
    exact = options["exact"]
    found = dict(options)
    for name, f in variants.items():
        require_new_name(name, options)
        found[name] = Candidate(study.variant(f"The variant {name!r}", f, exact.noises), exact.bits)
    return found


def what_is_rounded(stored: object, is_equation: bool) -> str:
    """Tells in a sentence what a format is applied to, and which parts of the computation it leaves exact."""
    words = {"x": "the diffusion" if is_equation else "X", "w": "W", "dw": "the increments of W"}
    words |= {"drift": "the drift"} if is_equation else {}
    words |= {"sum": "the state" if is_equation else "the running sum"}
    places = {"sum" if each == "kahan" else each for each in _listed(stored)}
    text = f"Each format rounds {' and '.join(word for key, word in words.items() if key in places)}."
    if not (left := [key for key in ("drift", "sum") if key in words and key not in places]):
        return text
    listed = " nor ".join(words[key] for key in left)
    verb = "rounds neither" if len(left) > 1 else "does not round"
    return f"{text} It {verb} {listed}: add {' and '.join(map(repr, left))} to stored for that."


def _ladder(above: int, top: int) -> list[int]:
    """Lists the n of the forms 2^k and 3 · 2^k that lie above one bound and reach the other."""
    return sorted({n for k in range(top.bit_length()) for n in (2**k, 3 * 2**k) if above < n <= top})


def _rounded_up(n: float) -> int:
    """Rounds n up to five significant bits, so that formats with much the same answer share their check."""
    unit = 2 ** max(math.ceil(n).bit_length() - 5, 0)
    return math.ceil(n / unit) * unit


class Search:
    """A search tries ever larger n until each format is decided, and checks each answer on paths not used before."""

    def __init__(self, study: Study, options: dict[str, Candidate], tolerance: object, budget: object) -> None:
        self.study, self.options = study.with_short_reference(), options
        self.tolerance, self.budget = real("tolerance", tolerance, above=0), real("budget", budget, above=0)
        self.points: dict[str, list[Point]] = {name: [] for name in options}
        self.choices: dict[str, Choice] = {}
        self.spent, self.first_path, self.order = 0.0, 0, math.nan
        self.last: dict[str, Result] = {}
        self.fewest_paths = FEW_PATHS if study.is_costly else _FEWEST_PATHS
        self.first_top = _FIRST_TOP_IF_COSTLY if study.is_costly else _FIRST_TOP
        self.cautions: dict[str, list[Caution]] = {}
        with torch.no_grad():
            scheme = study.scheme(options["exact"].noises)
            self.backend = engine(scheme, study.meshes[0], study.settings, costs.OPEN_ENDED).backend

    def _study(self, steps: Sequence[int], paths: int) -> Study:
        study, settings = self.study, self.study.settings
        # A slow order, or few steps, need a finer reference before what it hides can be foretold.
        refine = REFINE * max(
            8 if study.extrapolation and study.extrapolation.rate < 1 else 1, self.first_top // max(steps)
        )
        meshes = tuple(replace(study.meshes[0], n=n) for n in steps)
        return replace(
            study, meshes=meshes, refine=refine, settings=settings.having(settings.paths, self.first_path, paths)
        )

    def _cost(self, steps: Sequence[int], noises: int) -> float:
        """Gives the cost of one path. Rounding makes a step over recorded paths cost as much as a fresh one."""
        fine = sum(each.fine.n for each in self._study(steps, 1).passes())
        return (1.25 * fine + (noises + 1) * sum(steps)) * costs.of_step(self.backend, self.study.problem.state.size)

    def _measure(self, steps: Sequence[int], names: Sequence[str]) -> dict[str, tuple[list[Point], Result]] | None:
        """Measures these formats at these n, on fresh paths. None if the budget does not allow it."""
        cost = self._cost(steps, len(names))
        most = 2**15 if self.study.payoff is None else 2**19  # a bias is harder to see than a spread
        most = _MOST_IF_COSTLY if self.study.is_costly and self.study.payoff is None else most
        # A guess must be confirmed by an interval's upper end, which a handful of paths leave far out.
        fewest = self.fewest_paths * (2 if self.study.is_costly and len(steps) == 1 else 1)
        paths = int(min(max(self.budget / 30 / cost, fewest), most))
        if self.spent + paths * cost > self.budget or self.first_path + paths > MAX_PATHS:
            return None
        study = self._study(steps, paths)
        results = measure(study, [self.options[name].noises for name in names])
        self.spent, self.first_path = self.spent + paths * cost, self.first_path + paths
        if "not finite" in results[0].exact.status:  # no format is to blame for that
            raise InputError(not_finite(max(results[0].measured.broken), paths, "The integral"))
        if len(steps) > 3:
            self.order = results[0].exact.order.value
        return {
            name: ([*map(Point, steps, result.measured.errors(), result.measured.noises())], result)
            for name, result in zip(names, results, strict=True)
        }

    def _goal(self, point: Point) -> float:
        """Gives the largest error that will do. A bias leaves half of what the noise does not take to sampling."""
        if self.study.payoff is None:
            return self.tolerance
        return min(self.tolerance + point.noise.low, 1.9 * self.tolerance) / 2

    def _guess(self, name: str, above: int) -> int | None:
        """Interpolates the least n above the given one at which the interval's upper end is within the goal."""
        points = self.points[name]
        for before, point in zip([None, *points], points, strict=False):
            goal = self._goal(point)
            if point.n > above and point.error.high <= goal:
                if self.study.is_costly:  # So few paths would seldom confirm an n that barely does.
                    return point.n
                n = float(point.n)
                if before and before.error.high > goal and point.error.high > 0:
                    needed_fall = math.log(before.error.high / (0.985 * goal))
                    share = needed_fall / math.log(before.error.high / point.error.high)
                    n = before.n * (point.n / before.n) ** min(share, 1)
                return min(max(_rounded_up(n), _rounded_up(1.1 * above)), point.n)
        return None

    def _verdict(self, name: str, result: Result) -> str | None:
        """Gives the status of a format that is to be given up, or None as long as more steps may help."""
        points = self.points[name]
        last, earlier = points[-1], points[max(len(points) - 5, 0)]
        missed = not any(p.error.low <= self.tolerance and p.error.value < 2 * self.tolerance for p in points)
        if math.isnan(last.error.value):
            return UNREACHABLE if missed else NOT_FOUND
        if result.undersampled and any(each.kind == "rare event" for each in result.warnings):
            return NOT_FOUND
        if self.options[name].noises.exact or last.noise.high < 0.9 * earlier.noise.low:
            return None
        if missed and last.noise.low > self.tolerance and last.noise.value > 0.9 * last.error.value:
            return UNREACHABLE
        # What is left is a floor too near the tolerance to be told from it with the paths that can be paid for.
        stuck = result.exact.high[-1] < self.tolerance / 8 and last.noise.high > 0.9 * self.tolerance
        return NOT_FOUND if stuck and not self._guess(name, 0) else None

    def _check(self, tried: dict[str, int]) -> None:
        """Tries the guess for each undecided format on fresh paths. `tried` keeps the largest n that each has had."""
        for _ in range(_CHECKS):
            guesses = {name: self._guess(name, tried[name]) for name in self.options if name not in self.choices}
            for n in sorted(set(filter(None, guesses.values()))):
                names = [name for name, guess in guesses.items() if guess == n]
                for name, ((point,), result) in (self._measure([n], names) or {}).items():
                    tried[name] = n
                    if point.error.high <= self._goal(point) and not result.undersampled:
                        self.choices[name] = self._reached(name, point, result)

    def _reached(self, name: str, point: Point, result: Result) -> Choice:
        error, paths = point.error, None
        if self.study.payoff is not None:
            paths = max(math.ceil((2 * result.spread / (self.tolerance - error.high)) ** 2), 100)
            sampling = 1.96 * result.spread / math.sqrt(paths)
            error = Estimate(error.value + sampling, error.low + sampling, error.high + sampling)
        notes = self._notes(name, result)
        return Choice(name, REACHABLE, point.n, error, paths, self.options[name].bits * point.n * (paths or 1), notes)

    def _notes(self, name: str, result: Result) -> list[str]:
        self.cautions[name] = result.warnings
        return [each.text for each in self.cautions[name]]

    def _missed(self, name: str, status: str) -> Choice:
        notes = self._notes(name, self.last[name]) if self.last[name].undersampled else []
        finite = [point for point in self.points[name] if not math.isnan(point.error.value)]
        best = min(finite, key=lambda point: point.error.high, default=Point(1, UNKNOWN, UNKNOWN))
        return Choice(name, status, best.n, best.error, None, self.options[name].bits * best.n, notes)

    def _next_top(self, top: int, names: Sequence[str]) -> int:
        """Chooses the largest n of the next round: what the order calls for, if the checks can then be paid for."""
        excess = min(self.points[name][-1].error.high for name in names) / self._goal(self.points[names[0]][-1])
        octaves = math.log2(excess) / (self.order if self.order > 0.1 else 0.5) if excess > 1 else 0
        following = min(top << math.ceil(min(max(octaves, 1), 5)), _LARGEST_N)
        while (
            following > 2 * top
            and 2 * self.fewest_paths * self._cost(_ladder(top, following), len(names)) > self.budget - self.spent
        ):
            following //= 2
        return following

    @torch.no_grad()
    def run(self, rounded: str = "") -> Plan:
        progress.allow(self.budget / costs.of_step(self.backend, self.study.problem.state.size))
        names = list(self.options)  # of the formats that are not yet decided
        tried = dict.fromkeys(names, 0)
        done, top = 0, self.first_top  # a round measures the n between these
        while done < top:
            found = self._measure(_ladder(done, top), names)
            if not found:
                break
            for name, (points, self.last[name]) in found.items():
                self.points[name] += points
            self._check(tried)
            for name, (_, result) in found.items():
                status = None if name in self.choices else self._verdict(name, result)
                if status:
                    self.choices[name] = self._missed(name, status)
            names = [name for name in names if name not in self.choices]
            done = top
            if names:
                top = self._next_top(top, names)
        if not done:
            least = self.fewest_paths * self._cost(_ladder(0, top), len(names))
            raise InputError(
                f"A budget of {self.budget:g} path-steps is too small to begin. Give at least {1.05 * least:.2g}."
            )
        choices = {name: self.choices.get(name) or self._missed(name, NOT_FOUND) for name in self.options}
        return Plan(self.tolerance, choices, rounded)
