"""What the figure and the dashboard show of an answer."""

import json
import math
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib import dates
from matplotlib.figure import Figure
from scipy.stats import norm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ito_noise as ito
from ito_noise.app.views import answer_plots
from ito_noise.storage import files
from ito_noise.storage.schema import QUANTILES
from tests.common import ROOT

GBM = ("problem=gbm", "task=expectation")
pytestmark = pytest.mark.usefixtures("no_figures")


def drawn(folder="run"):
    found = []
    for plot in answer_plots.plots([files.read(path) for path in sorted(Path(folder).rglob("results.json"))]):
        plot.draw(axes := Figure().add_subplot())
        found.append(axes)
    return found


def labels(axes):
    return [each.get_text() for each in axes.get_legend().get_texts()]


def test_levels_and_a_fan_with_its_dates(command):
    assert command(*GBM, "payoff=asian", "payoff.dates=[0.3,0.5,1]", "tolerance=0.05", "hydra.run.dir=run")[0] == 0
    (answer,) = files.read(Path("run/results.json"))["answers"]
    (fan,) = answer["fans"]
    ends = [row[-1] for row in fan["quantiles"]]
    assert ends == pytest.approx(100 * np.exp(0.03 + 0.2 * norm.ppf(QUANTILES)), rel=0.04)
    assert fan["dates"] == pytest.approx([0.3, 0.5, 1]) and "dates" in labels(drawn()[-1])
    events = EventAccumulator("run").Reload()
    (histogram,) = events.Histograms(events.Tags()["histograms"][0])
    assert histogram.histogram_value.sum / histogram.histogram_value.num == pytest.approx(
        100 * math.exp(0.05), rel=0.02
    )


def test_a_count_of_dates_begins_at_t0(command):
    Path("mine.py").write_text(
        "import ito_noise as ito\nsde = ito.SDE(lambda t, y: 1.0, lambda t, y: 0.0, 9.0, t0=5.0)"
    )
    asian = "payoff=asian", "payoff.strike=0", "payoff.dates=2"
    assert command("integrand=mine.sde", "task=expectation", *asian, "T=1", "n=4", "hydra.run.dir=run")[0] == 0
    (answer,) = files.read(Path("run/results.json"))["answers"]
    assert answer["value"] == pytest.approx((7 + 5) / 2)


def test_a_wall_and_the_levels_are_drawn(command):
    Path("walled.py").write_text(
        "import ito_noise as ito\n"
        "sde = ito.SDE(lambda t, y: -y - 0.5, lambda t, y: 1.0, 0.0, walls=ito.Walls(0, kind='reflecting'))"
    )
    assert command("integrand=walled.sde", "task=expectation", "T=2", "tolerance=0.01", "hydra.run.dir=run")[0] == 0
    levels, fan = drawn()
    assert levels.lines[0].get_ydata()[-1] == pytest.approx(0.4155113, abs=0.03) and len(levels.get_xticks()) >= 4
    assert "wall" in labels(fan) and min(line.get_ydata().min() for line in fan.lines) >= 0


@pytest.mark.parametrize(
    ("words", "axis", "places"),
    [
        (["payoff.strike=[110,90,100]", "hydra.run.dir=run"], "strike", [90, 100, 110]),
        (["-m", "problem.sigma=0.3,0.1", "hydra.sweep.dir=run"], "sigma", [0.1, 0.3]),
        (["-m", "problem.s0=90,110", "task=sensitivity", "wrt=s0", "hydra.sweep.dir=run"], "s0", [90, 110]),
    ],
)
def test_answers_are_drawn_against_the_number_that_differs(words, axis, places, command):
    first = words[:1] * (words[0] == "-m")
    assert command(*first, *GBM, "payoff=call", "n=4", *words[len(first) :])[0] == 0
    axes = drawn()[0]
    assert axes.get_xlabel() == axis and list(axes.lines[0].get_xdata()) == places and labels(axes) == ["no noise"]
    assert sorted(axes.lines[0].get_ydata()) == pytest.approx(sorted(ito.load_results("run").value))
    assert files.read(next(Path("run").rglob("results.json")))["answers"][0]["label"] == "exact"


def test_a_narrow_interval_is_labelled_with_whole_values(command):
    assert command(*GBM, "payoff=call", "payoff.strike=100", "rtol=0.01", "hydra.run.dir=run")[0] == 0
    assert [float(each.get_text()) for each in drawn()[0].get_yticklabels()[:1]] == pytest.approx([10.9864], abs=1e-3)


def test_a_record_keeps_its_dates_notes_and_plain_sum(command):
    record = pandas.read_csv(ROOT / "docs/trades.csv", parse_dates=["date"])
    record[::-1].to_csv("a.csv", index=False)
    code, printed = command("task=data", "file=a.csv", "x=holding", "w=price", "hydra.run.dir=run")
    (row,) = pandas.read_csv("run/results.csv").itertuples()
    assert code == 0 and row.plain == pytest.approx((record.holding * record.price.diff().shift(-1)).sum())
    assert "plain sum" in printed and "date" in row.notes
    assert drawn()[0].lines[0].get_xydata()[-1, 0] == pytest.approx(dates.date2num(record.date.iloc[-1]))


def test_a_field_is_drawn_over_space_and_time(command):
    source = "import torch, ito_noise as ito\nstart = torch.arange(15.0).reshape(1, 3, 5)\n"
    Path("mine.py").write_text(source + "sde = ito.SDE(lambda t, u: 1.0, lambda t, u: 0.0, start)\n")
    code, printed = command("integrand=mine.sde", "task=expectation", "payoff=mean_square", "n=4", "hydra.run.dir=out")
    (answer,) = json.loads(Path("out/results.json").read_text())["answers"]
    assert code == 0 and answer["value"] == pytest.approx(np.mean(np.arange(1, 16) ** 2)), printed
    assert answer["field"]["values"] == [[k + t / 4 for k in range(5, 10)] for t in range(5)]
    assert answer["field"]["end"] == np.arange(1, 16).reshape(3, 5).tolist() and "fans" not in answer
    tags = EventAccumulator("out").Reload().Tags()["images"]
    assert {"field/space_and_time", "field/at_T"} <= set(tags)
