"""What a function did when it ran on the sample: each operation of torch, with its operands and its numbers.

It is made anew in every call. Two runs with equal transcripts computed the same thing, whatever closures, globals or
attributes led there, so a transcript is what a verdict may be remembered by.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ito_noise._base.torch_internals import readable
from ito_noise._base.types import Function, Returned
from ito_noise.compiler import places
from ito_noise.compiler.graph import leaves_of, shares_storage

_ABOUT_THE_KIND = frozenset("dtype device ndim dim requires_grad is_cuda is_floating_point".split())
_ABOUT_THE_SIZE = frozenset("shape size len numel".split())
_NEW = frozenset("new_zeros new_ones new_full new_tensor".split())  # they take nothing from it but its kind
_FILLS = frozenset("expand repeat ones zeros full new_zeros new_ones new_full".split())
_PLAIN = (int, str, type(None), type(...), torch.dtype, torch.device)


class Transcript(NamedTuple):
    steps: tuple[Hashable, ...]
    numbers: tuple[Hashable, ...]  # its floats, and the values of its tensors of one element
    names: frozenset[str]  # of its operations
    elementwise: bool  # each of them is known to keep the paths and the times apart, and to draw nothing
    writes: bool  # to its arguments
    gradients: bool  # it uses a tensor that needs one
    by_row: bool = False  # it uses a tensor that may hold something else for each path
    reads_time: bool = True  # its first argument

    @property
    def reads_sizes(self) -> bool:
        return not self.names.isdisjoint(_ABOUT_THE_SIZE)

    @property
    def key(self) -> Hashable | None:
        """None where the transcript may not tell all that a verdict depends on."""
        return (self.steps, self.numbers) if self.elementwise else None


NOTHING = Transcript((), (), frozenset(), False, False, True)


class _Listener(TorchFunctionMode):
    def __init__(self, args: Sequence[Tensor], lead: tuple[int, ...]) -> None:
        super().__init__()
        self.args, self.lead = args, lead
        self.steps: list[Hashable] = [(x.shape, x.dtype, x.device) for x in args]
        self.steps.append(torch.is_autocast_enabled(args[-1].device.type))
        self.numbers: list[Hashable] = []
        self.names: set[str] = set()
        self.seen = {id(x): (place, x) for place, x in enumerate(args)}  # holding x keeps its id unique
        self.placed = {id(x) for x in args if x.ndim}
        self.elementwise, self.writes, self.gradients, self.by_row = True, False, False, False
        self.reads_time = False

    def token(self, x: object) -> Hashable:
        if isinstance(x, Tensor):
            if id(x) in self.seen:
                self.reads_time |= x is self.args[0]
                return Tensor, self.seen[id(x)][0]
            self.seen[id(x)] = len(self.seen), x
            self.gradients |= x.requires_grad
            self.by_row |= any(size >= self.lead[0] > 1 for size in x.shape) if self.lead else False
            if x.numel() == 1 and x.is_cpu and readable(x):
                self.numbers.append(x.item())
            return x.shape, x.dtype, x.device, x.requires_grad
        if isinstance(x, float):
            self.numbers.append(x)
            return float
        if isinstance(x, tuple | list):
            return tuple(map(self.token, x))
        if isinstance(x, slice):
            return slice, self.token((x.start, x.stop, x.step))
        self.elementwise &= isinstance(x, _PLAIN)
        return x if isinstance(x, _PLAIN) else type(x).__name__

    def __torch_function__(
        self, func: Callable[..., object], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        keywords, spelt = kwargs or {}, getattr(func, "__name__", "")
        name, in_place = places.named(getattr(func, "__self__", func).__name__ if spelt == "__get__" else spelt)
        self.steps.append((spelt, name, self.token(args), tuple(keywords), self.token([*keywords.values()])))
        self.names.add(name)
        if name in _ABOUT_THE_KIND or name in _ABOUT_THE_SIZE:
            return func(*args, **keywords)
        target = keywords.get("out", args[0] if in_place or keywords.get("inplace") else None)
        if isinstance(target, Tensor):
            self.writes |= not readable(target) or any(shares_storage(target, x) for x in self.args)
            self.elementwise &= id(target) in self.placed
        result = func(*args, **keywords)
        made = [x for x in leaves_of(result) if isinstance(x, Tensor)]
        if name not in _NEW and any(id(x) in self.placed for x in leaves_of((args, keywords))):
            self.elementwise = self.elementwise and places.keeps(
                name, args, keywords, made, self.lead, lambda x: id(x) in self.placed
            )
            self.placed.update(map(id, made))
        else:
            self.elementwise &= places.draws_nothing(name, args, keywords)
            if name not in _FILLS and not any(isinstance(x, Tensor) for x in leaves_of(args)):  # as arange is
                self.by_row |= any(x.shape[:1] == self.lead[:1] for x in made)
        for x in made:
            self.seen.setdefault(id(x), (len(self.seen), x))
        return result


class Recorder:
    """Stands in for a function, and keeps the transcript of its last call.

    The paths and the times are the first `rank` axes of its arguments.
    """

    def __init__(self, function: Function, rank: int) -> None:
        self.function, self.rank, self.transcript = function, rank, NOTHING

    def __call__(self, *args: Tensor) -> Returned:
        self.args, lead = args, tuple(args[-1].shape[: self.rank])
        before = [x.clone() for x in args]
        with _Listener(args, lead) as heard:
            result = self.function(*args)
        for x in leaves_of(result):
            heard.steps.append(heard.token(x))
            if isinstance(x, Tensor) and id(x) not in heard.placed:  # it must not pass for a value of each path
                heard.elementwise &= set(x.shape).isdisjoint(lead)
        if not heard.elementwise:  # it may have written by other means than torch's
            heard.writes |= any(readable(a) and not torch.equal(a, b) for a, b in zip(args, before, strict=True))
        self.transcript = Transcript(
            tuple(heard.steps), tuple(heard.numbers), frozenset(heard.names),
            heard.elementwise, heard.writes, heard.gradients, heard.by_row, heard.reads_time,
        )  # fmt: skip
        return result

    def repeats_itself(self) -> bool:
        """Whether a second run does the same, as it would not if Python drew a number or counted the calls."""
        again = Recorder(self.function, self.rank)
        with torch.no_grad():
            again(*self.args)
        return again.transcript == self.transcript
