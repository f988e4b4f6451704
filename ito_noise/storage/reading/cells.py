"""Numbers and times as people spell them. Each column is a Series of text, indexed by its line in the file."""

import contextlib
import warnings

import numpy as np
import pandas
from pandas.tseries.api import guess_datetime_format

from ito_noise._base.checks import InputError

_MISSING = ("", "-", "--", ".", "?", "na", "n/a", "nan", "null", "none", "#n/a", "#na", "nat")
_SHORT_YEARS = [
    f"{a}{mark}{b}{mark}%y{clock}"
    for a, b in (("%d", "%m"), ("%m", "%d"), ("%d", "%b"))
    for mark in "/.-"
    for clock in ("", " %H:%M", " %H:%M:%S")
]


def cleaned(column: pandas.Series) -> pandas.Series:
    if pandas.api.types.is_float_dtype(column) or pandas.api.types.is_integer_dtype(column):
        return column
    text = column.astype("str").str.strip()
    return text.mask(column.isna() | text.str.lower().isin(_MISSING))


def _fault(column: pandas.Series, wrong: pandas.Series, what: str) -> InputError:
    line = wrong.idxmax()
    return InputError(f"Line {line} has {column[line]!r} in the column {column.name!r}, which {what}")


def _readings(column: pandas.Series) -> dict[str, pandas.Series]:
    """The column under each decimal mark that fits all of it."""
    if pandas.api.types.is_numeric_dtype(column):
        return dict.fromkeys(".,", column.astype(float))
    text = column.str.replace("[\\s\u00a0\u202f'’$€£¥]", "", regex=True).str.replace("[−–]", "-", regex=True)
    text = text.str.replace(r"^\((.*)\)$|^(.*)-$", r"-\1\2", regex=True)
    found, misfits = {}, []
    for mark, other in (".,", ",."):
        groups = rf"[1-9]\d{{0,2}}(?:\{other}\d{{2,3}})*\{other}\d{{3}}"
        wrong = text.notna() & ~text.str.fullmatch(
            rf"[+-]?(?=\{mark}?\d)(?:{groups}|\d*)(?:\{mark}\d*)?(?:[eE][+-]?\d+)?", na=False
        )
        misfits.append(wrong)
        if not wrong.any():
            found[mark] = text.str.replace(other, "").str.replace(mark, ".").astype(float)
    if not found:
        raise _fault(
            column,
            min(misfits, key=lambda wrong: wrong.sum()),
            "is not a number in the way of the others. Mend or empty it.",
        )
    return found


def numbers(columns: list[pandas.Series], separator: str) -> list[np.ndarray]:
    readings = [_readings(column) for column in columns]
    shared = [mark for mark in ".," if all(mark in each for each in readings)]
    found = []
    for column, own in zip(columns, readings, strict=True):
        first, *others = (own[mark] for mark in shared or own)
        if others and separator != "," and (differs := first.notna() & (first != others[0])).any():
            raise _fault(
                column,
                differs,
                "is ambiguous: its mark may be for decimals or for thousands. "
                "Save the numbers without a thousands mark, and with other than three decimals.",
            )
        found.append(first.to_numpy())
    return found


def _dates(column: pandas.Series) -> list[pandas.Series]:
    """Under each spelling that fits all of them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of guesses that we try on purpose
        guesses = [guess_datetime_format(column.iloc[0], dayfirst=first) for first in (False, True)]
        year_first = column.iloc[0][:4].isdigit()
        strict = [{"format": each} for each in dict.fromkeys([*guesses[: 2 - year_first], *_SHORT_YEARS]) if each]
        loose = [{"format": "mixed", "dayfirst": first} for first in (False, True)[: 2 - year_first]]
        for ways in ([{"format": "ISO8601"}], strict, loose):
            found = []
            for way in ways:
                with contextlib.suppress(ValueError, OverflowError):
                    found.append(pandas.to_datetime(column, utc=True, **way))
            if found:
                return [(each - each.min()).dt.total_seconds() for each in found]
        wrong = pandas.to_datetime(column, utc=True, format="mixed", errors="coerce").isna()
    raise _fault(column, wrong, "is not a time. Write it as a number, or like 2024-01-31 14:30.")


def times(column: pandas.Series) -> np.ndarray:
    """As numbers. Only their order matters, so a spelling may stay ambiguous as long as that does not."""
    try:
        readings = list(_readings(column).values())
    except InputError:
        readings = _dates(column)
    readings = [x for x in readings if x.is_monotonic_increasing or x.is_monotonic_decreasing] or readings
    if (differs := readings[0].rank() != readings[-1].rank()).any():
        raise _fault(
            column, differs, "is ambiguous, as when day and month could be swapped. Write dates like 2024-01-31."
        )
    return readings[0].to_numpy()
