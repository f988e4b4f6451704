"""task=data, on files as people save them."""

from pathlib import Path

import pandas
import pytest

import ito_noise as ito
from ito_noise.storage.reading import tables
from tests.common import ROOT

SAMPLE = ROOT / "docs/trades.csv"
CLEAN = pandas.read_csv(SAMPLE, parse_dates=["date"])
saved = lambda frame=CLEAN, **keywords: frame.to_csv(index=False, **keywords)
german = CLEAN.assign(price=[f"{x:,.2f}".translate(str.maketrans(",.", ".,")) for x in CLEAN.price])
FILES = {
    "utf-16": saved(sep="\t").encode("utf-16"),
    "code page": ("Börse\r\n\r\n" + saved(german, sep=";", decimal=",", date_format="%d.%m.%Y")).encode("cp1252"),
    "thousands": saved(CLEAN.assign(price=[f"${x:,.2f}" for x in CLEAN.price])).upper().encode("utf-8-sig"),
    "newest first": saved(CLEAN[::-1], date_format="%m/%d/%y").replace("\n", "\n,,\n\n").encode(),
    "words": saved(date_format="%b %d, %Y").encode(),
}


def read(data, time=None):
    return tables.read(Path("f.csv"), data, "holding", "price", time)


@pytest.mark.parametrize("name", FILES)
def test_each_gives_the_clean_record(name):
    record = read(FILES[name])
    assert list(record.x) == list(CLEAN.holding) and list(record.w) == list(CLEAN.price)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("holding,prize\n1,2", "Its columns are: 'holding', 'prize'"),
        ("holding;price\n1;1,234\n2;1,235", "Line 2 .* ambiguous"),
        ("holding,price\n1,2\n1,5,2", "Line 3 .* more fields"),
        ("holding,price\n1,2\n1,two", "Line 3 has 'two'"),
        ("date,holding,price\n01/02/2024,1,2\n02/01/2024,2,3", "day and month"),
        ("", "no column"),
    ],
)
def test_what_is_unclear_is_named(text, message):
    with pytest.raises(ito.InputError, match=message):
        read(text.encode())


def test_gaps_and_repeats_are_counted():
    record = read(b"at,holding,price\n1,1,2\n2,,3\n3,1,4\n3,2,5", "at")
    assert list(record.w) == [2, 4, 5] and "1 of 4 rows" in record.notes[0] and "Repeated times: 1" in record.notes[1]


def test_the_command_and_a_changed_file(command):
    Path("a.csv").write_text(saved().replace("holding", "=<b>$x"))
    sweep = ("-m", "task=data", "file=a.csv", "x='=<b>$x'", "w=price", "hydra.sweep.dir=sweep")
    assert command(*sweep)[0] == 0 and "skipped" in command(*sweep)[1]
    assert ito.load_results("sweep")["high"][0] == pytest.approx(ito.measured_integral(CLEAN.holding, CLEAN.price).high)
    assert "<b>" not in Path("sweep/report.html").read_text(encoding="utf-8")
    assert ",'=<b>" in Path("sweep/results.csv").read_text(encoding="utf-8")
    Path("a.csv").write_text(saved(CLEAN[:-1]).replace("holding", "=<b>$x"))
    assert "skipped" not in command(*sweep)[1]
