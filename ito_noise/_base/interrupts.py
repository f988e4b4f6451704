"""Keeps Ctrl-C away from code that cannot survive it."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from types import FrameType
from typing import TypeVar

_Result = TypeVar("_Result")
_THREAD_NAME = "ito_noise compiler"
_POLL_SECONDS = 0.05  # a signal does not wake a waiting thread on every platform


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Hold back SIGINT during the block, and call the caller's own handler when the block ends.

    Python discards an exception that is raised in a ctypes callback or in a finaliser, and compilers run many of
    those. An import that is cut short leaves its package broken for the rest of the process.

    Put this outside any `except Exception`, since a handler may raise any error.
    """
    handler = signal.getsignal(signal.SIGINT)
    # Python runs handlers in the main thread alone. A signal that is ignored, or that ends the process, raises nothing.
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda number, frame: received.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        while received:
            handler(signal.SIGINT, received.pop(0))


def in_background(work: Callable[[], _Result]) -> _Result:
    """Do the work on a thread that no handler runs on, and wait for it in a way that Ctrl-C ends at once.

    Work that the caller has abandoned runs to its end, so it leaves nothing half done. The work must not depend on
    state that belongs to a thread, such as the current CUDA stream.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    outcome: futures.Future[_Result] = futures.Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    with deferred():
        try:
            # It is no daemon, since LLVM must not be torn down while it works.
            threading.Thread(target=run, name=_THREAD_NAME).start()
        except RuntimeError:  # the process may start no more threads
            run()
    while not outcome.done():
        futures.wait([outcome], _POLL_SECONDS)
    return outcome.result()


def background_is_busy() -> bool:
    """Return True if work is still running in the background, which an ordinary exit would wait for."""
    return any(thread.name == _THREAD_NAME for thread in threading.enumerate())
