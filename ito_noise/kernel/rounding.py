"""ito_noise._noise.formats.rounded as kernel code. The format's numbers are run-time arguments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ito_noise._noise.formats import Rule, format_of
from ito_noise.kernel.emitter import FLOATS, Value, Variable


class How(NamedTuple):
    mode: str
    wide: bool  # the format does not fit into the working precision, so the work is done in float64
    quick: bool  # there are spare bits enough to round by adding and subtracting


class Numbers(NamedTuple):
    smallest_normal: Value
    largest: Value
    beyond: Value
    spacing: Value  # of the numbers in [1, 2)
    half_count: Value  # 1 / (2 spacing)
    magic: Value  # its last bit is worth that spacing
    quick_below: Value  # nothing overflows in the octaves below this one


def prepared(rule: Rule, dtype: torch.dtype) -> tuple[How, list[float]]:
    target, working = rule.format, format_of(dtype)
    wide, spare = (
        target.exponent > working.exponent or target.mantissa > working.mantissa,
        working.mantissa - target.mantissa,
    )
    quick_below = 2.0 ** (math.frexp(min(target.largest, working.largest / 2.0 ** (abs(spare) + 1)))[1] - 1)
    numbers = [
        target.smallest_normal,
        target.largest,
        rule.beyond,
        2.0**-target.mantissa,
        2.0 ** (target.mantissa - 1),
        1.5 * 2.0**spare,
        quick_below,
    ]
    return How(rule.mode, wide, rule.mode == "nearest" and not wide and spare >= 2), numbers


def _exponent_bits(x: Value) -> Value:
    info = FLOATS[x.type]
    return x.k.constant((2 * info.bias + 1) << info.mantissa, info.integer)


def _octave(x: Value, numbers: Numbers) -> Value:
    """The power of two at or below |x|, and no smaller than the format's smallest normal number."""
    return (x.bits & _exponent_bits(x)).view(x.type).at_least(numbers.smallest_normal)


def _general(x: Value, mode: str, numbers: Numbers, uniform: Sequence[Value]) -> tuple[Value, Value]:
    k, size = x.k, abs(x)
    octave = _octave(x, numbers).at_most(2.0 ** FLOATS[x.type].bias)
    steps = size * (_exponent_bits(x) - octave.bits).view(x.type) * numbers.half_count  # that view is 2 / octave
    whole = k.rint(steps) if mode == "nearest" else k.unary("floor", steps)
    if uniform:
        whole = k.where(uniform[0].to(x.type) < steps - whole, whole + 1, whole)
    result = whole * numbers.spacing * octave
    overflow = result > numbers.largest
    lost = size.equals(math.inf) if mode == "toward_zero" else overflow
    return k.where(lost, numbers.beyond, result.at_most(numbers.largest)).flipped(x.sign_bit), overflow


def store(x: Value, how: How, numbers: Numbers, uniform: Sequence[Value], overflows: Variable) -> Value:
    k = x.k

    def general() -> Value:
        result, overflow = _general(x.to(numbers.largest.type), how.mode, numbers, uniform)
        overflows.set(overflows.get() + overflow.to(x.type))
        return result.to(x.type)

    if not (how.quick and k.cheap_branches):
        return general()
    octave = _octave(x, numbers)
    nearest = k.fma(octave, -numbers.magic, k.fma(octave, numbers.magic, x))
    result = k.variable((nearest.bits | x.sign_bit).view(x.type))  # a negative number may round to −0
    with k.when(k.any(octave >= numbers.quick_below)):
        result.set(general())
    return result.get()


def stored(how: How, operands: Sequence[Value], overflows: Variable) -> Value:
    """Computes a node "store". Its operands are the value, the format's numbers, and a uniform if it needs one."""
    x, *others = operands
    count = len(Numbers._fields)
    return store(x.k.widen(x), how, Numbers(*others[:count]), others[count:], overflows)
