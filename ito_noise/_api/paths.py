"""The functions that return a value for each path."""

import torch
from torch import Tensor

from ito_noise import noise
from ito_noise._api.arguments import explained
from ito_noise._checks import fits_in_memory, not_finite, warn
from ito_noise._disturbance import NoiseLike
from ito_noise._formats import overflowed
from ito_noise._torch_internals import readable
from ito_noise._types import Device, Function, Times
from ito_noise.analysis import sampling
from ito_noise.backends import eager
from ito_noise.backends.engine import announce, engine, walker
from ito_noise.backends.outcome import Mode
from ito_noise.drivers import Wiener
from ito_noise.model import integrand, jumps
from ito_noise.model.noises import Noises
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh


@explained
def brownian_increments(
    paths: int = 2048,
    n: int | None = None,
    T: float | None = None,
    seed: int = 0,
    first_path: int = 0,
    *,
    times: Times | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The increments W(t_{i+1}) − W(t_i) of the paths that `integrate` uses.

    Args:
        dtype: float32 or float64; or float16 or bfloat16, which are drawn in float32 and then rounded.

    Returns:
        A tensor of shape (paths, n).

    >>> brownian_increments(paths=3, n=16).shape
    torch.Size([3, 16])
    """
    mesh = Mesh.checked(n, T, times)
    dtype = torch.get_default_dtype() if dtype is None else dtype
    drawn = torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype
    chosen = Settings.checked(paths, first_path, seed, drawn, device, backend).paths
    fits_in_memory(
        f"A {chosen.count:,} × {mesh.n:,} tensor",
        chosen.count * mesh.n * dtype.itemsize,
        chosen.device,
        "Take it in parts with first_path=, or use integrate or expectation, which stream and never store it.",
    )
    result = torch.empty(chosen.count, mesh.n, dtype=dtype, device=chosen.device)
    source = walker([Wiener()], mesh, chosen, None if backend == "fused" else chosen.count * mesh.n)
    for batch, windows in eager.chunks(chosen, mesh):
        row, position = batch.first - chosen.first, walk.origin([Wiener()], mesh, batch)
        for start, stop in windows:
            _, (increments,), position = source(batch, start, stop, position)
            result[row : row + batch.count, start:stop] = increments
    return result


def _outputs(scheme: Scheme, mesh: Mesh, settings: Settings, mode: Mode) -> Tensor:
    """(outputs, paths), or (outputs, paths, nodes)."""
    paths, columns = settings.paths, mesh.n + 1 if mode == "running" else 1
    fits_in_memory(
        f"A result of {paths.count:,} × {columns:,} values",
        2 * paths.count * columns * paths.dtype.itemsize,
        paths.device,
        "Take it in parts with first_path=, or use expectation, which streams.",
    )
    ready, parts, overflows = engine(scheme, mesh, settings, paths.count * mesh.n, mode), [], []
    announce(ready, scheme, paths, mesh.n, "Fewer paths or a lower n would shorten it")
    for outcome in map(ready.run, paths.batches(sampling.batch_size(paths))):
        parts.append(outcome.outputs.to(paths.dtype))
        overflows.append(outcome.overflows)
    result = torch.cat(parts, 1).contiguous()
    if readable(result):
        if count := int(sum(overflows)):
            warn(overflowed(count))
        if count := int((~result.reshape(paths.count, -1)[:, -1].isfinite()).sum()):
            warn(not_finite(count, paths.count, "The integral"))
        for caution in jumps.jump(scheme.suspects()):
            warn(caution)
    return jumps.watched(result, scheme.suspects)


def _integrals(f: Function, mesh: Mesh, settings: Settings, noises: tuple[object, ...], mode: Mode) -> Tensor:
    paths = settings.paths
    problem = integrand.checked(f, mesh.T, paths.dtype, paths.device)
    return _outputs(Scheme(problem, Noises.checked(*noises, T=mesh.T, paths=paths)), mesh, settings, mode)[0]


@explained
def integrate(
    f: Function,
    n: int | None = None,
    paths: int = 2048,
    *,
    T: float | None = None,
    times: Times | None = None,
    seed: int = 0,
    first_path: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The sum A_n = Σ X̃(t_i) (W̃(t_{i+1}) − W̃(t_i)) for X = f(t, W), on each path: the paper's Algorithm 1.

    Args:

    Returns:
        A tensor of shape (paths,). It is differentiable in the tensors that f and the noises use.

    >>> integrate(lambda t, w: torch.sin(w) * t, n=64, paths=5).shape
    torch.Size([5])
    """
    mesh, settings = Mesh.checked(n, T, times), Settings.checked(paths, first_path, seed, dtype, device, backend)
    return _integrals(f, mesh, settings, (noise_x, noise_w, noise_sum), "sum")


@explained
def running_integral(
    f: Function,
    n: int | None = None,
    paths: int = 2048,
    *,
    T: float | None = None,
    times: Times | None = None,
    seed: int = 0,
    first_path: int = 0,
    noise_x: NoiseLike | None = None,
    noise_w: NoiseLike | None = None,
    noise_sum: noise.Rounding | noise.Kahan | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """The sum of `integrate` as it stands at every node.

    Args:

    Returns:
        A tensor of shape (paths, n + 1), whose first column is 0.

    >>> running_integral(lambda t, w: w, n=64, paths=5).shape
    torch.Size([5, 65])
    """
    mesh, settings = Mesh.checked(n, T, times), Settings.checked(paths, first_path, seed, dtype, device, backend)
    return _integrals(f, mesh, settings, (noise_x, noise_w, noise_sum), "running")
