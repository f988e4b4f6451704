"""Remembers what is slow to find. A key must hold all that the answer depends on, so that no call can tell."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar, cast

import torch

from ito_noise._base.torch_internals import transforms_active

_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_MOST_KNOWN = 1024
_known: dict[Hashable, object] = {}
_lock = threading.Lock()


def once(key: Hashable | None, about: Hashable, find: Callable[[], _Result]) -> _Result:
    """find(), or what it gave before for this key. Without a key nothing is remembered."""
    if key is None:
        return find()
    if (found := _known.get((key, about), _known)) is _known:
        found = find()
        with _lock:
            if len(_known) >= _MOST_KNOWN:
                del _known[next(iter(_known))]
            _known[key, about] = found
    return cast(_Result, found)


def constant(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Caches a function that makes tensors which nobody writes to. They are ordinary ones, whatever the mode."""

    @functools.lru_cache(maxsize=256)
    def cached(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with torch.inference_mode(False):
            return function(*args, **keywords)

    return lambda *args, **keywords: (function if transforms_active() else cached)(*args, **keywords)
