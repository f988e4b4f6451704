"""Jumps, checked. Each source has a clock of its own, and a rate that varies thins its ticks (Lewis and Shedler, 1979).

A tick acts at the end of the step in which it falls, with its true time. Tick 0, at time 0, only sets the clock.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, single
from ito_noise._base.torch_internals import readable
from ito_noise._base.types import Function, Scalar
from ito_noise.compiler import algebra, either
from ito_noise.compiler.algebra import TIME, Algebra, Sum
from ito_noise.compiler.refusal import Untraceable
from ito_noise.events import Jumps
from ito_noise.model.checks import fields, probe
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.checks.transcript import Transcript
from ito_noise.model.methods import structure
from ito_noise.model.methods.method import Method
from ito_noise.model.steps import Steps

ROLES = ("change of a jump", "rate of a jump")
_MOST_TICKS = 1e6  # on a path; float32 could not keep more of them apart
_ROUNDING = 1e-6  # by which a rate may exceed its bound


@dataclass(frozen=True)
class Change:
    """A field with one more argument: the mark z, (paths, 1)."""

    field: Field
    column: bool  # it takes z with that last axis
    sample: Sequence[Tensor]
    role = ROLES[0]

    @property
    def transcript(self) -> Transcript:
        return self.field.transcript

    def __call__(self, t: Tensor, y: Tensor, z: Tensor) -> Tensor:
        mark = either.lent(z if self.column else z.unbind(-1)[0], torch.clone if self.field.copies else None)
        return replace(self.field, function=lambda *given: self.field.function(*given, mark))(t, y)

    def all(self, *args: Tensor) -> list[Tensor]:
        return [either.over_times(self, False, *args)]


def _change(function: Function, state: State, sample: Sequence[Tensor]) -> Change:
    """It is checked as a function of a state that has z for its last component."""
    probe.check_signature(function, Change.role, ["t", *state.names, "z"])
    t, y = sample
    z, errors = fields.sample_states(y.new_zeros(state.size), 1, 3)[1][..., :1].flip(0) * 2, []
    wider = State(state.size + 1, "tensor" if state.form == "tensor" else "tuple")
    forms: dict[bool, Function] = {False: function}
    if state.form == "tensor":
        forms = {
            True: lambda t, x: function(t, x[..., :-1], x[..., -1:]),
            False: lambda t, x: function(t, x[..., :-1], x[..., -1]),
        }
    for column, form in forms.items():
        try:
            field = fields.checked(form, Change.role, wider, [t, torch.cat([y, z], -1)], state.size)
        except Exception as error:
            errors.append(error)
        else:
            return Change(replace(field, function=function, state=state), column, [t, y, z])
    raise errors[0]


class _Refused(torch.autograd.Function):
    """Zero, with no derivative."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise InputError(
            "A path has no derivative in the rate of its jumps. ito_noise.sensitivity gives that of an expectation; "
            "for the other gradients, detach the rate."
        )


class Tick(NamedTuple):
    following: Tensor  # the time of the next
    jumps: Tensor  # whether it is a jump
    change: Tensor


@dataclass(frozen=True, eq=False)
class JumpSource:
    candidate_rate: float  # in a unit of time
    rate: Field | None  # None if every tick is a jump
    change: Change
    refusal: Tensor | None  # if the rate needs a gradient
    reads_state: bool  # the rate may
    sums: Sequence[Sum] | None  # the change of each component, if that is known
    expected_jumps: float  # jumps on a path, roughly
    expected_candidates: float  # ticks on a path, on average

    @property
    def functions(self) -> list[probe.Checked]:
        return [self.change, self.rate] if self.rate else [self.change]

    def moves(self, k: int) -> bool:
        return self.sums is None or bool(self.sums[k])

    def commutes(self, method: Method, k: int, size: int) -> bool:
        """Whether it makes no difference to this exact step of component k that a jump comes at its end."""
        if self.reads_state or self.sums is None:
            return False
        x, plain = self.sums[k], (TIME, size)
        if method.scale == "log":
            return algebra.only(x, (k, *plain)) and algebra.powers(x, k) <= {1}
        return not x or (method.bridged and algebra.only(x, plain))

    def watched(self, steps: Steps, t: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """x, once the rate is seen to be within its bound."""
        return x if self.rate is None else steps.bounded(x, self._is_invalid(self._rate(t, y), y))

    def _is_invalid(self, rate: Tensor, y: Tensor) -> Tensor:
        """Whether the rate is above its bound, or is NaN although the state is not, which is another fault."""
        known = either.columns(y.abs().sum(-1)[:, None])[0].isfinite()
        return known & ~(rate <= self.candidate_rate * (1 + _ROUNDING))

    def _rate(self, t: Tensor, y: Tensor) -> Tensor:
        return either.columns(cast(Field, self.rate)(t, y)[:, None])[0]

    def tick(
        self, steps: Steps, draws: Callable[[int, bool], Tensor], t: Tensor, y: Tensor, index: Tensor, own: Tensor
    ) -> Tick:
        """`own` is where this tick is the next of all."""
        following, jumps = t - (-draws(0, False)).log1p() / torch.full_like(t, self.candidate_rate), own & (index > 0)
        if self.rate:
            rate = self._rate(t, y)
            following = steps.bounded(following, jumps & self._is_invalid(rate, y))
            jumps = jumps & (draws(1, False) * self.candidate_rate < rate)
        return Tick(following, jumps, self.change(t, y, either.joined([draws(0, True)])))


def _sums(function: probe.Checked) -> list[Sum] | None:
    try:
        witness, opaque = structure.witness(function)
    except Untraceable:
        return None
    read = Algebra(witness.graph, (), opaque)
    return [read.sums[node] for node in witness.results]


def build_source(given: Jumps, state: State, centre: Tensor, T: float, fitted: bool) -> JumpSource:
    """fitted: the steps are, so that the form of the change matters."""
    sample, rate, reads_state = fields.sample_states(centre, T, 3), None, False
    if callable(given.rate):
        rate = fields.checked(given.rate, ROLES[1], state, sample, None)
        ticks, value = float(cast(float, given.bound)), cast(Scalar, rate.over(*sample))
        reads_state = (sums := _sums(rate)) is None or not algebra.only(sums[0], [TIME])
    else:
        ticks, value = single("rate", given.rate, at_least=0), given.rate
    if not ticks * T <= _MOST_TICKS:
        raise InputError(
            f"{'bound' if rate else 'rate'} × T must be at most {_MOST_TICKS:g}; got {ticks * T:g}. "
            "Put so many small jumps into the diffusion."
        )
    learns = isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()
    change = _change(given.change, state, sample)
    refusal = _Refused.apply(value) if learns else None
    usual = float(value.detach().relu().mean()) if rate and isinstance(value, Tensor) and readable(value) else ticks
    expected = (usual if usual > 0 else ticks) * T
    return JumpSource(ticks, rate, change, refusal, reads_state, _sums(change) if fitted else None, expected, ticks * T)
