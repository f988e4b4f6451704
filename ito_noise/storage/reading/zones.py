"""Time zones in the text of a column, and the hour that a local clock repeats when daylight saving ends."""

import functools
import re
import zoneinfo

import numpy as np
import pandas

from ito_noise.storage.reading import cells

_CLOCK = r"\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
# GMT+2 lies east of Greenwich, as JavaScript and people mean it. POSIX, which pandas follows, means the opposite.
_FROM_GMT = re.compile(r" ?\(?(?:GMT|UTC?) ?([+-])(\d\d?):?(\d\d)?\)?(?: \(.*\))?")
_NAME = re.compile(
    rf"(?P<clock>{_CLOCK})(?P<offset>Z| ?[+-]\d\d:?\d\d)? ?[\[(]?(?P<zone>[A-Z]\w+/[\w/+-]+|[A-Z]{{3,5}}\b)[\])]?"
)
# The hours east of Greenwich. IST and others that mean several zones are left out. CST is that of North America.
_HOURS = {
    "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "MSK": 3, "JST": 9, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "NZST": 12, "NZDT": 13, "AST": -4, "ADT": -3,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8,
}  # fmt: skip
HOUR = np.timedelta64(1, "h")
_MOST_CHANGES = 200  # of the clock in one file
_NIGHT = (23, 0, 1, 2, 3)  # the hours that some zone repeats


def _as_offset(found: re.Match[str]) -> str:
    return f" {found[1]}{found[2]:0>2}{found[3] or '00'}"


def split(column: pandas.Series, some: pandas.Series) -> tuple[pandas.Series, pandas.Series | None]:
    """Writes offsets from GMT as pandas reads them, and takes out the names of zones. `some` is a sample.

    The names are given back if they differ between rows and no offset stands beside them.
    """
    if some.str.contains(r"(?:GMT|UTC?) ?[+-]\d").any():
        column = column.str.replace(_FROM_GMT, _as_offset, regex=True)
        return column.str.replace(r" (?:GMT|UTC?)$", " +0000", regex=True), None
    if not any(map(_NAME.search, some)):
        return column, None
    parts = column.str.extract(_NAME)
    names = parts["zone"].where(parts["offset"].isna())
    return column.str.replace(_NAME, r"\g<clock>\g<offset>", regex=True), names if names.nunique() > 1 else None


def in_utc(times: pandas.Series, names: pandas.Series, column: pandas.Series) -> pandas.Series:
    """Converts local times, of which each has the name of its zone."""
    times = times.copy()
    for name in names.dropna().unique():
        rows = names == name
        if name in _HOURS:
            times[rows] = times[rows] - pandas.Timedelta(hours=_HOURS[name])
        elif "/" in name and name in zoneinfo.available_timezones() and times.dtype.kind == "M":
            local = times[rows].dt.tz_localize(name, ambiguous="NaT", nonexistent="NaT")
            times[rows] = local.dt.tz_convert(None)
        else:
            why = "has a zone that is not known or means several, so the order of the rows is ambiguous."
            raise cells.AmbiguousOrder(
                cells.fault(column, rows, f"{why} Write offsets like +02:00, or give time=none.")
            )
    return times


@functools.cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]


def may_repeat(time: np.datetime64 | np.timedelta64) -> bool:
    """True if the clocks of some zone showed this time twice. Of a time without a date only the hour is known."""
    if isinstance(time, np.timedelta64):
        return int(time // HOUR) % 24 in _NIGHT
    first = pandas.Timestamp(time).floor("s").to_pydatetime()
    if first.hour not in _NIGHT:
        return False
    second = first.replace(fold=1)
    return not _zones() or any(zone.utcoffset(first) > zone.utcoffset(second) for zone in _zones())  # type: ignore[operator]


def counted_on(times: np.ndarray) -> tuple[np.ndarray, int]:
    """Lets a clock that only ever goes back into a repeated hour count on. Gives the times, and how often it did."""
    steps = np.diff(times)
    back = np.flatnonzero(steps < 0 * HOUR)
    if not 0 < len(back) <= _MOST_CHANGES or (steps[back] < -HOUR).any():
        return times, 0
    hours = times.astype(f"{times.dtype.kind}8[h]")
    is_each_once = len(np.unique(hours[back])) == len(back)
    if not (is_each_once and (hours[back] == hours[back + 1]).all() and all(map(may_repeat, times[back]))):
        return times, 0
    return times + np.append(0, np.cumsum(steps < 0 * HOUR)) * HOUR, len(back)


def repeated_hour(times: np.ndarray) -> np.datetime64 | None:
    """Gives a time that these sorted ones hold twice, if they do so only in hours that a clock repeats."""
    twice = times[1:][np.diff(times) == 0 * HOUR]
    hours = np.unique(twice.astype("datetime64[h]"))
    return twice[0] if 0 < len(hours) <= _MOST_CHANGES and all(map(may_repeat, hours)) else None
