"""Lays a user's config directory over the packaged one, in a form that Hydra reads as it was meant.

Left to itself Hydra prefers a packaged file of the same name, misses a header behind a byte-order mark, cannot
read UTF-16, and lets `problem: wiener` in a file win over the command line.
"""

import contextlib
import re
import secrets
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ito_noise._base.checks import InputError, one_of
from ito_noise._base.text import decoded
from ito_noise.app.config import limits, own_code
from ito_noise.app.config.settings import GROUPS, Unchecked, keys, options, packaged, spelt
from ito_noise.app.config.typed_text import TEXT_KEYS

_BASE = "ito_noise_defaults"
_CHOSEN = (*GROUPS, "task", "experiment")
_PATTERNS = (
    "*.[yY]*[mM][lL]",
    "*/*.[yY]*[mM][lL]",
    "hydra/*/*.[yY]*[mM][lL]",
    *(f"{group}/*/**/*.[yY]*[mM][lL]" for group in _CHOSEN),
)


def _parsed(text: str, origin: Path, scratch: Path) -> Unchecked:
    try:
        text, times = limits.without_long_times(text, origin)
        content = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError, RecursionError) as error:
        raise InputError(f"{origin} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict) or not isinstance(content.get("defaults", []), list):
        raise InputError(f"{origin} must hold `key: value` lines, and a list if it has `defaults`.")
    if times:
        content["times"] = str(scratch / f"times-{secrets.token_hex(4)}.txt")
        Path(content["times"]).write_text("\n".join(times), encoding="utf-8")
    known = [*keys(), "experiment", "hydra", "defaults"]
    for key, value in content.items():
        if spelt(key, known) in TEXT_KEYS and isinstance(value, int | float):  # such as a column named 1.10, or no
            content[key] = yaml.load(text, yaml.BaseLoader).get(key, value)
    return {spelt(key, known): value for key, value in content.items()}


def _whole_run(text: str, origin: Path, primary: bool, scratch: Path) -> str:
    """A file of settings, with its choices of options moved to where the command line can override them."""
    content, root = _parsed(text, origin, scratch), "" if primary else "/"
    included, choices = [_BASE] if primary else [], {}
    for entry in content.pop("defaults", []):
        key = str(next(iter(entry), "")) if isinstance(entry, dict) else ""
        if (group := key.removeprefix("override ").lstrip("/")) in _CHOSEN or key.startswith("override "):
            choices[group] = entry[key]
        elif entry != "_self_" and not (primary and entry == "config" and origin.stem == "config"):
            included.append(entry)
    for group in _CHOSEN:
        if isinstance(given := content.get(group), str):
            own = [path.stem for folder in origin.parents[:2] for path in (folder / group).glob("*")]
            choices[group] = spelt(content.pop(group), [*own, *options(group)])
        elif isinstance(given, dict) and {"name", "_target_"} & set(given) and group not in choices:
            choices[group] = None  # it is given in full, so the default's keys must not show through
    own_code.offer_payoff(str(choices.get("payoff")))
    if isinstance(content.get("integrand"), str):  # so that the command line can add parameters to it
        content["integrand"] = {"_target_": content["integrand"]}
    if primary and "config" in included:
        included.remove(_BASE)
    defaults = [*included, "_self_", *({f"override {root}{group}": option} for group, option in choices.items())]
    return "# @package _global_\n" + OmegaConf.to_yaml({"defaults": defaults, **content})


_WORD = re.compile(r"[\w-]+")
_ODD = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")


def _plain_spaces(found: re.Match[str]) -> str:
    return _ODD.sub(" ", found[0])


def _text(path: Path, ours: bool) -> str:
    """A code page is not guessed. Its letters do no harm in a comment, or in a file that is not for us."""
    text = decoded(limits.content(path))
    if fenced := re.fullmatch(r"(\s*)```\w*+(.*\n)```\s*", text, re.DOTALL):  # pasted from Markdown
        text = fenced[1] + fenced[2]
    # Where editors and web pages leave a space that YAML does not take for one.
    text = (
        re.sub(r"(?m)(?:^|(?<=[:,\-\[]))[^\S\r\n]+|[^\S\r\n]+(?=[:#]|\r?$)", _plain_spaces, text)
        if _ODD.search(text)
        else text
    )
    for number, line in enumerate(text.splitlines(), 1):
        if ours and "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(f"Line {number} of {path} is not UTF-8 or UTF-16. Save the file as UTF-8.")
    return text


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _for_hydra(path: Path, place: Path, primary: bool, scratch: Path) -> str:
    text = _text(path, primary or place.parts[0] in _CHOSEN)
    if primary and not text.strip():
        raise InputError(f"{path} is empty. Put your settings into it, or leave it out to use the defaults.")
    is_experiment = place.parts[0] == "experiment" and not re.search(r"@package\s+(?!_global_)\S", text)
    if primary or is_experiment or place == Path("config.yaml"):
        return _whole_run(text, path, primary or place.parts[0] != "experiment", scratch)
    with contextlib.suppress(yaml.YAMLError):  # Hydra says so, if the file is used at all
        limits.without_long_times(text, path)
    return text


def _stated(text: str) -> list[str]:
    content = yaml.load(text, limits.LOADER)
    if {"paths", "refine", "panels", "claims"} <= set(content):
        return []
    choices = (each.items() for each in content["defaults"] if isinstance(each, dict))
    return [*content, *(key.removeprefix("override ") for each in choices for key, option in each if option)]


def overlay(target: Path, folder: Path, name: str, overrides: Sequence[str] = ()) -> list[str]:
    """Returns the settings that the named file states, unless it has them all, as a stored one does.

    The folder may hold any other YAML files. One that cannot be read is an error only if something names it.
    """
    if not folder.is_dir():
        raise InputError(f"The config directory {folder} does not exist.")
    with resources.as_file(packaged() / "config.yaml") as base:
        _write(target / f"{_BASE}.yaml", base.read_bytes())
        for path in base.parent.rglob("*.yaml"):
            _write(target / path.relative_to(base.parent), path.read_bytes())
    found = {path.relative_to(folder).with_suffix(".yaml"): path for each in _PATTERNS for path in folder.glob(each)}
    own = {place: path for place, path in found.items() if not place.parts[0].startswith(".")}
    names = [place.with_suffix("").as_posix() for place in own]
    one_of(f"config name in {folder}:", name, dict.fromkeys(["config", *names]))
    primary, texts, faults = Path(f"{name}.yaml"), dict[Path, str](), dict[Path, Exception]()
    for place, path in own.items():
        try:
            texts |= {place: _for_hydra(path, place, place == primary, target)} if path.is_file() else {}
        except (InputError, OSError) as error:
            faults[place] = error
    named = _named(primary, texts, overrides)
    for place, fault in faults.items():
        if place == primary or place.stem in named or (target / place).exists() and place.parts[0] in _CHOSEN:
            raise fault
    for place, text in texts.items():
        _write(target / place, text.encode())
    return _stated(texts[primary]) if primary in texts else []


def _named(primary: Path, texts: dict[Path, str], overrides: Sequence[str]) -> set[str]:
    """Gives the words of the command line and the primary file, and of every file that those name in turn."""
    words = set(_WORD.findall(" ".join([*overrides, texts.get(primary, "")])))
    while more := {x for place, text in texts.items() if place.stem in words for x in _WORD.findall(text)} - words:
        words |= more
    return words
