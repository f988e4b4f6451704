"""Reads x and w from a file, in order of time. docs/data.md says what is read, and how."""

import csv
import io
import re
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from ito_noise._base.checks import Caution, InputError, one_of
from ito_noise.storage.reading import cells, codes, containers, layout, order, typed
from ito_noise.storage.reading.layout import Column, Layout

_SAMPLE = 200  # lines from all over the table, on which the decimal mark is found
_POINT_UNLESS_COMMAS = "either"
_NO_MARK = "\x01"  # as the decimal mark it leaves all but whole numbers as text


class Record(NamedTuple):
    x: pandas.Series
    w: pandas.Series
    notes: list[str]
    cautions: list[Caution]  # Their texts are among the notes.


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


def _of_columns(names: list[str], columns: Sequence[pandas.Series], first_line: int, notes: list[str]) -> _Table:
    """Makes a table of typed columns. Numbers that were saved as text have points, unless they have commas."""
    frame = pandas.DataFrame(dict(enumerate(columns)))
    frame = frame.set_axis(pandas.RangeIndex(first_line, first_line + len(frame)))
    return _Table(frame, names, (), _POINT_UNLESS_COMMAS, notes)


def _outline(rows: Sequence[typed.Row]) -> bytes:
    """Writes a sheet as text, in which the table is then found. Its values are not taken from that text."""
    widths = [len(row) for row in rows[: layout.HEAD] if row]
    width, text = statistics.mode(widths) if widths else 0, io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        words = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row]
        writer.writerow(words and words + [None] * (width - len(words)))
    return text.getvalue().encode(errors="replace")


def _of_sheet(sheet: typed.Sheet, x: Column, w: Column, decimal: str | None, path: Path) -> _Table:
    layout.found(_outline(sheet.rows(path, layout.HEAD)), x, w, path)  # Without the columns, no more of it is read.
    rows = sheet.rows(path)
    found = layout.found(_outline(rows), x, w, path)
    if found.separator != ",":  # Lines of text were pasted into the first column.
        return _of_text("\n".join(str(row[0] or "") if row else "" for row in rows).encode(), x, w, decimal, path)
    body = rows[found.line - 1 :][: found.body.count(b"\n")]
    lines = [found.line + i for i, row in enumerate(body) if row]
    columns = [
        typed.plain_column(pandas.Series([row[k] if k < len(row) else None for row in body if row], dtype=object))
        for k in range(len(found.names))
    ]
    table = _of_columns(found.names, columns, 0, found.notes)
    return table._replace(frame=table.frame.set_axis(lines), a_row=found.a_row)


def _table(data: bytes, x: Column, w: Column, decimal: str | None, sheet: str | None, path: Path) -> _Table:
    kind, data = containers.opened(data, path)
    if sheet is not None and kind in ("text", "parquet"):
        raise InputError(f"sheet= is for an Excel file, and {path} is none. Leave it out.")
    if kind == "text":
        return _of_text(data, x, w, decimal, path)
    if kind == "parquet":
        return _of_columns(*typed.parquet(data, path), 1, [])
    sheets, errors = typed.sheets(data, path, kind, sheet), []
    for each in sheets:
        try:
            table = _of_sheet(each, x, w, decimal, path)
        except layout.NoSuchColumn as error:
            errors.append(error)
            continue
        note = f"The sheet {each.name[:40]!r} was read, of {len(sheets)}. sheet= would name another."
        return table._replace(notes=[note, *table.notes]) if len(sheets) > 1 else table
    raise InputError(f"{errors[0]} A hidden sheet is read only if sheet= names it.")


def _usual_mark(table: _Table, columns: Sequence[pandas.Series]) -> str | None:
    if table.usual_mark != _POINT_UNLESS_COMMAS:
        return table.usual_mark
    texts = (cell for column in columns if not cells.is_typed(column) for cell in column if isinstance(cell, str))
    return None if any("," in cell for cell in texts) else "."


def _rows(column: pandas.Series, chosen: np.ndarray) -> pandas.Series:
    return column if chosen.all() else column[chosen]


def _gaps(table: _Table, whole: np.ndarray) -> list[str]:
    if not len(gaps := table.frame[~whole].dropna(how="all").index):
        return []
    count = len(gaps) + whole.sum()
    return [f"Gaps: {len(gaps):,} of {count:,} rows lack a value and were left out, the first on line {gaps[0]}."]


def read(
    path: Path,
    data: bytes,
    x: Column,
    w: Column,
    time: Column | None = None,
    decimal: str | None = None,
    missing: object = None,
    sheet: str | None = None,
) -> Record:
    decimal = None if decimal is None else one_of("decimal mark", decimal, (".", ","))
    given_codes, standing = codes.Codes.checked(missing), isinstance(time, str) and time.lower() == "none"
    table = _table(data, x, w, decimal, sheet, path)
    wanted = [x, w] if time is None or standing else [x, w, time]
    places, notes = layout.places(wanted, table.names, path, table.a_row), table.notes
    every = [table.frame[k].rename(name or str(k + 1)) for k, name in enumerate(table.names)]

    readings = [given_codes.without_words(cells.cleaned(every[k])) for k in places[:2]]
    clock = [cells.without_blanks(every[k]) for k in places[2:]]
    whole = np.logical_and.reduce([column.notna() for column in (*readings, *clock)])
    values = cells.numbers([_rows(each, whole) for each in readings], decimal, _usual_mark(table, readings))
    if given_codes.numbers:
        is_reading = ~(given_codes.are_in(values[0]) | given_codes.are_in(values[1]))
        whole[whole], values = is_reading, [each[is_reading] for each in values]
    notes += _gaps(table, whole)
    if whole.sum() < 2:
        raise InputError(f"{path} has fewer than two rows with a value for both {x!r} and {w!r}.")
    if not (finite := np.isfinite(values[0]) & np.isfinite(values[1])).all():
        raise InputError(
            f"Line {table.frame.index[whole][~finite][0]} of {path} has an infinite value. Mend or empty it."
        )

    if standing:
        found = order.as_they_stand("as time=none says")
    elif clock:
        found = order.named(_rows(clock[0], whole), values[1], decimal)
    else:
        others = [_rows(each, whole) for k, each in enumerate(every) if k not in places]
        found = order.guessed(others, values[1], decimal)
    first, second = (
        pandas.Series(each[found.rows], found.times, name=column.name)
        for each, column in zip(values, readings, strict=True)
    )
    cautions = [*found.cautions, *codes.suspected(first, may_be_zero=True), *codes.suspected(second, may_be_zero=False)]
    cautions = list(dict.fromkeys(cautions))
    return Record(first, second, [*(each.text for each in cautions), *notes, *found.notes], cautions)
