"""Where a job's files go, so that no result is overwritten by a different one and none is left half written."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ito_noise._base.checks import InputError
from ito_noise.storage import files as stored
from ito_noise.storage.schema import Results

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_LEAST_ROOM = 5_000_000  # bytes; a run leaves well under one megabyte


def disk_error(folder: Path | str, error: OSError) -> InputError:
    return InputError(
        f"Cannot write to {folder}: {error.strerror or error}. Make room there, or choose another folder "
        "with hydra.run.dir= or hydra.sweep.dir=."
    )


def check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (free := shutil.disk_usage(folder).free) < _LEAST_ROOM:
            raise OSError(f"the disk is full ({free:,} bytes free)")
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(bytes(4096))
    except OSError as error:
        raise disk_error(folder, error) from None


def safe_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.,=-]+", "_", text).lstrip("._-")[:120] or "job"


def place(root: Path, name: str | None, fingerprint: str) -> tuple[Path, Results | None]:
    """The folder for a job, and its results if they are there already. Without a name it is the root, if free."""
    marked = [*root.glob(f"*-{fingerprint[:10]}"), root / f"{safe_name(name or 'run')}-{fingerprint[:10]}"]
    for folder in marked if name else [root, *marked]:
        if not (folder / "results.json").exists():
            return folder, None
        try:
            found = stored.read(folder / "results.json")
        except stored.NewerFormat:
            continue
        except InputError:
            if folder != root:  # its name says that it was this very job
                return folder, None
        else:
            if found["fingerprint"] == fingerprint:
                return folder, found
    return root / f"{safe_name(name or 'run')}-{fingerprint}", None


@contextmanager
def publishing(root: Path, folder: Path, fingerprint: str) -> Iterator[Path]:
    """A scratch folder whose files move to `folder` at the end. results.json, which marks a job as done, is last."""
    prefix = f".partial-{fingerprint[:10]}-"
    scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=root))
    try:
        yield scratch
        folder.mkdir(exist_ok=True)
        if folder != root:
            for stale in folder.glob("events.out.tfevents.*"):
                stale.unlink(missing_ok=True)
            shutil.rmtree(folder / "curves", ignore_errors=True)
        for file in sorted(filter(Path.is_file, scratch.rglob("*")), key=lambda file: file.name == "results.json"):
            with file.open("rb+") as opened:
                os.fsync(opened.fileno())
            (target := folder / file.relative_to(scratch)).parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
    except FileNotFoundError:
        if not (folder / "results.json").exists():  # otherwise a twin of this job has just finished
            raise
    finally:
        for leftover in root.glob(f"{prefix}*") if (folder / "results.json").exists() else [scratch]:
            shutil.rmtree(leftover, ignore_errors=True)


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
