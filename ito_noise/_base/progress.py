"""How long work tells a progress bar, if there is one, how far it has come. The unit is the path-step."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class Listener(Protocol):
    def expect(self, work: int) -> None: ...

    def advance(self, work: int) -> None: ...

    def status(self, text: str) -> None: ...


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


_LONG = 600  # seconds


@contextmanager
def unseen() -> Iterator[None]:
    """For small work on the side, which nobody was told to expect."""
    token = listener.set(None)
    try:
        yield
    finally:
        listener.reset(token)


def foretell(seconds: float, cause: str) -> None:
    if seconds > _LONG:
        length = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
        logging.getLogger("ito_noise").warning("This job will take roughly %s: %s.", length, cause)


def expect(work: int) -> None:
    if current := listener.get():
        current.expect(work)


def advance(work: int) -> None:
    if current := listener.get():
        current.advance(work)


def status(text: str) -> None:
    """Where work stands whose size is not known ahead."""
    if current := listener.get():
        current.status(text)
