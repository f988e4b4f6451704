"""The keywords that all simulating functions share, checked."""

from dataclasses import dataclass, replace

import torch

from ito_noise._base.checks import MAX_PATHS, InputError, one_of, whole
from ito_noise._base.types import Device, Group
from ito_noise.model import problems
from ito_noise.model.posing import interval
from ito_noise.paths import sobol
from ito_noise.paths.philox import Paths

BACKENDS = ("auto", "fused", "torch")


@dataclass(frozen=True)
class Settings:
    paths: Paths
    backend: str
    group: Group = None  # the torch.distributed ranks that share the paths
    adaptive: bool = False  # a small job that is asked for again and again may get the kernel, which changes last bits

    @classmethod
    def from_keywords(
        cls,
        paths: object,
        first_path: object,
        seed: object,
        dtype: torch.dtype | None,
        device: Device,
        backend: object,
        group: Group = None,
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

    @classmethod
    def for_problem(
        cls,
        f: object,
        paths: int,
        first_path: int,
        seed: int,
        dtype: torch.dtype | None,
        device: Device,
        backend: str,
        group: Group = None,
    ) -> "Settings":
        """For a problem, whose y0 may say what was left out."""
        paths, dtype, device = problems.defaults(f, paths, dtype, device)
        settings = cls.from_keywords(paths, first_path, seed, dtype, device, backend, group)
        return replace(settings, paths=interval.own_paths(f, settings.paths), adaptive=True)

    def having(self, paths: Paths, first: int, count: int) -> "Settings":
        return replace(self, paths=replace(paths, first=first, count=count))

    @property
    def own_paths(self) -> Paths:
        """This rank's range of the paths."""
        paths, (rank, ranks) = self.paths, (0, 1) if self.group is None else (self.group.rank(), self.group.size())
        unit = sobol.UNIT if paths.sobol else 1
        start, stop = (paths.count // unit * each // ranks * unit for each in (rank, rank + 1))
        return replace(paths, first=paths.first + start, count=stop - start)


def checked_device(given: Device) -> torch.device:
    try:
        device = torch.empty(0).device if given is None else torch.device(given)  # get_default_device is far slower
    except (RuntimeError, TypeError):
        raise InputError(f"Unknown device {given!r}. Use 'cpu', 'cuda' or 'cuda:1', say.") from None
    if (kind := device.type) in ("mps", "meta"):
        raise InputError(f"Device {given!r} cannot compute in float64, which sums and times need. Use device='cpu'.")
    if kind != "cuda":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"CUDA was asked for (device={given!r}) but torch {torch.__version__} finds {torch.cuda.device_count()} "
            "CUDA devices. Use device='cpu', or a CUDA build of torch on a machine with a GPU."
        )
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)
