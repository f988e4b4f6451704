"""An SDE, checked, and one step of its scheme."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError, parameter
from ito_noise._base.types import Scalar
from ito_noise.compiler.either import by_component, directional, held, stacked
from ito_noise.model.checks import fields, memo, probe
from ito_noise.model.checks.discontinuities import Suspect
from ito_noise.model.checks.fields import Field, State
from ito_noise.model.checks.probe import Checked
from ito_noise.model.noises import Noises, seen
from ito_noise.model.processes import Processes
from ito_noise.model.scheme import Course
from ito_noise.model.steps import Sites, Start, Steps
from ito_noise.paths.philox import Paths, Purpose
from ito_noise.sde import SDE

_BLOWN_UP = 1e12  # times the start


@dataclass(frozen=True)
class Equation:
    state: State
    start: Start
    rows: int | None  # how many paths have a start of their own
    processes: Processes
    drift: Field
    diffusion: Field
    exact: Field | None
    method: str
    stratonovich: bool
    name = "The SDE"
    sequential = True

    @property
    def functions(self) -> list[Checked]:
        return [self.drift, self.diffusion]

    @property
    def constants(self) -> object:
        return (
            self.processes,
            [float(each.detach().sum()) if isinstance(each, Tensor) else each for each in self._starts],
            self.method,
            self.stratonovich,
        )

    @property
    def _starts(self) -> Sequence[Scalar]:
        return [self.start.value] if isinstance(self.start.value, Tensor) else self.start.value

    @property
    def sample(self) -> Tensor:
        return self.drift.sample[1][:, 0]

    @property
    def limit(self) -> Scalar:
        sizes = (x.detach().abs().amax() if isinstance(x, Tensor) else abs(x) for x in self._starts)
        return _BLOWN_UP * sum(sizes, 1.0)

    def exact_end(self, T: float, drivers: Tensor) -> Tensor:
        assert self.exact is not None
        w = stacked(self.processes.mixed(drivers.unbind())).to(self.exact.sample[1].dtype)
        return self.exact(w.new_full((1, 1), T), w).T.double()

    def without_exact(self) -> "Equation":
        return replace(self, exact=None)

    def suspects(self) -> list[Suspect]:
        values = [*self._starts, *(each.all(*each.sample)[0] for each in self.functions)]
        moves = self.processes.needs_gradient or any(getattr(x, "requires_grad", False) for x in values)
        return [probe.suspect(each, [1] * moves) for each in self.functions]

    def walk(self, steps: Steps, noises: Noises, watched: Sequence[int]) -> Course:
        kept = noises.sum_parts if noises.sum else 1 + steps.compensates

        def advance(sites: Sites, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
            y, (t, dt, dw, *end) = state[0], inputs
            change, g = self._change(sites, noises, y, t, dt := held(dt, y), dw, end)
            if noises.sum:
                site = sites(Purpose.NOISE_SUM)
                following = by_component(lambda *x: noises.added(site, x[:-1], x[-1]), *state[:kept], change)
            elif steps.compensates:
                change = change - state[1]
                following = [total := y + change, ((total - y) - change).detach()]
            else:
                following = [y + change]
            return following + [self._variance(g, k) * dt for k in watched]

        inputs = [
            steps.site(Purpose.NOISE_X).t,
            steps.lengths(),
            stacked(self.processes.seen_increments(steps, noises)),
        ]
        inputs += [steps.ends()] if self.stratonovich else []
        starts: list[Scalar | Start] = [self.start, *[Start([0.0] * self.state.size)] * (kept - 1)]
        tracks = steps.recur(starts + [0.0] * len(watched), advance, inputs)
        return Course(tracks[0], lambda: (tracks[0].before, tracks[0].after), [each.after for each in tracks[kept:]])

    def _change(
        self, sites: Sites, noises: Noises, y: Tensor, t: Tensor, dt: Tensor, dw: Tensor, end: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Y_{i+1} − Y_i, and the diffusion as it was seen."""
        when = t + dt * sites(Purpose.DRIFT_TIMES).draw(normal=False) if self.method == "randomized_euler" else t
        a, g = self.drift(when, y), self.diffusion(t, y)
        if noises.drift:
            a = seen(noises.drift, sites(Purpose.NOISE_DRIFT), a)
        if noises.x:
            g = seen(noises.x, site := sites(Purpose.NOISE_X), g)
        kick = times(g, dw)
        if self.method == "milstein":
            kick = kick + 0.5 * self._milstein(t, y, g, dw, 0 * dt if self.stratonovich else dt)
        elif self.stratonovich:
            ahead = self.diffusion(end[0], y + kick)
            kick = 0.5 * (kick + times(seen(noises.x, site, ahead) if noises.x else ahead, dw))
        return a * dt + kick, g

    def _milstein(self, t: Tensor, y: Tensor, g: Tensor, dw: Tensor, dt: Tensor) -> Tensor:
        """Σ_jk (the derivative of column k along column j) (ΔW_j ΔW_k − ρ_jk dt)."""

        def along(direction: Tensor) -> Tensor:
            return directional(lambda y: self.diffusion(t, y), y, direction)

        if g.ndim == 2:  # as the noise commutes, only the terms j = k are left
            return along(g) * (dw * dw - dt)
        rho = self.processes.correlations(y.dtype, y.device)
        first, *others = (times(along(g[..., j]), dw[..., j : j + 1] * dw - rho[j] * dt) for j in range(len(rho)))
        return sum(others, first)

    def _variance(self, g: Tensor, k: int) -> Tensor:
        """Of component k, for a unit of time."""
        rate = g[:, k].square() if g.ndim == 2 else self.processes.variance(g[:, k].unbind(-1))
        return rate[:, None]


def times(g: Tensor, dw: Tensor) -> Tensor:
    """A diffusion, diagonal or a matrix, times a vector."""
    return g * dw if g.ndim == 2 else (g * dw[:, None]).sum(-1)


def _start(y0: object, paths: Paths) -> tuple[State, Sequence[Scalar] | Tensor]:
    if isinstance(y0, np.ndarray):
        y0 = torch.tensor(y0)
    if isinstance(y0, Tensor) and y0.ndim:
        if y0.ndim > 2 or not y0.numel() or y0.is_complex():
            raise InputError(f"A tensor y0 must be real, with the shape (d,) or (paths, d); got {tuple(y0.shape)}.")
        return State(y0.shape[-1], "tensor"), torch.atleast_2d(y0).to(paths.device, paths.dtype)
    parts = list(y0) if isinstance(y0, tuple | list) else [cast(Scalar, y0)]
    if not parts:
        raise InputError("y0 is empty. Give the first value of each component.")
    for part in parts:
        if getattr(part, "ndim", 0) > 1:
            raise InputError(f"Each part of a tuple y0 must be a number, or have one for each path; got {part!r}.")
        if not getattr(part, "is_cuda", False):
            parameter("y0", part)
    return State(len(parts), "tuple" if isinstance(y0, tuple | list) else "number"), parts


def rows_of(f: object) -> int | None:
    """For how many paths an SDE has a start of its own."""
    y0 = f.y0 if isinstance(f, SDE) else None
    shapes = [np.shape(each)[:1] for each in y0] if isinstance(y0, tuple | list) else [getattr(y0, "shape", ())[:-1]]
    return max((shape[0] for shape in shapes if shape and shape[0] > 1), default=None)


def _require_commuting(diffusion: Field, T: float) -> None:
    """Column j's derivative along column k must equal column k's along column j. Two mixtures of columns show it."""
    near = diffusion.sample[1][:, 0]
    y = torch.cat([near, near * 3, near / 3, near + 1, near - 1, -near])
    first, second = (torch.arange(diffusion.shape[-1]).mul(step).sin().add(1.5).to(y)[None] for step in (1.0, 2.4))
    for time in (0.1 * T, 0.9 * T):
        g = (at := lambda y, time=time: diffusion(y.new_full((1, 1), time), y))(y)
        a, b = (times(directional(at, y, times(g, u)), v) for u, v in ((first, second), (second, first)))
        if ((a - b).abs() > 1e-4 * (a.abs() + b.abs()).amax(-1, keepdim=True)).any():
            raise InputError(
                "Milstein's method needs noise that commutes, and this does not: one process changes how another "
                "acts. Without Lévy areas its order would be ½, as Euler's is. Use method='euler'."
            )


def checked(sde: SDE, T: float, paths: Paths) -> Equation:
    state, start = _start(sde.y0, paths)
    rows = rows_of(sde)
    shapes = [start.shape[:1]] if isinstance(start, Tensor) else [getattr(part, "shape", ()) for part in start]
    if rows and (rows != paths.count or any(shape not in ((), (1,), (rows,)) for shape in shapes)):
        raise InputError(f"y0 has a start for each of {rows:,} paths, but paths is {paths.count:,}. Make them agree.")
    key = memo.identity(sde, paths.dtype, paths.device)
    drift, diffusion, exact = memo.once(key, T, lambda: _tried(sde, state, start, T, paths))
    processes = Processes.checked(sde.correlation, (), T, count := diffusion.shape[-1])
    if (size := processes.channels) != count:
        raise InputError(f"correlation is {size} × {size}, but the diffusion uses {count} Wiener processes.")
    functions = (
        drift.bound(sde.drift, key),
        diffusion.bound(sde.diffusion, key),
        exact and sde.exact and exact.bound(sde.exact),
    )
    return Equation(
        state, Start(start, paths.first), rows, processes, *functions, sde.method, sde.calculus == "stratonovich"
    )


def _tried(
    sde: SDE, state: State, start: Sequence[Scalar] | Tensor, T: float, paths: Paths
) -> tuple[Field, Field, Field | None]:
    """The drift, the diffusion and the exact solution, checked, and without their functions."""
    parts = start.unbind(-1) if isinstance(start, Tensor) else start
    centre = torch.stack([torch.as_tensor(x).detach().flatten()[0].to(paths.device, paths.dtype) for x in parts])
    if not centre.isfinite().all():
        raise InputError(f"y0 must be finite; got {centre.tolist()}.")
    sample = fields.sample_states(centre, T, 1)
    for_drift = fields.sample_states(centre, T, 3) if sde.method == "randomized_euler" else sample
    drift = fields.checked(sde.drift, "drift", state, for_drift, state.size)
    diffusion = fields.checked(sde.diffusion, "diffusion", state, sample, state.size, matrix=True)
    count = diffusion.shape[-1]
    if sde.method == "milstein" and count > 1:
        with torch.no_grad():
            _require_commuting(diffusion, T)
    exact = None
    if sde.exact is not None:  # in float64, unless it holds tensors that forbid that
        drivers = State(count, "tensor" if state.form == "tensor" else "tuple")
        ends = fields.sample_states(centre.new_zeros(count), math.sqrt(T), 1)
        try:
            exact = fields.checked(sde.exact, "exact solution", drivers, [x.double() for x in ends], state.size)
        except (InputError, RuntimeError):
            exact = fields.checked(sde.exact, "exact solution", drivers, ends, state.size)
    return drift.bound(memo.forgotten), diffusion.bound(memo.forgotten), exact and exact.bound(memo.forgotten)
