"""Checks a composed config, and brings the ways in which people write a setting to one form."""

import contextlib
import functools
import itertools
import math
from collections.abc import Collection, Iterable
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ito_noise._base.checks import MAX_PATHS, MAX_POINTS, MAX_REFINE, MAX_STEPS, InputError, one_of, real, whole
from ito_noise._base.text import decoded
from ito_noise._noise.formats import MODES
from ito_noise.app.config import conflicts, limits, own_code
from ito_noise.app.config.typed_text import TEXT_KEYS
from ito_noise.conf import NOISE_GROUPS, noises
from ito_noise.model.settings import BACKENDS
from ito_noise.paths.clock import as_row
from ito_noise.paths.mesh import Mesh
from ito_noise.storage.schema import Config, Spec

Unchecked = dict[str, Any]
GROUPS = ("problem", *NOISE_GROUPS, "payoff")
_NUMBERS = (
    "n",
    "paths",
    "T",
    "grading",
    "seed",
    "refine",
    "r",
    "delta",
    "decay",
    "kahan",
    "tolerance",
    "rtol",
    "budget",
    "order",
)
_MEANS = ("expectation", "sensitivity")
_WORDS = ("task", "dtype", "device", "backend", "rounding", "noise_sum", "formats", "stored", "sampler")


def spelt(given: object, known: Iterable[str]) -> str:
    """The known name that differs from the given one in letter case or outer spaces alone, if there is one."""
    name, known = str(given).strip(), list(known)
    return name if name in known else next((each for each in known if each.lower() == name.lower()), name)


def plain(given: object) -> object:
    """A number or a flag that was written in quotes."""
    if isinstance(given, list):
        return [plain(item) for item in given]
    if isinstance(given, str):
        for read in (int, float):
            with contextlib.suppress(ValueError):
                return read(given)
        return {"true": True, "false": False}.get(given.strip().lower(), given)
    return given


def packaged() -> Traversable:
    return resources.files("ito_noise.conf")


def _read(file: Traversable) -> Spec:
    return cast(Spec, OmegaConf.to_container(OmegaConf.create(file.read_text(encoding="utf-8"))))


@functools.cache
def _presets(group: str) -> dict[str, Spec]:
    if group in NOISE_GROUPS:
        return noises(group)
    files = (packaged() / group).iterdir()
    found = {file.name.removesuffix(".yaml"): _read(file) for file in files if file.name.endswith(".yaml")}
    return {name: spec[group] if isinstance(spec.get(group), dict) else spec for name, spec in found.items()}


def options(group: str) -> list[str]:
    return sorted(_presets(group))


@functools.cache
def keys() -> list[str]:
    return [key for key in _read(packaged() / "config.yaml") if key not in ("defaults", "hydra")] + [*GROUPS, "task"]


def keys_of(group: str) -> list[str]:
    return list(dict.fromkeys(key for option in options(group) for key in _presets(group)[option]))


def _spec(group: str, option: object) -> Spec:
    """An option may be given by name, by name with changes, or in full with a _target_."""
    given: Spec = option if isinstance(option, dict) else {"name": option}
    if group == "payoff" and "_target_" not in given and own_code.is_import_path(given.get("name")):
        given = {**given, "_target_": given["name"]}
    if group.startswith("noise") and given.get("plus") is not None:
        given = {**given, "plus": [_spec(group, part) for part in _listed("plus", given["plus"])]}
    if str(given.get("_target_", "ito_noise.")).startswith("ito_noise."):  # a user's own target may want text
        given = {key: value if key == "name" else plain(value) for key, value in given.items()}
    if "_target_" in given:
        return {**given, "name": str(given.get("name", given["_target_"]))}
    preset = _presets(group)[one_of(group, spelt(given.get("name"), options(group)), options(group))]
    for key in given:
        one_of(f"key of {group} {given['name']}:", key, preset)
    return {**preset, **given, "name": preset["name"]}


def _listed(name: str, given: object) -> list[object]:
    if given == []:
        raise InputError(f"{name} is an empty list. Give at least one value.")
    if isinstance(given, list) and len(given) > MAX_POINTS:
        raise InputError(f"{name} has {len(given):,} values, and the limit is {MAX_POINTS:,}. A curve needs few.")
    return given if isinstance(given, list) else [given]


def _levels(name: str, given: object) -> float | list[float]:
    levels = list(dict.fromkeys(real(name, level, at_least=0) for level in _listed(name, given)))
    return levels if len(levels) > 1 else levels[0]


def _flag(name: str, given: object) -> bool:
    if not isinstance(given, bool):
        raise InputError(f"{name} must be true or false; got {given!r}.")
    return given


def _mesh(given: str | list[float]) -> Unchecked:
    if isinstance(given, str):
        try:
            given = limits.times_in(decoded(limits.content(Path(given))), given)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"times must be a list, or a file with one time on each line ({error}).") from None
    times = as_row("times", given)
    direction = -1 if times[-1] < times[0] else 1  # only the problem can tell whether it starts there
    mesh = Mesh.checked(None, None, direction * (times - times[0]) if times[0] or direction < 0 else given)
    return {"times": times.tolist(), "n": [mesh.n], "T": float(times[-1])}


def _checked(raw: Unchecked) -> Config:
    for key in raw:
        one_of("setting", key, keys())
    raw = {"missing": None, "sheet": None, **raw}  # A config that an earlier release has stored lacks them.
    if missing := [key for key in keys() if key not in raw]:
        raise InputError(f"The config has no {missing[0]!r}. Give it a value, and do not remove it.")
    raw = {**raw, **{group: _spec(group, raw[group]) for group in GROUPS}}
    if raw["integrand"] is not None:
        own = raw["integrand"] if isinstance(raw["integrand"], dict) else {"_target_": raw["integrand"]}
        if not {"_target_", "name"} & set(own):
            raise InputError("integrand.KEY= is a parameter of your own function. Name it, as in integrand=my_file.f.")
        raw["problem"] = _spec("problem", own)
        raw["integrand"] = own["_target_"] if list(own) == ["_target_"] else own
    unresolved = OmegaConf.create({**raw, "panels": None, "claims": None})
    config = cast(Unchecked, OmegaConf.to_container(unresolved, resolve=True, throw_on_missing=True))
    chosen = config["n"] in (None, []) and config["task"] in _MEANS
    if chosen:
        config["n"] = 256
    config |= {key: plain(config[key]) for key in _NUMBERS} | {group: _spec(group, config[group]) for group in GROUPS}
    for key in _WORDS:
        if isinstance(word := config[key], str | list):
            config[key] = (
                word.strip().lower() if isinstance(word, str) else [str(each).strip().lower() for each in word]
            )
    config |= {
        "task": one_of("task", config["task"], options("task")),
        "n": sorted({whole("n", n, 1, MAX_STEPS) for n in _listed("n", config["n"])}),
        "paths": whole("paths", config["paths"], 1, MAX_PATHS),
        "seed": whole("seed", config["seed"], 0, 2**64 - 1),
        "refine": whole("refine", config["refine"], 1, MAX_REFINE),
        "T": math.inf if config["T"] == math.inf else real("T", config["T"]),
        "grading": real("grading", config["grading"], above=0),
        "order": whole("order", config["order"], 1, 2),
        "wrt": config["wrt"] and list(dict.fromkeys(str(key).strip() for key in _listed("wrt", config["wrt"]))),
        "r": real("r", config["r"], at_least=1),
        "delta": _levels("delta", config["delta"]),
        "decay": real("decay", config["decay"], at_least=0),
        "dtype": one_of("dtype", str(config["dtype"]).removeprefix("torch."), ("float32", "float64")),
        "backend": one_of("backend", config["backend"], BACKENDS),
        "kahan": _flag("kahan", config["kahan"]),
        "rounding": one_of("rounding", config["rounding"], MODES),
        "missing": None if config["missing"] is None else plain(_listed("missing", config["missing"])),
        **{key: None if config[key] is None else str(config[key]) for key in TEXT_KEYS},
    }
    for key in ("tolerance", "rtol"):
        config[key] = None if config[key] is None else real(key, config[key], above=0)
    if chosen and (config["tolerance"] or config["rtol"]):
        config["n"] = []  # the tolerance chooses it
    if config["times"] is not None:
        config |= _mesh(config["times"])
    if config["kahan"] and config["noise_sum"] is None:
        raise InputError("kahan=true needs the format of the sum: add noise_sum=bfloat16, say.")
    if config["task"] == "plan" and config["tolerance"] is None:
        raise InputError("task=plan needs tolerance=, as in: task=plan tolerance=0.05.")
    if config["task"] == "sensitivity" and not config["wrt"]:
        raise InputError("task=sensitivity needs wrt=, the keys to take derivatives in, as in: 'wrt=[s0,sigma]'.")
    for key, tasks in {
        "tolerance": ("plan", *_MEANS),
        "rtol": ("strong", "weak", *_MEANS),
        "sampler": _MEANS,
        "wrt": ("sensitivity",),
        **dict.fromkeys(("file", "x", "w", "time", "decimal", "missing", "sheet"), ("data",)),
    }.items():
        if config[key] is not None and config["task"] not in tasks:
            raise InputError(f"{key}= is for task={' or task='.join(tasks)}, and this is task={config['task']}.")
    if config["task"] == "weak" and "_target_" not in config["payoff"]:
        raise InputError("task=weak needs a payoff: add payoff=put, say.")
    for side in NOISE_GROUPS:
        _flag(f"{side}.increments", config[side].get("increments", False))
        if "delta" in config[side]:
            config[side]["delta"] = _levels(f"{side}.delta", config[side]["delta"])
    return cast(Config, config)


def checked(composed: DictConfig, typed: Collection[str] = (), in_file: Collection[str] = ()) -> Config:
    """The settings as plain data. Each of `panels` is the whole config with that panel's changes made.

    typed and in_file are the keys that the user has stated, on the command line and in a file.
    """
    try:
        config = _with_panels(raw := cast(Unchecked, OmegaConf.to_container(composed)))
        conflicts.check(
            config,
            {key: plain(value) for key, value in raw.items() if key != "times"} | {"times": raw["times"]},
            typed,
            in_file,
        )
        return config
    except OmegaConfBaseException as error:
        raise InputError(f"The setting {error.full_key} has no value: {str(error).splitlines()[0]}.") from None


def _with_panels(raw: Unchecked) -> Config:
    config = _checked(raw)
    if (panels := raw["panels"]) is not None:
        if not isinstance(panels, list) or not panels or not all(isinstance(panel, dict) for panel in panels):
            raise InputError(f"panels must be a list of settings, such as [{{noise_x: absolute}}]; got {panels!r}.")
        config["panels"] = whole_panels = [_checked({**raw, "title": None, **panel}) for panel in panels]
        if any(each["task"] == "plan" for each in (config, *whole_panels)):
            raise InputError("task=plan takes no panels. Sweep it with -m.")
    config["claims"] = raw["claims"]
    return config


def noise_sets(config: Config) -> list[tuple[Spec, ...]]:
    """The noises on X, W and the drift for each curve. Equal lists of levels go hand in hand; different ones give
    all combinations."""
    specs = [config["noise_x"], config["noise_w"], config["noise_drift"]]
    levels = [tuple(_listed("delta", spec["delta"])) if "delta" in spec else () for spec in specs]
    distinct = list(dict.fromkeys(filter(None, levels)))
    return [
        tuple(
            {**spec, "delta": chosen[distinct.index(own)]} if own else spec
            for spec, own in zip(specs, levels, strict=True)
        )
        for chosen in itertools.product(*distinct)
    ]
