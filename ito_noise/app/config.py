"""Checks a composed config, and brings the ways in which people write a setting to one form."""

import functools
import itertools
from importlib import resources
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ito_noise._checks import MAX_PATHS, MAX_REFINE, MAX_STEPS, InputError, one_of, real, whole

Config = dict[str, Any]
GROUPS = ("problem", "noise_x", "noise_w", "payoff")


def packaged() -> Any:
    return resources.files("ito_noise.conf")


def options(group: str) -> list[str]:
    return sorted(
        file.name.removesuffix(".yaml") for file in (packaged() / group).iterdir() if file.name.endswith(".yaml")
    )


@functools.cache
def _file(name: str) -> Any:
    return OmegaConf.to_container(OmegaConf.create((packaged() / f"{name}.yaml").read_text(encoding="utf-8")))


def keys() -> list[str]:
    return [key for key in _file("config") if key not in ("defaults", "hydra")] + [*GROUPS, "task"]


def _spec(group: str, given: Any) -> Config:
    """An option may be given by name, by name with changes, or in full with a _target_."""
    given = {"name": given} if not isinstance(given, dict) else given
    if "_target_" in given:
        return {**given, "name": str(given.get("name", given["_target_"]))}
    preset = _file(f"{group}/{one_of(group, given.get('name'), options(group))}")
    for key in given:
        one_of(f"key of {group} {preset['name']}:", key, preset)
    return {**preset, **given}


def _listed(name: str, given: Any) -> list[Any]:
    if given == []:
        raise InputError(f"{name} is an empty list. Give at least one value.")
    return given if isinstance(given, list) else [given]


def _levels(name: str, given: Any) -> Any:
    levels = list(dict.fromkeys(real(name, level, at_least=0) for level in _listed(name, given)))
    return levels if len(levels) > 1 else levels[0]


def _checked(raw: Config) -> Config:
    for key in raw:
        one_of("setting", key, keys())
    if missing := [key for key in keys() if key not in raw]:
        raise InputError(f"The config has no {missing[0]!r}. Begin your file with `defaults: [config, _self_]`.")
    raw = {**raw, **{group: _spec(group, raw[group]) for group in GROUPS}}
    if raw["integrand"] is not None:
        own = raw["integrand"]
        raw["problem"] = _spec("problem", own if isinstance(own, dict) else {"_target_": own})
    config: Any = OmegaConf.to_container(
        OmegaConf.create({**raw, "panels": None}), resolve=True, throw_on_missing=True
    )
    config |= {
        "task": one_of("task", config["task"], options("task")),
        "n": sorted({whole("n", n, 1, MAX_STEPS) for n in _listed("n", config["n"])}),
        "paths": whole("paths", config["paths"], 1, MAX_PATHS),
        "seed": whole("seed", config["seed"], 0, 2**64 - 1),
        "refine": whole("refine", config["refine"], 1, MAX_REFINE),
        "T": real("T", config["T"], above=0),
        "grading": real("grading", config["grading"], above=0),
        "r": real("r", config["r"], at_least=1),
        "delta": _levels("delta", config["delta"]),
        "decay": real("decay", config["decay"], at_least=0),
        "dtype": one_of("dtype", str(config["dtype"]).removeprefix("torch."), ("float32", "float64")),
        "backend": one_of("backend", config["backend"], ("auto", "fused", "torch")),
        "title": None if config["title"] is None else str(config["title"]),
    }
    for side in ("noise_x", "noise_w"):
        if "delta" in config[side]:
            config[side]["delta"] = _levels(f"{side}.delta", config[side]["delta"])
    return config


def checked(composed: DictConfig) -> Config:
    """The settings as plain data. Each of `panels` is the whole config with that panel's changes made."""
    raw: Any = OmegaConf.to_container(composed)
    config = _checked(raw)
    if (panels := raw["panels"]) is not None:
        if not isinstance(panels, list) or not panels or not all(isinstance(panel, dict) for panel in panels):
            raise InputError(
                f"panels must be a list of settings, such as [{{noise_x: absolute}}]; got {panels!r}."
            )
        config["panels"] = [_checked({**raw, "title": None, **panel}) for panel in panels]
    return config


def noise_pairs(config: Config) -> list[tuple[Config, Config]]:
    """One pair of noises for each curve. Equal lists of levels go hand in hand; different ones give all pairs."""
    x, w = config["noise_x"], config["noise_w"]
    xs, ws = (
        [{**spec, "delta": d} for d in _listed("delta", spec["delta"])] if "delta" in spec else [spec]
        for spec in (x, w)
    )
    return list(zip(xs, ws, strict=True) if x.get("delta") == w.get("delta") else itertools.product(xs, ws))
