"""One record, saved in many ways. Each gives that record or a refusal with its remedy, and never another."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas
import pytest

import ito_noise as ito
from ito_noise.storage.reading import containers

ROWS, RANDOM = 400, np.random.default_rng(0)
X, W = RANDOM.integers(-5, 6, ROWS).cumsum(), (15000 * np.exp(0.01 * RANDOM.standard_normal(ROWS).cumsum())).round()
DAYS, MINUTES = (
    pandas.date_range("2019-03-02", periods=ROWS),
    pandas.date_range("2019-03-02 20:00", periods=ROWS, freq="min"),
)
SHUFFLE, SECONDS = RANDOM.permutation(ROWS), DAYS.astype("datetime64[s]").astype("int64")
ONE_STRAY = np.r_[:50, 51:300, 50, 300:ROWS]


def table(**others):
    return pandas.DataFrame({**others, "held": X, "price": W})


def saved(frame=None, **keywords):
    return (table(date=DAYS) if frame is None else frame).to_csv(index=False, **keywords)


def written(save):
    save(file := io.BytesIO())
    return file.getvalue()


def zipped(*members):
    def save(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in members:
                archive.writestr(name, saved())

    return written(save)


def workbook(file):
    with pandas.ExcelWriter(file) as writer:
        pandas.DataFrame({"about": ["prices"]}).to_excel(writer, sheet_name="Read me")
        table(date=DAYS)[::-1].to_excel(writer, sheet_name="Data", startrow=3, startcol=1)


def is_the_record(found):
    return list(found[0]) == list(X) and list(found[1]) == list(W)


BODY = saved(header=False)
GERMAN = table(Tag=DAYS).assign(price=[f"{x:,.2f}".translate(str.maketrans(",.", ".,")) for x in W])
SESSIONS = table(date=DAYS[:4].repeat(100), clock=np.tile(MINUTES[:100].strftime("%H:%M:%S"), 4))
FILES = {
    "utf-16": saved(sep="\t").encode("utf-16"),
    "code page": ("Börse\r\n\r\n" + saved(GERMAN, sep=";", date_format="%d.%m.%Y")).encode("cp1252"),
    "thousands": saved(table().assign(price=[f"${x:,.2f}" for x in W])).upper().encode("utf-8-sig"),
    "empty rows": saved(table(date=DAYS)[::-1], date_format="%m/%d/%y").replace("\n", "\n,,\n\n"),
    "spaces": saved(sep=" ").replace(" ", "   "),
    "units": "date,held,price\n,lots,EUR\n" + BODY,
    "numbers as notes": "date,held,price\nMultiplier,1,1000\n" + BODY,
    "tickers": "Price,held,price\nTicker,A,A\nDate,,\n" + BODY,
    "brackets": "[date],[held],price (EUR)\n" + BODY,
    "footer": saved() + "Mean,3,15000\n\nSource: us, them, and others, 2020\nCopyright 2020",
    "total": saved(table()) + "Total,99\n",
    "second table": saved() + "\nBy month\n" + saved(table(a=1, b=2, c=3)),
    "second table after a title": saved() + "By month\n" + saved(),
    "gzip": gzip.compress(saved().encode("utf-16")),
    "xz": lzma.compress(saved().encode()),
    "bzip2": bz2.compress(saved().encode()),
    "zip": zipped("a/b.csv", "README.txt", "__MACOSX/a/._b.csv"),
    "excel": written(workbook),
    "parquet": written(table(date=DAYS.tz_localize("UTC"))[::-1].set_index("date").to_parquet),
    "expiry": saved(table(expiry=DAYS[SHUFFLE])),
    "expiry beside the date": saved(table(maturity=DAYS[::-1], date=DAYS)[::-1]),
    "latency": saved(table(time=RANDOM.exponential(1, ROWS))),
    "a value named like a time": saved(table(time_value=W / 7)),
    "clock past midnight": saved(table(time=MINUTES.strftime("%H:%M"))),
    "clock past midnight, newest first": saved(table(time=MINUTES.strftime("%I:%M %p"))[::-1]),
    "seconds of the day": saved(table(time=MINUTES.hour * 3600 + MINUTES.minute * 60)),
    "shuffled": saved(table(row=SHUFFLE.argsort(), Handelstag=DAYS).iloc[SHUFFLE], date_format="%d/%m/%Y"),
    "one stray row": saved(table(date=DAYS).iloc[ONE_STRAY]),
    "date and clock, shuffled": saved(SESSIONS.iloc[SHUFFLE]),
    "date and clock, newest first": saved(SESSIONS[::-1]),
    "dates that repeat, newest first": saved(SESSIONS.drop(columns="clock")[::-1]),
    "newest day first": saved(SESSIONS.drop(columns="clock").sort_values("date", ascending=False, kind="stable")),
    "year, month and day": saved(table(year=DAYS.year, month=DAYS.month, day=DAYS.day)[::-1]),
    "milliseconds": saved(table(open_time=SECONDS * 1000)[::-1]),
    "compact": saved(table(trade_date=DAYS.strftime("%Y%m%d"))[::-1]),
    "a row number against the date": saved(table(t=range(ROWS, 0, -1), when=DAYS)[::-1]),
    "a date is missing": saved(table(date=DAYS.where(np.arange(ROWS) != 7))[::-1]),
}


@pytest.mark.parametrize("name", FILES)
def test_each_gives_the_clean_record(name, read):
    found = read(FILES[name])
    assert is_the_record(found) and sum(note.startswith("Order:") for note in found[0].attrs["notes"]) == 1


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M",
        "%b %d, %Y %I:%M%p",
        "%a, %d %B %Y %H:%M:%S GMT",
        "%d-%b-%y %H:%M",
        "%Y%m%d %H:%M:%S",
        "%Y%m%d%H%M%S",
        "%Y/%m/%d %H:%M:%S,%f",
    ],
)
@pytest.mark.parametrize("time", [None, "date"])
def test_spellings_of_dates(spelling, time, read):
    times = pandas.date_range("2019-03-02", periods=ROWS, freq="7h")
    found = read(saved(table(date=times.strftime(spelling)).iloc[SHUFFLE]), time=time)
    assert is_the_record(found) and found[0].index.equals(times - pandas.Timedelta(hours="+01" in spelling and 1 or 0))


@pytest.mark.parametrize(
    "content", [BODY, "About\n\n" + saved(), saved(GERMAN, sep=";", header=False), "0,1,2\n" + BODY]
)
@pytest.mark.parametrize("columns", [(2, 3), ("2", "3")])
def test_positions(content, columns, read):
    assert is_the_record(read(content, *columns))


@pytest.mark.parametrize(
    ("content", "key", "keywords"),
    [
        (saved(table(id=SECONDS)[::-1]), "time=id", {"time": "id"}),
        (saved(table(expiry=DAYS[::-1])), "time=none", {"time": "none"}),
        (
            saved(table().assign(price=[f"{x:,.0f}".replace(",", ".") for x in W]), sep=";"),
            "decimal=",
            {"decimal": ","},
        ),
    ],
)
def test_a_refusal_names_the_key_that_settles_it(content, key, keywords, read):
    with pytest.raises(ito.InputError, match=key):
        read(content)
    assert is_the_record(read(content, **keywords))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("held,prize\n1,2", "Its columns are: 'held', 'prize'"),
        ("held;price\n1;1,234\n2;1,235", "Line 2 .* ambiguous"),
        ("held,price\n1,2\n1,5,2", "Line 3 .* more fields"),
        ("held,price\n1,2\n1,5,2,7\n1,2", "Line 3 .* more fields"),
        ("held,price\n1,2\n1,two", "Line 3 has 'two'"),
        ("held,price\n1,2\n\nstray\n1,3", "Line 4 has 'stray'"),
        (saved() + saved(), f"Line {ROWS + 2} has 'held'"),
        ("held,price\n1,2\n1," + "x" * 10**4 + "\n1,3", "Line 3 has 'x+' in"),
        ("date,held,price\n01/02/2024,1,2\n02/01/2024,2,3", "day and month"),
        ("", "no column"),
        ("held,price\n", "fewer than two rows"),
        (RANDOM.bytes(5000), "binary file"),
        (written(lambda file: np.save(file, W)), "binary file"),
        (gzip.compress(saved().encode())[:-30], "damaged"),
        (zipped("a.csv", "b.csv"), "holds 2 files"),
    ],
    ids=lambda x: None if isinstance(x, str) and len(x) < 50 else "file",
)
def test_what_is_unclear_is_named(content, message, read):
    with pytest.raises(ito.InputError, match=message) as error:
        read(content)
    assert len(str(error.value)) < 400 and "\n" not in str(error.value)


def test_the_rest_is_checked_against_the_format_of_the_sample(read):
    rows = ["02.03.2019;1;2,5"] * 300_000
    rows[-77] = "02.03.2019;1;1.002,5"
    assert read("\n".join(["date;held;price", *rows]))[1].sum() == 2.5 * 300_000 + 1000
    rows[-77] = "02.03.2019;1;2.5"
    with pytest.raises(ito.InputError, match="Line 299925 has '2.5'"):
        read("\n".join(["date;held;price", *rows]))


def test_what_is_left_out_is_counted(read):
    x, w = read("Title\nat,held,price\ns,,EUR\n1,1,2\n2,,3\n3,1,4\n3,2,5\n\nThe end\n", time="at")
    notes = " ".join(x.attrs["notes"])
    assert list(w) == [2, 4, 5] and list(w.index) == [1, 3, 3]
    assert all(
        each in notes
        for each in ("1 line above", "1 line of text below", "after line 7", "1 of 4 rows", "Repeated times: 1")
    )


@pytest.mark.parametrize("name", ["gzip", "xz", "zip", "excel", "parquet"])
def test_the_limit_is_on_the_unpacked_size(name, read, monkeypatch):
    monkeypatch.setattr(containers, "MAX_BYTES", len(FILES[name]) + 1)
    with pytest.raises(ito.InputError, match="unpacked"):
        read(FILES[name])


def test_a_missing_package_names_the_extra(read, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ito.InputError, match=r"ito_noise\[files\]"):
        read(FILES["excel"])
