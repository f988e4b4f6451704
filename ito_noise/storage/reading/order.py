"""Puts the rows in order of time: by the column that was named, or by one that the data confirm.

In its true order w is a path, and the sum of its squared steps is far smaller than in any other. That cannot tell
forwards from backwards, so rows are only turned round by a column that is certainly their time.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas

from ito_noise._base.checks import Caution, InputError
from ito_noise.storage.reading import cells, clocks, zones
from ito_noise.storage.reading.layout import plain

_SURELY = re.compile(r"(t|ts|dt|time|zeit|(time|date)[ _]?stamp|date|date[ _]?time)( ?[(\[].*|_[mun]?s(ec)?)?")
_PERHAPS = re.compile(r"date|time|stamp|epoch|unix|datum|zeit|(^|[ _])(t|ts|dt|at|day|tag|sec|secs|seconds|ms)($|[ _])")
_OF_SOMETHING_ELSE = re.compile(r"expir|matur|due|deliver|birth|until|left|remain|valid|(^|[ _])(exp|to)($|[ _])")
_FAR_SMALLER = 0.5  # a shuffle makes the sum about n / 3 times as large
_MOSTLY = 0.75  # of the steps in time go one way; in a shuffle half do
_ONE_STRAY = 25  # mean squared steps: a gain from sorting that chance does not give
_PRESENT = 0.9  # of the rows have a time, if the column is to sort them
_SWAPPED = "is ambiguous, as when day and month could be swapped. Write dates like 2024-01-31, or give time=none."
_DAY = np.timedelta64(24, "h")


class Order(NamedTuple):
    rows: np.ndarray | slice
    times: pandas.Index | None  # in that order
    notes: list[str]
    cautions: Sequence[Caution] = ()


@dataclass
class _Time:
    """One reading of a column, or of several together."""

    name: str
    values: pandas.Series
    written: bool  # as dates or clocks, and not as mere numbers
    w: np.ndarray
    repeated_hours: int = 0  # how often its clock was found to go back at the end of daylight saving

    def __post_init__(self) -> None:
        self.shown = self.values  # as they were written
        if self.values.dtype.kind == "m" and (self.values.max() - self.values.min() < _DAY):
            self._pass_midnight()
        if self.values.dtype.kind in "Mm" and self.values.count():
            self._pass_repeated_hours()

    def _pass_repeated_hours(self) -> None:
        """A local clock counts on where it repeats an hour, unless w shows that a row has strayed there."""
        times = (self.values.ffill().bfill() if self.values.hasnans else self.values).to_numpy()
        way = 1 if times[0] <= times[-1] else -1
        counted, hours = zones.counted_on(times[::way])
        by_clock = self.w[::way][np.argsort(times[::way], kind="stable")] if hours else self.w
        if hours and _roughness(by_clock) >= _roughness(self.w) * (1 - _ONE_STRAY / len(times)):
            self.values = pandas.Series(counted[::way], self.values.index).mask(self.values.isna())
            self.repeated_hours = hours

    def _pass_midnight(self) -> None:
        """A clock that only goes one way round counts on into the next day."""
        steps = self.values.ffill().diff()
        counted = self.values + ((steps < -_DAY / 2).astype(int) - (steps > _DAY / 2)).cumsum() * _DAY
        known = counted.dropna().to_numpy()
        if any((np.diff(zones.counted_on(each)[0]) >= 0 * _DAY).all() for each in (known, known[::-1])):
            self.values = counted

    @cached_property
    def keys(self) -> np.ndarray:
        """A row without a time has that of the row before."""
        found = (self.values.ffill().bfill() if self.values.hasnans else self.values).to_numpy()
        return found.view("int64") if found.dtype.kind in "Mm" else found

    @cached_property
    def moves(self) -> tuple[int, int]:
        """How many steps go up, and how many down."""
        return int((self.keys[1:] > self.keys[:-1]).sum()), int((self.keys[1:] < self.keys[:-1]).sum())

    @property
    def rises(self) -> bool:
        return not self.moves[1]

    @property
    def falls(self) -> bool:
        return self.moves[1] > _MOSTLY * sum(self.moves)

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def foreign(self) -> bool:
        return bool(_OF_SOMETHING_ELSE.search(plain(self.name)))

    @property
    def certain(self) -> bool:
        """That it is the time of the readings, if it runs one way."""
        name = plain(self.name)
        return not self.foreign and bool(
            self.written or _SURELY.fullmatch(name) or (self.dated and _PERHAPS.search(name))
        )

    @property
    def unevenness(self) -> float:
        return float(abs(steps := np.diff(self.keys)).max() / (abs(steps).mean() or 1))

    def sorting(self, w: np.ndarray) -> np.ndarray:
        """Rows of one time stay as they stand, or turn with a file that is newest first, unless w says otherwise."""
        standing = np.argsort(self.keys, kind="stable")
        if self.moves[1] <= self.moves[0] and sum(self.moves) == len(w) - 1:
            return standing
        turned = len(w) - 1 - np.argsort(self.keys[::-1], kind="stable")
        usual, other = (turned, standing) if self.moves[1] > self.moves[0] else (standing, turned)
        return other if _roughness(w[other]) < _roughness(w[usual]) * (1 - _ONE_STRAY / len(w)) else usual


def _roughness(w: np.ndarray) -> float:
    return float((steps := np.diff(w)) @ steps)


def _one_way(w: np.ndarray) -> bool:
    return bool(abs(w[-1] - w[0]) > _MOSTLY * abs(np.diff(w)).sum())


def _remarks(keys: np.ndarray) -> Iterator[str]:
    steps = np.diff(keys)
    if repeated := int((steps == 0).sum()):
        yield f"Repeated times: {repeated:,}. Those rows were all kept, in their order."
    if len(moving := steps[steps > 0]) and (
        gaps := int((steps > 10 * np.median(moving[:: 1 + len(moving) // 10**5])).sum())
    ):
        yield f"Gaps in time of over ten usual steps: {gaps:,}. Each counts as one step."


def _mixed_hours(times: np.ndarray, were_sorted: bool) -> list[Caution]:
    """Warns if the two passes of a repeated hour lie mixed. One time that stands twice in a row is in its order."""
    if (first := zones.repeated_hour(times)) is None:
        return []
    twice = np.unique(times[1:][times[1:] == times[:-1]])
    if not were_sorted and len(twice) == len(np.unique(twice.astype("datetime64[h]"))):
        return []
    text = (
        f"The order of the rows is ambiguous around {np.datetime_as_string(first, 'm')}: times occur twice in the hour "
        "that a clock repeats when daylight saving ends. Save them with their offsets, or in UTC."
    )
    return [Caution("record", text)]


def _wrapped(time: _Time, w: np.ndarray) -> Order | None:
    """Keeps the rows together if the column starts again once, as 235959 does, and w is rougher when sorted by it."""
    way, keys = (1 if time.moves[0] > time.moves[1] else -1), time.keys
    starts_again = min(time.moves) == 1 < max(time.moves) and keys[::way][-1] < keys[::way][0]
    if not starts_again or _roughness(w[time.sorting(w)]) <= _roughness(w):
        return None
    how = "as the rows stand" if way > 0 else "turned round"
    text = (
        f"The order of the rows is ambiguous: {time.name[:40]!r} starts again once, as a clock does at midnight. It "
        "was taken to count on, since w is smoother so. To be sure, write the times like 2024-01-31 14:30."
    )
    return Order(slice(None, None, way), None, [f"Order: {how}, by {time.name[:40]!r}."], [Caution("record", text)])


def _by(time: _Time, w: np.ndarray, why: str) -> Order:
    if wrapped := _wrapped(time, w):
        return wrapped
    rows = slice(None) if time.rises else time.sorting(w)
    how = "as the rows stand" if time.rises else "turned round" if not time.moves[0] else "sorted"
    times = pandas.Index(time.values.ffill().bfill().to_numpy()[rows], name=time.name)
    notes = [f"Order: {how}, by {time.name[:40]!r}, {why}.", *_remarks(time.keys[rows])]
    if time.repeated_hours:
        notes.append("The clock goes back an hour where daylight saving ends. The times after that are counted on.")
    return Order(rows, times, notes, _mixed_hours(times.to_numpy(), how == "sorted") if time.dated else [])


def as_they_stand(why: str) -> Order:
    return Order(slice(None), None, [f"Order: as the rows stand, {why}."])


def _likeliest(times: Sequence[_Time], column: pandas.Series) -> list[_Time]:
    """Of the readings of one column: one that runs one way, if there is any."""
    steady = [each for each in times if not all(each.moves)]
    if len({each.rises for each in steady}) > 1:
        raise cells.AmbiguousOrder(cells.fault(column, column.notna(), _SWAPPED))
    return [min(steady, key=lambda each: each.unevenness)] if len(steady) > 1 else steady or list(times)


def named(column: pandas.Series, w: np.ndarray, decimal: str | None) -> Order:
    times = [_Time(str(column.name), each, True, w) for each in clocks.readings(column, decimal)]
    if (wrong := times[0].values.isna()).any():
        raise cells.fault(column, wrong, "is not a time. Write it as a number, or like 2024-01-31 14:30.")
    best, *others = times = _likeliest(times, column)
    if others:
        sums = [_roughness(w[each.sorting(w)]) for each in times]
        best = times[int(np.argmin(sums))]
        for each, rough in zip(times, sums, strict=True):
            if rough * _FAR_SMALLER <= min(sums) and (differs := each.values.rank() != best.values.rank()).any():
                raise cells.AmbiguousOrder(cells.fault(column, differs, _SWAPPED))
    order = _by(best, w, "as time= says")
    if not best.rises and _roughness(w) < _FAR_SMALLER * _roughness(w[order.rows]):
        order.notes.append("w is far smoother as the rows stand. If that column is not their time, give time=none.")
    return order


def _as_times(column: pandas.Series, w: np.ndarray, decimal: str | None) -> list[_Time]:
    """Gives the readings of a column that nobody has named. Only an ambiguous order can make it stop the reading."""
    name, written = str(column.name), clocks.is_written_as_times(column)
    perhaps = _PERHAPS.search(plain(name))
    if not (written or perhaps or (column.dtype.kind in "iuf" and column.min() > 1e5)):
        return []
    try:
        times = [_Time(name, each, written, w) for each in clocks.readings(column, decimal) if each.count() > 1]
        return _likeliest([each for each in times if any(each.moves) and (written or perhaps or each.dated)], column)
    except cells.AmbiguousOrder:
        if _OF_SOMETHING_ELSE.search(plain(name)):
            return []
        raise
    except (ValueError, TypeError, OverflowError):
        return []


def _candidates(columns: Sequence[pandas.Series], w: np.ndarray, decimal: str | None) -> list[_Time]:
    found = [time for column in columns for time in _as_times(column, w, decimal)]
    parts = {plain(str(each.name)): each for each in columns if each.dtype.kind in "iuf"}
    if {"year", "month"} <= parts.keys():
        given = {unit: parts[unit] for unit in ("year", "month", "day", "hour", "minute", "second") if unit in parts}
        dates = _Time(
            ", ".join(given), pandas.to_datetime(pandas.DataFrame({"day": 1, **given}), errors="coerce"), True, w
        )
        found = [dates] * bool(dates.values.count() > 1 and any(dates.moves)) + found
    clock = next((each for each in found if each.written and each.values.dtype.kind == "m"), None)
    days = [
        each for each in found if clock and each.dated and not each.foreign and sum(each.moves) < len(each.keys) - 1
    ]
    if clock and days:  # together they are the time, and neither is by itself
        both = [
            _Time(
                f"{each.name} and {clock.name}",
                each.values + clock.shown.where(clock.shown == _DAY, clock.shown % _DAY),
                True,
                w,
            )
            for each in days
            if each.name == days[0].name
        ]
        found = both + [each for each in found if each is not clock and each.name != days[0].name]
    elif clock and any(each.dated and each.certain for each in found):
        found = [each for each in found if each is not clock]
    return sorted(found, key=lambda each: (not each.certain, not each.dated))


def _unsure(time: _Time, what: str) -> InputError:
    name = time.name[:40]
    key = f"time={name}" if re.fullmatch(r"[A-Za-z0-9_]+", name) else f'"time={name!r}"'
    return InputError(
        f"The column {name!r} {what}, and it is not certain that it is the time of the readings. If it is, give "
        f"{key}; to keep the rows as they stand, give time=none."
    )


def guessed(columns: Sequence[pandas.Series], w: np.ndarray, decimal: str | None) -> Order:
    """columns are those beside x and w."""
    times, standing = _candidates(columns, w, decimal), _roughness(w)
    mixed = [each for each in times if all(each.moves) and each.values.count() >= _PRESENT * len(w)]
    sums = [(_roughness(path := w[each.sorting(w)]), each, _one_way(path)) for each in mixed]
    # A column that merely grows with w, such as its value in money, would make it smooth too.
    sums = [each for each in sums if each[1].written or not each[2]]
    least, best, _ = min(sums, key=lambda each: each[0], default=(standing, None, False))
    if best:
        nearly = best.certain and max(best.moves) > _MOSTLY * sum(best.moves)
        gain = (standing - least) * len(w) / (standing or 1)
        if least < _FAR_SMALLER * standing or (nearly and (gain > _ONE_STRAY or (best.falls and gain > -_ONE_STRAY))):
            if not nearly and len(np.unique(best.keys)) < len(w) / 2:
                raise _unsure(best, "is out of order, but many rows share a time")
            return _by(
                best, w, f"since that makes the squared steps of w {standing / (least or standing):.3g} times smaller"
            )
        if best.certain and best.dated and gain > _ONE_STRAY:
            raise _unsure(best, "is out of order")
    rising, falling = [each for each in times if each.rises], [each for each in times if each.falls]
    strongest = [each for each in times if each.certain and each.dated and (each.rises or each.falls)]
    strongest = strongest or [each for each in rising + falling if each.certain]
    if strongest and all(each.rises for each in strongest):
        rivals = [each for each in falling if each.dated and not each.foreign and not strongest[0].dated]
        if not rivals:
            return _by(strongest[0], w, "which rises from row to row")
    if strongest and not any(each.moves[0] for each in strongest):
        return _by(strongest[0], w, "which was newest first")
    if falling:
        raise _unsure(next((each for each in falling if each.certain), falling[0]), "runs backwards")
    if rising and not rising[0].foreign:
        return _by(rising[0], w, "which rises from row to row")
    if mixed:
        return as_they_stand(
            f"since the steps of w do not confirm {mixed[0].name[:40]!r} as the time. time= would sort by it"
        )
    return as_they_stand("since no column is known to be the time. time= would name one")
