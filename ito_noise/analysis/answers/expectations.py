"""Checks what is asked of an expectation, and picks the estimator."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from ito_noise._base.checks import InputError, one_of, real
from ito_noise.analysis.answers import estimator, means, tolerance
from ito_noise.analysis.answers.means import Mean, Valuation
from ito_noise.model import equation, problems
from ito_noise.model.noises import Noises
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

SAMPLERS = ("random", "sobol")
_ROUNDING_SHARE = 0.2  # of the tolerance; beyond it the paths that would make room cost more than float64 does


@dataclass(frozen=True)
class Expectation:
    """Making one checks it."""

    f: object
    payoff: object
    noises: Callable[[Paths], Noises]
    mesh: Mesh | None  # None: the limit, which needs a tolerance
    T: float
    settings: Settings
    tolerance: float | None
    budget: float
    sampler: str | None
    may_widen: bool  # to float64, if the tolerance needs it

    def __post_init__(self) -> None:
        sampler = one_of("sampler", self.sampler or ("random" if self.tolerance is None else "sobol"), SAMPLERS)
        paths = replace(self.settings.paths, sobol=sampler == "sobol")
        chooses = self.tolerance is not None or paths.sobol
        problem = problems.checked(
            equation.one_start(self.f, equation.CHOOSES_PATHS) if chooses else self.f, self.T, paths, self.mesh is None
        )
        payoff = Payoff.checked(self.payoff, problem, self.T)
        scheme = Scheme(problem, self.noises(paths), payoff.statistics)
        if self.tolerance is not None:
            real("tolerance", self.tolerance, above=0), real("budget", self.budget, above=0)
        if self.mesh is None and not scheme.noises.exact:
            raise InputError("Under noise the error does not vanish with more steps, so a tolerance needs n= too.")
        object.__setattr__(self, "_valued", Valuation(scheme, payoff, replace(self.settings, paths=paths)))

    @property
    def valued(self) -> Valuation:
        return self.__dict__["_valued"]

    @property
    def biased(self) -> bool:
        """Whether the interval leaves out a bias of the steps."""
        return self.mesh is not None and not self.valued.scheme.is_exact

    def run(self) -> Mean:
        found, problem = self._found(), self.valued.scheme.problem
        named = self.mesh is None or getattr(self.f, "method", None) == "auto"
        exact = ", which is exact" * self.valued.scheme.is_exact
        steps = f"; {problem.steps_in_words}{exact}" if named and problem.steps_in_words else ""
        return found._replace(method=found.method + steps)

    def _found(self) -> Mean:
        paths = self.valued.settings.paths
        if self.tolerance is None:
            assert self.mesh is not None
            return (estimator.on_sobol_points if paths.sobol else means.sampled)(self.valued, self.mesh)
        mesh = self.mesh or (Mesh(1, self.T) if self.valued.scheme.is_exact else None)
        search = tolerance.Search(self.valued, mesh, self.T, float(self.tolerance), float(self.budget))
        if (
            self.may_widen
            and paths.dtype == torch.float32
            and (search.rounding > _ROUNDING_SHARE * self.tolerance).any()
        ):
            wider = None
            with contextlib.suppress(InputError, RuntimeError):  # a float32 network cannot follow
                wider = replace(self, settings=replace(self.settings, paths=replace(paths, dtype=torch.float64)))
            if wider:
                found = wider._found()
                return found._replace(method=f"{found.method}, in float64")
        return search.run()
