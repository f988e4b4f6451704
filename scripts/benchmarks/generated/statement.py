"""Writes a question in one dimension as a user would, in given units and a given spelling, and asks the package."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import ito_noise as ito
from ito_noise import payoffs
from scripts.benchmarks.generated.claims import Claim
from scripts.benchmarks.generated.families import Coefficient, Parameters
from scripts.benchmarks.generated.kolmogorov import Question
from scripts.benchmarks.generated.spelling import Spelling, Value
from scripts.benchmarks.generated.units import Units

RATE_BOUND = 2.1  # a rate that depends on the state stays below twice its central value; the rest is for rounding


def unit_of_variable(wrt: str, units: Units) -> float:
    """Returns the unit of what a derivative is taken in. A parameter of the equation is given as a rate."""
    return units.state if wrt in ("x0", "strike") else 1 / units.time


def ask(question: Question, units: Units, spelling: Spelling, **keywords: object) -> ito.Estimate:
    """Calls `expectation` or `sensitivity`, with functions and tensors that are made afresh."""
    horizon = question.equation.horizon * units.time
    statement = Statement(question, units, spelling, _variable(question, units))
    if question.wrt is None:
        return ito.expectation(statement.sde(), statement.payoff(), T=horizon, **keywords)
    return ito.sensitivity(
        statement.sde(), statement.payoff(), statement.variable, order=question.order, T=horizon, **keywords
    )


def _variable(question: Question, units: Units) -> Tensor | None:
    if question.wrt is None:
        return None
    if question.wrt == "x0":
        value = units.of_state(question.equation.start)
    elif question.wrt == "strike":
        value = units.of_state(question.claim.strike)
    else:
        value = units.of_rate(question.equation.parameters[question.wrt])
    return torch.tensor(value, dtype=units.dtype, requires_grad=True)


@dataclass(frozen=True)
class Statement:
    """The equation and the payoff of a question. `variable` is the tensor that a derivative is taken in."""

    question: Question
    units: Units
    spelling: Spelling
    variable: Tensor | None

    def sde(self) -> ito.SDE:
        equation, units = self.question.equation, self.units
        sides = {"low": equation.low, "high": equation.high}
        walls = [
            ito.Walls(kind=wall.kind, **{side: units.of_state(wall.level)}) for side, wall in sides.items() if wall
        ]
        if len(walls) == 2 and equation.low.kind == equation.high.kind:
            walls = [ito.Walls(walls[0].low, walls[1].high, equation.low.kind)]
        return ito.SDE(
            self._coefficient(equation.family.drift, units.of_drift),
            self._coefficient(equation.family.diffusion, units.of_diffusion),
            self._start(),
            jumps=self._jumps(),
            walls=walls or None,
        )

    def payoff(self) -> Callable[[Tensor], Value] | payoffs.OfPath:
        claim, units = self.question.claim, self.units
        low, high = (None if level is None else units.of_state(level) for level in (claim.low, claim.high))

        def shape(y: Tensor) -> Value:
            return units.of_payoff(self._claim().value(self.spelling, self._natural(y)))

        def discounted(y: Tensor, when: Tensor) -> Value:
            return units.of_payoff(torch.exp(-claim.discount * units.natural_time(when)))

        def survives(*extremes: Tensor) -> Tensor:
            if len(extremes) == 2:
                return (extremes[0] > low) & (extremes[1] < high)
            return extremes[0] < high if low is None else extremes[0] > low

        if claim.kind == "end":
            return shape
        if claim.kind == "average":
            return payoffs.OfPath(lambda y, mean: mean, payoffs.Average(lambda t, y: shape(y)))
        if claim.kind == "passage":
            return payoffs.OfPath(discounted, payoffs.FirstPassage(low, high))
        watched = [kind() for kind, level in ((payoffs.Minimum, low), (payoffs.Maximum, high)) if level is not None]
        if claim.kind == "touch":
            return payoffs.OfPath(lambda y, *extremes: units.of_payoff(~survives(*extremes)), *watched)
        return payoffs.OfPath(lambda y, *extremes: shape(y) * survives(*extremes), *watched)

    def _start(self) -> Value | tuple[Value]:
        start = self.variable if self.question.wrt == "x0" else self.units.of_state(self.question.equation.start)
        if self.spelling.state == "tensor":
            return torch.as_tensor(start, dtype=self.units.dtype).reshape(1)
        return (start,) if self.spelling.state == "tuple" else start

    def _coefficient(
        self, formula: Coefficient, convert: Callable[[Value], Value]
    ) -> Callable[[Tensor, Tensor], Value | tuple[Value]]:
        def coefficient(t: Tensor, y: Tensor) -> Value | tuple[Value]:
            time, x = self.units.natural_time(t), self.units.natural_state(y)
            return self._like_state(convert(formula(self.spelling, self._parameters(), time, x)), y)

        return coefficient

    def _jumps(self) -> ito.Jumps | None:
        law, units = self.question.equation.jumps, self.units
        if law is None:
            return None

        def change(t: Tensor, y: Tensor, z: Tensor) -> Value | tuple[Value]:
            return self._like_state(units.of_change(law.change(self.spelling, units.natural_state(y), z)), y)

        def rate(t: Tensor, y: Tensor) -> Value:
            return units.of_rate(law.intensity(self.spelling, self._natural(y)))

        if law.slope:
            return ito.Jumps(rate, change, bound=units.of_rate(RATE_BOUND * law.rate))
        return ito.Jumps(units.of_rate(law.rate), change)

    def _like_state(self, value: Value, y: Tensor) -> Value | tuple[Value]:
        if self.spelling.state == "tensor":
            return value * torch.ones_like(y)
        return (value,) if self.spelling.state == "tuple" else value

    def _natural(self, y: Tensor) -> Tensor:
        """Returns the state in natural units, with one value for each path."""
        return self.units.natural_state(y[..., 0] if self.spelling.state == "tensor" else y)

    def _parameters(self) -> Parameters:
        """Returns the parameters. The variable is read in every call, since finite differences change its value."""
        wrt, parameters = self.question.wrt, self.question.equation.parameters
        if wrt in (None, "x0", "strike"):
            return parameters
        return {**parameters, wrt: self.variable if self.units.natural else self.variable * self.units.time}

    def _claim(self) -> Claim:
        if self.question.wrt != "strike":
            return self.question.claim
        return replace(self.question.claim, strike=self.units.natural_state(self.variable))
