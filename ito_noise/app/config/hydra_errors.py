"""Says in a line or two what a user got wrong, where Hydra would print a traceback."""

import re
import shlex

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from ito_noise._base.checks import InputError, one_of
from ito_noise.app.config import settings, typed_text

# Raised while the settings are put together, these are mistakes in them.
OF_SETTINGS = (HydraException, OmegaConfBaseException, yaml.YAMLError)


def _unknown_key(key: str) -> None:
    group, _, inner = key.partition(".")
    one_of("setting or group", group, [*settings.keys(), "experiment", "hydra"])
    if group in settings.GROUPS and inner:
        one_of(f"key of {group}:", inner, [name for name in settings.keys_of(group) if not name.startswith("_")])
        raise InputError(f"The chosen {group} has no key {inner!r}. Choose one that has, with {group}=.")


def explained(error: Exception) -> str:
    text = " ".join(str(error).split())
    try:
        if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
            group, _, option = error.missing_cfg_file.rpartition("/")
            if group == "problem" and re.search(r"\w[.:]\w", option):
                return f"Unknown problem {option!r}. For a function of your own write integrand={option}."
            one_of(group, option, error.options)
        if unknown := re.search(r"Could not override '([^'@]+)'", text):
            _unknown_key(unknown[1])
    except InputError as clear:
        return str(clear)
    if ambiguous := re.search(r"Ambiguous value for argument '(.*?)=(.*?)'", text):
        key, values = ambiguous.groups()
        return f"{key}={values} is ambiguous. For a list write '{key}=[{values}]'; for a sweep add -m."
    if isinstance(error, OverrideParseException):
        key, equals, value = error.override.partition("=")
        advice = f"Cannot read {error.override!r}. Write key=value, with no spaces; quote a list as 'n=[4,16]'."
        return f"{advice} If it is text, write {shlex.quote(f'{key}={typed_text.quoted(value)}')}" if equals else advice
    cause = f" ({' '.join(str(error.__cause__).split())})" if error.__cause__ else ""
    return re.sub(r" (Config search path|full_key):.*", "", text + cause)
