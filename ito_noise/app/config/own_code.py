"""Lets a user's own payoff, and the parameters of their own equation, be given and swept as ours are."""

import re

from hydra.core.config_store import ConfigStore

_IMPORT_PATH = re.compile(r"[\w./]*\w[.:][^\W\d]\w*")


def is_import_path(name: object) -> bool:
    return isinstance(name, str) and _IMPORT_PATH.fullmatch(name) is not None and not name.endswith((".yaml", ".yml"))


def offer_payoff(name: str) -> bool:
    """Makes an import path an option of Hydra's group, if it is one."""
    if found := is_import_path(name):
        group, _, option = f"payoff/{name}".rpartition("/")
        ConfigStore.instance().store(option, {"name": name, "_target_": name}, group, "payoff", "ito_noise")
    return found


def rewritten(overrides: list[str]) -> list[str]:
    """With a parameter beside it, `integrand=` is the target that the parameter is for. No + is needed."""
    pairs = [(key.lstrip("+"), value) for key, _, value in (word.partition("=") for word in overrides)]
    named = [name.strip("'\" ") for key, value in pairs if key == "payoff" for name in value.split(",")]
    own = ("integrand.", *("payoff." for name in named if offer_payoff(name)))
    beside = any(key.startswith("integrand.") for key, _ in pairs)

    def word(given: str, key: str, value: str) -> str:
        if beside and key == "integrand" and not value.startswith("{"):
            return f"++integrand._target_={value}"
        return f"++{key}={value}" if key.startswith(own) else given

    return [word(given, *pair) for given, pair in zip(overrides, pairs, strict=True)]
