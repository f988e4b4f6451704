"""T=inf on the command line."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ito_noise as ito
from ito_noise.app.jobs.compute import Computation
from ito_noise.app.views import answer_plots
from tests.app.test_command import composed, results
from tests.common import within

MEAN = ("task=expectation", "payoff=mean_square", "T=inf")
CALL = ("task=expectation", "payoff=call", "T=inf", "rtol=0.02")


def test_a_stationary_mean_is_stored_with_its_running_mean_and_histogram(command):
    code, printed = command("problem=double_well", *MEAN, "rtol=0.01", "hydra.run.dir=run")
    (answer,) = (found := results())["answers"]
    assert code == 0 and "burn-in" in printed and within(0.893465, answer["value"], answer["low"], answer["high"])
    assert json.loads(Path("run/results.json").read_text())["config"]["T"] is None
    row = ito.load_results("run").iloc[0]
    assert row["T"] == math.inf and row["burn_in"] == answer["long_run"]["burn_in"] > 0
    history = answer["history"]
    assert history["means"][0] > 2 and abs(history["means"][-1] - 0.893465) < 2 * history["halves"][-1]
    centres = np.convolve(history["edges"], [0.5, 0.5], "valid")
    assert np.average(centres**2, weights=history["counts"]) == pytest.approx(0.893, abs=0.03)
    assert len(answer_plots.plots([found])) == 2
    assert EventAccumulator("run").Reload().Tags()["histograms"] == ["stationary_state/0"]


def test_an_equation_that_blows_up_ends_with_its_warning(command, no_figures):
    code, printed = command("problem=gbm", *CALL, "budget=6e8")
    assert code == 1 and "error: There seems to be no limit" in printed


def test_a_state_that_grows_gets_no_stationary_histogram():
    (answer,) = Computation(composed("problem=gbm", *CALL, "budget=3e7")).run()["answers"]
    assert answer["value"] > 1e6 and answer["high"] == math.inf and "history" not in answer


def test_the_mean_square_of_a_position_and_its_momentum():
    (answer,) = Computation(composed("problem=underdamped_langevin", *MEAN, "rtol=0.01")).run()["answers"]
    assert within((0.8446908 + 0.32) / 2, answer["value"], answer["low"], answer["high"])


def test_the_experiment_on_few_bits_shows_the_heat_and_its_repair():
    config = composed("experiment=langevin_precision", "n=[8,512]", "paths=256")
    found = Computation({**config, "panels": config["panels"][:4], "claims": None}).run()
    plain, nearest, stochastic, corrected = found["curves"]
    assert within(1 / 30, plain["error"][0], plain["low"][0], plain["high"][0])
    assert min(nearest["low"][1], stochastic["low"][1]) > 0.05 > corrected["high"][1]


def test_a_plan_for_the_long_run():
    overrides = "problem=ornstein_uhlenbeck", "task=plan", "tolerance=0.02", "formats=[bfloat16]", "delta=0"
    exact, short = Computation(composed(*MEAN[1:], *overrides)).run()["curves"]
    assert exact["choice"]["n"] == short["choice"]["n"] == 8  # The bias is 1 / (8 (2 n − 1)).


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["task=expectation"], "needs tolerance= or rtol="),
        (["task=strong"], "T=inf is for task=expectation"),
        (["task=sensitivity", "wrt=sigma", "rtol=0.1"], "needs a finite T"),
        (["task=expectation", "payoff=bond", "rtol=0.1"], "needs a finite T"),
    ],
)
def test_what_has_no_long_run_is_refused(overrides, message):
    with pytest.raises(ito.InputError, match=message):
        Computation(composed("problem=double_well", "T=inf", *overrides))
