"""Each source of jumps has a Poisson clock of its own, whose arrivals are the candidate jumps.

With a constant rate every candidate is a jump. A rate that varies is simulated by thinning: candidates arrive at the
rate's bound, and each is accepted with the probability rate / bound. A jump acts at the end of the step in which it
falls, with its true time. Candidate 0, at time 0, only starts the clock.

P. A. W. Lewis and G. S. Shedler, Simulation of nonhomogeneous Poisson processes by thinning (1979).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, single
from ito_noise._base.torch_internals import readable
from ito_noise._base.types import Function, Returned, Scalar
from ito_noise.compiler import either
from ito_noise.compiler.passes import algebra
from ito_noise.compiler.passes.algebra import TIME, Algebra, Sum
from ito_noise.compiler.refusal import Untraceable
from ito_noise.events import Jumps
from ito_noise.model.checks import fields, graphs, probe
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.methods.method import Method
from ito_noise.model.steps import Steps

ROLES = ("change of a jump", "rate of a jump")
_MOST_CANDIDATES = 1e6  # float32 could not keep the times of more candidates on one path apart.
_ROUNDING = 1e-6  # A rate may exceed its bound by this share.


def _change(function: Function, state: State, sample: Sequence[Tensor]) -> Field:
    """Checks the change of a jump. Its mark comes with a last axis beside a tensor state, unless it cannot take one."""
    probe.check_signature(function, ROLES[0], ["t", *state.names, "z"])
    t, y = sample
    marks = fields.sample_states(y.new_zeros(state.size), 1, 3)[1][..., :1].flip(0) * 2

    def without_last_axis(*args: Tensor) -> Returned:
        return function(*args[:-1], args[-1][..., 0])

    errors = []
    for form in [function, without_last_axis] if state.form == "tensor" else [without_last_axis]:
        try:
            return fields.check_field(form, ROLES[0], state, [t, y, marks], state.size)
        except Exception as error:
            errors.append(error)
    raise errors[0]


class _RefusedGradient(torch.autograd.Function):
    """This function is zero, and raises an InputError when its derivative is asked for."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.new_zeros(())

    @staticmethod
    def setup_context(ctx: object, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def backward(ctx: object, gradient: Tensor) -> Tensor:
        raise InputError(
            "A path has no derivative in the rate of its jumps. ito_noise.sensitivity gives that of an expectation; "
            "for the other gradients, detach the rate."
        )


class Candidate(NamedTuple):
    """A candidate is one arrival of a source's clock."""

    next_time: Tensor  # the time of the candidate after it
    accepted: Tensor  # whether it is a jump
    change: Tensor  # what it then adds to the state


@dataclass(frozen=True, eq=False)
class JumpSource:
    """A source is one of the user's `Jumps`, after its checks."""

    candidate_rate: float  # the constant rate, or the bound of a rate that varies
    rate: Field | None  # None if every candidate is a jump
    change: Field
    refusal: Tensor | None  # a zero that refuses to be differentiated, if the rate needs a gradient
    reads_state: bool  # The rate may depend on the state.
    sums: Sequence[Sum] | None  # the change of each component as a sum of monomials, if that is known
    expected_jumps: float  # roughly the mean number of jumps on a path
    expected_candidates: float  # the mean number of candidates on a path

    @property
    def functions(self) -> list[probe.Checked]:
        return [self.change, self.rate] if self.rate else [self.change]

    def moves(self, k: int) -> bool:
        """True if a jump may change component k."""
        return self.sums is None or bool(self.sums[k])

    def commutes(self, method: Method, k: int, size: int) -> bool:
        """True if it makes no difference to this exact step of component k that a jump is put off to its end."""
        if self.reads_state or self.sums is None:
            return False
        change = self.sums[k]
        mark = size  # The mark is the input that follows the state's components.
        if method.scale == "log":  # The jump must multiply the component, as the step does.
            return algebra.only(change, (k, TIME, mark)) and algebra.powers(change, k) <= {1}
        return not change or (method.bridged and algebra.only(change, (TIME, mark)))

    def check_rate(self, steps: Steps, t: Tensor, y: Tensor, clock: Tensor) -> Tensor:
        """Returns the clock as it is, but ends the run with an error if the rate at (t, y) is invalid."""
        if self.rate is None:
            return clock
        return steps.bounded(clock, self._is_invalid(self._rate_at(t, y), y))

    def _is_invalid(self, rate: Tensor, y: Tensor) -> Tensor:
        """Tells where the rate is above its bound or is NaN. A state that is not finite is another fault."""
        state_size = either.columns(y.abs().sum(-1)[:, None])[0]
        state_is_finite = state_size.isfinite()
        within_bound = rate <= self.candidate_rate * (1 + _ROUNDING)
        return state_is_finite & ~within_bound

    def _rate_at(self, t: Tensor, y: Tensor) -> Tensor:
        return either.columns(cast(Field, self.rate)(t, y)[:, None])[0]

    def candidate(
        self, steps: Steps, draws: Callable[[int, bool], Tensor], t: Tensor, y: Tensor, index: Tensor, is_next: Tensor
    ) -> Candidate:
        """Draws the candidate with this index at the time t. It counts only where it `is_next` among all sources."""
        # The wait for the following candidate is exponential: −log(1 − U) / rate.
        wait_uniform = draws(0, False)
        next_time = t - (-wait_uniform).log1p() / torch.full_like(t, self.candidate_rate)
        accepted = is_next & (index > 0)
        if self.rate:
            rate = self._rate_at(t, y)
            next_time = steps.bounded(next_time, accepted & self._is_invalid(rate, y))
            thinning_uniform = draws(1, False)
            accepted = accepted & (thinning_uniform * self.candidate_rate < rate)
        mark = either.joined([draws(0, True)])
        return Candidate(next_time, accepted, self.change(t, y, mark))


def _sums(function: probe.Checked) -> list[Sum] | None:
    try:
        return Algebra(graphs.confirmed(function), positive=()).results
    except Untraceable:
        return None


def build_source(given: Jumps, state: State, centre: Tensor, T: float, fitted: bool) -> JumpSource:
    """Checks the user's jumps. The form of their change is read only if the steps are `fitted` to the equation."""
    sample = fields.sample_states(centre, T, 3)
    if callable(given.rate):
        rate = fields.check_field(given.rate, ROLES[1], state, sample, None)
        candidate_rate = float(cast(float, given.bound))
        rate_values = cast(Scalar, rate.over(*sample))
        rate_sums = _sums(rate)
        reads_state = rate_sums is None or not algebra.only(rate_sums[0], [TIME])
    else:
        rate = None
        candidate_rate = single("rate", given.rate, at_least=0)
        rate_values = given.rate
        reads_state = False
    expected_candidates = candidate_rate * T
    if not expected_candidates <= _MOST_CANDIDATES:
        raise InputError(
            f"{'bound' if rate else 'rate'} × T must be at most {_MOST_CANDIDATES:g}; got {expected_candidates:g}. "
            "Put so many small jumps into the diffusion."
        )
    needs_gradient = isinstance(rate_values, Tensor) and rate_values.requires_grad and torch.is_grad_enabled()
    change = _change(given.change, state, sample)

    typical_rate = candidate_rate
    if rate and isinstance(rate_values, Tensor) and readable(rate_values):
        sample_mean = float(rate_values.detach().relu().mean())
        if sample_mean > 0:
            typical_rate = sample_mean
    return JumpSource(
        candidate_rate=candidate_rate,
        rate=rate,
        change=change,
        refusal=_RefusedGradient.apply(rate_values) if needs_gradient else None,
        reads_state=reads_state,
        sums=_sums(change) if fitted else None,
        expected_jumps=typical_rate * T,
        expected_candidates=expected_candidates,
    )
