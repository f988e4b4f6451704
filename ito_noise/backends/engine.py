"""Chooses the back end for a scheme."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ito_noise._checks import MAX_PATHS, InputError, one_of, whole
from ito_noise.backends import fused, probe, threads, tracing  # noqa: F401  (threads guards forks from import on)
from ito_noise.backends.eager import Eager, Walk
from ito_noise.backends.fused import Fused
from ito_noise.backends.graph import Graph
from ito_noise.backends.program import Program
from ito_noise.backends.scheme import Scheme
from ito_noise.backends.spellings import Untraceable
from ito_noise.drivers import Driver
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_log = logging.getLogger("ito_noise")
_explained: set[tuple[Any, str]] = set()

# Up to this many path-steps plain torch is done in a few hundredths of a second, long before a compiler would
# be. The choice depends on the job alone, never on the cache, so that the same call gives the same bits.
SMALL_WORK = 2**20


@dataclass(frozen=True)
class Settings:
    """The keywords that all simulating functions share, checked."""

    paths: Paths
    backend: str

    @classmethod
    def checked(cls, paths: Any, first_path: Any, seed: Any, dtype: Any, device: Any, backend: Any) -> "Settings":
        count = whole("paths", paths, 1, MAX_PATHS)
        first = whole("first_path", first_path, 0, MAX_PATHS - count)
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"dtype must be torch.float32 or torch.float64; got {dtype!r}. "
                "To see what a shorter format does, pass noise.Rounding(...) as noise_x and noise_w."
            )
        chosen = Paths(whole("seed", seed, 0, 2**64 - 1), first, count, dtype, checked_device(device))
        return cls(chosen, one_of("backend", backend, ("auto", "fused", "torch")))


def checked_device(given: Any) -> torch.device:
    try:
        device = torch.get_default_device() if given is None else torch.device(given)
    except (RuntimeError, TypeError):
        raise InputError(f"Unknown device {given!r}. Use 'cpu', 'cuda' or 'cuda:1', say.") from None
    if device.type in ("mps", "meta"):
        raise InputError(
            f"Device {given!r} cannot compute in float64, which sums and times need. Use device='cpu'."
        )
    if device.type != "cuda":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"CUDA was asked for (device={given!r}) but torch {torch.__version__} finds {torch.cuda.device_count()} "
            "CUDA devices. Use device='cpu', or a CUDA build of torch on a machine with a GPU."
        )
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def walker(drivers: Sequence[Driver], mesh: Mesh, paths: Paths, work: int | None) -> Walk:
    """The source of paths for tensor code: the compiled generator where it pays, and plain torch otherwise."""
    graph = Graph(paths.dtype, paths.device)
    generator = Fused(Program.of(graph, (), drivers, mesh, records=("values", "increments")), graph, drivers, mesh)

    def compiled(batch: Paths, start: int, stop: int, position: Tensor) -> walk.Window:
        outcome = generator.run(batch, window=(start, stop, position))
        values, increments = outcome.record.mT.split(len(drivers))
        return walk.Window(values.unbind(), increments[..., 1:].unbind(), outcome.position.clone())

    if (work is None or work > SMALL_WORK) and not torch._C._are_functorch_transforms_active():
        try:
            fused.load(generator.program, paths.device)
        except Untraceable:
            pass
        else:
            return compiled
    return partial(walk.walk, drivers, mesh)


def engine(
    scheme: Scheme, mesh: Mesh, settings: Settings, work: int, *, replay: bool = False, record: bool = False
) -> Fused | Eager:
    """The scheme, ready to run. work is the size of the whole job in path-steps."""
    paths, integrand = settings.paths, scheme.integrand
    if settings.backend != "torch":
        try:
            if torch._C._are_functorch_transforms_active():
                raise Untraceable("it is called inside a torch.func transform")
            integral = tracing.trace(scheme, mesh, paths.dtype, paths.device)
            graph = integral.graph
            if torch.is_grad_enabled() and (
                any(getattr(x, "requires_grad", False) for x in graph.constants)
                or any(c.parameters for c in graph.columns)
            ):
                raise Untraceable("it needs a gradient")
            if settings.backend == "fused" or work > SMALL_WORK:
                tracing.confirm(integrand, mesh.T, paths.dtype, paths.device)
                program = Program.of(
                    graph,
                    [integral.index],
                    integrand.drivers,
                    mesh,
                    replay=replay,
                    records=("values",) if record else (),
                    sparse=record,
                )
                fused.load(program, paths.device)
                return Fused(program, graph, integrand.drivers, mesh)
        except Untraceable as reason:
            _explain(integrand.source, str(reason), settings.backend)
    return Eager(scheme, mesh, walker(integrand.drivers, mesh, paths, 0 if replay else work))


def _explain(source: Any, reason: str, backend: str) -> None:
    subject = f"The integrand {probe.name_of(source)}, with its noises,"
    if backend == "fused":
        raise InputError(f"{subject} cannot be fused: {reason}. Use backend='auto' or 'torch'.") from None
    if (key := (getattr(source, "__code__", type(source)), reason)) not in _explained:
        _explained.add(key)
        _log.warning("%s runs on the slower torch back end: %s.", subject, reason)
