"""A user's own equation and payoff on the command line, and settings that cannot both hold."""

from pathlib import Path

import pytest

import ito_noise as ito

MINE = """
import ito_noise as ito
def sde(rate=1.0):
    return ito.SDE(lambda t, y: rate, lambda t, y: 0, 0.0)
def power(y, k=2):
    return y**k
"""


@pytest.fixture
def run(command, no_figures):
    Path("mine.py").write_text(MINE)

    def values(*words):
        code, printed = command(*words, "task=expectation", "n=2")
        assert code == 0, printed
        return sorted(ito.load_results("outputs").value)

    return values


@pytest.mark.parametrize("plus", ["+", ""])
def test_parameters_reach_own_code_and_can_be_swept(run, plus):
    words = "integrand=mine.sde", f"{plus}integrand.rate=2,'3'", "payoff=mine.power", f"{plus}payoff.k=1,3"
    assert run("-m", *words, "paths=4") == [2, 3, 8, 27]


def test_the_same_from_a_file_and_from_another_folder(run):
    Path("run.yaml").write_text("integrand: mine.sde\npayoff: mine.power\n")
    assert run("-cn", "run", "+integrand.rate=3", "delta='0'", "hydra.job.chdir=true") == [9]


def test_a_relative_path_is_from_where_the_command_was_typed(command, no_figures):
    Path("times.txt").write_text("0 0.5 1")
    Path("a.csv").write_text("x,w\n" + "".join(f"{i % 7},{i * i % 11}\n" for i in range(99)))
    for words in (["task=data", "file=a.csv", "x=x", "w=w"], ["problem=wiener", "times=times.txt", "delta='0'"]):
        assert command(*words, "hydra.job.chdir=true")[0] == 0


@pytest.mark.parametrize(
    "words",
    [
        "problem=gbm integrand=mine.sde",
        "problem.strike=3 integrand=mine.sde",
        "-cn run problem=heston",
        "-cn both",
        "times=[0,1] T=2",
        "times=[0,1] n=4",
        "task=expectation tolerance=0.1 paths=100",
        "rtol=0.1 refine=10",
        "task=plan tolerance=0.1 n=4",
        "task=data problem=gbm",
    ],
)
def test_contradictions_are_errors(command, words):
    Path("run.yaml").write_text("integrand: mine.sde\n")
    Path("both.yaml").write_text("integrand: mine.sde\nproblem: gbm\n")
    code, printed = command(*words.split())
    assert code == 1 and "contradict each other" in printed
