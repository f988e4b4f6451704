"""task=data."""

from pathlib import Path

import pandas
import pytest

import ito_noise as ito
from tests.common import ROOT

SAMPLE = ROOT / "docs/trades.csv"
CLEAN = pandas.read_csv(SAMPLE, parse_dates=["date"])
saved = lambda frame=CLEAN, **keywords: frame.to_csv(index=False, **keywords)


def test_the_command_and_a_changed_file(command):
    Path("a.csv").write_text(saved().replace("holding", "=<b>$x"))
    sweep = ("-m", "task=data", "file=a.csv", "x='=<b>$x'", "w=price", "hydra.sweep.dir=sweep")
    assert command(*sweep)[0] == 0 and "skipped" in command(*sweep)[1]
    assert ito.load_results("sweep")["high"][0] == pytest.approx(ito.measured_integral(CLEAN.holding, CLEAN.price).high)
    assert "<b>" not in Path("sweep/report.html").read_text(encoding="utf-8")
    assert ",'=<b>" in Path("sweep/results.csv").read_text(encoding="utf-8")
    Path("a.csv").write_text(saved(CLEAN[:-1]).replace("holding", "=<b>$x"))
    assert "skipped" not in command(*sweep)[1]
