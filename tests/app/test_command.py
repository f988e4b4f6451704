"""Single runs of ito-noise, and settings as people write them."""

import csv
import json
import math
import os
import shutil
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ito_noise as ito
from ito_noise import noise
from ito_noise.app.config import settings as configs
from ito_noise.app.jobs.compute import Computation
from ito_noise.app.views import console, tensorboard
from ito_noise.storage import files as stored
from tests.common import PROBLEMS

SMALL = ("n=[4,16,64]", "paths=256", "refine=8", "hydra.run.dir=run")


def results(folder="run"):
    return stored.read(Path(folder, "results.json"))


def composed(*overrides):
    with initialize_config_module("ito_noise.conf", version_base="1.3"):
        return configs.checked(compose("config", list(overrides)))


def test_a_run_leaves_its_table_figure_and_events(command):
    code, printed = command("problem=wiener", "noise_x=absolute", "noise_w=relative_t2", "n=[64,4,4,10]", "seed=1")
    (folder,) = Path("outputs").iterdir()
    assert code == 0 and str(folder) in printed and "order" in printed and "\r" not in printed
    truth = ito.strong_error(
        PROBLEMS["wiener"], [4, 10, 64], seed=1, noise_x=noise.Absolute(0.1), noise_w=noise.RelativeT2(0.1)
    )
    assert results(folder)["curves"][-1]["error"] == pytest.approx(truth.error, rel=1e-5)
    table = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    assert [float(row["error"]) for row in table] == list(ito.load_results(folder)["error"]) and len(table) == 12
    assert (folder / "error.png").read_bytes()[1:4] == b"PNG" and (folder / "error.pdf").read_bytes()[:4] == b"%PDF"
    events = EventAccumulator(str(folder)).Reload()
    points = events.Scalars([tag for tag in events.Tags()["scalars"] if tag.startswith("log2_error")][-1])
    assert [point.step for point in points] == [2000, 3322, 6000]
    assert [point.value for point in points] == pytest.approx([math.log2(error) for error in truth.error], rel=1e-4)
    assert events.Tags()["images"] and events.PluginTagToContent("hparams") and "?smoothing=0" in printed
    apart = EventAccumulator(str(max((folder / "curves").iterdir()))).Reload().Scalars("all_curves/log2_error")
    assert [point.value for point in apart] == [point.value for point in points]


def test_a_run_without_noise_names_none_in_its_hyperparameters():
    def logged(*overrides):
        found = tensorboard._hyperparameters(Computation(composed("problem=wiener", *SMALL[:3], *overrides)).run())
        return found["noise_x"], found["noise_w"]

    assert logged("delta=0") == ("none", "none")
    assert logged("delta=0", "noise_x=bfloat16", "noise_w.delta=0.1") == ("bfloat16", "relative")


def test_the_defaults_are_the_papers():
    config = composed()
    assert (config["paths"], config["n"][-1], config["refine"], config["problem"]["name"]) == (2048, 4096, 1000, "put")


@pytest.mark.parametrize("group", ["problem", "noise_x", "noise_w", "payoff"])
def test_every_option_runs(group):
    for option in configs.options(group):
        task = "task=weak" if option != "none" else "task=strong"
        fitting = {"bond": ["problem=cir"], "mean_square": ["problem=cir"], "lorenz96": ["T=0.2", "payoff=call"]}
        fitting["double_well"] = ["problem.y0=1"]
        others = fitting.get(option, [])
        (curve,) = Computation(composed(f"{group}={option}", task, *others, "delta=0.1", *SMALL[:3])).run()["curves"]
        assert all(0 <= error < 10 for error in curve["error"]) and min(curve["high"]) > 0


@pytest.mark.parametrize(
    ("overrides", "keywords"),
    [
        (
            ["noise_x=gaussian", "noise_x.plus=[relative,bfloat16]", "noise_w=exact"],
            {"noise_x": noise.Gaussian(0.1) + noise.Relative(0.1) + noise.Rounding("bfloat16")},
        ),
        (
            [
                "noise_x.delta=0",
                "noise_w=float16",
                "noise_w.format=e5m3",
                "noise_w.increments=true",
                "rounding=stochastic",
            ],
            {"noise_w": noise.Increments(noise.Rounding("e5m3", mode="stochastic"))},
        ),
        (["delta=0", "noise_sum=float8_e5m2", "kahan=true"], {"noise_sum": noise.Kahan(noise.Rounding("float8_e5m2"))}),
        (["delta=0", "times=[0,0.1,2]"], {"n": None, "times": [0, 0.1, 2]}),
        (
            ["delta=0", "grading=2", "T=2", "r=3", "dtype=float64"],
            {"grading": 2, "T": 2, "r": 3, "dtype": torch.float64},
        ),
    ],
)
def test_settings_mean_what_python_means(overrides, keywords):
    (curve,) = Computation(composed("delta=0.1", "n=16", "paths=1e2", "refine=4", *overrides)).run()["curves"]
    assert curve["error"] == ito.strong_error(PROBLEMS["put"], **{"n": 16, "paths": 100, "refine": 4, **keywords}).error


def test_a_plan(command):
    code, printed = command("task=plan", "tolerance=0.2", "problem=wiener", "budget=1e8", "hydra.run.dir=run")
    best = ito.plan(PROBLEMS["wiener"], 0.2, budget=1e8).best
    (choice,) = (curve["choice"] for curve in results()["curves"] if curve["choice"]["best"])
    assert code == 0 and "cheapest" in printed and (choice["format"], choice["n"]) == (best.format, best.n)
    assert "not reachable" in Path("run/report.html").read_text(encoding="utf-8")
    assert composed("task=plan", "tolerance=1", "payoff=call")["payoff"]["name"] == "call"


@pytest.mark.parametrize("name", ["mine.f", "mine.py:f", "mine:f"])
def test_an_integrand_from_the_working_directory(name, command, no_figures):
    Path("mine.py").write_text("f = lambda t, w: w.sin() * t")
    assert command(f"integrand={name}", "delta=0", *SMALL)[0] == 0
    assert results()["curves"][0]["error"] == ito.strong_error(lambda t, w: w.sin() * t, [4, 16, 64], 256, 8).error


def test_an_error_in_the_users_code_keeps_its_traceback(command):
    Path("mine.py").write_text("def f(t, w):\n    return w + missing")
    code, printed = command("integrand=mine.f")
    assert code == 1 and 'mine.py", line 2' in printed and "NameError" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pathz=3", "Did you mean 'paths'"),
        ("problem=weiner", "Did you mean 'wiener'"),
        ("problme=put", "Did you mean 'problem'"),
        ("problem.strik=3", "Did you mean 'strike'"),
        ("+sed=1", "Did you mean 'seed'"),
        ("problem=mine.f", "integrand=mine.f"),
        ("integrand=nowhere.f", "no module 'nowhere'"),
        ("n=4,16", "ambiguous"),
        ("n=[4,", "Cannot read"),
        ("n=0", "at least 1"),
        ("delta=-1", "at least 0"),
        ("paths=1e12", "at most"),
        ("device=cuda:99", "CUDA was asked for"),
        ("task=plan", "tolerance="),
        ("T=${nothing}", "nothing"),
        ("-m problem=put,weiner", "Did you mean 'wiener'"),
        ("-cd nowhere", "does not exist"),
        ("hydra.run.dir=/dev/null/x", "Cannot write"),
        ("times=nofile", "times must be"),
        ("noise_x=exact noise_x.delta=1", "no key 'delta'"),
    ],
)
def test_a_mistake_is_one_line(arguments, message, command):
    code, printed = command(*arguments.split())
    assert code == 1 and message in printed and len(printed.splitlines()) == 1 and not list(Path().rglob("*.json"))


def test_a_full_disk_is_found_before_the_work(command, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=10))
    code, printed = command("paths=1e9")
    assert code == 1 and "the disk is full" in printed


SETTINGS = "# größer\nproblem: wiener\nn: 64\npaths: 1e2\ndelta: 1e-5\nT: 2\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("mine.yaml", SETTINGS.encode("utf-8-sig")),
        ("config.yaml", SETTINGS.replace("\n", "\r\n").encode()),
        ("mine.yml", SETTINGS.encode("utf-16")),
        ("mine.yaml", SETTINGS.encode("utf-16-be")),
        ("mine.yaml", SETTINGS.encode("cp1252")),
        ("mine.yaml", f"defaults: [config, _self_]\n{SETTINGS}".encode()),
        ("experiment/mine.yaml", f"# @package _global_\n{SETTINGS}".encode("utf-8-sig")),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_users_own_files(name, content, command, no_figures):
    Path("own/experiment").mkdir(parents=True)
    Path("own", name).write_bytes(content)
    chosen = ["experiment=mine"] if "/" in name else ["--config-name", name]
    assert command("--config-dir", "own", *chosen, "hydra.run.dir=run")[0] == 0
    assert results()["config"] == composed("problem=wiener", "n=[64]", "paths=100", "delta=0.00001", "T=2.0")
    assert sorted(os.listdir()) == ["own", "run"]


def test_the_command_line_wins_over_a_file_and_a_stored_config_runs_again(command, no_figures):
    Path("mine.yaml").write_text(SETTINGS, encoding="utf-8")
    assert command("-cn", "mine", "problem=linear_sde", *SMALL)[0] == 0
    assert results()["curves"][0]["problem"] == "linear_sde"
    assert command("-cd", "run", "hydra.run.dir=again")[0] == 0
    assert results("again")["fingerprint"] == results()["fingerprint"]


@pytest.mark.parametrize(
    "content", ["n: [4", "n: 4\nn: 8", "- 4", "n:\n\t- 4", "paths: 1,000", "pahts: 4", "", "title: Größe"]
)
def test_a_faulty_file_is_named_in_one_line(content, command):
    Path("mine.yaml").write_text(content, encoding="cp1252")
    code, printed = command("-cn", "mine")
    assert code == 1 and len(printed.splitlines()) == 1 and ("mine.yaml" in printed or "paths" in printed)


VALUES = st.sampled_from(
    ["3", "3.0", "1e1", "0.5", "0", "-1", "[2,1,2]", "[]", "null", "true", "abc", "nan", "inf", "'2'", "{a:1}"]
)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.sampled_from([key for key in configs.keys() if key not in (*configs.GROUPS, "task")]), VALUES)  # noqa: SIM118
def test_any_setting_gives_the_true_error_or_a_clear_one(key, value):
    try:
        config = composed(
            "problem=constant", "noise_x=exact", "noise_w=drift", "delta=0.25", "paths=4", "n=2", f"{key}={value}"
        )
        curves = Computation(config).run()["curves"]
    except ito.InputError:
        return
    for curve in curves:  # Proposition 1
        truth = [2 * config["T"] * curve["delta_w"] * n ** -config["decay"] for n in curve["n"]]
        assert curve["error"] == pytest.approx(truth, abs=1e-4)


def test_names_stay_text(command):
    nasty = r"=cmd|<script>$\frac{$../../x"
    code, _ = command(
        "-m", f"title='{nasty}','@other'", f"label='{nasty}'", "delta=0", *SMALL, "hydra.sweep.dir=a/b/sweep"
    )
    sweep = Path("a/b/sweep")
    assert code == 0 and os.listdir("a") == ["b"] and len(list(sweep.glob("title=*/error.png"))) == 2
    assert next(csv.DictReader((sweep / "results.csv").read_text().splitlines()))["label"] == f"'{nasty}"
    assert "<script>" not in (page := (sweep / "report.html").read_text(encoding="utf-8")) and "&lt;script&gt;" in page


def test_other_settings_never_overwrite_a_result(command, no_figures):
    command(*SMALL)
    first = Path("run/results.json").read_bytes()
    assert "skipped" in command(*SMALL)[1] and command(*SMALL, "seed=1")[0] == 0
    assert Path("run/results.json").read_bytes() == first and set(ito.load_results("run")["seed"]) == {0, 1}


def test_a_result_that_is_not_finite_is_stored_and_fails(command):
    Path("mine.py").write_text("f = lambda t, w: w.log()")
    code, printed = command("integrand=mine.f", *SMALL)
    assert code == 1 and "not finite on 256 of 256 paths" in printed and Path("run/error.png").exists()
    assert json.loads(Path("run/results.json").read_text())["curves"][0]["error"] == [None] * 3


def test_claims_are_judged_from_the_results():
    claim = "{{says:a,measure:order,curves:[[0,0]],between:{}}}".format
    claims = ",".join(map(claim, ("[0.4,0.6]", "[0.9,null]", "[0.5,0.5]")))
    judged = Computation(composed("problem=wiener", "delta=0", f"claims=[{claims}]", *SMALL[:1])).run()["claims"]
    assert [each["verdict"] for each in judged] == ["held", "failed", "unclear"]
    assert console.claim_rows(judged)[1][1] == "wiener: no noise"


def test_help_has_examples(command):
    code, printed = command("--help")
    assert code == 0 and "ito-noise -m problem=" in printed and "poisson_exp" in printed


def test_expectations_sweep_like_any_task(command):
    words = ("problem=heston", "task=expectation", "payoff=call", "payoff.strike=100", "paths=4096")
    code, printed = command("-m", *words, "n=8,16", "noise_drift=relative", "delta=0.1", "hydra.sweep.dir=sweep")
    seen = dict.fromkeys(("noise_x", "noise_w", "noise_drift"), noise.Relative(0.1))
    truth = ito.expectation(ito.sde.heston(), ito.payoffs.Call(100), 16, 4096, **seen)
    row = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))[-1]
    assert code == 0 and f"{truth.value:.4g}" in printed and Path("sweep/error.png").exists()
    assert [float(row[key]) for key in ("value", "low", "high")] == pytest.approx([truth.value, truth.low, truth.high])
    (point,) = EventAccumulator(str(next(Path("sweep").glob("n=16*")))).Reload().Scalars("value")
    assert point.value == pytest.approx(truth.value)


def test_an_sde_of_the_users_own(command, no_figures):
    Path("mine.py").write_text(
        "import ito_noise\nsde = ito_noise.SDE(lambda t, a, b: (1, a), lambda t, a, b: 0.0, (0, 0))"
    )
    assert command("integrand=mine.sde", "task=expectation", "n=4", "paths=8", "hydra.run.dir=run")[0] == 0
    assert list(ito.load_results("run")["value"]) == pytest.approx([1, 3 / 8])


def test_a_row_of_strikes_is_named_by_them(command, no_figures):
    code, printed = command("problem=gbm", "task=expectation", "payoff=call", "payoff.strike=[90,110]", "n=4")
    assert code == 0 and printed.index("strike 90") < printed.index("strike 110")


def test_a_rare_event_and_derivatives_from_the_command_line(command, no_figures):
    far = ("problem=gbm", "task=expectation", "payoff=call", "payoff.strike=250", "rtol=0.01", "hydra.run.dir=far")
    assert command(*far)[0] == 0
    assert ito.load_results("far").value[0] == pytest.approx(5.045216e-5, rel=0.02)
    greeks = ("problem=gbm", "task=sensitivity", "payoff=digital", "rtol=0.005")
    code, printed = command("-m", *greeks, "wrt=[s0,sigma,strike]", "problem.r=0.05,0.1", "hydra.sweep.dir=greeks")
    table = ito.load_results("greeks")
    assert code == 0 and "d/d sigma" in printed and list(table.wrt) == ["s0", "sigma", "strike"] * 2
    assert list(table.value[:3]) == pytest.approx([0.01972397, -0.6903388, -0.01972397], rel=0.01)
    assert "Did you mean 'sigma'" in command(*greeks, "wrt=sigm")[1] and "needs wrt" in command(*greeks)[1]


def test_a_derivative_in_a_parameter_of_ones_own(command, no_figures):
    Path("own_scale.py").write_text("def f(t, w, scale=1.0): return scale * w\nsquare = lambda y: y * y")
    own = ("integrand=own_scale.f", "payoff=own_scale.square", "task=sensitivity", "wrt=scale", "order=2", "rtol=0.02")
    assert "integrand.scale=1" in command(*own)[1]
    assert command(*own, "integrand.scale=3", "hydra.run.dir=run")[0] == 0
    assert ito.load_results("run").value[0] == pytest.approx(1, rel=0.04)
