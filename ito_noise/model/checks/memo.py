"""Remembers the verdicts of checks, so that a loop pays for them once. Values are never remembered.

A function is known by its code and by the kinds of things that it holds: not by the values of its floats or tensors,
unless some of its code branches.
"""

import dis
import functools
import math
import threading
from collections.abc import Callable, Hashable
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import NamedTuple, ParamSpec, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.torch_internals import members, transforms_active, writes

_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_MOST_KNOWN, _MOST_PARTS = 1024, 2000
_known: dict[Hashable, object] = {}
_lock = threading.Lock()


class Identity(NamedTuple):
    parts: tuple[object, ...]
    gradients: bool  # it holds a tensor that needs one


@functools.lru_cache(maxsize=1024)
def _read(code: CodeType) -> tuple[frozenset[str], bool]:
    """The names that the code uses, and whether it branches."""
    inner = [_read(each) for each in code.co_consts if isinstance(each, CodeType)]
    branches = any("JUMP" in each.opname and "IF" in each.opname for each in dis.get_instructions(code))
    return frozenset(code.co_names).union(*(names for names, _ in inner)), branches or any(x for _, x in inner)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in ("torch", "numpy", "scipy", "builtins")


def identity(*things: object) -> Identity | None:
    """None where that cannot be told."""
    if transforms_active():
        return None
    parts: list[object] = [
        torch.is_grad_enabled(),
        torch.is_autocast_enabled("cpu"),
        torch.is_autocast_enabled("cuda"),
    ]
    waiting, seen, branches, gradients = list(things), {}, False, False
    values: list[Hashable] = []
    while waiting:
        x = waiting.pop()
        parts.append(kind := type(x))
        if x is None or isinstance(x, (int, str, type, ModuleType, BuiltinFunctionType, torch.dtype, torch.device)):
            parts.append(x if not isinstance(x, BuiltinFunctionType) else x.__name__)
        elif isinstance(x, (float, np.number)):
            values.append(x)
        elif isinstance(x, Tensor):
            parts += (x.shape, x.dtype, x.device, x.requires_grad)
            gradients |= x.requires_grad
            values.append(None if x.requires_grad else (id(x), writes(x)))
        elif id(x) not in seen:
            seen[id(x)] = x
            if len(parts) > _MOST_PARTS or (isinstance(x, (tuple, list, dict)) and len(x) > _MOST_PARTS):
                return None
            if isinstance(x, (tuple, list)):
                parts.append(len(x))
                waiting += x
            elif isinstance(x, dict):
                waiting += [*x, *x.values()]
            elif isinstance(x, FunctionType):
                parts.append(x.__code__)
                if not _is_library(x.__module__):
                    names, own = _read(x.__code__)
                    branches |= own
                    try:
                        waiting += [cell.cell_contents for cell in x.__closure__ or ()]
                    except ValueError:  # a cell that is still empty
                        return None
                    waiting += [x.__globals__[name] for name in names if name in x.__globals__]
                    waiting += [each for each in (x.__defaults__, x.__kwdefaults__) if each]
            elif isinstance(x, MethodType):
                waiting += (x.__func__, x.__self__)
            elif isinstance(x, functools.partial):
                waiting += (x.func, x.args, x.keywords)
            elif isinstance(x, np.ndarray):
                parts += (x.shape, x.dtype)
            elif isinstance(x, torch.nn.Module):
                waiting += [value for name, value in vars(x).items() if name[0] != "_"] + members(x)
                waiting += () if _is_library(kind.__module__) else (type(x).forward,)
            elif hasattr(x, "__dict__"):
                waiting += vars(x).values()
                waiting += (kind.__call__,) if callable(x) and not kind.__module__.startswith("ito_noise") else ()
            else:
                return None
    return Identity((*parts, *values) if branches else tuple(parts), gradients)


_PURE = frozenset("abs float int max min pow range round sum torch math".split())


@functools.lru_cache(maxsize=1024)
def _globals_of(code: CodeType) -> tuple[str, ...] | None:
    """None if the code could reach anything else."""
    steps = list(dis.get_instructions(code))
    if any(isinstance(each, CodeType) for each in code.co_consts) or {"load", "from_file"} & set(code.co_names):
        return None
    if any(each.opname.startswith(("IMPORT", "STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")) for each in steps):
        return None
    return tuple(each.argval for each in steps if each.opname == "LOAD_GLOBAL")


def sealed(f: object) -> Hashable | None:
    """All that a plain function's values depend on, if that is only its code, plain numbers, torch and math.

    Such a function would give the same graph with the same constants again, so it need not be traced again.
    """
    if not isinstance(f, FunctionType) or vars(f) or (names := _globals_of(f.__code__)) is None:
        return None
    held = [f.__globals__.get(name, 0 if name in _PURE else None) for name in names]
    held += [
        *(cell.cell_contents for cell in f.__closure__ or ()),
        *(f.__defaults__ or ()),
        *(f.__kwdefaults__ or {}).values(),
    ]
    plain = all(type(x) in (int, float, bool) or x is torch or x is math for x in held)
    return (f.__code__, *(x if isinstance(x, ModuleType) else repr(x) for x in held)) if plain else None


def once(key: Hashable | None, about: Hashable, find: Callable[[], _Result]) -> _Result:
    """find(), or what it gave before for this key. What it gives must not hold on to the user's objects."""
    if key is None:
        return find()
    if (found := _known.get((key, about), _known)) is _known:
        found = find()
        with _lock:
            if len(_known) >= _MOST_KNOWN:
                del _known[next(iter(_known))]
            _known[key, about] = found
    return cast(_Result, found)


def forgotten(*args: object) -> Tensor:
    """Stands where the user's function did, in what is remembered."""
    raise AssertionError("a remembered function was called before it was bound")


def constant(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Caches a function that makes tensors which nobody writes to. They are ordinary ones, whatever the mode."""

    @functools.lru_cache(maxsize=256)
    def cached(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with torch.inference_mode(False):
            return function(*args, **keywords)

    return lambda *args, **keywords: (function if transforms_active() else cached)(*args, **keywords)
