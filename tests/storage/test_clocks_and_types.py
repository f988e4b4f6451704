"""Records with codes for missing values, clocks that change, and cells that have types."""

import datetime
import decimal
import tracemalloc

import numpy as np
import openpyxl
import pandas
import pytest

import ito_noise as ito
from tests.storage.test_reading import DAYS, ROWS, SHUFFLE, W, X, is_the_record, saved, table, written

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")
GAPS = np.arange(ROWS) % 50 >= 47


def night(zone="Europe/Berlin", start="2021-10-30 22:00", step="min"):
    return pandas.date_range(start, periods=ROWS, freq=step, tz="UTC").tz_convert(zone)


@pytest.mark.parametrize(
    ("code", "key"), [(-200, "missing=-200"), (-99.99, "missing=-99.99"), (999999, "missing=999999"), (0, "missing=0")]
)
@pytest.mark.parametrize("way", ["csv", "commas", "parquet"])
def test_a_code_is_named_and_can_be_left_out(code, key, way, read):
    frame = table().assign(held=X + 0.5, price=np.where(GAPS, code, W).astype("float32" if way == "parquet" else float))
    content = written(frame.to_parquet) if way == "parquet" else saved(frame, sep=";", decimal=",."[way == "csv"])
    with pytest.warns(ito.ResultWarning, match=f"in 24 rows.*{key}"):
        read(content)
    x, w = read(content, missing=code)
    assert list(w) == list(W[~GAPS]) and list(x) == list(X[~GAPS] + 0.5) and "24 of 400 rows" in x.attrs["notes"][0]


def test_several_codes_and_a_word(read):
    frame = table().assign(price=np.where(GAPS, np.resize([-999, -888], ROWS), W))
    with pytest.warns(ito.ResultWarning, match=r"missing=\[-999,-888\]"):
        read(saved(frame))
    assert len(read(saved(frame).replace("-888.0", "ERR"), missing=[-999, "ERR"])[1]) == ROWS - 24
    with pytest.raises(ito.InputError, match="missing must be"):
        read(saved(frame), missing=True)


@pytest.mark.parametrize("held", [np.sign(X), X.clip(-3, 3), np.where(GAPS, 0, X + 1000), np.maximum(X, 0) ** 3])
def test_positions_that_recur_draw_no_warning(held, read):
    assert list(read(saved(table().assign(held=held)))[0]) == list(held)


SPELLINGS = {
    "an offset from GMT": night().strftime("%d.%m.%Y %H:%M:%S.000 GMT%z"),
    "west of Greenwich": night("America/New_York", "2021-11-07 03:00").strftime("%Y-%m-%d %H:%M UTC%z"),
    "a short offset": night().strftime("%Y-%m-%d %H:%M GMT%z").str.replace(r"\+0(\d)00", r"+\1", regex=True),
    "JavaScript's": night().strftime("%a %b %d %Y %H:%M:%S GMT%z (Central European Time)"),
    "names of zones": night().strftime("%Y-%m-%d %H:%M:%S %Z"),
    "a name before the year": night("America/Chicago", "2021-11-07 04:00").strftime("%a %b %d %H:%M:%S %Z %Y"),
    "British Summer Time": night("Europe/London").strftime("%d/%m/%Y %I:%M %p %Z"),
    "an offset and a name": night().strftime("%Y-%m-%dT%H:%M:%S%z[Europe/Berlin]"),
    "years from 1950": pandas.date_range("1950", periods=ROWS, freq="MS").strftime("%m/%d/%y"),
    "years up to 2026": pandas.date_range("1960", periods=ROWS, freq="2MS").strftime("%d-%b-%y"),
    "a narrow space before PM": pandas.date_range("2021-01-04 09:30", periods=ROWS, freq="min").strftime(
        "%I:%M:%S\u202f%p"
    ),
    "p.m. with points": night()
    .tz_convert("UTC")
    .strftime("%Y-%m-%d, %I:%M:%S %p")
    .str.replace("AM", "a.m.")
    .str.replace("PM", "p.m."),
    "hours that end at 24:00": [f"2021-01-{1 + hour // 24:02} {1 + hour % 24:02}:00" for hour in range(ROWS)],
    "fractions on some clocks": pandas.date_range("2021-01-04 09:00", periods=ROWS, freq="250ms").time,
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), SHUFFLE], ids=["rising", "falling", "shuffled"])
@pytest.mark.parametrize("time", [None, "time"])
def test_times_that_tell_their_order(name, rows, time, read):
    assert is_the_record(read(saved(table(time=SPELLINGS[name]).iloc[rows]), time=time))


LOCAL = night().tz_localize(None)
IN_FILE_ORDER = {
    "local time": {"time": LOCAL},
    "one name for the zone": {"time": LOCAL.strftime("%Y-%m-%d %H:%M Europe/Berlin")},
    "in New York": {"time": night("America/New_York", "2021-11-07 03:00").tz_localize(None)},
    "by the hour": {"time": night(start="2021-10-25", step="h").tz_localize(None)},
    "a clock alone": {"time": night(start="2021-10-30 20:00").strftime("%H:%M")},
    "a date and a clock": {"date": night(start="2021-10-30 20:00").date, "clock": night(start="2021-10-30 20:00").time},
    "two centuries": {"time": pandas.date_range("1890", periods=ROWS, freq="4MS").strftime("%d.%m.%y")},
}


@pytest.mark.parametrize("name", IN_FILE_ORDER)
@pytest.mark.parametrize("way", [1, -1])
def test_times_that_only_the_order_of_the_file_settles(name, way, read):
    content = saved(table(**IN_FILE_ORDER[name])[::way])
    for time in {None, *IN_FILE_ORDER[name]} & {None, "time"}:
        found = read(content, time=time)
        assert is_the_record(found) and found[0].index.is_monotonic_increasing


@pytest.mark.parametrize("rows", [SHUFFLE, LOCAL.argsort()], ids=["shuffled", "sorted by the clock"])
def test_a_repeated_hour_that_lies_mixed_is_ambiguous(rows, read):
    with pytest.warns(ito.ResultWarning, match="ambiguous around 2021-10-31T02:00"):
        read(saved(table(time=LOCAL).iloc[rows]), time="time")


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    "times",
    [
        pandas.date_range("1999-08-01", periods=ROWS).strftime("%y%m%d"),
        pandas.date_range("2021-01-04 22:00", periods=ROWS, freq="min").strftime("%H%M%S"),
    ],
    ids=["century", "midnight"],
)
def test_a_number_that_starts_again_keeps_its_rows_together(times, way, read):
    with pytest.warns(ito.ResultWarning, match="starts again once"):
        assert is_the_record(read(saved(table(time=times)[::way]), time="time"))


def test_a_last_row_of_means_is_no_reading(read):
    assert is_the_record(read(saved() + f",{X.mean()},{W.mean()}\n"))
    rows = zip(DAYS, X.tolist(), W, strict=True)
    assert is_the_record(read(book(data=[("date", *HEADER), *rows, (), (None, 1.5, 2.5)])))


@pytest.mark.parametrize(
    ("cell", "code"), [("9,9E+37", 9.9e37), ("-99,99", "-99,99"), ("OVER", "over"), ("Inf", "Inf")]
)
def test_a_code_may_be_written_as_the_file_has_it(cell, code, read):
    frame = table().assign(price=np.where(GAPS[::-1], cell, W.astype(int).astype(str)))
    assert list(read(saved(frame, sep=";"), missing=code)[1]) == list(W[~GAPS[::-1]])


def test_a_step_back_on_another_night_is_sorted(read):
    rows = np.r_[:130, 131:170, 130, 170:ROWS]
    times = pandas.date_range("2021-07-14", periods=ROWS, freq="min")
    assert is_the_record(read(saved(table(time=times).iloc[rows]), time="time"))


@pytest.mark.parametrize(
    "times",
    [night().strftime("%Y-%m-%d %H:%M %Z").str.replace("CEST", "IST"), IN_FILE_ORDER["two centuries"]["time"]],
    ids=["zone", "century"],
)
def test_an_order_that_cannot_be_known_is_refused(times, read):
    with pytest.raises(ito.InputError, match="order of the rows is ambiguous"):
        read(saved(table(time=times).iloc[SHUFFLE]))


@pytest.mark.parametrize("note", ["a\nb", "1,2\n\n3,4", 'say "a"\nand go', "\n"])
@pytest.mark.parametrize("place", [0, 200, ROWS - 1])
def test_a_quoted_cell_may_hold_line_breaks(note, place, read):
    frame = table(**{"a\nnote": np.where(np.arange(ROWS) == place, note, '5" pipe')})
    assert is_the_record(read(saved(frame))) and is_the_record(read(saved(frame, sep=";", lineterminator="\r\n")))


def book(**sheets):
    def save(file):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "old" else "visible"
            for row in rows:
                sheet.append(row)
            if name.startswith("stray"):
                sheet.cell(200_000, 600, "oops")
        made.active = len(sheets) - 1
        made.save(file)

    return written(save)


HEADER = ("held", "price")


def test_a_hidden_sheet_is_read_only_if_it_is_named(read):
    content = book(old=[HEADER, (9, 5), (9, 6)], now=[HEADER, (1, 5), (2, 6)])
    assert list(read(content)[0]) == [1, 2] and list(read(content, sheet="old")[0]) == [9, 9]
    with pytest.raises(ito.InputError, match="'now'"):
        read(content, sheet="new")
    with pytest.raises(ito.InputError, match="hidden sheet"):
        read(book(old=[HEADER, (9, 5), (9, 6)], now=[("a", "b")]))


def test_typed_numbers_have_no_decimal_mark_even_beside_text(read):
    content = book(data=[HEADER, (1, 1.125), (2, "2,5"), (3, "#DIV/0!"), (4, 1 / 3), (5, 1e-7)])
    assert list(read(content, decimal=",")[1]) == list(read(content)[1]) == pytest.approx([1.125, 2.5, 1 / 3, 1e-7])
    with pytest.raises(ito.InputError, match="Line 3 .* not a number"):
        read(book(data=[HEADER, (1, 1.25), (2, datetime.date(2021, 5, 1)), (3, 1.75)]))


@pytest.mark.parametrize("times", [DAYS, DAYS.date, SPELLINGS["fractions on some clocks"], DAYS - DAYS[0]])
def test_typed_times_in_a_workbook_and_in_parquet(times, read):
    rows = [(t, int(x), w, "two\nlines") for t, x, w in zip(times, X, W, strict=True)][::-1]
    assert is_the_record(read(book(data=[("Prices",), (), ("when", *HEADER, "note"), *rows, (), ("Total", 1, 2)])))
    assert is_the_record(read(written(table(when=times)[::-1].to_parquet)))


@pytest.mark.parametrize("name", ["data", "stray_data"])
def test_a_stray_far_cell_costs_little(name, read):
    content = book(stray=[("about",)], **{name: [HEADER, *zip(X.tolist(), W, strict=True)]})
    tracemalloc.start()
    found, peak = read(content), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_the_record(found) and peak < (2e6 if name == "data" else 2e7)


OTHERS = {
    "arrow dates": lambda: pandas.Series(DAYS.date, dtype="date32[pyarrow]"),
    "lists": lambda: [[1, 2]] * ROWS,
    "records": lambda: [{"a": 1}] * ROWS,
    "bytes": lambda: [b"\xff"] * ROWS,
    "categories": lambda: pandas.Categorical(["a", "b"] * (ROWS // 2)),
    "intervals": lambda: pandas.cut(W, 3).astype("interval"),
    "periods": lambda: DAYS.to_period("D"),
    "far dates": lambda: [datetime.date(9999, 12, 31), datetime.date(1, 1, 1)] * (ROWS // 2),
    "nullable": lambda: pandas.array([None, 1] * (ROWS // 2), dtype="Int64"),
    "nothing": lambda: [None] * ROWS,
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_column_that_is_not_used_cannot_stop_the_reading(name, read):
    assert is_the_record(read(written(table(other=OTHERS[name]()).to_parquet)))


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period("D"), DAYS.rename("day"), pandas.RangeIndex(ROWS, name="t")])
def test_the_index_of_a_parquet_file_may_be_the_time(index, read):
    frame = table().assign(price=[decimal.Decimal(int(each)) for each in W]).set_axis(index)[::-1]
    assert is_the_record(read(written(frame.to_parquet)))
    assert is_the_record(read(written(frame.to_parquet), time=index.name or "index"))
