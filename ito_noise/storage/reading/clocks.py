"""Times as people spell them. The spelling is found on a sample, and pandas then reads all of the column by it."""

import calendar
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas

from ito_noise.storage.reading import cells, zones

_SAMPLE = 500
_LONGEST = 80  # characters of a time, with the name of its zone written out
_CLEAR_GAP = 20  # years without a date, which show where a series with years of two digits begins
_CLOCK = re.compile(r"(?<![\d])\d\d?:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?( ?(?:Z|[+-]\d\d(?::?\d\d)?)$)?")
_TIME = re.compile(
    r".{0,12}\d([-/.]) ?(\d\d?|[^\W\d]{3,9})\1 ?\d.*|.{0,30}\d:\d\d.*|\d{4}[-/ ]?[-/QMW]\d\d?|\d{8}T\d+Z?"
)
_WORDS = {
    name.lower(): code
    for code, names in (
        ("%A", calendar.day_name),
        ("%a", calendar.day_abbr),
        ("%B", calendar.month_name),
        ("%b", calendar.month_abbr),
    )
    for name in names
    if name
}
_END_OF_A_DAY = re.compile(r"(?<![\d:.])24:00")
_EPOCH = (3e8, 4.2e9)  # seconds since 1970 that are taken for a time: from 1979 to 2103
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def looks_like_a_time(cell: str) -> bool:
    if len(cell := cell.strip()) > _LONGEST or not re.search(r"\d", cell):
        return False
    words = re.findall(r"[^\W\d]{3,}", cell.lower())
    known = [word in _WORDS for word in words]
    if _TIME.fullmatch(cell):
        return not words or cell[0].isdigit() or any(known)
    return bool(words) and all(known)


def sample(column: pandas.Series) -> pandas.Series:
    """Cells from all over it, cleaned."""
    return cells.cleaned(column.iloc[np.unique(np.linspace(0, len(column) - 1, _SAMPLE).astype(int))]).dropna()


def _formats(cell: str) -> Iterator[str]:
    """Those that this cell may have, month first before day first unless it has dots."""
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", cell):
        yield "ISO8601"
    clock, (before, after) = "", (cell, "")
    if found := _CLOCK.search(cell):
        seconds, fraction, half, zone = (each or "" for each in found.groups())
        clock = ("%I:%M" if half else "%H:%M") + ":%S" * bool(seconds) + (fraction and f"{fraction[0]}%f")
        clock += (half and f"{half[:-2]}%p") + (zone and " " * zone.startswith(" ") + "%z")
        before, after = cell[: found.start()], cell[found.end() :]
    date = f"{before}\0{after}".replace("%", "%%").replace("{", "{{").replace("}", "}}")
    date = re.sub(r"[^\W\d]+", lambda word: _WORDS.get(word[0].lower(), word[0]), date)
    date = re.sub(r"\d+", lambda digits: {8: "%Y%m%d", 4: "%Y"}.get(len(digits[0]), "{}"), date)
    open_places, named, year = date.count("{}"), "%b" in date.lower(), date.find("%Y")
    if named:
        orders = ["d"] if year >= 0 else ["dy", "yd"]
    elif year >= 0:
        orders = ["md"] if year < date.find("{}") else ["dm", "md"][:: 1 if "." in date else -1]
    else:
        orders = [*["dmy", "mdy"][:: 1 if "." in date else -1], "ymd"]
    for order in orders:
        if open_places <= len(order):
            yield date.format(*(f"%{letter}" for letter in order)).replace("\0", clock)


def _parsed(column: pandas.Series, format: str, day_first: bool = False) -> pandas.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of spellings that we try on purpose
        try:
            found = pandas.to_datetime(column, format=format, dayfirst=day_first, utc=True, errors="coerce")
        except (ValueError, OverflowError, re.error):
            return pandas.Series(pandas.NaT, column.index, "datetime64[s]")
    return found.dt.tz_localize(None)


def _respelt(column: pandas.Series, times: pandas.Series, format: str) -> pandas.Series:
    """Under another order of day, month and year. It moves each day as a whole, so one cell of each is enough."""
    _, firsts, days = np.unique(times.to_numpy().astype("datetime64[D]"), return_index=True, return_inverse=True)
    return times + (_parsed(column.iloc[firsts], format) - times.iloc[firsts]).to_numpy()[days]


def _completed(column: pandas.Series, times: pandas.Series, format: str) -> pandas.Series:
    """Cells in another spelling than the rest, as where midnight has no clock, are read one by one."""
    if len(left := cells.cleaned(column[times.isna()]).dropna()):
        left = left[left.map(looks_like_a_time).astype(bool)]
        found = _parsed(left, "mixed", day_first=format.startswith("%d") or " %d" in format[:6])
        times = times.astype("datetime64[us]").fillna(found.astype("datetime64[us]"))
    return times


def _with_centuries(times: pandas.Series, column: pandas.Series) -> pandas.Series:
    """pandas puts years of two digits between 1969 and 2068. A series that crosses that bound is made whole again."""
    years = times.dt.year.ffill().bfill()
    if years.isna().all() or years.max() - years.min() < 50:
        return times
    centuries = (-years.diff().fillna(0) / 100).round().cumsum()
    counted = years + 100 * centuries
    if not (counted.is_monotonic_increasing or counted.is_monotonic_decreasing):
        seen = np.unique(years)
        gaps = np.diff(seen, append=seen[0] + 100)
        if gaps.max() < _CLEAR_GAP:
            why = (
                "has a year of two digits, among others from most of a century, so the order of the rows is ambiguous."
            )
            raise cells.AmbiguousOrder(cells.fault(column, times.notna(), f"{why} Write four, or give time=none."))
        centuries = -(years > seen[gaps.argmax()]).astype(int)
    times, centuries = times.copy(), centuries - centuries.max()
    for back in np.unique(centuries[centuries < 0]):
        times[centuries == back] = times[centuries == back] + pandas.DateOffset(years=100 * int(back))
    return times


def _of_text(column: pandas.Series, some: pandas.Series) -> list[pandas.Series]:
    if len(column) > _SAMPLE and column.iloc[:_SAMPLE].nunique(dropna=False) < _SAMPLE / 2:
        codes, distinct = pandas.factorize(column, use_na_sentinel=False)
        lines = column.index[np.unique(codes, return_index=True)[1]]
        once = pandas.Series(np.asarray(distinct, dtype=object), lines, dtype=object, name=column.name)
        return [each.iloc[codes].set_axis(column.index) for each in _of_text(once, some)]
    examples = dict.fromkeys(some.iloc[[len(some) // 2, 0, -1]])
    misses = {format: int(_parsed(some, format).isna().sum()) for cell in examples for format in _formats(cell)}
    first, *others = [format for format, count in misses.items() if count == min(misses.values())] or ["mixed"]
    others = [format for format in others if re.sub("%[my]", "%d", format) == re.sub("%[my]", "%d", first)]
    if isinstance(column.iloc[0], str) and column.iloc[0] != column.iloc[0].strip():
        column = column.str.strip()
    found = {first: (times := _parsed(column, first))}
    whole = times.notna().all()
    found |= {format: _respelt(column, times, format) if whole else _parsed(column, format) for format in others}
    fewest = min(int(each.isna().sum()) for each in found.values())
    if not re.search("%[dYy]|ISO|mixed", first):
        times = _completed(column, times, first)
        return [times - times.dt.normalize()]
    best = {format: _completed(column, each, format) for format, each in found.items() if each.isna().sum() == fewest}
    return [_with_centuries(each, column) if "%y" in format else each for format, each in best.items()]


def _with_plain_clocks(text: pandas.Series) -> tuple[pandas.Series, pandas.Series | None]:
    """Writes odd spaces, p.m. and 24:00 as pandas reads them. Also tells which cells had 24:00, if any did."""
    some = sample(text)
    if some.str.contains("[\u00a0\u202f\u2009]").any():
        text = text.str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
    if some.str.contains(r"[AaPp]\. ?[Mm]\.").any():
        text = text.str.replace(r"([AaPp])\. ?([Mm])\.", r"\1\2", regex=True)
    if not pandas.concat([some, text.iloc[: 4 * _SAMPLE].dropna()]).str.contains(_END_OF_A_DAY).any():
        return text, None
    return text.str.replace(_END_OF_A_DAY, "00:00", regex=True), text.str.contains(_END_OF_A_DAY, na=False)


def _of_numbers(column: pandas.Series) -> pandas.Series:
    """As dates, where they are written like 20210104, or count seconds or parts of them since 1970."""
    low, high = column.min(), column.max()
    if not 1e5 < low <= high < 2**63:
        return column
    digits = len(str(int(low)))
    if (
        digits in _COMPACT
        and 1.8 < low / 10 ** (digits - 1) <= high / 10 ** (digits - 1) < 2.2
        and not (column % 1).any()
    ):
        codes, distinct = pandas.factorize(column)
        text = pandas.Series(distinct.astype("int64").astype(str))
        if (
            _parsed(text[:_SAMPLE], _COMPACT[digits]).notna().all()
            and (found := _parsed(text, _COMPACT[digits])).notna().all()
        ):
            return found.iloc[codes].set_axis(column.index).mask(codes < 0)
    for power, unit in enumerate(("s", "ms", "us", "ns")):
        if _EPOCH[0] < low / 1000**power and high / 1000**power < _EPOCH[1]:
            return pandas.to_datetime(column, unit=unit)
    return column


def is_written_as_times(column: pandas.Series) -> bool:
    """Whether most of it is, as text or by its type."""
    if cells.is_typed(column):
        return column.dtype.kind in "Mm"
    some = sample(column).astype("str")[:: _SAMPLE // 25 if len(column) > _SAMPLE else 1]
    return 2 * sum(looks_like_a_time(cell) and not cells.is_number(cell) for cell in some) > len(some)


def readings(column: pandas.Series, decimal: str | None) -> list[pandas.Series]:
    """Under each spelling that fits: as dates, as durations or times of day, or as numbers. A cell that is no time
    is missing. There is an error if it is neither times nor numbers."""
    if column.dtype.kind in "Mm":
        return [column.dt.tz_convert(None) if getattr(column.dtype, "tz", None) else column]
    if is_written_as_times(column):
        is_text = pandas.api.types.infer_dtype(column) == "string"
        text = column if is_text else column.astype("str").mask(column.isna())
        text, ends_a_day = _with_plain_clocks(text)
        local, names = zones.split(text, sample(text))
        found = _of_text(local, sample(local))
        if ends_a_day is not None:
            found = [each.mask(ends_a_day, each + pandas.Timedelta(days=1)) for each in found]
        return found if names is None else [zones.in_utc(each, names, column) for each in found]
    first, *others = cells.readings(cells.cleaned(column), decimal).values()
    return [_of_numbers(each) for each in (first, *(x for x in others if not x.equals(first)))]
