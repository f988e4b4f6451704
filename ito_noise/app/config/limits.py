"""Limits on what a config may hold, checked before anything slow reads it."""

import io
from pathlib import Path

import numpy as np
import yaml

from ito_noise._base.checks import InputError

MAX_BYTES = 2**25
MAX_DEPTH = 32
MAX_VALUES = 10_000  # in a file or on the command line, with each alias counted as what it stands for
MAX_TIMES = 10**6  # they do not count as values

LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def content(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MB, the limit for a config or a list of times.")
    return data


def _too_many_times(where: object) -> InputError:
    return InputError(f"{where} has more than {MAX_TIMES:,} times. Use n= and grading=, or times= in Python.")


def times_in(text: str, where: object) -> list[float]:
    if len(words := text.split(maxsplit=MAX_TIMES + 1)) > MAX_TIMES + 1:
        raise _too_many_times(where)
    return np.array(words, dtype=float).tolist()


def check_word(word: str) -> None:
    """One override of the command line."""
    depth = np.cumsum([(c in "[{(") - (c in "]})") for c in word])
    if word.count(",") > MAX_VALUES or depth.max(initial=0) > MAX_DEPTH:
        raise InputError(
            f"{word[:20]}… has more than {MAX_VALUES:,} values or {MAX_DEPTH} levels. Times can be put in a file."
        )


def without_long_times(text: str, origin: Path) -> tuple[str, list[str]]:
    """Checks a YAML text. A long list under `times` is taken out and returned, since OmegaConf would take minutes."""
    opened: list[tuple[str | None, int]] = []  # the anchor of each open collection, and the count where it began
    sizes: dict[str | None, int] = {}
    count, previous, times, span, inside = 0, None, [], [0, 0], False
    for event in yaml.parse(io.StringIO(text), LOADER):
        if inside and isinstance(event, yaml.ScalarEvent):
            times.append(event.value)
            if len(times) > MAX_TIMES + 1:
                raise _too_many_times(origin)
            span[1] = event.end_mark.index
            continue
        if isinstance(event, yaml.CollectionStartEvent):
            inside = len(opened) == 1 and previous == "times" and isinstance(event, yaml.SequenceStartEvent)
            span[0] = event.start_mark.index if inside else span[0]
            opened.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            span[1] = event.end_mark.index if inside and text[span[0]] == "[" else span[1]
            anchor, before = opened.pop()
            sizes[anchor], inside = count - before + (len(times) if inside else 0), False
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        previous = getattr(event, "value", None)
        if count > MAX_VALUES or len(opened) > MAX_DEPTH:
            raise InputError(f"{origin} has more than {MAX_VALUES:,} values, counting aliases, or {MAX_DEPTH} levels.")
    return (text, []) if len(times) < 1000 else (f"{text[: span[0]]} null{text[span[1] :]}", times)
