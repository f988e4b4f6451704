"""Stochastic differential equations, and those that the command line knows by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Protocol, TypedDict, Unpack, cast

import torch
from torch import Tensor

from ito_noise._base.checks import InputError, one_of, parameter, real, whole
from ito_noise._base.modules import Model
from ito_noise._base.types import Function, Matrix, Scalar
from ito_noise.events import Jumps, Walls, listed

METHODS = ("auto", "euler", "randomized_euler", "milstein", "heun")
_LARGEST_SIZE = 2**24  # float32 counts no further


class _TorchSDE(Protocol):
    noise_type: str
    sde_type: str


class _Keywords(TypedDict, total=False):
    correlation: Matrix | None
    exact: Function | None
    method: str | Function
    jumps: Jumps | Sequence[Jumps] | None
    walls: Walls | Sequence[Walls] | None
    t0: float


@dataclass(frozen=True)
class RandomStart:
    """A start y0 that is drawn for each path. It belongs to the seed and the path, and so is the same on every mesh.

    function: it takes standard normals of the shape (batch, *shape), and returns the start of those paths, as a tensor
        or a tuple. A tensor of the shape (batch,) is a state that is a number.
    shape: how many normals each path gets, and in what shape.

    >>> noise = RandomStart(lambda z: 80 * z, (3, 32, 32))
    """

    function: Function
    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"RandomStart takes a function first, such as lambda z: 2 * z; got {self.function!r}.")
        sizes = self.shape if isinstance(self.shape, Sequence) else [self.shape]
        object.__setattr__(self, "shape", tuple(whole("Each size in shape", x, 1, _LARGEST_SIZE) for x in sizes))


@dataclass(frozen=True, eq=False)
class SDE:
    """The equation dY = drift(t, Y) dt + diffusion(t, Y) dW, with Y(t0) = y0.

    drift: a function of the time and the state that returns a value for each of the state's d components.
    diffusion: the same, and then component i is driven by Wiener process i. Or it returns d rows of m values, for
        m processes. Process 0 is the W of `brownian_increments`.
    y0: a number, and the functions take (t, y). Or a tuple, and they take (t, y1, ..., yd) and return tuples. Or a
        tensor of shape (d,) or (paths, d), and they take (t, y) with y of shape (..., d), as a network does; they
        then return (..., d), or the diffusion (..., d, m). A tensor with more axes is (paths, *shape), where a first
        axis of 1 is one start for all paths. The functions then take y of that shape, and return anything that
        broadcasts to it. Or a `RandomStart`.
    correlation: the m × m correlation matrix of the processes; they are independent if it is None.
    exact: the true Y(T) as a function of (T, w1, ..., wm) or, for a tensor state, of (T, w) with w of shape (..., m).
        Error curves then need no fine mesh.
    calculus: "ito" or "stratonovich".
    method: "euler", which is Euler–Heun for a Stratonovich equation; "randomized_euler", which reads the drift at a
        uniform time within each step; "milstein", which needs noise that commutes; "heun", the predictor-corrector
        step; "auto", a step that fits the equation; or a step of your own, as a function of (drift, diffusion, t, dt,
        y, dw) that returns the next state. With a tolerance and no n the step is ours to choose.
    jumps, walls: a `Jumps` and a `Walls`, or lists of them.
    t0: the time of y0. If a call's T lies below it, time runs backward: Y(t − h) = Y(t) − drift h + diffusion √h Z.
    args: a tensor with a row for each path, such as labels, or a tuple of them. The drift and the diffusion take each
        after the state.

    >>> gbm = SDE(drift=lambda t, y: 0.05 * y, diffusion=lambda t, y: 0.2 * y, y0=100.0)
    >>> spring = SDE(lambda t, x, v: (v, -x), lambda t, x, v: (0, 0.1), y0=(1.0, 0.0))
    """

    drift: Function
    diffusion: Function
    y0: Scalar | Sequence[Scalar] | RandomStart
    _: KW_ONLY
    correlation: Matrix | None = None
    exact: Function | None = None
    calculus: str = "ito"
    method: str | Function = "euler"
    jumps: Jumps | Sequence[Jumps] | None = None
    walls: Walls | Sequence[Walls] | None = None
    t0: float = 0.0
    args: Tensor | Sequence[Tensor] | None = None

    def __post_init__(self) -> None:
        one_of("calculus", self.calculus, ("ito", "stratonovich"))
        if not callable(self.method):
            one_of("method", self.method, METHODS)
        if [*listed("jumps", self.jumps, Jumps), *listed("walls", self.walls, Walls)] and self.exact:
            raise InputError("exact is a function of W(T), which cannot tell of jumps or walls. Set exact=None.")
        if isinstance(self.t0, Tensor) and self.t0.requires_grad:
            raise InputError("There is no gradient with respect to t0; pass t0.detach().")
        object.__setattr__(self, "t0", real("t0", float(self.t0) if isinstance(self.t0, Tensor) else self.t0))
        if self.exact and (isinstance(self.y0, RandomStart) or self.arguments):
            raise InputError("exact is a function of W(T), which knows no random start and no args. Set exact=None.")
        for x in self.arguments:
            if not isinstance(x, Tensor) or not x.ndim or not x.numel() or x.is_complex():
                raise InputError(
                    f"args must be a real tensor with a row for each path, or a tuple of them; got {x!r}. Let the "
                    "functions close over anything that is the same for all paths."
                )
        for name, given in (("drift", self.drift), ("diffusion", self.diffusion), ("exact", self.exact or print)):
            if not callable(given):
                raise InputError(f"{name} must be a function, such as lambda t, y: 0.2 * y; got {given!r}.")

    @property
    def arguments(self) -> tuple[Tensor, ...]:
        """`args` as a tuple."""
        return (
            ()
            if self.args is None
            else tuple(self.args)
            if isinstance(self.args, tuple | list)
            else (cast(Tensor, self.args),)
        )

    @classmethod
    def from_torchsde(
        cls,
        module: _TorchSDE,
        y0: Tensor,
        *,
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        **keywords: Unpack[_Keywords],
    ) -> "SDE":
        """The equation of an object that was written for torchsde.

        module: it has f and g, or f_and_g; or in their place g_prod or f_and_g_prod. It also has sde_type and
            noise_type.
        y0: of shape (paths, d), as for torchsde, or (d,). Row i of it is row i of the batch in every call.
        names: other names for the methods, by the keys drift, diffusion, prior_drift, drift_and_diffusion,
            diffusion_prod and drift_and_diffusion_prod.
        logqp: adds one more component, last: ∫ ½ |(f − h) / g|² dt, the divergence from the prior with the drift h.
        keywords: correlation, exact, method, jumps, walls and t0, as for `SDE`.
        """
        model = Model.checked(module, y0, names, logqp, keywords.get("t0", 0.0))
        if logqp and keywords.get("correlation") is not None:
            raise InputError(
                "logqp is for independent processes. Put the correlation into a diffusion with general noise."
            )
        return cls(model.drift, model.diffusion, y0, calculus=module.sde_type, **keywords)


def gbm(s0: float = 100.0, r: float = 0.05, sigma: float = 0.2, method: str = "euler") -> SDE:
    """dS = r S dt + σ S dW."""
    _check(s0=s0, r=r, sigma=sigma)

    def exact(T: Tensor, w: Tensor) -> Tensor:
        return s0 * torch.exp((r - sigma**2 / 2) * T + sigma * w)

    return SDE(lambda t, s: r * s, lambda t, s: sigma * s, s0, exact=exact, method=method)


def heston(
    s0: float = 100.0,
    v0: float = 0.04,
    r: float = 0.05,
    kappa: float = 5.0,
    theta: float = 0.04,
    xi: float = 0.25,
    rho: float = -0.5,
    method: str = "euler",
) -> SDE:
    """dS = r S dt + √v S dW₁, dv = κ (θ − v) dt + ξ √v dW₂, with correlation ρ. A negative v is read as 0."""
    _check(s0=s0, v0=v0, r=r, kappa=kappa, theta=theta, xi=xi, rho=rho)
    return SDE(
        lambda t, s, v: (r * s, kappa * (theta - v.relu())),
        lambda t, s, v: ((root := v.relu().sqrt()) * s, xi * root),
        (s0, v0),
        correlation=[[1, rho], [rho, 1]],
        method=method,
    )


def _price_jumps(rate: float, mean: float, spread: float, others: int) -> tuple[Jumps, Scalar]:
    """Jumps that multiply the first component by exp(mean + spread · z), and the drift's rate that they add."""
    _check(rate=rate, mean=mean, spread=spread)

    def change(t: Tensor, s: Tensor, *rest: Tensor) -> tuple[Scalar, ...]:
        return s * torch.expm1(mean + spread * rest[-1]), *[0.0] * others

    growth: Scalar = mean + spread**2 / 2
    return Jumps(rate, change), rate * (growth.expm1() if isinstance(growth, Tensor) else math.expm1(growth))


def merton(
    s0: float = 100.0,
    r: float = 0.05,
    sigma: float = 0.15,
    rate: float = 0.1,
    mean: float = -0.9,
    spread: float = 0.45,
    method: str = "euler",
) -> SDE:
    """As `gbm`, with jumps of log S that are normal with that mean and spread. E S still grows at the rate r."""
    jumps, added = _price_jumps(rate, mean, spread, 0)
    return replace(gbm(s0, cast(float, r - added), sigma, method), exact=None, jumps=jumps)


def bates(
    s0: float = 100.0,
    v0: float = 0.008836,
    r: float = 0.0319,
    kappa: float = 3.99,
    theta: float = 0.014,
    xi: float = 0.27,
    rho: float = -0.79,
    rate: float = 0.11,
    mean: float = -0.139083,
    spread: float = 0.15,
    method: str = "euler",
) -> SDE:
    """As `heston`, with the jumps of `merton`."""
    jumps, added = _price_jumps(rate, mean, spread, 1)
    return replace(heston(s0, v0, cast(float, r - added), kappa, theta, xi, rho, method), jumps=jumps)


def cir(r0: float = 0.03, kappa: float = 0.5, theta: float = 0.05, xi: float = 0.15, method: str = "euler") -> SDE:
    """dr = κ (θ − r) dt + ξ √r dW. A negative r is read as 0."""
    _check(r0=r0, kappa=kappa, theta=theta, xi=xi)
    return SDE(lambda t, r: kappa * (theta - r.relu()), lambda t, r: xi * r.relu().sqrt(), r0, method=method)


def ornstein_uhlenbeck(
    y0: float = 1.0, kappa: float = 1.0, theta: float = 0.0, sigma: float = 0.5, method: str = "euler"
) -> SDE:
    """dY = κ (θ − Y) dt + σ dW."""
    _check(y0=y0, kappa=kappa, theta=theta, sigma=sigma)
    return SDE(lambda t, y: kappa * (theta - y), lambda t, y: sigma, y0, method=method)


def double_well(y0: float = 3.0, tilt: float = 0.0, sigma: float = 1.0, method: str = "euler") -> SDE:
    """dY = −U′(Y) dt + σ dW with U(y) = y⁴/4 − y²/2 − tilt · y. Its stationary law is Boltzmann's, e^(−2U/σ²)."""
    _check(y0=y0, tilt=tilt, sigma=sigma)
    return SDE(lambda t, y: y - y**3 + tilt, lambda t, y: sigma, y0, method=method)


def underdamped_langevin(
    x0: float = 1.0, v0: float = 0.0, friction: float = 1.0, sigma: float = 0.8, method: str = "euler"
) -> SDE:
    """dx = v dt, dv = (x − x³ − γ v) dt + σ dW: a double well at the temperature σ² / 2γ, where γ is the friction."""
    _check(x0=x0, v0=v0, friction=friction, sigma=sigma)
    return SDE(lambda t, x, v: (v, x - x**3 - friction * v), lambda t, x, v: (0, sigma), (x0, v0), method=method)


def lorenz96(size: int = 40, forcing: float = 8.0, sigma: float = 0.5, method: str = "euler") -> SDE:
    """dxᵢ = ((xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F) dt + σ dWᵢ on a ring, from xᵢ = F + sin i."""
    _check(forcing=forcing, sigma=sigma)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing

    return SDE(drift, lambda t, x: sigma, forcing + _places(size).sin(), method=method)


def kuramoto(
    size: int = 1000, coupling: float = 2.0, spread: float = 1.0, sigma: float = 0.5, method: str = "euler"
) -> SDE:
    """dθᵢ = (ωᵢ + K meanⱼ sin(θⱼ − θᵢ)) dt + σ dWᵢ. The ω run evenly from −spread to spread, and θ(0) from 0 to 3."""
    _check(coupling=coupling, spread=spread, sigma=sigma)
    shares = _places(size) / max(size - 1, 1)

    def drift(t: Tensor, theta: Tensor) -> Tensor:
        sin, cos = theta.sin(), theta.cos()
        pull = sin.mean(-1, keepdim=True) * cos - cos.mean(-1, keepdim=True) * sin
        return spread * (2 * shares.to(theta) - 1) + coupling * pull

    return SDE(drift, lambda t, theta: sigma, 3 * shares, method=method)


def allen_cahn(size: int = 128, length: float = math.pi, sigma: float = 0.2**0.5, method: str = "auto") -> SDE:
    """du = (∂²u/∂x² + u − u³) dt + σ dW(x), from u = 0, with white noise in space on a ring of `size` cells."""
    _check(sigma=sigma)
    parameter("length", length, at_least=1e-300)
    start = 0 * _places(size)
    cell = length / size

    def drift(t: Tensor, u: Tensor) -> Tensor:
        return (u.roll(1, -1) + u.roll(-1, -1) - 2 * u) / cell**2 + u - u**3

    return SDE(drift, lambda t, u: sigma / cell**0.5, start, method=method)


def diffusion_sampler(size: int = 2, separation: float = 1.0, spread: float = 0.5, method: str = "euler") -> SDE:
    """The reverse variance-preserving SDE of a diffusion model, from standard normals at t = 1 back toward 0.

    Its score is exact, for data that is normal around one of the two points ±(separation, ..., separation), with equal
    chances and with that spread. Y. Song and others, Score-based generative modeling through stochastic differential
    equations (2021).
    """
    _check(separation=separation, spread=spread)

    def beta(t: Tensor) -> Tensor:
        return 0.1 + 19.9 * t

    def drift(t: Tensor, x: Tensor) -> Tensor:
        log_alpha = -0.05 * t - 4.975 * t * t
        centre, variance = separation * log_alpha.exp(), (spread * log_alpha.exp()) ** 2 - (2 * log_alpha).expm1()
        score = (centre * (centre / variance * x.sum(-1, keepdim=True)).tanh() - x) / variance
        return -beta(t) * (x / 2 + score)

    start = RandomStart(lambda z: z, (whole("size", size, 1, _LARGEST_SIZE),))
    return SDE(drift, lambda t, x: beta(t).sqrt(), start, t0=1.0, method=method)


def _places(size: int) -> Tensor:
    return torch.arange(whole("size", size, 1, _LARGEST_SIZE), dtype=torch.float32, device="cpu")


def _check(**given: float) -> None:
    for name, value in given.items():
        parameter(name, value, at_least=0 if name in ("sigma", "xi", "v0", "r0", "spread") else -math.inf)
