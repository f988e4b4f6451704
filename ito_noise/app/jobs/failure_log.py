"""What went wrong in a sweep. A job is noted as unfinished before it begins, so that even a crash is on record."""

import contextlib
import json
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import TypedDict

from ito_noise._base.checks import InputError
from ito_noise.app.jobs import fingerprints, folders
from ito_noise.storage import files


class Failure(TypedDict):
    job: str
    launch: str
    reason: str


def _from_outside(stop: SystemExit) -> bool:
    """Whether a launcher or a signal handler ends the process, and not the user's function. submitit does so, with
    the code −1, once it has put a preempted job back in the queue."""
    frames = [frame for frame, _ in traceback.walk_tb(stop.__traceback__)]
    return (
        stop.code == -1
        or any(
            frame.f_globals.get("__name__", "").startswith("submitit")
            or any(isinstance(value, FrameType) for value in frame.f_locals.values())  # a handler is given a frame
            for frame in frames[-2:]
        )
    )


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
        if isinstance(error, SystemExit) and _from_outside(error):
            raise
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
