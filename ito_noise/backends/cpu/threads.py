"""Runs a compiled function on several threads: torch's own OpenMP team where there is one.

A second pool would compete with that team, whose idle threads spin for milliseconds after every operation.
"""

import ctypes
import os
import threading
from collections.abc import Callable

from ito_noise._base.torch_internals import library_file

_PAUSE_HARD = 2


def _openmp() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(library_file())  # symbols are looked up in its dependencies too
        library.GOMP_parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        library.GOMP_parallel.restype = None
        pause = library.omp_pause_resource_all
    except (OSError, AttributeError):
        return None
    # GNU OpenMP hangs in a forked child that inherits a team without its threads. So the team is dismissed
    # before a fork, and each process forms a new one when it next needs it. Other runtimes do this themselves.
    if hasattr(os, "register_at_fork") and not hasattr(library, "__kmpc_fork_call"):
        os.register_at_fork(before=lambda: pause(_PAUSE_HARD))
    return library


_library = _openmp()


def run(function: int, argument: int, threads: int) -> None:
    """Call the C function void f(void *) at that address once on each thread, without the GIL."""
    if threads > 1 and _library is not None:
        _library.GOMP_parallel(function, argument, threads, 0)
        return
    call: Callable[[int], None] = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(function)
    others = [threading.Thread(target=call, args=(argument,)) for _ in range(threads - 1)]
    for thread in others:
        thread.start()
    try:
        call(argument)
    finally:
        for thread in others:
            thread.join()
