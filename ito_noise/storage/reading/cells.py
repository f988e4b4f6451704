"""Numbers as people spell them. A column is a Series, indexed by its line in the file."""

import re

import numpy as np
import pandas

from ito_noise._base.checks import InputError

MISSING: tuple[str, ...] = (
    "",
    "-",
    "--",
    ".",
    "?",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "#n/a",
    "#na",
    "nat",
    "undefined",
)
MISSING += (
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
    "#name?",
    "#null!",
    "#nv",
    "#wert!",
)  # a spreadsheet's formulas that failed
_DECORATION = "[ \t\u00a0\u202f\u2009'’$€£¥]"
_MINUS = r"^\((.*)\)$|^(.*)-$"  # as accountants write it
_OTHER = {".": ",", ",": "."}
_GROUPS = r"[1-9]\d{0,2}(?:_\d{2,3})*_\d{3}"  # of thousands, or of lakhs
_NUMBER = {
    mark: rf"[+-]?(?:(?:{_GROUPS}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?".replace("_", f"[{other}]")
    for mark, other in _OTHER.items()
}


class AmbiguousOrder(InputError):
    """The times can be read in ways that put the rows in different orders."""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def marks_of(cell: str) -> set[str]:
    """The decimal marks under which it is a number."""
    text = re.sub(_MINUS, r"-\1\2", re.sub("[−–]", "-", re.sub(_DECORATION, "", cell)))
    return {mark for mark, pattern in _NUMBER.items() if re.fullmatch(pattern, text)}


def is_number(cell: str) -> bool:
    return bool(marks_of(cell))


def is_typed(column: pandas.Series) -> bool:
    return column.dtype.kind in "iufMm"


def _typed_numbers(column: pandas.Series) -> pandas.Series | None:
    """Tells which cells are numbers, if a sheet has some among its text."""
    if column.dtype != object or pandas.api.types.infer_dtype(column) in ("string", "empty"):
        return None
    found = column.map(lambda cell: isinstance(cell, int | float)).astype(bool) & column.notna()
    return found if found.any() else None


def cleaned(column: pandas.Series) -> pandas.Series:
    if is_typed(column):
        return column
    text = column.astype("str").str.strip()
    text = text.mask(column.isna() | text.str.lower().isin(MISSING))
    is_number = _typed_numbers(column)
    return text if is_number is None else column.where(is_number, text.astype(object))


def without_blanks(column: pandas.Series) -> pandas.Series:
    """As `cleaned` marks what is missing, in the usual spellings alone, which is far quicker."""
    spellings = {form(each) for each in MISSING for form in (str, str.upper, str.title)}
    return column if is_typed(column) else column.mask(column.isin(spellings))


def fault(column: pandas.Series, wrong: pandas.Series, what: str) -> InputError:
    line = wrong.idxmax()
    cell = str(column[line]).partition("\n")[0][:40]
    return InputError(f"Line {line} has {cell!r} in the column {str(column.name)[:40]!r}, which {what}")


def readings(column: pandas.Series, decimal: str | None = None) -> dict[str, pandas.Series]:
    """A cleaned column under each decimal mark that fits all of it."""
    if column.dtype.kind in "iuf":
        return dict.fromkeys(decimal or ".,", column)
    if (is_number := _typed_numbers(column)) is not None:  # Those have no decimal mark.
        typed = column.where(is_number).astype(float)
        return {mark: typed.fillna(text) for mark, text in readings(column.mask(is_number), decimal).items()}
    text = column.astype("str").str.replace(_DECORATION, "", regex=True).str.replace("[−–]", "-", regex=True)
    if (text.str.startswith("(") | text.str.endswith("-")).any():
        text = text.str.replace(_MINUS, r"-\1\2", regex=True)
    text = text.mask(column.isna())
    misfits = {mark: text.notna() & ~text.str.fullmatch(_NUMBER[mark], na=False) for mark in decimal or ".,"}
    if all(wrong.any() for wrong in misfits.values()):
        way = f"with decimal={decimal!r}" if decimal else "in the way of the others"
        raise fault(
            column,
            min(misfits.values(), key=lambda wrong: wrong.sum()),
            f"is not a number {way}. Mend it, or name it in missing=.",
        )
    return {
        mark: text.str.replace(_OTHER[mark], "").str.replace(mark, ".").astype(float)
        for mark, wrong in misfits.items()
        if not wrong.any()
    }


def numbers(columns: list[pandas.Series], decimal: str | None, usual: str | None) -> list[np.ndarray]:
    """`usual` is the mark that the rest of the file suggests, if it does."""
    every = [readings(column, decimal) for column in columns]
    shared = [mark for mark in ".," if all(mark in each for each in every)]
    found = []
    for column, own in zip(columns, every, strict=True):
        first, *others = (own[mark] for mark in ([usual] if usual in shared else shared or own))
        if others and (differs := first.notna() & (first != others[0])).any():
            raise fault(
                column,
                differs,
                "is ambiguous: its mark may be for decimals or for thousands. "
                "Say which is the decimal mark, with decimal=. or \"decimal=','\"",
            )
        found.append(first.to_numpy(dtype=float))
    return found
