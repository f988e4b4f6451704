"""What all noises share: how they add up, and how they are applied to a value."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ito_noise._checks import parameter, real, warn, whole
from ito_noise._formats import overflowed
from ito_noise._site import Site
from ito_noise._torch_internals import readable
from ito_noise._types import Scalar
from ito_noise.paths.philox import Paths, Purpose


class Noise:
    """A way in which a value is seen inexactly. `ito_noise.noise` has the kinds."""

    def terms(self) -> tuple["Noise", ...]:
        """The noises that were added to make this one."""
        return (self,)

    def applied(self, site: Site, x: Tensor) -> Tensor:
        return disturbed(self.terms(), site, x)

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
        seed: random draws are a function of it and of the element's place, so pass a new seed for new ones.

        >>> from ito_noise.noise import Relative
        >>> Relative(0.5)(0.0, torch.tensor([1.0, 2.0]))
        tensor([1.5000, 3.0000])
        """
        values = torch.as_tensor(x)
        values = values if values.is_floating_point() else values.to(torch.get_default_dtype())
        times = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device=values.device)

        def draws(stream: int, normal: bool) -> Tensor:
            precision = torch.promote_types(values.dtype, torch.float32)
            paths = Paths(whole("seed", seed, 0, 2**64 - 1), 0, math.prod(values.shape[:-1]), precision, values.device)
            drawn = paths.draws(0, values.shape[-1] if values.ndim else 1, stream, Purpose.NOISE_X, normal)
            return drawn.reshape(values.shape)

        site = Site(times, times.double(), n, T, draws, [])
        result = self.applied(site, values).to(values.dtype)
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
