"""Tries a user's function on a few points before any work: what it takes, what it returns, and what goes wrong."""

import hashlib
import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from types import FunctionType
from typing import NamedTuple, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import Caution, InputError, warn
from ito_noise._base.torch_internals import transforms_active
from ito_noise._base.types import Function, Returned
from ito_noise.compiler import either
from ito_noise.compiler.tracing import parameters
from ito_noise.compiler.tracing.functions import Argument, TracedFunction
from ito_noise.model.checks import memo, mixing
from ito_noise.model.checks.recorder import Recorder, trace

SHAPE = (5, 7)
_QUANTISED = 0.1  # Eight bits move a network's result by a few percent. A larger change is no rounding.
_ONE_NUMBER = (
    "treats a tensor as one number, but it is given many times and paths at once. Write torch.exp(t) for "
    "math.exp(t), torch.where(t < 0.5, a, b) for an if, and torch.maximum(a, b) for max(a, b)"
)
_NUMPY = (
    "uses NumPy or SciPy, which cannot take these tensors. Write torch.exp for numpy.exp, torch.special.ndtr for "
    "scipy.stats.norm.cdf, and so on"
)
_DEVICE = "uses a tensor or network that is not on {device}. Move it with .to('{device}'), or pass its own device="
# Words in torch's errors, and what they mean here.
_CAUSES = {
    "only one element tensors": _ONE_NUMBER,
    "only integer tensors of a single": _ONE_NUMBER,
    "Boolean value of Tensor": _ONE_NUMBER,
    "cannot be converted to Scalar": _ONE_NUMBER,
    "numpy": _NUMPY,
    "out of bounds": "reads a table at an index that is out of range. Clamp the index",
    "same device": _DEVICE,
    "same dtype": "uses a network of another dtype than {dtype}. Convert it with .to({dtype}), or pass its own dtype=",
}


def name_of(function: object) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__)


@memo.constant
def sample_times(T: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return (T * torch.tensor([[0.03, 0.17, 0.29, 0.47, 0.61, 0.79, 0.97]], dtype=torch.float64, device=device)).to(
        dtype
    )


@memo.constant
def sample_values(which: int, scale: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Irregular numbers of both signs, which reach further with each path."""
    row, column = np.indices(SHAPE)
    return torch.tensor(
        scale * (0.5 + 0.6 * row) * np.sin(1 + 2.4 * column + 1.7 * row + 0.9 * which), dtype=dtype, device=device
    )


def _shaped(result: object, like: Tensor, role: str) -> Tensor:
    if isinstance(result, Tensor) and (result.shape, result.dtype, result.device) == (
        like.shape,
        like.dtype,
        like.device,
    ):
        return result
    if isinstance(result, int | float | np.number | np.ndarray):
        result = torch.as_tensor(result, dtype=like.dtype, device=like.device)
    if not isinstance(result, Tensor) or result.is_complex():
        got = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"The {role} must return a real tensor or a number; it returned {got}.")
    if result.shape == like.squeeze().shape:
        result = result.reshape(like.shape)
    if result.ndim > like.ndim or any(
        a not in (1, b) for a, b in zip(result.shape[::-1], like.shape[::-1], strict=False)
    ):
        raise InputError(
            f"The {role} returned shape {tuple(result.shape)} for input of shape {tuple(like.shape)}. "
            "It must return one value for each element; drop a network's last axis with .squeeze(-1)."
        )
    return result.to(like.device, like.dtype).expand_as(like)


class Checked(Protocol):
    """A user's function that has passed the checks."""

    @property
    def role(self) -> str: ...

    @property
    def sample(self) -> Sequence[Tensor]:
        """The arguments that it was tried on, each (paths, times, ...). If there are several, the first is the time,
        with one row."""

    @property
    def traced(self) -> TracedFunction: ...

    def all(self, *args: Tensor) -> list[Tensor]:
        """Gives its results for such arguments."""


@dataclass(frozen=True)
class UserFunction:
    """A user's function with its graph, once it has been traced. Stand-ins then get a copy of that graph."""

    function: Function
    role: str
    graph: TracedFunction | None = field(default=None, kw_only=True)

    @property
    def traced(self) -> TracedFunction:
        assert self.graph is not None
        return self.graph

    def call(self, *args: Tensor) -> Returned:
        return self.graph.inlined(args) if self.graph and any(map(either.is_traced, args)) else self.function(*args)


@dataclass(frozen=True)
class Elementwise(UserFunction):
    """A user's function of broadcastable tensors. Each of its results gets the shape and dtype of argument `like`."""

    results: int | None  # how many it returns in a tuple, or None for a single one
    like: int
    copies: bool  # it needs contiguous arguments of one shape, or writes to them
    sample: Sequence[Tensor] = ()  # the arguments that it was tried on

    def __call__(self, *args: Tensor) -> Tensor:
        return self.all(*args)[0]

    def all(self, *args: Tensor) -> list[Tensor]:
        return self.finished(self.raw(args), args[self.like])

    def raw(self, args: Sequence[Tensor]) -> object:
        if self.copies:
            args = [x.expand_as(args[self.like]).clone(memory_format=torch.contiguous_format) for x in args]
        return self.call(*args)

    def finished(self, result: object, like: Tensor) -> list[Tensor]:
        if self.results is None:
            return [_shaped(result, like, self.role)]
        parts = result if isinstance(result, tuple | list) else [result]
        if len(parts) != self.results:
            raise InputError(f"The {self.role} must return a tuple of {self.results} values; it returned {len(parts)}.")
        return [_shaped(part, like, self.role) for part in parts]


def signature_of(function: Function) -> inspect.Signature | None:
    try:
        return inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    except (TypeError, ValueError):
        return None


def _takes(function: Function, count: int) -> bool:
    """A short cut for the usual case, a plain function of just so many arguments."""
    code = function.__code__ if type(function) is FunctionType else None
    return code is not None and code.co_argcount == count and not code.co_kwonlyargcount


def check_signature(function: Function, role: str, names: Sequence[str], **keywords: object) -> None:
    if _takes(function, len(names)) and not keywords or (signature := signature_of(function)) is None:
        return
    try:
        signature.bind(*names, **keywords)
    except TypeError as error:
        raise InputError(f"The {role} {name_of(function)} must take ({', '.join(names)}): {error}.") from None


@contextmanager
def explaining(role: str, like: Tensor) -> Iterator[None]:
    """Turns torch's words for the usual mistakes into ours. Any other error keeps its traceback."""
    try:
        yield
    except (TypeError, ValueError, RuntimeError, IndexError) as error:
        cause = next((cause for words, cause in _CAUSES.items() if words in str(error)), None)
        if cause is None or isinstance(error, InputError):
            raise
        raise InputError(f"The {role} {cause.format(device=like.device, dtype=like.dtype)}.") from error


def is_proved_elementwise(traced: TracedFunction) -> bool:
    """A graph may prove it, if a second trace gives the same: Python may have drawn a number, or counted the calls."""
    is_proof = traced.key is not None and not traced.reads_sizes
    return is_proof and memo.once(traced.key, "repeats", lambda: traced.anew(traced.function).is_same_as(traced))


def require_elementwise(function: UserFunction, sample: Sequence[Tensor], rough: bool = False) -> None:
    """Raises an error unless the function computes each path and time by itself, by its graph or else by a trial."""
    traced = function.traced
    if is_proved_elementwise(traced):
        return
    untraced = cast(Checked, replace(function, graph=None))
    trial = partial(_put_to_trial, untraced.all, function.role, traced, sample, rough)
    _judge(function.role, traced, *memo.once(traced.key, ("elementwise", function.role), trial))


def require_rows_apart(role: str, traced: TracedFunction, find_gap: Callable[[], float]) -> None:
    """Does the same from one trial, which tells by what share a row's result changes with the other rows."""
    with torch.no_grad():
        gap = 0 if transforms_active() else find_gap()
    if gap > _tolerance(traced.graph.device, traced.has_short_formats):
        _judge(role, traced, mixing.CHANGED, gap)


def _tolerance(device: torch.device, rough: bool) -> float:
    """A matrix product sums in an order that depends on its shape."""
    return 0.05 if rough or torch.is_autocast_enabled(device.type) else 1e-3 if device.type == "cuda" else 1e-4


def _put_to_trial(
    call: mixing.Call, role: str, traced: TracedFunction, args: Sequence[Tensor], rough: bool
) -> tuple[str | None, float]:
    """Gives the evidence that a function is not elementwise, if there is any, and the size of the effect."""
    with explaining(role, args[-1]):
        whole = call(*args)  # with gradients as they are, since those can make it fail
    with torch.no_grad():
        cause = mixing.evidence(call, args, whole, _tolerance(args[-1].device, rough))
        return cause, mixing.gap_on_ordinary_rows(call, args, whole) if cause and traced.has_layers else math.inf


def _judge(role: str, traced: TracedFunction, cause: str | None, gap: float) -> None:
    if cause is None:
        return
    if traced.has_layers and gap <= _QUANTISED:
        text = (
            f"The {role} changes by about {gap:.1%} with the other rows of its batch, as a network does that takes "
            "its scales of quantisation from the whole batch. The paths then depend on the batches by about as much."
        )
        warn(Caution("batch", f"{text} Take a scale for each row, or a fixed one, to avoid that."))
        return
    raise InputError(
        f"The {role} is not a function of each element alone (it is not elementwise): {cause}. The result would depend "
        "on the chunk size or look into the future. Remove cumsum, mean, shapes, random draws and the like; put a "
        "network in eval(); for a dependence on the past use Integrand(state=, update=); and give an SDE what it has "
        "for each path as args=."
    )


class _Passed(NamedTuple):
    """What the checks have found of a function."""

    key: Hashable  # of its graph
    arguments: Sequence[Argument]
    copies: bool


def elementwise(
    function: Function, role: str, args: Sequence[Tensor], *, like: int = 1, results: int | None = None
) -> Elementwise:
    """Returns the function, once it has shown on the sample args that each result depends on its own element alone.

    Code that has passed before is only traced. If its graph is the same, so is all that the checks would find.
    """
    about = (role, like, results, args[like].device, *((x.shape, x.dtype) for x in args))
    code: Hashable = getattr(function, "__code__", type(function).__qualname__)
    passed: list[_Passed] = memo.once(code, about, list)
    for key, arguments, copies in passed[:1]:
        traced = trace(parameters.bound(function), arguments, args[like].device)
        if traced.key == key:
            return Elementwise(traced.function, role, results, like, copies, args, graph=traced)
    checked = _checked_elementwise(function, role, args, like, results)
    if checked.traced.key is not None:
        passed[:] = [_Passed(checked.traced.key, checked.traced.arguments, checked.copies)]
    return checked


def _checked_elementwise(
    function: Function, role: str, args: Sequence[Tensor], like: int, results: int | None
) -> Elementwise:
    recorder = Recorder(function, 2)
    with torch.no_grad(), explaining(role, args[like]):
        try:  # in a real run t is one row, so that work on t alone is done once, and a path is a slice of a tensor
            raw: object = recorder(*(x.T.clone(memory_format=torch.contiguous_format).T for x in args))
            copies = False
        except Exception:  # with copies, a fault of its own will show
            raw, copies = Elementwise(recorder, role, results, like, copies=True).raw(args), True
    traced = recorder.traced()
    checked = Elementwise(traced.function, role, results, like, copies or traced.writes, args, graph=traced)
    checked.finished(raw, args[like])
    formats = {getattr(x, "dtype", None) for x in (raw if isinstance(raw, tuple | list) else [raw])}
    require_elementwise(checked, args, rough=bool({torch.float16, torch.bfloat16} & formats))
    return checked


@torch.no_grad()
def imprint(call: mixing.Call, sample: Sequence[Tensor]) -> str:
    """A hash of a function's values on thousands of points, to five digits, which is as far as machines agree."""
    points = mixing.picked(sample, range(40), range(140))
    rows, columns = (torch.linspace(0.02, 1.03, size, device=points[0].device) for size in points[-1].shape[:2])
    spread = [x * (columns if len(x) == 1 else 2 * rows.reshape(-1, *[1] * (x.ndim - 1))).to(x.dtype) for x in points]
    try:
        values = call(*spread)
    except Exception:  # it may refuse points that a real run will never give it
        values = call(*sample)
    mantissa, exponent = np.frexp(torch.cat([x.double().flatten() for x in values]).cpu().numpy())
    return hashlib.sha256(mantissa.round(5).tobytes() + exponent.tobytes()).hexdigest()
