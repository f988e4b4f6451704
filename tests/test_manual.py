"""The manual's code runs, its commands run, and its links lead somewhere."""

import math
import re
import shlex
import typing

import pytest
from hydra import compose, initialize_config_dir, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser

import ito_noise as ito
from ito_noise._base.checks import Kind
from ito_noise.app.config import own_code, settings, typed_text, user_files
from ito_noise.app.jobs.compute import Computation
from tests.common import ROOT

PAGES = {path.name: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


LINES = re.findall(
    r"^(?:ito-noise|scripts/run|torchrun .* -m ito_noise) (.*)", "\n".join(TEXT.values()).replace("\\\n", " "), re.M
)
COMMANDS = sorted({tuple(shlex.split(line, comments=True)) for line in LINES})
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


@pytest.fixture(autouse=True)
def in_the_project(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.mark.parametrize("name", sorted(name for name in PAGES if "```python" in TEXT[name]))
def test_python_blocks_run_and_print_what_is_shown(name, capsys):
    variables = {}
    for kind, block in re.findall(r"```(python|text)\n(.*?)```", TEXT[name], re.DOTALL):
        if kind == "python":
            capsys.readouterr()
            exec(block, variables)
            continue
        # On another processor the last bits differ, and a search may then end a round sooner or later.
        printed = capsys.readouterr().out
        shown, found = ([float(x) for x in NUMBER.findall(text)[:1]] for text in (block, printed))
        assert found == pytest.approx(shown, rel=0.1) if shown else printed == block


def _small(config):
    """Keeps what a command asks, but lets it take a moment."""
    looser = {key: config[key] and min(30 * config[key], 0.5) for key in ("tolerance", "rtol")}
    sizes = {"n": config["n"][:2], "paths": 64, "refine": 4, "budget": 3e6}
    sizes |= {"budget": 2e8, "backend": "torch"} if config["task"] == "plan" else {}
    panels = config["panels"] and [_small(each) for each in config["panels"][:2]]
    return {**config, **looser, **sizes, "panels": panels, "claims": None}


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: " ".join(words)[:60])
def test_each_command_runs_at_a_small_size(words, tmp_path):
    if "--config-dir" in words:
        user_files.overlay(tmp_path, ROOT / words[1], words[3])
        composing, name, words = initialize_config_dir(str(tmp_path), version_base="1.3"), words[3], words[4:]
    else:
        composing, name = initialize_config_module("ito_noise.conf", version_base="1.3"), "config"
    given = [typed_text.as_typed(word, "-m" in words) for word in words if word != "-m"]
    parsed = OverridesParser.create().parse_overrides(own_code.rewritten(given))
    first = [
        f"{each.get_key_element()}={next(each.sweep_string_iterator())}"
        if each.is_sweep_override()
        else each.input_line
        for each in parsed
    ]
    with composing:
        config = settings.checked(compose(name, first), {each.key_or_group.partition(".")[0] for each in parsed})
    found = Computation(_small(config)).run()
    numbers = [each["value"] for each in found["answers"]] + [each["error"][-1] for each in found["curves"]]
    assert any(map(math.isfinite, numbers))


def _anchors(text):
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in re.findall(r"^#+ (.*)", text, re.M)}


def test_links_lead_somewhere():
    pattern = r"\]\((?!https:)([^)#]*)(?:#([^)]+))?\)|src=\"([^\"]+)"
    links = [(name, *link) for name in PAGES for link in re.findall(pattern, TEXT[name])]
    broken = [
        (name, file, anchor)
        for name, file, anchor, image in links
        if not (target := PAGES[name].parent / (file or image or name)).exists()
        or (anchor and anchor not in _anchors(target.read_text(encoding="utf-8")))
    ]
    assert len(links) > 50 and broken == []
    assert [name for name in PAGES if name != "README.md" and f"docs/{name}" not in TEXT["README.md"]] == []


def test_the_reference_names_the_whole_surface():
    modules = (ito, ito.integrands, ito.noise, ito.payoffs, ito.drivers)
    names = [
        *(name for module in modules for name in module.__all__),
        *settings.keys(),
        *typing.get_type_hints(ito.Estimate),
    ]
    assert [kind for kind in typing.get_args(Kind) if f'"{kind}"' not in TEXT["reference.md"]] == []
    assert [name for name in names if not re.search(rf"[`.]{name}\b", TEXT["reference.md"])] == []
