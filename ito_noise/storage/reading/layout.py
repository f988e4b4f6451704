"""Finds the table in a text: its separator, its header, and the lines on which its numbers begin and end."""

import csv
import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ito_noise._base.checks import InputError
from ito_noise.storage.reading.cells import is_missing, is_number
from ito_noise.storage.reading.clocks import looks_like_a_time

Column = str | int  # a name, or a position from 1
HEAD = 200  # lines in which the header is looked for, and the numbers after a break
_MOST_SUMMARIES = 4  # rows of sums or means at the end of a short table
_SEPARATORS = "\t;|, "
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?")


class NoSuchColumn(InputError):
    pass


def plain(name: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", name).strip(" \"'#\u200b").casefold().split())
    return text[1:-1].strip() if text[:1] + text[-1:] in ("<>", "[]", "()", "{}") else text


def _without_unit(name: str) -> str:
    return re.sub(r" ?(\(.*\)|\[.*\])$", "", plain(name))


def places_of(name: str, names: Sequence[str]) -> list[int]:
    """Of the names that match it best."""
    for form, wanted in ((str, name), (plain, plain(name)), (_without_unit, plain(name))):
        if found := [i for i, each in enumerate(names) if form(each) == wanted]:
            return found
    return []


def _position(column: Column) -> int | None:
    return int(column) if re.fullmatch("[0-9]{1,9}", str(column)) else None


def places(columns: Sequence[Column], names: Sequence[str], path: Path, a_row: Sequence[str]) -> list[int]:
    """From 0. Digits are names only if all of them are. Of equal names, the one counts that has a number in the row."""
    digits = {each: found for each in columns if (found := _position(each)) and found <= len(names)}
    as_names = all(each in names for each in digits)
    return [_place(each if as_names else digits.get(each, each), names, path, a_row) for each in columns]


def _place(column: Column, names: Sequence[str], path: Path, numbers: Sequence[str]) -> int:
    found = places_of(column, names) if isinstance(column, str) else []
    if len(found) > 1:
        found = [i for i in found if i < len(numbers) and is_number(numbers[i])] or found
    if len(found) > 1:
        raise InputError(f"{path} has {len(found)} columns named {column!r}. Give the position of one, from 1.")
    if found or 1 <= (position := _position(column) or 0) <= len(names):
        return found[0] if found else position - 1
    near = difflib.get_close_matches(str(column), names, n=1)
    guess = f" Did you mean {near[0][:40]!r}?" if near else ""
    listed = ", ".join(repr(each[:30]) for each in names[:60] if each)[:120] or "without names"
    hint = " A position, from 1, will do for a name." * bool(names)
    raise NoSuchColumn(f"{path} has no column {column!r}.{guess} Its columns are: {listed}.{hint}")


def split(line: bytes, separator: str) -> list[str]:
    text = line[:100_000].decode(errors="replace").replace("\0", "")
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or looks_like_a_time(cell))


def _lines(data: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """Each with the place where it begins."""
    while start < len(data):
        stop = data.find(b"\n", start) + 1 or len(data)
        yield start, data[start:stop].rstrip(b"\n")
        start = stop


class _Header(NamedTuple):
    line: int  # from 0: the first below it
    separator: str
    names: list[str]


def _by_names(head: Sequence[bytes], wanted: Sequence[str]) -> _Header:
    rows = [_Header(i + 1, mark, split(line, mark)) for i, line in enumerate(head) for mark in _SEPARATORS]

    def score(row: _Header) -> tuple[int, ...]:
        found = sum(bool(places_of(name, row.names)) for name in wanted)
        return found, row.separator != " ", min(len(row.names), 2), -row.line, len(row.names)

    return max(rows, key=score, default=_Header(0, ",", []))


def _by_positions(head: Sequence[bytes], wanted: Sequence[Column]) -> _Header | None:
    """The separator is the one under which most lines have the same width, and numbers in those places."""
    own = [(_position(each) or 0) - 1 for each in wanted]

    def widths(mark: str) -> dict[int, int]:
        rows = enumerate(split(line, mark) for line in head)
        return {i: len(row) for i, row in rows if all(0 <= k < len(row) and is_number(row[k]) for k in own)}

    mark, found = max(((mark, widths(mark)) for mark in _SEPARATORS), key=lambda each: len(each[1]))
    if not found:
        return None
    width = Counter(found.values()).most_common(1)[0][0]
    first, *others = (i for i, each in found.items() if each == width)
    row, below = (split(head[i], mark) for i in (first, (others or [first])[0]))
    counts = [cell for cell in row if cell] == [str(k) for k in range(sum(map(bool, row)))]  # as pandas names columns
    named = all(isinstance(each, str) and each in row for each in wanted)
    if (counts and (named or not all(re.fullmatch(r"-?\d*", cell) for cell in below))) or (
        named and any(_is_word(a) > _is_word(b) for a, b in zip(row, below, strict=True))
    ):
        return _Header(first + 1, mark, row)
    for i, line in enumerate(head[:first]):
        if len(names := split(line, mark)) == width and all(_is_word(names[k]) for k in own):
            return _Header(i + 1, mark, names)
    gaps = [i for i in range(first) if len(split(head[i], mark)) == width]
    return _Header(min(gaps, default=first), mark, [""] * width)


def _unbroken(data: bytes, start: int, separator: str) -> bool:
    """Whether no line from there on is blank or lacks a separator. It is far quicker to see than where one is."""
    text = np.frombuffer(data, np.uint8)[start:]
    starts = np.flatnonzero(text[:-1] == ord("\n")) + 1
    each = data.count(separator.encode(), start, start + starts[0]) if len(starts) else 0
    even = np.count_nonzero(text == ord(separator)) == each * (len(starts) + 1) > 0
    return bool(even) and not np.isin(text[starts], list(f'\n "{separator}'.encode())).any()


@dataclass(frozen=True)
class _Rows:
    """Tells the rows of the table from what stands around it."""

    separator: str
    places: Sequence[int]  # of x and w
    labelled: bool  # the first column has numbers or times, so that a word there is a label
    timed: bool  # the first column has a time in every row, so that a last row without one is a summary

    def _own(self, row: Sequence[str]) -> list[str]:
        return [row[k] if k < len(row) else "" for k in self.places]

    def is_text(self, row: Sequence[str]) -> bool:
        if self.labelled and row and _is_word(row[0]) and 0 not in self.places:
            return True
        return not any(map(is_number, own := self._own(row))) and not all(map(is_missing, own))

    def second_table(self, data: bytes, start: int) -> int | None:
        """Where the first of several tables ends: at a blank line or a title, with a header before further numbers."""
        if _unbroken(data, start, self.separator):
            return None
        mark, seen = re.escape(self.separator.encode()), start
        for gap in re.compile(rb"\n(?:[^%b\n]*+|[%b \"]*+)\n" % (mark, mark)).finditer(data, start):
            if gap.start() < seen:
                continue
            between: dict[int, list[str]] = {}
            goes_on = False
            for seen, line in islice(_lines(data, gap.start() + 1), HEAD):
                if not line.strip(self.separator.encode()):  # A stray cell may lie below a million blank rows.
                    continue
                if goes_on := self._has_number(row := split(line, self.separator)):
                    break
                if self.is_text(row) and not row[0].startswith("#"):
                    between[seen] = row
            if between and (not goes_on or any(sum(map(_is_word, row)) > 1 for row in between.values())):
                return gap.start() + 1
            for place, row in between.items():
                number = data.count(b"\n", 0, place) + 1
                raise InputError(f"Line {number} has {' '.join(row)[:40]!r} in the middle of the numbers. Remove it.")
        return None

    def _has_number(self, row: Sequence[str]) -> bool:
        return any(map(is_number, self._own(row))) and not self.is_text(row)

    def end(self, data: bytes, start: int, stop: int) -> int:
        """Without the text and the totals at the end."""
        while stop > start:
            begins = max(data.rfind(b"\n", start, stop - 1) + 1, start)
            row = split(data[begins:stop].rstrip(b"\n"), self.separator)
            is_summary = any(_TOTAL.fullmatch(plain(x)) for x in row) or (self.timed and row and not row[0].strip())
            if not (self.is_text(row) or all(map(is_missing, row)) or is_summary):
                break
            stop = begins
        return stop


class Layout(NamedTuple):
    separator: str
    names: list[str]
    body: bytes
    line: int  # of its first row, from 1
    a_row: list[str]
    notes: list[str]


def _count(data: bytes, separator: str) -> int:
    """Of the lines that have something on them."""
    return sum(bool(line.strip(separator.encode() + b' "')) for line in data.split(b"\n"))


def _skipped(count: int, where: str) -> list[str]:
    return [f"Left out: {count:,} line{'s' * (count > 1)} {where}."] * bool(count)


def found(data: bytes, x: Column, w: Column, path: Path) -> Layout:
    starts, head = zip(*islice(_lines(data, 0), HEAD), strict=True) if data else ((), ())
    names = [each for each in (x, w) if isinstance(each, str) and _position(each) is None]
    header = None if names else _by_positions(head, [x, w])
    line, separator, names = header or _by_names(head, names or [str(x), str(w)])
    below = [split(each, separator) for each in head[line:]]
    usual = below[len(below) * 2 // 3] if below else []
    firsts = [row[0] for row in below[len(below) // 3 :] if row and not is_missing(row[0])]
    inner = [row[0] for row in below[len(below) // 3 : -_MOST_SUMMARIES] if any(row)]
    timed = bool(inner) and all(map(looks_like_a_time, inner))
    rows = _Rows(separator, places([x, w], names, path, usual), 2 * sum(map(_is_word, firsts)) < len(firsts), timed)
    first = next((i for i, row in enumerate(below) if not (rows.is_text(row) or all(map(is_missing, row)))), 0)
    top, start = (starts[i] if i < len(starts) else len(data) for i in (line, line + first))
    stop = rows.end(data, start, rows.second_table(data, start) or len(data))
    notes = [
        *_skipped(_count(data[:top], separator) - any(names), "above the table"),
        *_skipped(_count(data[top:start], separator), "of text below the header"),
    ]
    if after := _count(data[stop:], separator):
        last = data.count(b"\n", 0, stop)
        notes += _skipped(after, f"of text, totals or other tables after line {last:,}")
    return Layout(separator, names, data[start:stop], line + first + 1, usual, notes)
