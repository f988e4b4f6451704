import contextlib
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pandas
import pytest

import ito_noise as ito
from ito_noise._base import progress
from ito_noise.app import report
from ito_noise.app.config import settings as configs
from ito_noise.storage import files as stored
from tests.common import ROOT, python

SMALL = ("n=[4,16]", "paths=301", "refine=8")
SWEEP = ("-m", "problem=put,poisson_exp", "seed=0,1", *SMALL)


def numbers(folder):
    return pandas.read_csv(Path(folder, "results.csv")).drop(columns="run")


def alike(first, second):
    pandas.testing.assert_frame_equal(first, second, rtol=1e-4)


def test_a_sweep_is_one_study(command):
    assert command(*SWEEP, "hydra.sweep.dir=sweep")[0] == 0
    table = ito.load_results("sweep")
    assert list(table["run"].unique()) == [
        f"problem={name},seed={seed}" for name in ("poisson_exp", "put") for seed in (0, 1)
    ]
    assert len(table) == len(numbers("sweep")) == 32 and Path("sweep/error.pdf").exists()
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    arguments = ["--logdir", "sweep", "--host", "127.0.0.1", "--port", str(port), "--load_fast", "false"]
    server = subprocess.Popen([sys.executable, "-m", "tensorboard.main", *arguments], stderr=subprocess.DEVNULL)
    opener, groups = urllib.request.build_opener(urllib.request.ProxyHandler({})), []
    query = b'{"sliceSize": 9, "allowedStatuses": ["STATUS_SUCCESS"]}'
    address = f"http://127.0.0.1:{port}/data/plugin/hparams/session_groups"
    try:
        for _ in range(600):
            time.sleep(0.1)
            with contextlib.suppress(OSError):
                groups = json.load(opener.open(urllib.request.Request(address, query, {"Content-Type": "text/plain"})))
                groups = groups["sessionGroups"]
            if len(groups) == 4 and all(group["metricValues"] for group in groups):
                break
    finally:
        server.kill()
        server.wait()
    assert sorted(group["name"].partition("-")[0] for group in groups) == list(table["run"].unique())
    assert sorted(group["hparams"]["seed"] for group in groups) == [0, 0, 1, 1]


def test_a_failing_job_stops_no_other(command, no_figures):
    Path("mine.py").write_text("good = lambda t, w: w\nbad = lambda t, w: 1 / 0")
    sweep = ("-m", "integrand=mine.bad,mine.good", "T=-1,1", *SMALL, "hydra.sweep.dir=sweep")
    code, printed = command(*sweep)
    assert code == 1 and printed.count(" failed. ") == 3 and "mine.bad,T=1 failed. ZeroDivisionError" in printed
    assert set(numbers("sweep")["problem"]) == {"mine.good"} and "ZeroDivisionError" in Path(
        "sweep/report.html"
    ).read_text(encoding="utf-8")
    Path("mine.py").write_text("good = lambda t, w: w\nbad = lambda t, w: w / 2")
    assert command(*sweep)[1].count(" failed. ") == 2


def test_a_job_is_finished_only_under_the_same_code(command, no_figures):
    Path("mine.py").write_text("from helper import scale\nf = lambda t, w: scale * w")
    sweep = ("-m", "integrand=mine.f", "seed=0,1", "delta=0", *SMALL, "hydra.sweep.dir=sweep")
    for scale, skipped in ((1, 0), (2, 0), (1, 2)):
        Path("helper.py").write_text(f"scale = {scale}")
        assert command(*sweep)[1].count("skipped") == skipped
    errors = ito.load_results("sweep").query("seed == 0 and n == 4")
    assert errors["error"].max() == pytest.approx(2 * errors["error"].min()) and errors["run"].is_unique


def test_a_sweep_over_noise_makes_one_reference_pass(command, no_figures, monkeypatch):
    done, settings = [], ("n=[4,64]", "refine=100")
    monkeypatch.setattr(progress, "advance", lambda work: done.append(work * bool(progress.listener.get())))
    assert command("-m", "delta=0.01,0.1", "noise_x=relative,absolute", *settings, "hydra.sweep.dir=sweep")[0] == 0
    assert sum(done) == 2048 * 6400
    command("delta=0.1", *settings, "hydra.run.dir=alone")
    assert list(numbers("alone")["error"]) == list(numbers("sweep")["error"][-2:])


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "ito_noise", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a job in the background would ignore it
    )


def wait_for(process, text):
    assert any(text in line for line in process.stdout)


def test_killed_and_resumed_is_unbroken(command, no_figures):
    sweep, moments = ("-m", "seed=0,1,2,3,4", "delta=0.1", *SMALL), random.Random(0)
    for cue in ("Results:", "order"):  # the table is printed just before the files are written
        with start(*sweep, "hydra.sweep.dir=broken") as process:
            wait_for(process, cue)
            time.sleep(moments.uniform(0, 1.5))
            process.kill()
    assert 0 < len(list(Path("broken").glob("seed*/results.json"))) < 5
    assert command(*sweep, "hydra.sweep.dir=broken")[0] == command(*sweep, "hydra.sweep.dir=whole")[0] == 0
    assert Path("broken/results.csv").read_bytes() == Path("whole/results.csv").read_bytes()
    assert sorted(os.listdir("broken")) == sorted(os.listdir("whole"))


def test_ctrl_c_keeps_what_was_finished(command):
    with start("-m", "paths=100,1e9", "n=[4,16]", "hydra.sweep.dir=sweep") as process:
        wait_for(process, "This job will take")
        process.send_signal(signal.SIGINT)
        printed = process.communicate()[0]
    assert process.returncode == 130 and "To resume" in printed and set(numbers("sweep")["paths"]) == {100}


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_serial_numbers(launcher, command, no_figures):
    Path("mine.py").write_text("f = lambda t, w: w.sin()")
    sweep = ("-m", "integrand=mine.f", "T=2,-1", "delta=0.1", *SMALL)
    done = python(
        "-m",
        "ito_noise",
        *sweep,
        f"hydra/launcher={launcher}",
        "hydra.sweep.dir=apart",
        check=False,
        OMP_NUM_THREADS=None,
    )
    assert done.returncode == command(*sweep, "hydra.sweep.dir=serial")[0] == 1 and "T=-1 failed" in done.stderr
    alike(numbers("apart"), numbers("serial"))
    assert launcher != "joblib" or stored.gather(Path("apart"))[0][0]["threads"] == 1


def torchrun(*arguments):
    return python(ROOT / "tests/loopback_torchrun.py", *arguments)


def test_two_ranks_give_the_serial_numbers(command, no_figures):
    torchrun("-m", "ito_noise", "problem=poisson_exp", "device=cpu", *SMALL)
    (folder,) = Path("outputs").iterdir()
    command("problem=poisson_exp", *SMALL, "hydra.run.dir=serial")
    alike(numbers(folder), numbers("serial"))


def test_the_report_names_a_damaged_file_and_goes_on(command, no_figures, monkeypatch):
    command(*SWEEP, "hydra.sweep.dir=sweep")
    first, second, *_ = Path("sweep").glob("*/results.json")
    first.write_bytes(first.read_bytes()[:-99])
    second.write_text(second.read_text().replace('"paths": 301', '"paths": 302'))
    Path("sweep/report.html").unlink()
    monkeypatch.setattr(sys, "argv", ["ito-noise-report", "sweep"])
    with pytest.raises(SystemExit) as stop:
        report.main()
    assert str(first) in stop.value.code and str(second) in stop.value.code
    assert len(numbers("sweep")) == 16 and "damaged" in Path("sweep/report.html").read_text(encoding="utf-8")
    with pytest.warns(ito.ResultWarning, match="damaged"):
        assert len(ito.load_results("sweep")) == 16
    assert command(*SWEEP, "hydra.sweep.dir=sweep")[0] == 0 and len(numbers("sweep")) == 32


@pytest.mark.parametrize(("version", "column"), [(1, "error"), (2, "value"), (3, "value"), (4, "value")])
def test_stored_results_open_whole(version, column, tmp_path):
    folder = shutil.copytree(ROOT / f"tests/data/format_{version}", tmp_path / "copy")
    then = pandas.read_csv(folder / "results.csv")
    assert report.rebuild(folder) == []
    pandas.testing.assert_frame_equal(pandas.read_csv(folder / "results.csv")[then.columns], then)
    assert list(ito.load_results(folder)[column]) == pytest.approx(list(then[column]), nan_ok=True)
    (folder / "results.json").write_text('{"format_version": 99}')
    with pytest.raises(ito.InputError, match="format version 99"):
        ito.load_results(folder)


def test_the_quick_reproduction(command, no_figures, recwarn):
    Path("scripts").mkdir()
    script = shutil.copy(ROOT / "scripts/reproduce", "scripts")
    (run := Path("scripts/run")).write_text('#!/bin/sh\nprintf "%s\\n" "$@"')  # we run it here, without its pictures
    run.chmod(0o755)
    code, printed = command(*subprocess.check_output([script, "--quick"], text=True).split())
    assert code == 0, printed
    assert not [f"{each.filename}: {each.message}" for each in recwarn]
    (folder,) = Path("outputs").iterdir()
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == len(configs.options("experiment"))
    claims = [claim for run in stored.gather(folder)[0] for claim in run["claims"] if "Proposition 1" in claim["says"]]
    assert [claim["verdict"] for claim in claims] == ["held"] * 6


def test_a_job_whose_data_changed_is_not_skipped(command, no_figures):
    Path("mine.py").write_text("scale = float(open('scale.txt').read())\nf = lambda t, w: scale * w")
    sweep = ("-m", "integrand=mine.f", "delta=0", *SMALL, "hydra.sweep.dir=sweep")
    for scale, skipped in ((1, 0), (1, 1), (2, 0)):
        Path("scale.txt").write_text(str(scale))
        assert command(*sweep)[1].count("skipped") == skipped


def test_a_launchers_exit_goes_through_and_a_functions_own_does_not(command, no_figures):
    Path("mine.py").write_text("""if True:
        import signal, sys
        def preempted(t, w):
            signal.signal(signal.SIGUSR2, lambda number, frame: sys.exit(7))
            signal.raise_signal(signal.SIGUSR2)
        gives_up, good = lambda t, w: sys.exit(7), lambda t, w: w
    """)  # fmt: skip
    assert command("-m", "integrand=mine.preempted,mine.good", *SMALL, "hydra.sweep.dir=a")[0] == 7
    assert command("-m", "integrand=mine.gives_up,mine.good", *SMALL, "hydra.sweep.dir=b")[0] == 1
    assert set(numbers("b")["problem"]) == {"mine.good"}
