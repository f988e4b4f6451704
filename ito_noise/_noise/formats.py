"""Number formats, and rounding to them in plain tensor code."""

import math
import re
from dataclasses import dataclass

import torch
from torch import Tensor

from ito_noise._base.checks import Caution, InputError, one_of


@dataclass(frozen=True)
class Format:
    """A binary floating-point format with a sign, subnormals and the usual bias."""

    exponent: int
    mantissa: int
    # What stands above the largest number: "infinity" as in IEEE 754, only a "nan", or "nothing".
    top: str = "infinity"

    @property
    def bits(self) -> int:
        return 1 + self.exponent + self.mantissa

    @property
    def smallest_normal(self) -> float:
        return 2.0 ** (2 - 2 ** (self.exponent - 1))

    @property
    def largest(self) -> float:
        octave = 2 ** (self.exponent - 1) - (self.top == "infinity")
        return (2 - (2 if self.top == "nan" else 1) * 2.0**-self.mantissa) * 2.0**octave


FORMATS = {
    "float32": Format(8, 23),
    "tf32": Format(8, 10),
    "float16": Format(5, 10),
    "bfloat16": Format(8, 7),
    "float8_e4m3fn": Format(4, 3, "nan"),
    "float8_e5m2": Format(5, 2),
    "float6_e3m2fn": Format(3, 2, "nothing"),
    "float6_e2m3fn": Format(2, 3, "nothing"),
    "float4_e2m1fn": Format(2, 1, "nothing"),
}


def format_of(given: str | torch.dtype) -> Format:
    name = str(given).removeprefix("torch.")
    if name in FORMATS:
        return FORMATS[name]
    if widths := re.fullmatch(r"e(\d+)m(\d+)", "e11m52" if name == "float64" else name):
        if not (2 <= int(widths[1]) <= 11 and 1 <= int(widths[2]) <= 52):
            raise InputError(f"A format has 2 to 11 exponent bits and 1 to 52 mantissa bits; got {name!r}.")
        return Format(int(widths[1]), int(widths[2]))
    return FORMATS[one_of("number format", name, [*FORMATS, "e<exponent bits>m<mantissa bits>"])]


VARIANCE_CORRECTED = "variance_corrected"  # It is built from the other modes, in variance_correction.py.
MODES = ("nearest", "toward_zero", "stochastic", VARIANCE_CORRECTED)


@dataclass(frozen=True)
class Rule:
    format: Format
    mode: str
    saturate: bool

    @property
    def beyond(self) -> float:
        """What an overflow becomes."""
        return self.format.largest if self.saturate else math.inf if self.format.top == "infinity" else math.nan


def rounded(x: Tensor, rule: Rule, uniform: Tensor | None) -> tuple[Tensor, Tensor]:
    """x rounded once, with a straight-through gradient, and where it overflowed. Every step before the rounding
    itself is exact in float64."""
    size = x.detach().double().abs()
    octave = (size / (2 * torch.frexp(size).mantissa)).nan_to_num(0)  # the power of two at or below it
    spacing = octave.clamp(rule.format.smallest_normal, 2.0**1023) * 2.0**-rule.format.mantissa
    steps = size / spacing
    whole = steps.round() if rule.mode == "nearest" else steps.floor()
    if uniform is not None:
        whole = whole + (uniform < steps - whole)
    result = whole * spacing
    overflow = result > rule.format.largest
    # Rounding toward zero never leaves the finite numbers.
    lost = size.isinf() if rule.mode == "toward_zero" else overflow
    result = torch.where(lost, rule.beyond, result.clamp(max=rule.format.largest))
    result = result.copysign(x.detach().double()).to(x.dtype)
    return result - (x.detach() - x).nan_to_num(0), overflow


def overflowed(count: int) -> Caution:
    return Caution(
        "overflow",
        f"{count:,} values overflowed their number format. Scale the problem down, or choose a format with more "
        "exponent bits.",
    )
