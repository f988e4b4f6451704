"""Compiled kernels on disk. The cache is only ever a short cut: whatever goes wrong with it costs a compile."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path


def _folder() -> Path:
    if chosen := os.environ.get("ITO_NOISE_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ito_noise"


def cached(key: str, build: Callable[[], bytes]) -> bytes:
    name = hashlib.sha256(key.encode()).hexdigest()

    def seal(payload: bytes) -> bytes:
        return hashlib.sha256(name.encode() + payload).digest()

    with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home directory
        entry = (_folder() / f"{name}.kernel").read_bytes()
        if entry[:32] == seal(entry[32:]):
            return entry[32:]
    payload = build()
    with contextlib.suppress(OSError, RuntimeError):
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_folder()) as scratch:
            draft = Path(scratch, name)
            draft.write_bytes(seal(payload) + payload)
            draft.replace(_folder() / f"{name}.kernel")  # atomic, so a racing process finds all of it or none
    return payload
