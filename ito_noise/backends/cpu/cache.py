"""Compiled kernels on disk. The cache is only ever a short cut: whatever goes wrong with it costs a compile."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from ito_noise.backends import trust


def _folder() -> Path:
    if chosen := os.environ.get("ITO_NOISE_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ito_noise"


def cached(key: str, build: Callable[[], bytes]) -> bytes:
    name = hashlib.sha256(key.encode()).hexdigest()

    def seal(payload: bytes) -> bytes:
        return hashlib.sha256(name.encode() + payload).digest()

    try:
        folder = _folder()
    except RuntimeError:  # there is no home directory
        return build()
    if not trust.usable(folder):
        return build()
    with contextlib.suppress(OSError), (folder / f"{name}.kernel").open("rb") as file:
        if trust.private(os.fstat(file.fileno())) and (entry := file.read())[:32] == seal(entry[32:]):
            return entry[32:]
    payload = build()
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
        (draft := Path(scratch, name)).touch(0o600)
        draft.write_bytes(seal(payload) + payload)
        draft.replace(folder / f"{name}.kernel")  # atomic, so a racing process finds all of it or none
    return payload
