"""Finds the header, the columns and the order of a CSV or TSV file."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from ito_noise._base.checks import InputError
from ito_noise._base.text import decoded
from ito_noise.storage.reading import cells

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 2**31, 3 * 10**7, 4096
_HEAD = 200  # lines in which the header is looked for
_TIME = re.compile(r"t|(\w+[ _])?(date|time|date[ _]?time|timestamp)([ _].*)?")


class Record(NamedTuple):
    x: np.ndarray
    w: np.ndarray
    notes: list[str]


def content(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES or not path.is_file():
            raise InputError(f"{path} must be a file of at most {MAX_BYTES >> 30} GB. Use measured_integral in Python.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give file= the path of a CSV or TSV file.") from None


def _utf8(data: bytes) -> bytes:
    """Only the names can depend on a code page, and one that is misread is not found."""
    if "\ufffd" in (text := decoded(data)) and b"\0" not in data[:4]:
        text = data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a").encode()


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip(" \"'#\u200b").casefold().split())


def _header(head: Sequence[str], wanted: Sequence[str], path: Path) -> tuple[int, str, list[str]]:
    """Its line from 0, the separator, and the names."""
    rows = [
        (i, mark, next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True), []))
        for marks in ("\t;,|", " ")
        for i, line in enumerate(head)
        for mark in marks
    ]

    def score(row: tuple[int, str, list[str]]) -> tuple[int, bool, int]:
        return len({*map(_plain, wanted)} & {*map(_plain, row[2])}), row[1] != " ", min(len(row[2]), 2)

    line, mark, names = max(rows, key=lambda row: (*score(row), -row[0], len(row[2])))
    for name in wanted:
        if _plain(name) not in map(_plain, names):
            near = difflib.get_close_matches(name, names, n=1)
            listed = ", ".join(repr(each[:40]) for each in names[:60] if each) or "none"
            guess = f" Did you mean {near[0]!r}?" if near else ""
            raise InputError(f"{path} has no column {name!r}.{guess} Its columns are: {listed}.")
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{path} has more than {MAX_COLUMNS:,} columns. Keep those that you need.")
    return line, mark, names


def _place(name: str, names: list[str], path: Path) -> int:
    found = [i for i, each in enumerate(names) if each == name] or [
        i for i, each in enumerate(names) if _plain(each) == _plain(name)
    ]
    if len(found) > 1:
        raise InputError(f"{path} has {len(found)} columns named {name!r}. Rename all but one.")
    return found[0]


def _frame(data: bytes, line: int, mark: str, width: int, path: Path) -> pandas.DataFrame:
    """Indexed by the line in the file. A row with too many fields is an error, since its values have slipped."""
    if data.count(b"\n") > MAX_ROWS + _HEAD:
        raise InputError(f"{path} has more than {MAX_ROWS:,} rows. Use measured_integral in Python.")
    body = io.BytesIO(data)
    for _ in range(line + 1):
        body.readline()
    try:
        frame = pandas.read_csv(
            body, sep=mark, header=None, names=range(width + 1), skip_blank_lines=False, skipinitialspace=True,
            dtype=None if mark == "," or (b"," not in data and mark != ";") else str,
            low_memory=False,
        )  # fmt: skip
    except (pandas.errors.ParserError, pandas.errors.EmptyDataError) as error:
        raise InputError(
            f"The rows of {path} do not fit its header, counting from below it: {str(error).strip()}"
        ) from None
    slipped = not isinstance(frame.index, pandas.RangeIndex)
    frame.index = pandas.RangeIndex(line + 2, line + 2 + len(frame))
    if slipped or (extra := cells.cleaned(frame[width]).notna()).any():
        where = line + 2 if slipped else extra.idxmax()
        raise InputError(
            f"Line {where} of {path} has more fields than the header. Put quotes around a number with a comma."
        )
    return frame.dropna(how="all")


def _ordered(times: np.ndarray, notes: list[str]) -> np.ndarray:
    order, steps = np.arange(len(times)), np.diff(times)
    if (steps < 0).any():
        backwards = (steps < 0).sum() > (steps > 0).sum()
        order = order[::-1] if backwards else order
        order = order[np.argsort(times[order], kind="stable")]
        notes.append("The rows were not oldest first, and were put in order of time.")
    steps = np.diff(times[order])
    if repeated := int((steps == 0).sum()):
        notes.append(f"Repeated times: {repeated:,}. Those rows were all kept, in their order.")
    if steps.any() and (gaps := int((steps > 10 * np.median(steps[steps > 0])).sum())):
        notes.append(f"Gaps in time of over ten usual steps: {gaps:,}. Each counts as one step.")
    return order


def read(path: Path, data: bytes, x: str, w: str, time: str | None) -> Record:
    data, notes = _utf8(data), []
    head = data[: 2**22].decode(errors="replace").replace("\0", "").split("\n", _HEAD)[:_HEAD]
    line, mark, names = _header(head, [x, w, *filter(None, [time])], path)
    frame = _frame(data, line, mark, len(names), path)
    if len(frame) and any(re.fullmatch(r"(grand )?(total|sum)s?:?", _plain(str(cell))) for cell in frame.iloc[-1]):
        frame = frame.iloc[:-1]
        notes.append("The last row is a total, and was left out.")
    if time is None:  # a file may be newest first without the user having thought of it
        dated = [
            name
            for name, cell in zip(names, frame.iloc[0] if len(frame) else (), strict=False)
            if re.match(r"\d{1,4}([-/.])\d\d?\1\d", str(cell))
        ]
        if time := next(
            (name for name in names if _TIME.fullmatch(_plain(name)) and name not in (x, w)), next(iter(dated), None)
        ):
            notes.append(f"The column {time!r} was taken as the time.")
    columns = [cells.cleaned(frame[_place(name, names, path)]).rename(name) for name in (x, w, *filter(None, [time]))]
    whole = np.logical_and.reduce([column.notna() for column in columns])
    if gaps := int((~whole).sum()):
        notes.append(
            f"Gaps: {gaps:,} of {len(whole):,} rows lack a value and were left out, "
            f"the first on line {frame.index[~whole][0]}."
        )
    if whole.sum() < 2:
        raise InputError(f"{path} has fewer than two rows with a value for both {x!r} and {w!r}.")
    columns = [column[whole] for column in columns]
    values = cells.numbers(columns[:2], mark)
    if not (finite := np.isfinite(values).all(0)).all():
        raise InputError(f"Line {columns[0].index[~finite][0]} of {path} has an infinite value. Mend or empty it.")
    order = _ordered(cells.times(columns[2]), notes) if time else np.arange(len(values[0]))
    return Record(values[0][order], values[1][order], notes)
