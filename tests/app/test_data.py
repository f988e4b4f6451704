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


@pytest.mark.parametrize("name", ["1.10", "1e3", "007", "true", "prix (€)", "[p]", "a=b", "it's", "a,b", "${x"])
def test_a_name_is_taken_as_it_was_typed(name, command, no_figures):
    Path("données (1).csv").write_text(f'x;"{name}";1.1;1000.0;7;True\n1;1;0;0;0;0\n1;2;0;0;0;0\n1;4;0;0;0;0\n')
    assert command("task=data", "file=données (1).csv", "x=x", f"w={name}", "hydra.run.dir=run")[0] == 0
    assert ito.load_results("run")["plain"].tolist() == [3]


def test_names_in_a_sweep_and_in_a_file_are_taken_as_typed_too(command, no_figures):
    Path("a.csv").write_text("x,1.10,1.1\n1,1,100\n1,2,200\n1,4,400\n")
    assert command("-m", "task=data", "file=a.csv", "x=x", "w=1.10,1.1", "hydra.sweep.dir=sweep")[0] == 0
    assert sorted(ito.load_results("sweep")["plain"]) == [3, 300]
    Path("lock.yaml").write_text("".join(f"package{k}: {{version: {k}}}\n" for k in range(4000)))
    Path("mine.yaml").write_text("task: data\nfile: a.csv\nx: x\nw: 1.10\n")
    assert command("--config-name", "mine", "hydra.run.dir=run")[0] == 0
    assert ito.load_results("run")["plain"].tolist() == [3]


def test_a_label_that_looks_like_an_interpolation_is_stored_and_runs_again(command, no_figures):
    Path("a.csv").write_text("x,w\n1,1\n1,-200\n1,4\n")
    assert (
        command("task=data", "file=a.csv", "x=x", "w=w", r"label='\${x'", "missing=-200", "hydra.run.dir=run")[0] == 0
    )
    assert command("--config-dir", "run", "hydra.run.dir=again")[0] == 0
    for folder in ("run", "again"):
        assert ito.load_results(folder)[["label", "n", "plain"]].values.tolist() == [["${x", 1, 3]]
