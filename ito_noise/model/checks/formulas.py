"""Recognises a function that is a bare formula: arithmetic on its arguments and on plain numbers.

Nothing but its code and those numbers can change what it computes, so it need not be run to know that it is the same.
"""

import dis
import functools
import math
from collections.abc import Hashable
from types import CodeType, FunctionType

import torch

from ito_noise.compiler.spellings import ALIASES, SPELLINGS
from ito_noise.kernel.operations import OPERATIONS

# The instructions that it may consist of, by how their names begin. None of them stores outside, imports or branches.
_INSTRUCTIONS = (
    "RESUME", "COPY", "NOP", "PUSH_NULL", "PRECALL", "CALL", "KW_NAMES", "RETURN_", "BINARY_OP", "UNARY_", "COMPARE_OP",
    "STORE_FAST", "LOAD_FAST", "LOAD_CONST", "LOAD_SMALL_INT", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD",
)  # fmt: skip
_ATTRIBUTES = frozenset([*OPERATIONS, *SPELLINGS, *ALIASES, "special", "pi", "tau", "e", "inf"])


@functools.lru_cache(maxsize=1024)
def _globals_of(code: CodeType) -> tuple[str, ...] | None:
    """The global names that the code reads; None if it could reach anything else."""
    steps = list(dis.get_instructions(code))
    attributes = {each.argval for each in steps if each.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    if not all(each.opname.startswith(_INSTRUCTIONS) for each in steps) or attributes - _ATTRIBUTES:
        return None
    return tuple(each.argval for each in steps if each.opname == "LOAD_GLOBAL")


def key(f: object) -> Hashable | None:
    """Its code and its numbers; None if it is no bare formula."""
    if not isinstance(f, FunctionType) or vars(f) or (names := _globals_of(f.__code__)) is None:
        return None
    try:
        held = [*map(f.__globals__.get, names), *(cell.cell_contents for cell in f.__closure__ or ())]
    except ValueError:  # a cell that is still empty
        return None
    held += [*(f.__defaults__ or ()), *(f.__kwdefaults__ or {}).values()]
    plain = all(type(x) in (int, float, bool) or x is torch or x is math for x in held)
    return (f.__code__, *(x if x is torch or x is math else repr(x) for x in held)) if plain else None
