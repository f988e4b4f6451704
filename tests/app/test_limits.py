"""Files as people write them are read; files beyond the limits are refused by name."""

import errno
import os
from pathlib import Path

import pytest

import ito_noise as ito
from tests.app.test_command import SMALL, composed, results

ALIASES = "a0: &a0 [1, 2]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1},' * 9}]\n" for i in range(1, 9))


@pytest.mark.parametrize("frame", ["{}", "```yaml\r\n{}```\r\n"], ids=["plain", "fenced"])
def test_quotes_letter_case_and_odd_spaces(command, no_figures, frame):
    text = "paths: '256'\nproblem: WIENER\nN:\u00a0['4', 16]\ndtype: Float64\u00a0\nkahan: 'false'\n"
    Path("mine.yaml").write_text(frame.format(text), encoding="utf-8")
    assert command("-cn", "mine", "hydra.run.dir=run")[0] == 0
    assert results()["config"] == composed("problem=wiener", "paths=256", "n=[4,16]", "dtype=float64")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ALIASES, "counting aliases"),
        ("title: " + "[" * 500 + "]" * 500, "32 levels"),
        (f"n: {list(range(1, 1026))}", "limit is 1,024"),
        ("times: many.txt", "more than 1,000,000 times"),
    ],
    ids=["aliases", "depth", "n", "times"],
)
def test_beyond_a_limit(content, message, command):
    Path("many.txt").write_text("1\n" * 2_000_000)
    Path("mine.yaml").write_text(content)
    code, printed = command("-cn", "mine")
    assert code == 1 and message in printed and len(printed.splitlines()) == 1


def test_a_long_list_of_times_runs_and_runs_again(command, no_figures):
    Path("mine.yaml").write_text(f"times: {[i / 30_000 for i in range(30_001)]}\nproblem: wiener\ndelta: 0\npaths: 64")
    assert command("-cn", "mine", "hydra.run.dir=run")[0] == command("-cd", "run", "hydra.run.dir=again")[0] == 0
    assert results()["curves"][0]["n"] == [30_000] and results("again")["fingerprint"] == results()["fingerprint"]


def test_a_long_job_is_foretold(caplog, monkeypatch):
    monkeypatch.setattr("ito_noise._base.progress.advance", lambda work: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ito.strong_error(lambda t, w: w, [4096], 10**7)
    assert "hours: 10,000,000 paths of 4,096,000 steps" in caplog.text and "lower refine" in caplog.text


def test_a_sweep_on_a_full_disk_is_one_line(command, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("omegaconf.OmegaConf.save", full)
    code, printed = command("-m", "seed=0,1", *SMALL)
    assert code == 1 and "No space left" in printed and "Traceback" not in printed


def test_a_closed_pipe_costs_no_results(command, no_figures, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        assert command(*SMALL, "hydra.run.dir=run")[0] == 0
    assert results()["curves"]
