"""What went wrong in a sweep. A job is noted as unfinished before it begins, so that even a crash is on record."""

import contextlib
import json
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypedDict

from ito_noise._checks import InputError
from ito_noise.app.jobs import fingerprints, folders
from ito_noise.storage import files


class Failure(TypedDict):
    job: str
    launch: str
    reason: str


@contextlib.contextmanager
def recorded(sweep: Path, overrides: Sequence[str], name: str, token: str) -> Iterator[None]:
    """An error inside is printed and noted, and does not stop the sweep."""
    path = sweep / "failures" / f"{fingerprints.digest(sorted(overrides))[:16]}.json"

    def note(reason: str, details: str = "") -> None:
        files.write_whole(path, json.dumps({"job": name, "launch": token, "reason": reason, "traceback": details}))

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        note("It did not finish: it was stopped, or its process died.")
    except OSError as error:
        raise folders.disk_error(sweep, error) from None
    try:
        yield
    except (Exception, SystemExit) as error:
        ours = isinstance(error, InputError)
        if not ours:
            traceback.print_exception(error)
        with contextlib.suppress(OSError):  # the first note stands
            note(str(error) if ours else f"{type(error).__name__}: {error}", "" if ours else traceback.format_exc())
    else:
        path.unlink(missing_ok=True)


def found(folder: Path) -> list[Failure]:
    failures: list[Failure] = []
    for path in folder.glob("**/failures/*.json"):
        try:
            failure = json.loads(path.read_bytes())
            failures.append(
                Failure(job=str(failure["job"]), launch=str(failure["launch"]), reason=str(failure["reason"]))
            )
        except (OSError, ValueError, LookupError, TypeError):
            failures.append({"job": path.name, "launch": "", "reason": "Its note cannot be read."})
    return sorted(failures, key=lambda failure: failure["job"])
