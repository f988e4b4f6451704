"""Chooses the back end for a scheme."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ito_noise._checks import MAX_PATHS, InputError, one_of, whole
from ito_noise.backends import fused
from ito_noise.backends.cpu import threads  # noqa: F401  (it guards forks from import on)
from ito_noise.backends.eager import Eager, Walk
from ito_noise.backends.fused import Fused
from ito_noise.compiler import tracing
from ito_noise.compiler.derivative import Differentiable, parameters_of
from ito_noise.compiler.graph import Graph, Symbol
from ito_noise.compiler.spellings import Untraceable
from ito_noise.drivers import Driver
from ito_noise.kernel.program import Program
from ito_noise.model import probe
from ito_noise.model.scheme import Scheme
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_log = logging.getLogger("ito_noise")
_explained: set[tuple[Any, str]] = set()

BACKENDS = ("auto", "fused", "torch")

# Up to this many path-steps plain torch is done in about a tenth of a second, long before a compiler would
# be. The choice depends on the job alone, never on the cache, so that the same call gives the same bits.
SMALL_WORK = 2**20
_MOST_PARAMETERS = 16  # each has a derivative of its own in the kernel

# Besides the sum, an engine may give it at every node, record the drivers, or read them from such a record.
Mode = Literal["sum", "running", "record", "replay"]
Engine = Fused | Differentiable | Eager


@dataclass(frozen=True)
class Settings:
    """The keywords that all simulating functions share, checked."""

    paths: Paths
    backend: str
    group: Any = None  # the torch.distributed ranks that share the paths

    @classmethod
    def checked(
        cls, paths: Any, first_path: Any, seed: Any, dtype: Any, device: Any, backend: Any, group: Any = None
    ) -> "Settings":
        if group is not None and not isinstance(group, torch.distributed.ProcessGroup):
            raise InputError(f"group must be a process group, such as torch.distributed.group.WORLD; got {group!r}.")
        count = whole("paths", paths, 1, MAX_PATHS)
        first = whole("first_path", first_path, 0, MAX_PATHS - count)
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"dtype must be torch.float32 or torch.float64; got {dtype!r}. "
                "To see what a shorter format does, pass noise.Rounding(...) as noise_x and noise_w."
            )
        chosen = Paths(whole("seed", seed, 0, 2**64 - 1), first, count, dtype, checked_device(device))
        return cls(chosen, one_of("backend", backend, BACKENDS), group)

    @property
    def own_paths(self) -> Paths:
        """This rank's range of the paths."""
        paths, (rank, ranks) = self.paths, (0, 1) if self.group is None else (self.group.rank(), self.group.size())
        start, stop = paths.count * rank // ranks, paths.count * (rank + 1) // ranks
        return replace(paths, first=paths.first + start, count=stop - start)


def checked_device(given: Any) -> torch.device:
    try:
        device = torch.get_default_device() if given is None else torch.device(given)
    except (RuntimeError, TypeError):
        raise InputError(f"Unknown device {given!r}. Use 'cpu', 'cuda' or 'cuda:1', say.") from None
    if device.type in ("mps", "meta"):
        raise InputError(f"Device {given!r} cannot compute in float64, which sums and times need. Use device='cpu'.")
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
            fused.kernels(paths.device)
        except Untraceable:
            pass
        else:
            return compiled
    return partial(walk.walk, drivers, mesh)


def engine(scheme: Scheme, mesh: Mesh, settings: Settings, work: int, mode: Mode = "sum") -> Engine:
    """The scheme, ready to run. work is the size of the whole job in path-steps."""
    paths, integrand = settings.paths, scheme.integrand
    if settings.backend != "torch":
        try:
            integral = tracing.trace(scheme, mesh, paths.dtype, paths.device)
            # A step of Python, which a state needs, costs as much as thousands of paths do.
            cost = max(work, 4096 * mesh.n) if scheme.sequential else work
            if settings.backend == "fused" or cost > SMALL_WORK:
                return _fused(integral, scheme, mesh, mode)
        except Untraceable as reason:
            _explain(integrand.source, str(reason), settings.backend)
    return Eager(
        scheme, mesh, walker(integrand.drivers, mesh, paths, 0 if mode == "replay" else work), mode == "running"
    )


def _fused(integral: Symbol, scheme: Scheme, mesh: Mesh, mode: Mode) -> Fused | Differentiable:
    graph, drivers = integral.graph, scheme.integrand.drivers
    parameters = parameters_of(graph)
    if parameters and mode == "running":
        raise Untraceable("the running integral needs a gradient")
    if len(parameters) > _MOST_PARAMETERS:
        raise Untraceable(f"it needs a gradient in more than {_MOST_PARAMETERS} parameters")
    for function in scheme.user_functions:
        tracing.confirm(function)
    records = {"record": ("values",), "running": ("outputs",)}.get(mode, ())
    program = Program.of(
        graph, [integral.index], drivers, mesh, replay=mode == "replay", records=records, sparse=mode == "record"
    )
    ready = Fused(program, graph, drivers, mesh, parameters)
    fused.kernels(graph.device)  # or say why there are none, before any work
    return Differentiable(ready) if parameters else ready


def _explain(source: Any, reason: str, backend: str) -> None:
    subject = f"The integrand {probe.name_of(source)}, with its noises,"
    if backend == "fused":
        raise InputError(f"{subject} cannot be fused: {reason}. Use backend='auto' or 'torch'.") from None
    if (key := (getattr(source, "__code__", type(source)), reason)) not in _explained:
        _explained.add(key)
        _log.warning("%s runs on the slower torch back end: %s.", subject, reason)
