"""The manual's code runs, its commands compose, and its links lead somewhere."""

import re
import shlex

import pytest
from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser

import ito_noise as ito
from ito_noise.app.config import own_code, settings
from ito_noise.app.jobs.compute import Computation
from tests.common import ROOT

PAGES = {path.name: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


@pytest.mark.parametrize("name", sorted(name for name in PAGES if "```python" in TEXT[name]))
def test_python_blocks_run(name):
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXT[name], re.DOTALL)), {})


def test_commands_are_valid():
    lines = re.findall(r"^(?:ito-noise|scripts/run) (.*)", "\n".join(TEXT.values()).replace("\\\n", " "), re.MULTILINE)
    commands = [shlex.split(line, comments=True) for line in lines if "my_file" not in line and "--" not in line]
    assert len(commands) > 5
    for words in commands:
        parsed = OverridesParser.create().parse_overrides(own_code.rewritten([word for word in words if word != "-m"]))
        first = [
            f"{each.key_or_group}={next(each.sweep_string_iterator())}" if each.is_sweep_override() else each.input_line
            for each in parsed
        ]
        with initialize_config_module("ito_noise.conf", version_base="1.3"):
            Computation(
                settings.checked(compose("config", first), {each.key_or_group.partition(".")[0] for each in parsed})
            )


def test_links_lead_somewhere():
    links = [(name, link) for name in PAGES for link in re.findall(r"\]\((?!https:)([^)#]+)", TEXT[name])]
    assert links and [(name, link) for name, link in links if not (PAGES[name].parent / link).exists()] == []


def test_the_reference_names_the_whole_surface():
    modules = (ito, ito.integrands, ito.noise, ito.payoffs, ito.drivers)
    names = [*(name for module in modules for name in module.__all__), *settings.keys()]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", TEXT["reference.md"])] == []
