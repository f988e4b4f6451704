"""Reads and writes results.json."""

import hashlib
import json
import math
import os
import re
import secrets
from collections import Counter
from pathlib import Path
from typing import cast

from ito_noise._base.checks import InputError
from ito_noise.storage.schema import FORMAT_VERSION, Results


class NewerFormat(InputError):
    pass


def write_whole(path: Path, content: str | bytes) -> None:
    """A reader, or a machine that goes down, finds the old file or the new one and never a part."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _without_nan(data: object) -> object:
    if isinstance(data, dict):
        return {key: _without_nan(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_without_nan(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _with_endless_runs(results: Results) -> Results:
    for config in (results["config"], *(results["config"]["panels"] or ())):
        config["T"] = math.inf if config["T"] is None else config["T"]
    return results


def strict(results: Results) -> Results:
    """Gives the results as they are read from a file. JSON has no NaN and no infinity; they are stored as null."""
    return _with_endless_runs(cast(Results, _without_nan(results)))


def as_json(results: Results) -> str:
    plain = json.loads(json.dumps(_without_nan(results)))
    return json.dumps({**plain, "checksum": _checksum(plain)}, indent=1, allow_nan=False) + "\n"


def _checksum(results: dict[str, object]) -> str:
    """Of the content and not of its spelling, so that a file which was only reformatted still opens."""
    content = {key: value for key, value in results.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _migrated(results: Results) -> Results:
    if results["format_version"] == 1:
        for config in (results["config"], *(results["config"]["panels"] or ())):
            config["noise_drift"], config["rtol"], config["sampler"] = {"name": "exact"}, None, None
            config["file"] = config["x"] = config["w"] = config["time"] = None
        for curve in results["curves"]:
            curve["noise_drift"], curve["delta_drift"] = "exact", 0.0
        results["answers"] = []
    if results["format_version"] <= 2:
        for config in (results["config"], *(results["config"]["panels"] or ())):
            config["wrt"], config["order"], config["decimal"] = None, 1, None
        for trace in filter(None, (answer.get("trace") for answer in results["answers"])):
            trace["plain"] = trace["sums"][0]
    if results["format_version"] <= 3:
        for config in (results["config"], *(results["config"]["panels"] or ())):
            config["missing"] = config["sheet"] = None
    return results


def read(path: Path) -> Results:
    try:
        results = json.loads(path.read_bytes())
        if results["format_version"] <= FORMAT_VERSION:
            if results["checksum"] != _checksum(results):
                raise ValueError("its content does not match its checksum")
            return _with_endless_runs(_migrated(results))
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Run that job again.") from None
    raise NewerFormat(
        f"{path} has format version {results['format_version']}, and this release reads up to version "
        f"{FORMAT_VERSION}. Upgrade ito_noise."
    )


def _natural(path: Path) -> list[float | str]:
    parts = re.split(r"(\d+(?:\.\d+)?(?:e-\d\d\b)?)", str(path))
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


def gather(folder: Path) -> tuple[list[Results], list[InputError]]:
    """All results in and below a folder, in the order of their names, and the errors of those that cannot be read."""
    if not folder.exists():
        raise InputError(f"There is no folder {folder}. Give the folder of a run or a sweep, under outputs/.")
    found = [path for path in folder.rglob("results.json") if not path.parent.name.startswith(".partial")]
    runs: list[Results] = []
    errors = []
    for path in [folder] if folder.is_file() else sorted(found, key=_natural):
        try:
            runs.append({**read(path), "folder": path.parent})
        except InputError as error:
            errors.append(error)
    names = Counter(results["name"] for results in runs)
    for results in runs:
        if names[results["name"]] > 1:  # the same job under other code or settings, or in another sweep
            results["name"] = results["folder"].relative_to(folder).as_posix()
    return runs, errors
