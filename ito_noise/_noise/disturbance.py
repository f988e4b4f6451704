"""What all noises share: how they add up, and how they are applied to a value."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ito_noise._base.checks import Caution, parameter, real, refuse_masked, warn, whole
from ito_noise._base.torch_internals import readable
from ito_noise._base.types import Scalar
from ito_noise._noise.formats import overflowed
from ito_noise._noise.site import Site, Streams
from ito_noise.paths.philox import WORD, Paths, Purpose

_STUCK = 16
_recent: deque[int] = deque(maxlen=_STUCK)


def _digest(x: Tensor) -> Tensor:
    """32 bits that change when any element does; 0 for zeros."""
    mantissa, exponent = torch.frexp(x.detach().double().nan_to_num())
    total = ((mantissa * 2.0**53).long() + exponent * 0x45D9F3B).sum()
    return (total ^ (total >> 29)) & WORD


def _warn_if_stuck(x: Tensor, key: Tensor) -> None:
    if readable(key) and not x.is_cuda:  # there, asking would make the host wait
        _recent.append(int(key))
        if _recent.count(_recent[-1]) == _STUCK:
            _recent.clear()
            text = (
                "Stochastic rounding was given the same t, x and seed many times in a row, and so rounds the same way"
            )
            warn(Caution("same draws", f"{text} each time. In a loop, pass the time t or a new seed=."))


class Noise:
    """A way in which a value is seen inexactly. `ito_noise.noise` has the kinds."""

    def terms(self) -> tuple["Noise", ...]:
        """The noises that were added to make this one."""
        return (self,)

    def applied(self, site: Site, x: Tensor) -> Tensor:
        return disturbed(self.terms(), site, x)

    def fits(self, dtype: torch.dtype) -> bool | None:
        """Whether the dtype holds all that this noise rounds to; None if it does not round."""
        return None

    def _read(self, x: Tensor | ArrayLike) -> tuple[Tensor, torch.dtype]:
        """x as a tensor, and the result's dtype. What is to be rounded must not be rounded on the way in."""
        if not isinstance(x, Tensor):
            refuse_masked("x", x)
            x = np.array(x) if hasattr(x, "to_numpy") else x
        values, default = torch.as_tensor(x), torch.get_default_dtype()
        dtype = values.dtype if values.is_floating_point() else default
        fits = [fit for fit in [each.fits(dtype) for each in self.terms()] if fit is not None]
        if not fits or (values.is_floating_point() and hasattr(x, "dtype")):
            return values.to(dtype), dtype
        wide = torch.as_tensor(x, dtype=torch.float64)
        if (
            values.dtype == torch.int64
        ):  # rounded to odd, a number above 2^53 still rounds correctly to a shorter format
            lost = values - wide.clamp(max=2.0**63 - 1024).long()
            wide = torch.where((lost != 0) & (wide.view(torch.int64) % 2 == 0), wide.nextafter(lost * math.inf), wide)
        return wide, dtype if fits[-1] else torch.float64

    def __add__(self, other: "Noise") -> "Noise":
        return Sum((*self.terms(), *other.terms())) if isinstance(other, Noise) else NotImplemented

    def __radd__(self, other: int) -> "Noise":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # sum() starts from 0

    def __call__(
        self, t: Tensor | ArrayLike, x: Tensor | ArrayLike, *, n: int | None = None, T: float = 1.0, seed: int = 0
    ) -> Tensor:
        """x as it is seen at the times t, in the shape of x.

        t: times that broadcast against x.
        n, T: the number of steps and the horizon, for a noise that depends on the mesh.
        seed: random draws are a function of it and of the element's place. So that a loop gets new ones, they
            also depend on t where t is one time, and in stochastic rounding on t and on all of x.

        >>> from ito_noise.noise import Relative
        >>> Relative(0.5)(0.0, torch.tensor([1.0, 2.0]))
        tensor([1.5000, 3.0000])
        """
        values, dtype = self._read(x)
        times = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device=values.device)

        def draws(stream: Streams, normal: bool) -> Tensor:
            assert isinstance(stream, int)
            precision = torch.promote_types(values.dtype, torch.float32)
            paths = Paths(whole("seed", seed, 0, 2**64 - 1), 0, math.prod(values.shape[:-1]), precision, values.device)
            salt: Tensor | int = 0
            if not normal:
                salt = _digest(times) * 0x9E3779B1 + _digest(values)
                _warn_if_stuck(values, salt + seed % 2**32 + stream)
            elif times.shape[-1:] in ((), (1,)):
                salt = _digest(times)
            drawn = paths.draws(
                0, values.shape[-1] if values.ndim else 1, (stream + salt) & WORD, Purpose.NOISE_X, normal
            )
            return drawn.reshape(values.shape)

        site = Site(times, times.double(), n, T, draws, [])
        result = self.applied(site, values).to(dtype)
        if site.overflows and readable(result) and (count := sum(int(each.sum()) for each in site.overflows)):
            warn(overflowed(count))
        return result


# A noise of ours, or any function from (t, x) to the x that is seen.
NoiseLike: TypeAlias = Noise | Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Sum(Noise):
    parts: tuple[Noise, ...]

    def terms(self) -> tuple[Noise, ...]:
        return self.parts


class Shift(Noise):
    """x + δ · n^(−decay) · p."""

    delta: Scalar
    decay: float

    def __post_init__(self) -> None:
        parameter("delta", self.delta, at_least=0)
        real("decay", self.decay, at_least=0)

    def theorem_class(self) -> tuple[str, float | None]:
        return "smooth", 0.0

    @property
    def regularity(self) -> str:
        """The noise's class in Theorem 1 of the paper."""
        return self.theorem_class()[0]

    @property
    def growth(self) -> float | None:
        """The γ of the term δ₂ n^γ that Theorem 1 allows this noise on W; None where the theorem does not apply."""
        return self.theorem_class()[1]

    def pattern(self, site: Site, x: Tensor) -> Scalar:
        """The paper's p(t, x)."""
        raise NotImplementedError

    def shift(self, site: Site, x: Tensor) -> Scalar:
        return (self.delta * site.steps**-self.decay if self.decay else self.delta) * self.pattern(site, x)


def shift_of(parts: Sequence[NoiseLike], site: Site, x: Tensor) -> Scalar:
    shifts = [part.shift(site, x) for part in parts if isinstance(part, Shift)]
    return sum(shifts[1:], shifts[0]) if shifts else 0.0


def disturbed(parts: Sequence[NoiseLike], site: Site, x: Tensor) -> Tensor:
    """x with all the shifts of its exact value, and then with the other parts in turn."""
    if any(isinstance(part, Shift) for part in parts):
        x = x + shift_of(parts, site, x)
    for part in parts:
        if not isinstance(part, Shift):
            x = part.applied(site, x) if isinstance(part, Noise) else part(site.t, x)
    return x
