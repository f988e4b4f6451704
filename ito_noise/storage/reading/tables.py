"""Reads x and w from a file, in order of time. docs/data.md says what is read, and how."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from ito_noise._base.checks import InputError, one_of
from ito_noise.storage.reading import cells, containers, layout, order
from ito_noise.storage.reading.layout import Column, Layout

_SAMPLE = 200  # lines from all over the table, on which the decimal mark is found
_NO_MARK = "\x01"  # as the decimal mark it leaves all but whole numbers as text


class Record(NamedTuple):
    x: pandas.Series
    w: pandas.Series
    notes: list[str]


class _Table(NamedTuple):
    frame: pandas.DataFrame  # its columns count from 0, and its rows are the lines of the file
    names: list[str]
    a_row: Sequence[str]
    usual_mark: str | None
    notes: list[str]


def _sample(found: Layout) -> list[list[str]]:
    body = found.body
    starts = {body.rfind(b"\n", 0, len(body) * i // _SAMPLE) + 1 for i in range(_SAMPLE)}
    return [layout.split(body[i : body.find(b"\n", i) % (len(body) + 1)], found.separator) for i in sorted(starts)]


def _marks(rows: Sequence[Sequence[str]], places: Sequence[int]) -> set[str]:
    """The decimal marks that fit all numbers in those columns."""
    found = (cells.marks_of(row[k]) for row in rows for k in places if k < len(row))
    return {".", ","}.intersection(*filter(None, found))


def _frame(found: Layout, mark: str | None, texts: Sequence[int], path: Path) -> pandas.DataFrame:
    """A row with too many fields is an error, since its values have slipped. A column that has anything but numbers
    with that mark comes as text."""
    width, slipped = len(found.names), None
    if not found.body or found.body.isspace():
        return pandas.DataFrame(columns=range(width))
    try:
        with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
            frame = pandas.read_csv(
                io.BytesIO(found.body), sep=found.separator, header=None, names=range(width + 1),
                skip_blank_lines=False, skipinitialspace=True, decimal=mark or _NO_MARK,
                dtype=dict.fromkeys(texts, object),
            )  # fmt: skip
    except pandas.errors.ParserError as error:
        if not (line := re.search(r"fields in line (\d+)", str(error))):
            raise InputError(
                f"{path} cannot be split into rows ({str(error).strip()[:100]}). Look for a lone quote."
            ) from None
        slipped = int(line[1]) - 1
    else:
        if not isinstance(frame.index, pandas.RangeIndex):
            slipped = 0
        elif (extra := cells.cleaned(frame[width]).notna()).any():
            slipped = int(extra.idxmax())
    if slipped is not None:
        raise InputError(
            f"Line {found.line + slipped} of {path} has more fields than the header. "
            "Put quotes around a number with a comma."
        )
    if mixed := [k for k in range(width) if k not in texts and frame[k].dtype == object]:  # numbers, and then text
        return _frame(found, mark, [*texts, *mixed], path)
    return frame.set_axis(pandas.RangeIndex(found.line, found.line + len(frame))).drop(columns=width)


def _of_text(data: bytes, x: Column, w: Column, decimal: str | None, path: Path) -> _Table:
    found = layout.found(data, x, w, path)
    containers.require_size(path, rows=found.body.count(b"\n"), columns=len(found.names))
    rows, every = _sample(found), range(len(found.names))
    own = _marks(rows, layout.places([x, w], found.names, path, found.a_row))
    # Where x and w do not tell, a file has points unless it is written in the way of decimal commas.
    pointed = found.separator == "," or (found.separator != ";" and b"," not in found.body)
    usual = "." if pointed else "," if _marks(rows, every) == {","} else None
    mark = decimal or (min(own) if len(own) == 1 else usual if own else None)
    texts = [
        k
        for k in every
        if any(k < len(row) and not (cells.is_missing(row[k]) or cells.is_number(row[k])) for row in rows[:20])
    ]
    return _Table(_frame(found, mark, texts, path), found.names, found.a_row, mark or usual, found.notes)


def _table(data: bytes, x: Column, w: Column, decimal: str | None, path: Path) -> _Table:
    if isinstance(opened := containers.opened(data, path), pandas.DataFrame):
        frame = opened.set_axis(range(opened.shape[1]), axis=1).set_axis(pandas.RangeIndex(1, 1 + len(opened)))
        return _Table(frame, [*map(str, opened.columns)], (), ".", [])
    errors = []
    for name, text in opened:
        try:
            table = _of_text(text, x, w, decimal, path)
        except InputError as error:
            errors.append(error)
            if "has no column" not in str(error):
                raise
        else:
            return table._replace(
                notes=[f"The sheet {name[:40]!r} was read, of {len(opened)}."] * (len(opened) > 1) + table.notes
            )
    raise errors[0]


def _whole_rows(table: _Table, columns: Sequence[pandas.Series], notes: list[str]) -> np.ndarray:
    whole = np.logical_and.reduce([column.notna() for column in columns])
    if len(gaps := table.frame[~whole].dropna(how="all").index):
        notes.append(
            f"Gaps: {len(gaps):,} of {len(gaps) + whole.sum():,} rows lack a value and were left out, "
            f"the first on line {gaps[0]}."
        )
    return whole


def read(
    path: Path, data: bytes, x: Column, w: Column, time: Column | None = None, decimal: str | None = None
) -> Record:
    decimal = None if decimal is None else one_of("decimal mark", decimal, (".", ","))
    table, standing = _table(data, x, w, decimal, path), isinstance(time, str) and time.lower() == "none"
    wanted = [x, w] if time is None or standing else [x, w, time]
    places, notes = layout.places(wanted, table.names, path, table.a_row), table.notes
    every = [table.frame[k].rename(name or str(k + 1)) for k, name in enumerate(table.names)]
    columns = [cells.cleaned(every[k]) for k in places[:2]] + [cells.without_blanks(every[k]) for k in places[2:]]
    if (whole := _whole_rows(table, columns, notes)).sum() < 2:
        raise InputError(f"{path} has fewer than two rows with a value for both {x!r} and {w!r}.")
    if not whole.all():
        columns, every = [each[whole] for each in columns], [each[whole] for each in every]
    values = cells.numbers(columns[:2], decimal, table.usual_mark)
    if not (finite := np.isfinite(values[0]) & np.isfinite(values[1])).all():
        raise InputError(f"Line {columns[0].index[~finite][0]} of {path} has an infinite value. Mend or empty it.")
    if standing:
        found = order.as_they_stand("as time=none says")
    elif time is None:
        found = order.guessed([each for k, each in enumerate(every) if k not in places], values[1], decimal)
    else:
        found = order.named(columns[2], values[1], decimal)
    first, second = (
        pandas.Series(each[found.rows], found.times, name=column.name)
        for each, column in zip(values, columns, strict=False)
    )
    return Record(first, second, notes + found.notes)
