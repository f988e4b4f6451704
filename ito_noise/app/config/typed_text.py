"""Takes the names of files and columns, and labels, as they were typed. Hydra would read 1.10 as the number 1.1."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

TEXT_KEYS = ("title", "label", "file", "sheet", "x", "w", "time", "decimal")
_SWEEP_FUNCTION = re.compile(r"(choice|range|glob|sort|shuffle)\(.*\)")


def escaped(text: str) -> str:
    """Gives the text that OmegaConf resolves to this one, in which ${ begins no interpolation."""
    return re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + r"\${", text)


def quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()


def _is_read_as_meant(value: str) -> bool:
    """True if Hydra takes it for that very text, or if it is quoted, null or an interpolation."""
    try:
        override = OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    if override.is_sweep_override() or isinstance(read := override.value(), list | dict):
        return False
    return value.startswith(("'", '"')) or value == "null" or str(read) == value or "\\" in value


def as_typed(word: str, is_sweep: bool) -> str:
    """Quotes the value of an override where that is needed. In a sweep, commas separate the values."""
    key, _, value = word.partition("=")
    if key.lstrip("+") not in TEXT_KEYS or (is_sweep and _SWEEP_FUNCTION.fullmatch(value)):
        return word
    parts = re.findall(r"""\s*('(?:\\.|[^'])*'|"(?:\\.|[^"])*"|[^,]+)""", value) if is_sweep else [value]
    return f"{key}={','.join(each if _is_read_as_meant(each) else quoted(each) for each in parts or [value])}"
