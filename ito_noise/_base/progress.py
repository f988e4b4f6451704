"""How long work tells a progress bar, if there is one, how far it has come. The unit is the path-step."""

import logging
import time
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
_FIRST_REPORT, _WORTH_TELLING = 20, 90  # seconds that have passed, and that are left


@contextmanager
def unseen() -> Iterator[None]:
    """For small work on the side, which nobody was told to expect."""
    token = listener.set(None)
    try:
        yield
    finally:
        listener.reset(token)


def _in_words(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"


def foretell(seconds: float, cause: str) -> None:
    if seconds > _LONG:
        logging.getLogger("ito_noise").warning("This job will take roughly %s: %s.", _in_words(seconds), cause)


class Reporter:
    """Logs how far a call has come and what is left, from the speed that it has had. Short work logs nothing."""

    def __init__(self) -> None:
        self.expected = self.done = 0
        self.allowed = 0.0  # what the budget allows, where the work is not known ahead
        self.began = time.monotonic()
        self.next_report = self.began + _FIRST_REPORT
        self.first: tuple[float, int] | None = None  # the time and the work when the first step was done

    def expect(self, work: int) -> None:
        self.expected += work

    def status(self, text: str) -> None:
        pass

    def advance(self, work: int) -> None:
        self.done += work
        self.report(self.done)

    def report(self, done: int) -> None:
        now = time.monotonic()
        self.first = self.first or (now, done)  # The checks that came before say nothing of the speed.
        if now < self.next_report or done <= self.first[1]:
            return
        elapsed = now - self.began
        self.next_report = now + max(_FIRST_REPORT, elapsed / 2)
        pace = (now - self.first[0]) / (done - self.first[1])
        left, at_most = (pace * (total - done) for total in (self.expected, self.allowed))
        texts = []
        if left > _WORTH_TELLING:
            texts.append(
                f"{done / self.expected:.1%} of the work in hand is done, and about {_in_words(left)} are left."
            )
        if at_most > max(left, _LONG):
            texts.append(
                f"The budget allows about {_in_words(at_most)} more at this speed; lower budget= to stop sooner."
            )
        if texts:
            logging.getLogger("ito_noise").warning("After %.0f s: %s", elapsed, " ".join(texts))


@contextmanager
def reported() -> Iterator[None]:
    """Gives a call a `Reporter`, unless something listens already."""
    token = listener.set(listener.get() or Reporter())
    try:
        yield
    finally:
        listener.reset(token)


def under_way(work: int) -> None:
    """Tells how many path-steps are done of a piece of work that `advance` will count when it is finished."""
    if isinstance(current := listener.get(), Reporter):
        current.report(current.done + work)


def allow(work: float) -> None:
    """Tells how many path-steps a budget allows."""
    if isinstance(current := listener.get(), Reporter):
        current.allowed = max(current.allowed, work)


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
