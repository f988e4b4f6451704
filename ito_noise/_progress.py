"""How long work tells a progress bar, if there is one, how far it has come. The unit is the path-step."""

from contextvars import ContextVar
from typing import Protocol


class Listener(Protocol):
    def expect(self, work: int) -> None: ...

    def advance(self, work: int) -> None: ...


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def expect(work: int) -> None:
    if current := listener.get():
        current.expect(work)


def advance(work: int) -> None:
    if current := listener.get():
        current.advance(work)
