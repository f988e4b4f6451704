"""Codes that stand for a missing value, such as −200: those that the user names, and those that the data suggest."""

import contextlib
import math
from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas

from ito_noise._base.checks import Caution, InputError

_SAME = 2e-7  # A code that was stored in float32 differs from its decimal value by less than this share.
_MOST_CODES = 3  # that are looked for at each end of a column's range
_FEWEST_OTHERS = 8  # distinct values. Among fewer, as in a position of −1, 0 or 1, each lies far from the rest.
# A code lies further from all other values than this share of their range, and than so many of their usual steps.
_OF_THE_RANGE, _USUAL_STEPS = 1 / 4, 8


class Codes(NamedTuple):
    numbers: list[float]
    words: list[str]

    @classmethod
    def checked(cls, given: object) -> "Codes":
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        found = cls([], [])
        for each in list(given) if is_list else [] if given is None else [given]:  # type: ignore[call-overload]
            if isinstance(each, bool) or not isinstance(each, str | Real):
                raise InputError(f"missing must be a number, a word or a list of them, such as -200; got {given!r}.")
            if isinstance(each, str) or not math.isfinite(each):
                found.words.append(str(each).strip().lower())
            with contextlib.suppress(ValueError):
                found.numbers.append(float(str(each).replace("−", "-").replace(",", ".")))
        return found

    def without_words(self, column: pandas.Series) -> pandas.Series:
        if not self.words or column.dtype.kind in "iufMm":
            return column
        return column.mask(column.astype("str").str.lower().isin(self.words))

    def are_in(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros(len(values), bool)
        for code in self.numbers:
            found |= np.isclose(values, code, rtol=0 if code.is_integer() and abs(code) < 2**53 else _SAME, atol=0)
            with np.errstate(over="ignore"):
                found |= values == float(np.float32(code))
        return found


def _far_codes(values: np.ndarray, sign: int) -> list[float]:
    """Finds the values at one end of the range that recur, and that lie far from all others."""
    ends: list[float] = []
    rest = values
    for _ in range(_MOST_CODES):
        end = float(rest.max() if sign > 0 else rest.min())
        is_end = rest == end
        if is_end.sum() < 2 or is_end.all():
            break
        ends.append(end)
        rest = rest[~is_end]
        gap = abs(end - (rest.max() if sign > 0 else rest.min()))
        low, high = np.quantile(rest, [0.1, 0.9])  # The other end may have codes too.
        if gap > _OF_THE_RANGE * (high - low) and len(np.unique(rest)) >= _FEWEST_OTHERS:
            steps = abs(np.diff(rest))
            if gap > _USUAL_STEPS * np.median(steps[steps > 0]):
                return ends
    return []


def suspected(column: pandas.Series, may_be_zero: bool) -> list[Caution]:
    """Warns of values that look like such codes. A position that is closed is 0, however far that is from the rest."""
    values = column.to_numpy()
    codes = [code for sign in (-1, 1) for code in _far_codes(values, sign) if code or not may_be_zero]
    if not codes:
        return []
    written = [f"{code:.7g}" for code in codes]
    key = f"missing={written[0]}" if len(codes) == 1 else f"missing=[{','.join(written)}]"
    remedy = f"give {key}" + (", which also leaves out the rows where the other column is 0" if 0 in codes else "")
    text = (
        f"The column {str(column.name)[:40]!r} has {' and '.join(written)} in {np.isin(values, codes).sum():,} rows, "
        f"far outside its other values. If that stands for a missing value, the result is wrong: {remedy}."
    )
    return [Caution("record", text)]
