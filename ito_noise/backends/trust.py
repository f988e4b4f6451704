"""A cache of kernels holds machine code, so it must lie where nobody else can put any."""

import functools
import logging
import os
import stat
from pathlib import Path


def private(status: os.stat_result) -> bool:
    """Whether this user owns it, and no other can write to it."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


@functools.cache
def _say_once(folder: Path) -> None:
    logging.getLogger("ito_noise").warning(
        "Kernels are not cached in %s, since another user owns it or can write to it. Use chmod 700, or choose another "
        "folder with ITO_NOISE_CACHE_DIR or TRITON_CACHE_DIR.",
        folder,
    )


def usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if private(folder.stat()):
            return True
    except OSError:
        return False
    _say_once(folder)
    return False
