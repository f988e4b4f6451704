"""Lets a problem be posed with other values for its parameters, without writing to the user's tensors.

A user's function closes over its tensors. Inside a `Substitution`, each operation of torch that is given one of them
gets its substitute instead, and so a graph that is traced there has the substitute as its input.
"""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import TypeVar, cast

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ito_noise._base.types import Function, Returned
from ito_noise.compiler.graph import leaves_of, mapped

_Given = TypeVar("_Given")
_active: ContextVar["Substitution | None"] = ContextVar("substitution", default=None)


class Substitution:
    """It maps the `id` of a tensor to its substitute. It also notes which tensors with a gradient are read."""

    def __init__(self, substitutes: Mapping[int, Tensor], notes_reads: bool = False) -> None:
        self.substitutes, self.notes_reads = substitutes, notes_reads
        self.read: dict[int, Tensor] = {}  # those that were made beforehand, by id
        self._made: dict[int, Tensor] = {}  # holding them keeps their ids unique

    def replaced(self, x: object) -> object:
        if self.notes_reads and isinstance(x, Tensor) and x.requires_grad and id(x) not in self._made:
            self.read[id(x)] = x
        return self.substitutes.get(id(x), x)

    def note_results(self, results: object) -> None:
        for x in leaves_of(results) if self.notes_reads else ():
            if isinstance(x, Tensor) and id(x) not in self.read:
                self._made[id(x)] = x

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """A problem that is checked inside this context keeps the substitutes for good."""
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    def call(self, function: Function, *args: Tensor) -> Returned:
        with self.active(), _Mode(self):
            return cast(Returned, mapped(function(*args), self.replaced))


class _Mode(TorchFunctionMode):
    def __init__(self, substitution: Substitution) -> None:
        super().__init__()
        self.substitution = substitution

    def __torch_function__(
        self, func: Callable[..., object], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        replaced = self.substitution.replaced
        keywords = {name: mapped(x, replaced) for name, x in (kwargs or {}).items()}
        results = func(*(mapped(x, replaced) for x in args), **keywords)
        self.substitution.note_results(results)
        return results


def current(given: _Given) -> _Given:
    """Gives what the user passed with the active substitutes in their places.

    That is a tensor, or lists of them, or one of our own dataclasses, such as an `SDE`, which is then checked again.
    """
    substitution = _active.get()
    if substitution is None:
        return given
    if not (dataclasses.is_dataclass(given) and type(given).__module__.startswith("ito_noise.")):
        is_nested = type(given) in (tuple, list)
        return cast(_Given, mapped(given, current) if is_nested else substitution.replaced(given))
    changed = copy.copy(given)
    for each in dataclasses.fields(given):
        object.__setattr__(changed, each.name, current(getattr(given, each.name)))
    if hasattr(changed, "__post_init__"):
        changed.__post_init__()
    return cast(_Given, changed)


def bound(function: Function) -> Function:
    """Gives a user's function in a form that keeps the active substitutes, whenever it is called."""
    substitution = _active.get()
    return function if substitution is None else lambda *args: substitution.call(function, *args)
